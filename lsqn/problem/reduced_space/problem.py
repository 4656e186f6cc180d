"""A problem with a `state` block, as one in its free variables, and the way back."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from lsqn._status import Halt, Status
from lsqn.linalg.arrays import Array, as_product, as_square
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.metric import as_metric, embedded
from lsqn.linalg.operator import SymmetricOperator
from lsqn.problem.constraints import Constraints, Linear
from lsqn.problem.iterate import Iterate
from lsqn.problem.linear.affine_set import with_excess
from lsqn.problem.linear_equality import LinearEquality
from lsqn.problem.problem import Problem
from lsqn.problem.reduced_space.objective import ReducedObjective
from lsqn.problem.scipy_objects import gather

# Up to this many further linear constraints are carried over. Each takes a solve, and is dense.
MOST_FURTHER = 100

TOO_ROUGH = "The state block is too ill conditioned, or its solver too rough, for the tolerances."


def eliminated(constraints: Constraints) -> LinearEquality | None:
    """The equation whose state can be eliminated. Warns if a solver that was given goes unused."""
    equality = next((part for part in constraints.linear if part.state is not None), None)
    if equality is None or equality.state is None:
        return None
    (m, n), box = equality.A.shape, constraints.box
    few = sum(len(o.active) for o in constraints.objects) <= m + MOST_FURTHER
    bounded = np.isin(equality.state, np.concatenate([box.fixed, box.limited])).any()
    if m < n and few and not (constraints.nonlinear or bounded):
        return equality
    if equality.solver != "auto" or isinstance(equality.A, LinearOperator):
        message = (
            "state and its solver are not used, which can be slow: that needs free variables, no "
            f"bounds on the state, and at most {MOST_FURTHER} further rows, all linear"
        )
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    return None


class ReducedProblem(Problem):
    """The problem `full`, with the state of `equality` eliminated.

    Its reports are in all variables, and include the residuals of the state equation and of the
    adjoint equation. `metric` is the user's option.
    """

    objective: ReducedObjective

    def __init__(self, full: Problem, equality: LinearEquality, metric: Any) -> None:
        Z, box = equality.basis, full.constraints.box
        bounds = Bounds(box.lower[Z.free], box.upper[Z.free]) if len(box.lower) else None
        carried = gather(_carry_over(full.constraints, equality), bounds, len(Z.free), full.user)
        self._full, self._on_state, on_free = full, None, None
        if metric is not None:
            moving = np.delete(np.arange(len(Z.free)), carried.box.fixed)
            self._on_state, on_free = as_metric(metric, full.n, Z.basic, Z.free[moving])
            on_free = embedded(on_free, moving, len(Z.free)) if len(carried.box.fixed) else on_free
        objective = ReducedObjective(full.objective, Z, equality.b, InnerProduct(on_free))
        hess = _reduced_hessian(full, objective) if full.has_hessian else None
        super().__init__(full.x0[Z.free], objective, carried, full.ctol, hess)
        (stacked,) = full.constraints.parts
        assert isinstance(stacked, Linear)
        self._A, self._b = stacked.matrix, stacked.targets

    @property
    def full(self) -> Problem:
        return self._full

    def variables(self, point: Iterate) -> Array:
        return self.objective.lift(point.x).x.copy()

    def report(self, point: Iterate, nit: int) -> OptimizeResult:
        result, Z, metric = super().report(point, nit), self.objective.Z, self._on_state
        lifted, objects, v = self.objective.lift(point.x), self._full.constraints.objects, result.v
        slot = next(k for k, o in enumerate(objects) if len(v[k]) != o.size)

        def adjoint_residual() -> Array:
            stacked = np.concatenate([v[k][o.active] for k, o in enumerate(objects)])
            return self._A.stationarity(lifted.jac, stacked)[Z.basic]

        v[slot] = lifted.v.copy()
        if len(self._full.constraints.linear) > 1:  # the further constraints act on the state too
            v[slot] -= Z.block.solve(adjoint_residual(), transpose=True)
        if len(v) > len(objects):
            v[-1], on_free = np.zeros(len(lifted.x)), v[-1]
            v[-1][Z.free] = on_free
        adjoint = adjoint_residual()
        if metric is None:
            optimality = np.abs(adjoint).max(initial=result.optimality)
        else:
            optimality = np.sqrt(result.optimality**2 + adjoint @ metric.solve(adjoint))
        result.update(x=lifted.x.copy(), fun=lifted.fun, jac=lifted.jac.copy())
        result.optimality, on_free = float(optimality), result.lagrangian_grad
        result.lagrangian_grad = np.empty(len(lifted.x))
        result.lagrangian_grad[Z.basic], result.lagrangian_grad[Z.free] = adjoint, on_free
        result.constr_violation = self._measure(lifted.x).violation
        return result

    def veto_success(self, result: OptimizeResult, gtol: float) -> Halt | None:
        if not (point := self._measure(result.x)).feasible:
            return Halt(Status.ILL_CONDITIONED, self._full.constraints.describe(point), TOO_ROUGH)
        if not result.optimality <= gtol:
            detail = f"The adjoint equation keeps the optimality at {result.optimality:.1e}."
            return Halt(Status.ILL_CONDITIONED, detail, TOO_ROUGH)
        return None

    def _measure(self, x: Array) -> Iterate:
        excess = self._full.constraints.limits.excess(self._A.residual(x, self._b))
        return with_excess(self._A, self._b, x, excess, self.ctol)


def _carry_over(constraints: Constraints, equality: LinearEquality) -> list[LinearConstraint]:
    """Each of the user's objects in the free variables. That of the state is left empty."""
    Z, carried = equality.basis, []
    base = np.zeros(Z.shape[0])  # the point whose free variables are zero
    if len(constraints.linear) > 1:
        base[Z.basic] = Z.block.solve(equality.b)
    for linear in constraints.objects:
        assert isinstance(linear, Linear)
        own, active = linear.equality, linear.active
        size = 0 if own is equality else linear.size
        A, (lower, upper) = np.zeros((size, Z.shape[1])), np.full((2, size), [[-np.inf], [np.inf]])
        if size and len(active):
            A[active] = Z.rmatmat(own.A.T @ np.eye(len(active))).T
            target = own.b - own.A @ base
            lower[active] = target + linear.limits.lower
            upper[active] = target + linear.limits.upper
        keep = np.isin(np.arange(size), active[linear.keep])
        carried.append(LinearConstraint(A, lower, upper, keep))
    return carried


def _reduced_hessian(full: Problem, objective: ReducedObjective) -> Any:
    """The function that gives ZᵀHZ."""
    Z = objective.Z

    def hess(u: Array) -> LinearOperator:
        x = objective.lift(u).x
        if callable(full.hess):
            full.nhev += 1
            H = as_square(full.hess(x.copy(), *full.args), "hess", full.n).dot
        else:

            def H(p: Array) -> Array:
                full.nhev += 1
                return as_product(full.hessp(x.copy(), p, *full.args), "hessp", p)

        return SymmetricOperator(Z.shape[1], lambda p: Z.rmatvec(H(Z.matvec(p))))

    return hess
