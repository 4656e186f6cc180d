"""The CDT step by one equation in μ: Algorithm 1 of Zhang (1989), with its section 3."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.linalg.arrays import EPS, Array
from lsqn.subproblems._cdt.model import BreakdownError, Rotated, Solution
from lsqn.subproblems._more_sorensen import solve_secular
from lsqn.subproblems._secular import norm
from lsqn.subproblems._truncated_cg import to_boundary

MAX_ITERATIONS = 200

# τ₂/τ₁ of section 4.2.
INNER = 0.1

# While only one side of the root is known, μ changes by at most this factor in a step.
WEIGHT_MAX_FACTOR = 1e3


class _Trial(NamedTuple):
    """The solution of P(μ), Φ(μ) in units of 1/θ, and the derivatives of Φ and λ."""

    weight: float
    step: Array
    shift: float
    value: float
    slope: float
    shift_slope: float


def zhang(model: Rotated, radius: float, bound: float, tol: float) -> Solution:
    """Newton's method on Φ(μ) = 1/‖Jd(μ) + c‖ − 1/θ, within a bracket."""
    # At this μ both terms of the penalized model are of one size.
    natural = (norm(model.g) / radius + np.abs(model.B).max()) / model.sigma[0] ** 2 or 1.0
    weight, shift, count, left, right, previous = 0.0, 0.0, 0, None, None, inf
    for _ in range(MAX_ITERATIONS):
        _clock.check()
        trial, factorizations = _solve(model, weight, shift, radius, bound, INNER * tol)  # step 1
        count += factorizations
        if abs(trial.value) <= tol or (weight == 0 and trial.value > 0):  # step 2
            return Solution(trial.step, trial.shift, weight, count)
        left, right = (trial, right) if trial.value < 0 else (left, trial)  # step 3
        assert left is not None
        weight -= trial.value / trial.slope if trial.slope > 0 else -inf  # step 4
        if right is None:
            weight = min(weight, WEIGHT_MAX_FACTOR * max(left.weight, natural))
        elif right.weight - left.weight <= 4 * EPS * max(right.weight, EPS * natural):
            return _between(model, left, right, radius, bound, tol, count)
        elif abs(trial.value) > 0.5 * previous:  # too slow, as beside a kink or a jump
            weight = sqrt(left.weight) * sqrt(right.weight) or right.weight / WEIGHT_MAX_FACTOR**0.5
        elif not left.weight < weight < right.weight:  # step 5
            share = min(max(left.value / (left.value - right.value), 0.01), 0.99)
            weight = left.weight + share * (right.weight - left.weight)
        previous = inf if right is None else abs(trial.value)
        shift = max(0.0, trial.shift + trial.shift_slope * (weight - trial.weight))
    raise BreakdownError("Zhang's method did not converge; the two regions may barely overlap")


def _solve(
    model: Rotated, weight: float, shift: float, radius: float, bound: float, tol: float
) -> tuple[_Trial, int]:
    H = model.B + np.diag(weight * model.squares)
    d, shift, factor, count = solve_secular(H, model.right_side(weight), radius, tol, shift)
    residual = model.residual(d)
    if not (size := norm(residual)) > EPS * bound:
        return _Trial(weight, d, shift, 1 / EPS, 0.0, 0.0), count
    y, shift_slope = factor.half_solve(model.padded(model.sigma * (residual / size))), 0.0
    if shift > 0 and (length := norm(u := factor.half_solve(d))) > 0:
        along = float(u @ y) / length
        shift_slope, y = -along * size / length, y - along / length * u  # (2.13), (2.17)
    value, slope = bound / size - 1, bound / size * float(y @ y)
    return _Trial(weight, d, shift, value, slope, shift_slope), count


def _between(
    model: Rotated, left: _Trial, right: _Trial, radius: float, bound: float, tol: float, count: int
) -> Solution:
    """Φ jumps over zero, so P(μ) has many solutions there. One may lie on the second boundary."""
    inside, leg = model.residual(right.step) / bound, left.step - right.step
    change = model.sigma * leg[: len(inside)] / bound
    products = float(inside @ inside), float(inside @ change), float(change @ change)
    d = right.step + to_boundary(*products, 1.0)[1] * leg
    scale = norm(model.g) / radius + np.abs(model.B).max()
    if right.shift <= tol * scale:
        return Solution(d, 0.0, right.weight, count)
    if norm(d) >= (1 - tol) * radius:
        return Solution(d, right.shift, right.weight, count)
    raise BreakdownError(
        "B + μJᵀJ + λI is indefinite at the solution, which is outside the assumptions of Zhang's "
        "method; use a positive semidefinite B, or a smaller bound"
    )
