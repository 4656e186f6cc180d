"""A problem with a `state` block, as one in its free variables, and the way back."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from lsqn._result import Reporter
from lsqn._status import Halt, Status
from lsqn._task import Given, Run, Task
from lsqn.driver import termination
from lsqn.driver.monitor import Monitor
from lsqn.driver.options import Options
from lsqn.driver.state import State
from lsqn.hessians.lagrangian import checked
from lsqn.linalg.arrays import Array, as_square
from lsqn.linalg.communicator import Communicator
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import Jacobian, as_jacobian
from lsqn.linalg.metric import Metric, as_metric, embedded
from lsqn.problem.constraints import Constraints, gather
from lsqn.problem.linear_equality import LinearEquality
from lsqn.problem.reduced_space.objective import ReducedObjective

# Up to this many further linear rows are carried over. Each takes a solve, and becomes dense.
MOST_ROWS = 100


def applies(system: Constraints) -> bool:
    """Whether there is a state to eliminate. Warns if a solver that was given goes unused."""
    if (equality := _with_state(system)) is None:
        return False
    assert equality.state is not None
    (m, n), bounded = equality.A.shape, np.concatenate([system.box.fixed, system.box.limited])
    few = (
        system.linear
        and sum(len(b.active) for b in system.blocks[: system.objects]) <= m + MOST_ROWS
    )
    if m < n and few and not np.isin(equality.state, bounded).any():
        return True
    if equality.solver != "auto" or isinstance(equality.A, LinearOperator):
        message = (
            "state and its solver are not used, which can be slow: that needs free variables, no "
            f"bounds on the state, and at most {MOST_ROWS} further rows, all linear"
        )
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    return False


def _with_state(system: Constraints) -> LinearEquality | None:
    linear = (part for part in system.parts if isinstance(part, LinearEquality))
    return next((part for part in linear if part.state is not None), None)


def _carry_over(system: Constraints, equality: LinearEquality) -> list[LinearConstraint]:
    """Each of the user's objects in the free variables. That of the state has no rows left."""
    Z, parts, objects = equality.basis, iter(system.parts), []
    base = np.zeros(Z.shape[0])  # the point whose free variables are zero
    if len(system.parts) > 1:
        base[Z.basic] = Z.block.solve(equality.b)
    for block in system.blocks[: system.objects]:
        part = next(parts) if len(block.active) else None
        size = 0 if part is equality else block.size
        A, (lower, upper) = np.zeros((size, Z.shape[1])), np.full((2, size), [[-np.inf], [np.inf]])
        if isinstance(part, LinearEquality) and part is not equality:
            A[block.active] = Z.rmatmat(part.A.T @ np.eye(len(part.b))).T
            target = part.b - part.A @ base
            lower[block.active] = target + block.limits.lower
            upper[block.active] = target + block.limits.upper
        objects.append(LinearConstraint(A, lower, upper))
    return objects


@dataclass(frozen=True)
class ReducedTask(Task):
    """With the block of the metric for the state."""

    objective: ReducedObjective
    on_state: Metric | None


def prepare(
    given: Given,
    x0: Array,
    system: Constraints,
    options: Options,
    comm: Communicator,
    started: float,
) -> Task:
    """The problem in the free variables."""
    equality = _with_state(system)
    assert equality is not None
    n, box, Z = len(x0), system.box, equality.basis
    bounds = Bounds(box.lower[Z.free], box.upper[Z.free]) if len(box.lower) else None
    carried, on_state, on_free = (
        gather(_carry_over(system, equality), bounds, len(Z.free)),
        None,
        None,
    )
    if options.metric is not None:
        moving = np.delete(np.arange(len(Z.free)), carried.box.fixed)
        on_state, on_free = as_metric(options.metric, n, Z.basic, Z.free[moving])
        on_free = embedded(on_free, moving, len(Z.free)) if len(carried.box.fixed) else on_free
    inner = InnerProduct(on_free)
    objective = ReducedObjective(
        Z, equality.b, given.fun, given.jac, given.args, n, options, box, inner
    )

    def hess(u: Array) -> Any:
        x = objective.lift(u).x
        if callable(given.hess):
            H = as_square(given.hess(x.copy(), *given.args), "hess", n).dot
        else:

            def H(p: Array) -> Array:
                return checked(given.hessp(x.copy(), p, *given.args), "hessp", p)

        return LinearOperator(2 * Z.shape[1:], lambda p: Z.rmatvec(H(Z.matvec(p))), dtype=float)

    second = hess if callable(given.hess) or callable(given.hessp) else None
    monitor = Monitor(objective, options, started)
    return ReducedTask(x0[Z.free], (), objective, second, None, carried, options, monitor, on_state)


def reporter(task: Task, run: Run, system: Constraints) -> Reporter:
    """Tie the objective to the method's state, and report that in all variables."""
    assert isinstance(task, ReducedTask)
    equality = system.equality
    assert equality is not None
    task.objective.current = lambda: run.state.x
    return ReducedReporter(task, run, system, as_jacobian(equality.A), equality.b)


@dataclass(frozen=True)
class ReducedReporter(Reporter):
    """The measures include the residuals of the state and of the adjoint equation."""

    task: ReducedTask
    system: Constraints
    rows: Jacobian
    b: Array

    def snapshot(self, state: State) -> OptimizeResult:
        result, Z, metric = super().snapshot(state), self.task.objective.Z, self.task.on_state
        point, blocks, v = self.task.objective.lift(state.x), self.system.blocks, result.v
        slot = next(k for k in range(self.system.objects) if len(v[k]) != blocks[k].size)

        def adjoint_residual() -> Array:
            stacked = np.concatenate([v[k][blocks[k].active] for k in range(self.system.objects)])
            return self.rows.stationarity(point.jac, stacked)[Z.basic]

        v[slot] = point.v.copy()
        if len(self.system.parts) > 1:  # the further rows act on the state too
            v[slot] -= Z.block.solve(adjoint_residual(), transpose=True)
        if len(v) > self.system.objects:
            v[-1], on_free = np.zeros(len(point.x)), v[-1]
            v[-1][Z.free] = on_free
        adjoint = adjoint_residual()
        if metric is None:
            result.optimality = float(np.abs(adjoint).max(initial=result.optimality))
        else:
            result.optimality = float(
                np.sqrt(result.optimality**2 + adjoint @ metric.solve(adjoint))
            )
        result.update(x=point.x.copy(), fun=point.fun, jac=point.jac.copy())
        result.constr_violation = self._judge(point.x).violation
        return result

    def point(self, state: State) -> Array:
        return self.task.objective.lift(state.x).x.copy()

    def confirm(self, result: OptimizeResult) -> Halt | None:
        headline = (
            "The state block is too ill conditioned, or its solver too rough, for the tolerances."
        )
        if (judged := self._judge(result.x)).rows.size:
            return Halt(Status.ILL_CONDITIONED, judged.describe(self.system.name), headline)
        if not result.optimality <= self.task.options.gtol:
            detail = f"The adjoint equation keeps the optimality at {result.optimality:.1e}."
            return Halt(Status.ILL_CONDITIONED, detail, headline)
        return None

    def _judge(self, x: Array) -> termination.Verdict:
        residual, ctol = self.rows.residual(x, self.b), self.task.options.ctol
        residual = self.system.limits().excess(residual)
        return termination.judge(residual, ctol, lambda rows: self.rows.rounding(rows, x, self.b))
