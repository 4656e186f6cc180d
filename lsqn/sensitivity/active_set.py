"""Which limits are active at a solution, and whether the solution has a derivative there.

A solver leaves each distance and each multiplier a little off, most of all where both tend to zero.
So a guess of the active set is tested by two of Newton's steps on it, which remove that error.
"""

from functools import partial
from math import inf
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn.kkt.choice import KKTChoice
from lsqn.linalg.arrays import EPS, Array, Mask, largest
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.model.bounds import Box
from lsqn.model.model import Model
from lsqn.problem.iterate import Iterate
from lsqn.sensitivity.lagrangian import Lagrangian
from lsqn.sensitivity.operator import SINGULAR_RESIDUAL, Linearization, Sensitivity
from lsqn.subproblems._truncated_cg import IndefiniteError

# The guess is revised this many times at most.
ROUNDS = 20

# After the two steps, a value is zero if it is below this part of the second. The first step also
# leaves this part of each distance, since a function may be undefined on a bound.
SMALL_PART = 1e-2

# At a regular solution, the second step is far shorter than this part of the first. Where the
# curvature vanishes, as for x⁴, it is at least a quarter (Decker and Kelley, 1980).
MOST_CONTRACTION = 0.1

# A limit takes part in a response if it moves by more than this part of the largest move.
NEGLIGIBLE_MOVE = 1e-6

SINGULAR = "the Hessian is singular, or not positive definite, along the active constraints"


class NoDerivativeError(ValueError):
    """The solution does not depend smoothly on the data, or there is no solution."""


class Corrected(NamedTuple):
    """The distances to the nearer limits, and their multipliers, after the two steps.

    All are without units.
    """

    distances: Array
    multipliers: Array
    slow_step: float  # the length of the second, if that is not far shorter than the first
    zero: float  # what counts as zero


@np.errstate(all="ignore")
def sensitivity(model: Model, result: OptimizeResult, kkt: str = "auto") -> Sensitivity:
    """The derivative of the solution in a result. Raises `NoDerivativeError`."""
    if not result.success:
        raise NoDerivativeError(
            f"the solve has failed, so there is no derivative: {result.message}"
        )
    setup = result.setup if result.setup is not None and result.setup.n == model.n else None
    lagrangian = Lagrangian(model, result.x, 1.0 if setup is None else setup.typical)
    point, constraints = lagrangian.at(result.x), lagrangian.problem.constraints
    v, z = constraints.join(result.v) or (np.zeros(0), np.zeros(0))
    factor = partial(constraints.factor, inner=EUCLIDEAN)
    choice = KKTChoice(kkt, constraints.solver, lagrangian.problem.fixed, factor)
    choice.structure = None if setup is None else setup.structure
    limits = Limits(Linearization(lagrangian, point, v), v, z)
    try:
        return _regular(limits, choice)
    except IndefiniteError:
        _refuse(SINGULAR)


