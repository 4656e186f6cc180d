"""The CDT step by Yuan's dual method: Newton's method on a concave function of λ, μ ≥ 0.

The dual function is the least value of the Lagrangian, which has its minimum at
d = −(B + λI + μJᵀJ)⁻¹(g + μJᵀc). Its gradient is ½(‖d‖² − Δ², ‖Jd + c‖² − θ²). Here the
multipliers are in units of 1/Δ² and 1/θ².
"""

from typing import NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.linalg.arrays import EPS, TINY, Array
from lsqn.subproblems._cdt.model import BreakdownError, Rotated, Solution
from lsqn.subproblems._more_sorensen import Cholesky
from lsqn.subproblems._secular import norm

MAX_FACTORIZATIONS = 300

# The Hessian is singular where d and Jᵀ(Jd + c) are parallel. Its diagonal grows by this part.
RIDGE = 1e-12

# The line search divides a step by this.
BACKTRACK = 3.0


class _Point(NamedTuple):
    """`lengths` are ‖d‖/Δ and ‖Jd + c‖/θ, and `curvature` is minus the Hessian."""

    multipliers: Array
    step: Array
    lengths: Array
    curvature: Array
    value: float

    @property
    def gradient(self) -> Array:
        return 0.5 * (self.lengths**2 - 1)

    @property
    def error(self) -> float:
        excess = self.lengths - 1
        return float(np.where(self.multipliers > 0, np.abs(excess), excess).max())


def yuan(model: Rotated, radius: float, bound: float, tol: float) -> Solution:
    """Maximize the dual function, with a line search along each Newton step."""
    point, count = _evaluate(model, np.zeros(2), radius, bound), 1
    while point.error > tol:
        # Newton's method on the reciprocals of the lengths is nearly exact, if it leads uphill.
        move = _newton(point, point.lengths**2 * (point.lengths - 1))
        if not move @ point.gradient > 0:
            move = _newton(point, point.gradient)
        while True:
            _clock.check()
            if count == MAX_FACTORIZATIONS:
                raise BreakdownError("Yuan's method did not converge; try method='zhang'")
            trial, count = _evaluate(model, point.multipliers + move, radius, bound), count + 1
            gain, noise = trial.value - point.value, 1e3 * EPS * abs(point.value)
            # By concavity, a slope that is still upward proves a gain that rounding may hide.
            if (
                gain > noise
                or move @ trial.gradient >= 0
                or (gain >= -noise and trial.error < point.error)
            ):
                break
            move /= BACKTRACK
        point = trial
    shift, weight = point.multipliers / [radius, bound] / [radius, bound]
    return Solution(point.step, float(shift), float(weight), count)


def _evaluate(model: Rotated, multipliers: Array, radius: float, bound: float) -> _Point:
    shift, weight = multipliers / [radius, bound] / [radius, bound]
    if (factor := Cholesky.of(model.B, shift + weight * model.squares)) is None:
        raise BreakdownError("Yuan's method needs a positive definite B; try method='zhang'")
    d = -factor.solve(model.right_side(weight))
    residual = model.residual(d) / bound
    lengths = np.array([norm(d) / radius, norm(residual)])
    normals = np.array([d / radius / radius, model.padded(model.sigma * residual / bound)])
    W = factor.half_solve(normals.T)
    value = 0.5 * float(multipliers @ (lengths**2 - 1)) - model.decrease(d)
    return _Point(multipliers, d, lengths, W.T @ W, value)


def _newton(point: _Point, gradient: Array) -> Array:
    """The maximum of the quadratic model over the quadrant, as a move from the point."""
    x, C = point.multipliers, point.curvature + np.diag(RIDGE * point.curvature.diagonal() + TINY)
    moves = [np.maximum([(gradient[0] + C[0, 1] * x[1]) / C[0, 0], -x[1]], -x)]
    moves.append(np.maximum([-x[0], (gradient[1] + C[0, 1] * x[0]) / C[1, 1]], -x))
    scale = np.sqrt(C.diagonal())
    free = np.linalg.solve(C / scale / scale[:, None], gradient / scale) / scale
    if (x + free >= 0).all():
        return np.asarray(free)
    best: Array = max(moves, key=lambda move: move @ (gradient - 0.5 * C @ move))
    return best
