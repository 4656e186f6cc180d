"""The second-order test of a point that meets the first-order conditions.

The inertia of the KKT matrix shows whether W has negative curvature along the active constraints,
and inverse iteration finds such a direction. The point counts as a saddle only if that direction
leads to a feasible point with a clearly lower f.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.driver.method import Method
from lsqn.driver.verdict.certificate import ACCURACY
from lsqn.globalization.trust_region import LEAST_SHRINK, POOR_RATIO
from lsqn.hessians.exact import Exact, Shifted, Sum
from lsqn.kkt.choice import KKTChoice
from lsqn.kkt.system import KKTMatrix, KKTSystem
from lsqn.linalg.arrays import Array, Mask, NotFiniteError, largest
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem
from lsqn.subproblems._truncated_cg import IndefiniteError

# The accuracy of conjugate gradients, if they take the place of factors.
TOLERANCE = 1e-4

# The steps of inverse iteration, and the most corrections of a trial point.
ITERATIONS = 20

# If inactive limits cut a direction short, they are held and another is sought, up to so often.
ROUNDS = 3

# The shift grows by this factor until W is convex. Inverse iteration is quick only if the shift
# ends near the least eigenvalue.
SHIFT_GROWTH = 3.0

# A variable or slack is held by this many times the curvature of a free one.
HOLDING = 1e18


class Lower(NamedTuple):
    """A feasible x, at which f is lower by `decrease`."""

    x: Array
    decrease: float


def lower_point(method: Method, point: Iterate) -> Lower | None:
    """A better point beside a saddle, or None if the Hessian shows none."""
    problem, hessian = method.problem, method.hessian
    if not isinstance(hessian, Exact) or problem.penalty is not None or problem.inner.comm.size > 1:
        return None
    margin = _margin(problem, point)
    if np.all(method.convex_with * problem.scaling.sizes(point.x) ** 2 <= margin):
        return None
    with _clock.auxiliary(), suppress(NotFiniteError):
        # The interior method evaluates W only for a step, so its latest is of another point.
        latest = None if isinstance(hessian, Shifted) else hessian.latest
        W = Sum(problem, latest or hessian.terms(point, point.v))
        # Products are costly, and a trust region has followed any curvature that they have shown.
        if isinstance(hessian, Shifted) or W.terms is not None:
            choice = method.choice or KKTChoice("auto", problem.constraints.solver, problem.fixed)
            return _Search(problem, point, W, margin, choice).run()
    return None


def _margin(problem: Problem, point: Iterate) -> float:
    """The least fall of f that the accuracy of the point cannot explain."""
    of_rows = float(np.abs(point.v) @ np.maximum(point.rounding, point.ctol)) if len(point.c) else 0
    return max(ACCURACY * max(abs(point.fun), problem.scaling.fun), 2 * (point.gap + of_rows))


class _Search:
    """The unknowns w are x and the values of the inequalities. Active limits are `held`."""

    def __init__(
        self, problem: Problem, point: Iterate, W: Sum, margin: float, choice: KKTChoice
    ) -> None:
        self.problem, self.point, self.W, self.choice = problem, point, W, choice
        box, bounds, n = problem.constraints.box_with_slacks, problem.constraints.bounds, problem.n
        self.rows = rows = problem.constraints.limits.limited
        self.J = np.zeros((0, n)) if point.J is None else point.J
        w, sizes = np.r_[point.x, point.c[rows]], problem.scaling.sizes(point.x)
        changes = point.jacobian.terms(rows, sizes) if len(rows) else np.zeros(0)
        self.sizes = np.r_[sizes, np.where(changes > 0, changes, 1.0)]
        self.below, self.above = np.maximum(w - box.lower, 0.0), np.maximum(box.upper - w, 0.0)
        self.margin = margin
        # Less curvature than this is either of no use, or within the accuracy of W.
        self.least = self.margin / self.sizes**2
        self.least[:n] += ACCURACY * W.diagonal()
        multipliers = np.r_[np.zeros(n), point.v[rows]]
        multipliers[bounds.limited] = point.z[len(problem.fixed) :]
        distances = np.minimum(self.below, self.above)
        self.held: Mask = np.abs(multipliers) > distances * self.least / ACCURACY

    def run(self) -> Lower | None:
        """Try both signs of a direction of negative curvature."""
        if self._is_diagonally_dominant():
            return None
        for _ in range(ROUNDS):
            if (found := self._direction()) is None:
                break
            d, curvature, system = found
            parts = [self._parts_allowed(sign * d) for sign in (1, -1)]
            for k in np.argsort([-part.min() for part in parts]):
                alpha = min(1.0, parts[k].min() / 2)  # half of the way to the nearest limit
                while (predicted := -0.5 * curvature * alpha**2) > self.margin:
                    lower = self._corrected((-1) ** k * alpha * d, system)
                    if lower and lower.decrease > max(self.margin, POOR_RATIO * predicted):
                        return lower
                    alpha *= LEAST_SHRINK
            blocking = -0.5 * curvature * np.square(max(parts, key=np.min) / 2) <= self.margin
            if not blocking.any():
                break
            self.held |= blocking
        return None

    def _is_diagonally_dominant(self) -> bool:
        """Gershgorin's proof that W is convex, which spares a factorization."""
        if (terms := self.W.terms) is None:
            return False
        W = sum(terms[1:], terms[0])
        sums = np.asarray(abs(W).sum(axis=1)).ravel()
        return bool((sums - 2 * W.diagonal() <= self.least[: len(sums)]).all())

    def _system(self, shift: float) -> KKTSystem:
        """The KKT system with this many times the least curvature added."""
        problem, n, m = self.problem, self.problem.n, len(self.point.c)
        sigma = self.least * np.where(self.held, HOLDING * shift, shift)
        units: Callable[[], Array] = partial(
            problem.scaling.of_kkt, self.point.x, m, problem.scaling.fun
        )
        W, slacks = self.W.shifted(sigma[:n].copy()), -np.ones(len(self.rows))
        sigma[:n] = 0.0
        return self.choice.system(
            KKTMatrix(W, self.J, sigma, units, problem.inner, self.rows, slacks)
        )

    def _direction(self) -> tuple[Array, float, KKTSystem] | None:
        """d of the size of x, dᵀWd < 0, and a system that is convex."""
        problem, n, zero, shift = self.problem, self.problem.n, np.zeros(len(self.point.c)), 1.0
        d = self.sizes * np.random.default_rng(0).standard_normal(len(self.sizes))
        system, steps = self._system(shift), 0
        while steps < ITERATIONS and shift < HOLDING:
            _clock.check()
            try:
                d = system.solve(problem.free_part(-self.least * d), zero, TOLERANCE)[0]
            except IndefiniteError:
                system = self._system(shift := SHIFT_GROWTH * shift)
                continue
            if shift == 1 or not (size := largest(d[:n] / self.sizes[:n])) > 0:
                return None
            d, steps = np.where(self.held, 0.0, d / size), steps + 1
        curvature = float(d[:n] @ (self.W @ d[:n]))
        return (d, curvature, system) if steps and curvature < 0 else None

    def _parts_allowed(self, d: Array) -> Array:
        """The part of d that the limits of each entry allow."""
        return np.where(d == 0, inf, np.where(d > 0, self.above, self.below) / np.abs(d))

    def _corrected(self, d: Array, system: KKTSystem) -> Lower | None:
        """The end of a step, brought back to the constraints by the chord method."""
        problem, point, constraints = self.problem, self.point, self.problem.constraints
        n, rows, last = problem.n, self.rows, inf
        for _ in range(ITERATIONS):
            _clock.check()
            x = point.x + constraints.shortened(point.x, problem.free_part(d[:n]))
            c = constraints.values(x)
            if point.tolerates(constraints.limits.excess(c)):
                f = problem.objective.value(x.copy) + float(point.v @ (c - point.c))
                return Lower(x, point.fun - f)
            residual = c - point.c
            residual[rows] -= d[n:]
            if not (size := problem.scaling.norm(residual)) < last / 2:
                break
            d, last = d + system.correction(residual), size
        return None