class Limits:
    """The nearer limit of each entry of q = (x, c), at a solution with the multipliers v and z."""

    def __init__(self, at: Linearization, v: Array, z: Array) -> None:
        constraints, self.at, self._v = at.lagrangian.problem.constraints, at, v
        self._box, rows, q = constraints.bounds, constraints.limits, np.r_[at.point.x, at.point.c]
        lower, upper = np.r_[self._box.lower, rows.lower], np.r_[self._box.upper, rows.upper]
        self.is_equal: Mask = lower == upper
        is_upper = upper - q < q - lower
        self._limit, self._outward = np.where(is_upper, upper, lower), np.where(is_upper, 1.0, -1.0)
        self._units = np.r_[at.stiffness, at.unit / at.sizes[len(z) :]]  # of the multipliers
        self.guess: Mask = self.is_equal | (self._distances(q) < self._multipliers(np.r_[z, v]))

    def corrected(self, S: Sensitivity) -> Corrected:
        """Take two steps with the factors of S."""
        at, x, box = self.at, self.at.point.x, self._box
        first, v, _ = self._step(S, at.point, self._v * S.active[len(x) :])
        inside = Box(x + (1 - SMALL_PART) * (box.lower - x), x + (1 - SMALL_PART) * (box.upper - x))
        point = at.lagrangian.at(box.clip(inside.clip(x + first)))
        second, v, z = self._step(S, point, v)
        q = np.r_[point.x + second, point.c + point.J @ second]
        is_near = np.abs(first) >= SMALL_PART * np.minimum(x - box.lower, box.upper - x)
        first, second = first / at.sizes[: len(x)], second / at.sizes[: len(x)]
        zero = SMALL_PART * (last := largest(second)) + at.lagrangian.precision ** (2 / 3)
        # Beside a bound, as of x log x, the curvature changes too quickly for these steps to tell.
        usual = max(MOST_CONTRACTION * largest(first), largest(second[is_near]) / MOST_CONTRACTION)
        slow = last if last > usual else 0.0
        return Corrected(self._distances(q), self._multipliers(np.r_[z, v]), slow, zero)

    def excess(self, point: Iterate, active: Mask) -> Array:
        """q less its limit, where that is active."""
        return np.where(active, np.r_[point.x, point.c] - self._limit, 0.0)

    def name(self, which: Mask) -> str:
        """The first of these limits, as the user numbers it."""
        k, n = int(which.argmax()), len(self.at.point.x)
        constraints = self.at.lagrangian.problem.constraints
        return f"the bound of variable {k}" if k < n else constraints.name(np.array([k - n]))

    def _step(self, S: Sensitivity, point: Iterate, v: Array) -> tuple[Array, Array, Array]:
        """Newton's step from a point with the multipliers v, and the new v and z."""
        excess = self.excess(point, S.active)
        g, n = self.at.lagrangian.problem.lagrangian_gradient(point, v), len(point.x)
        dx, dv, z = S.with_bounds(g, excess[n:], excess[:n], inf)
        return dx, v + dv, z

    def _distances(self, q: Array) -> Array:
        return np.asarray(self._outward * (self._limit - q) / self.at.sizes)

    def _multipliers(self, y: Array) -> Array:
        return np.asarray(self._outward * y / self._units)


def _regular(limits: Limits, choice: KKTChoice) -> Sensitivity:
    """Revise the guess until every sign is right. A weakly active limit is left out."""
    active, was_dropped = limits.guess, np.zeros(len(limits.guess), bool)
    for _ in range(ROUNDS):
        found = limits.corrected(S := Sensitivity(limits.at, active, choice))
        if not found.zero < SMALL_PART:  # the steps are as long as x itself
            _refuse(SINGULAR)
        dropped = active & ~limits.is_equal & (found.multipliers <= found.zero)
        added = ~active & ~was_dropped & (found.distances < -found.zero)
        if not (dropped.any() or added.any()):
            _require_derivative(S, limits, found)
            return S
        active, was_dropped = (active & ~dropped) | added, was_dropped | dropped
    _refuse("its active constraints cannot be told from the others")


def _require_derivative(S: Sensitivity, limits: Limits, found: Corrected) -> None:
    """Look at the response to a random change of the gradient."""
    at, n = S.at, len(S.at.point.x)
    s, free, accuracy = at.sizes[:n], ~S.active[:n], at.lagrangian.accuracy
    a = free * np.random.default_rng(0).uniform(-1, 1, n) * at.unit / s
    dx, dv = S.solve(a, np.zeros(len(at.point.c)))
    moves, image = np.abs(np.r_[dx, at.point.J @ dx]) / at.sizes, at.W @ dx
    reach = largest(moves[:n])
    is_moved = moves > NEGLIGIBLE_MOVE * max(reach, SINGULAR_RESIDUAL)
    if (weak := ~S.active & (found.distances <= found.zero) & is_moved).any():
        _refuse(f"{limits.name(weak)} is weakly active: it holds, but its multiplier is zero")
    left = largest(free * (a + image + at.point.J.T @ dv) * s / at.unit)
    precision = at.lagrangian.precision
    is_flat = reach > 1 and dx @ image <= accuracy / SMALL_PART * (dx * dx / s) @ at.stiffness
    is_slow = found.slow_step > max(precision * reach / SMALL_PART, precision ** (2 / 3), EPS**0.5)
    if not left <= SINGULAR_RESIDUAL + accuracy * reach or is_flat or is_slow:
        _refuse(SINGULAR + ", as far as differences can tell; give hess" * (accuracy > EPS))


def _refuse(cause: str) -> NoReturn:
    raise NoDerivativeError(f"the solution has no derivative, because {cause}") from None
