"""A fit under constraints: the methods of `minimize`, with the Gauss–Newton matrix for the Hessian.

They work with JᵀJ, and stop at a small gradient. If J is ill conditioned, x can then still be far
off. So a few steps of Gauss and Newton on the active constraints follow, which use J itself.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from lsqn._status import Status
from lsqn.driver.options import CTOL
from lsqn.fitting.levenberg_marquardt import Ending, Settings
from lsqn.fitting.linear import LinearFit, unit_scales
from lsqn.fitting.residuals import Point, Residuals
from lsqn.linalg.arrays import EPS, Array, Mask, NotFiniteError, largest, scale_rows
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.solvers.cost import CG_WORK
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows
from lsqn.model.scipy_objects import from_scipy
from lsqn.model.space import Space
from lsqn.sensitivity.active_set import Limits
from lsqn.sensitivity.lagrangian import Lagrangian
from lsqn.sensitivity.operator import Linearization
from lsqn.solver.request import Request
from lsqn.solver.solve import solve

# A linear fit needs one of the final steps, and a nonlinear one converges in a few or not at all.
FINAL_STEPS = 5

ENDINGS = {
    Status.SOLVED: Ending.GTOL,
    Status.MAX_ITERATIONS: Ending.MAX_NFEV,
    Status.MAX_EVALUATIONS: Ending.MAX_NFEV,
    Status.CALLBACK: Ending.CALLBACK,
    Status.INFEASIBLE: Ending.INFEASIBLE,
}


class Fit(NamedTuple):
    """Where a run has ended. C has the gradients of the active rows, and zeros for the others."""

    point: Point
    ending: Ending
    free: Mask
    C: Any = None
    solution: OptimizeResult | None = None  # from the method for constraints


class Cost:
    """The cost as `minimize` sees it. It keeps the last point, which all three functions share."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals, self._last = residuals, Point(np.zeros(0), np.zeros(0), 0.0)

    def at(self, x: Array, differentiated: bool = True) -> Point:
        """The point x. Raises `NotFiniteError`."""
        if not np.array_equal(x, self._last.x):
            self._last = self._residuals.at(x.copy())
        if differentiated and self._last.J is None:
            self._residuals.differentiate(self._last)
        return self._last

    def value(self, x: Array) -> float:
        """The cost."""
        return self.at(x, differentiated=False).cost

    def gradient(self, x: Array) -> Array:
        """Jᵀr."""
        try:
            return self.at(x).g
        except NotFiniteError:
            return np.full(len(x), np.nan)

    def hessian(self, x: Array) -> Any:
        """JᵀJ, as a matrix unless long rows would fill it."""
        J = self.at(x).J
        if sparse.issparse(J):
            counts = np.diff(J.indptr).astype(float)
            if min(counts @ counts, len(x) ** 2) <= CG_WORK * (J.nnz + len(x)):
                return sparse.csr_array(J.T @ J)
        elif isinstance(J, np.ndarray):
            return J.T @ J
        return SymmetricOperator(len(x), lambda p: np.asarray(J.T @ (J @ p)))


def fit(
    residuals: Residuals,
    x0: Array,
    constraints: Any,
    settings: Settings,
    report: Callable[[Point], bool],
) -> Fit:
    """Minimize the cost within the bounds of the `residuals`, subject to the user's constraints."""
    residuals.function.refine_derivatives()  # the method takes the gradient for an exact one
    cost, space = Cost(residuals), Space(len(x0))
    model = from_scipy(space, cost.value, cost.gradient, (), cost.hessian, None, None, constraints)
    model = replace(model, bounds=residuals.box)
    if not all(callable(rows.jac) or rows.hess for rows in model.nonlinear):
        blocks = (_with_hessian(rows, model) for rows in model.constraints)
        model = replace(model, constraints=tuple(blocks))
    options = {"gtol": settings.gtol or None, "maxfun": settings.max_nfev}
    result = solve(model, x0, Request.of(None, options, None, lambda x, _: report(cost.at(x))))
    point, ending = cost.at(result.x), ENDINGS.get(result.status, Ending.STALLED)
    if not result.success:
        return Fit(point, ending, model.bounds.lower < model.bounds.upper, None, result)
    return _refined(cost, model, Fit(point, ending, np.zeros(0, bool), None, result))


def _with_hessian(rows: Any, model: Model) -> Any:
    """A block without derivatives gets its curvature from second differences."""
    if isinstance(rows, LinearRows) or callable(rows.jac) or rows.hess:
        return rows
    alone = Model(model.space, lambda x: 0.0, np.zeros_like, (), model.bounds, (rows,))

    def hessian(x: Array, v: Array) -> Any:
        lagrangian = Lagrangian(alone, x, 1.0)
        point, (part,) = lagrangian.at(x), lagrangian.problem.constraints.nonlinear
        return lagrangian.hessian(point, v[part.active])[0]

    return replace(rows, hess=hessian)


def _refined(cost: Cost, model: Model, found: Fit) -> Fit:
    """Take the final steps, and keep the best point that meets all limits."""
    result, n, best = found.solution, model.n, found.point
    assert result is not None

    def flat(x: Array, v: Array) -> Any:
        """The curvature of the constraints is not needed to tell which are active."""
        return sparse.csr_array((n, n))

    blocks = (r if isinstance(r, LinearRows) else replace(r, hess=flat) for r in model.constraints)
    typical = result.setup.typical if result.setup.n == n else 1.0
    lagrangian = Lagrangian(replace(model, constraints=tuple(blocks)), best.x, typical)
    rows, at = lagrangian.problem.constraints, lagrangian.at(best.x)
    v, z = rows.join(result.v) or (np.zeros(0), np.zeros(n))
    limits = Limits(Linearization(lagrangian, at, v), v, z)
    active, point, least = limits.guess, best, best.cost + v @ at.c
    free, C = ~active[:n], scale_rows(at.J, active[n:].astype(float))
    for _ in range(FINAL_STEPS):
        excess, there = limits.excess(at, active), scale_rows(at.J, active[n:].astype(float))
        move = -excess[:n]
        linear = LinearFit(point.J, unit_scales(point.J) * free, 0.0, there)
        d = move + linear.solve(point.weighted + point.J @ move, excess[n:] + there @ move)
        try:
            at = lagrangian.at(x := model.bounds.clip(point.x + d))
            point = cost.at(x)
        except NotFiniteError:
            break
        is_met = largest(rows.limits.excess(at.c)) <= max(CTOL, result.constr_violation)
        if is_met and (merit := point.cost + v @ at.c) <= least + EPS * abs(least):
            best, least, C = point, merit, scale_rows(at.J, active[n:].astype(float))
        if largest(d / lagrangian.sizes) <= EPS**0.5:
            break
    return found._replace(point=best, free=free, C=C)
