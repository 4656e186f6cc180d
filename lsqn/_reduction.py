"""A problem with a `state` block, as one in its free variables, and the way back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from lsqn._constraints import Constraints, gather
from lsqn._linear_equality import LinearEquality
from lsqn._reporter import Reporter
from lsqn._task import Given, Run, Task
from lsqn.linalg.arrays import Array, as_square
from lsqn.linalg.metric import Metric, as_metric, embedded
from lsqn.linalg.operator_rows import rows_of
from lsqn.linalg.rows import Rows
from lsqn.linalg.space import Space
from lsqn.linalg.team import Team
from lsqn.methods import verdict
from lsqn.methods.lagrangian import checked
from lsqn.methods.monitor import Monitor
from lsqn.methods.options import Options
from lsqn.methods.reduced import ReducedObjective
from lsqn.methods.state import State
from lsqn.methods.status import Halt, Status


def applies(system: Constraints) -> bool:
    """Whether there is a state, and nothing else constrains it."""
    if len(system.parts) != 1 or not isinstance(equality := system.parts[0], LinearEquality):
        return False
    if equality.state is None or len(equality.state) == equality.A.shape[1]:
        return False
    return not np.isin(equality.state, np.concatenate([system.box.fixed, system.box.limited])).any()


@dataclass(frozen=True)
class ReducedTask(Task):
    """With the block of the metric for the state."""

    objective: ReducedObjective
    on_state: Metric | None


def prepare(
    given: Given, x0: Array, system: Constraints, options: Options, team: Team, started: float
) -> Task:
    """The problem in the free variables."""
    equality = system.equality
    assert equality is not None
    n, box, Z = len(x0), system.box, equality.basis
    bounds = Bounds(box.lower[Z.free], box.upper[Z.free]) if len(box.lower) else None
    inner, on_state, on_free = gather((), bounds, len(Z.free)), None, None
    if options.metric is not None:
        moving = np.delete(np.arange(len(Z.free)), inner.box.fixed)
        on_state, on_free = as_metric(options.metric, n, Z.basic, Z.free[moving])
        on_free = embedded(on_free, moving, len(Z.free)) if len(inner.box.fixed) else on_free
    space = Space(on_free)
    objective = ReducedObjective(
        Z, equality.b, given.fun, given.jac, given.args, n, options, box, space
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
    return ReducedTask(x0[Z.free], (), objective, second, None, inner, options, monitor, on_state)


def reporter(task: Task, run: Run, system: Constraints) -> Reporter:
    """Tie the objective to the method's state, and report that in all variables."""
    assert isinstance(task, ReducedTask)
    equality = system.equality
    assert equality is not None
    task.objective.current = lambda: run.state.x
    return ReducedReporter(task, run, system, rows_of(equality.A), equality.b)


@dataclass(frozen=True)
class ReducedReporter(Reporter):
    """The measures include the residuals of the state and of the adjoint equation."""

    task: ReducedTask
    system: Constraints
    rows: Rows
    b: Array

    def snapshot(self, state: State) -> OptimizeResult:
        result, Z, metric = super().snapshot(state), self.task.objective.Z, self.task.on_state
        point, box = self.task.objective.lift(state.x), self.system.box
        adjoint = self.rows.stationarity(point.jac, point.v)[Z.basic]
        if metric is None:
            result.optimality = float(np.abs(adjoint).max(initial=result.optimality))
        else:
            result.optimality = float(
                np.sqrt(result.optimality**2 + adjoint @ metric.solve(adjoint))
            )
        on_bounds = np.zeros(len(point.x))
        on_bounds[Z.free] = result.v[0] if result.v else 0.0
        v = self.system.split(
            np.concatenate([point.v, on_bounds[box.fixed], on_bounds[box.limited]])
        )
        result.update(x=point.x.copy(), fun=point.fun, jac=point.jac.copy(), v=v)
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

    def _judge(self, x: Array) -> verdict.Verdict:
        residual, ctol = self.rows.residual(x, self.b), self.task.options.ctol
        return verdict.judge(residual, ctol, lambda rows: self.rows.rounding(rows, x, self.b))
