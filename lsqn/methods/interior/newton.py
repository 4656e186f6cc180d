"""The primal-dual equations at one iterate, and the directions that their factors give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.kkt.system import KKTSystem
from lsqn.linalg.arrays import Array
from lsqn.methods.interior.barrier_parameter import to_boundary
from lsqn.methods.interior.barrier_problem import (
    BarrierIterate,
    BarrierProblem,
    Direction,
    push_inside,
)

# Conjugate gradients stop at this tolerance,
TOLERANCE = 1e-4
# or at this one in problems of up to `EXACT_MAX_VARIABLES` variables.
EXACT_TOLERANCE = 1e-10
EXACT_MAX_VARIABLES = 200

# Up to this many of Gondzio's (1996) centrality correctors are tried,
CORRECTORS = 4
# as long as the step is shorter than this, and each lengthens it by this factor.
CORRECTOR_MAX_STEP = 0.9
CORRECTOR_MIN_GAIN = 1.05

# Each aims at a step that is this many times as long, and this much longer still.
STRETCH = 1.5
EXTRA_STEP = 0.1

# It moves each product z · distance to within this factor of μ.
MAX_PRODUCT_RATIO = 10.0


class Reach(NamedTuple):
    """The longest steps along a direction, and the mean complementarity after them."""

    primal: float
    dual: float
    complementarity: float

    @property
    def step(self) -> float:
        """The shorter of the two steps."""
        return min(self.primal, self.dual)


@dataclass(frozen=True)
class NewtonEquations:
    """The equations at `point`, whose bounds have the multipliers z, to remove this `residual`."""

    problem: BarrierProblem
    point: BarrierIterate
    z: Array
    kkt: KKTSystem
    residual: Array

    @property
    def tolerance(self) -> float:
        """The accuracy of an iterative solve for a step."""
        return EXACT_TOLERANCE if self.problem.n <= EXACT_MAX_VARIABLES else TOLERANCE

    def solve(self, mu: float, target: Array, tol: float) -> Direction:
        """Newton's direction towards z · distance = `target`, with the proximal terms of μ."""
        barrier, point, distances = self.problem.barrier, self.point, self.point.distances
        g = point.gradient - barrier.scatter(barrier.sign * target / distances)
        d, v = self.kkt.solve(g + self.problem.proximal(point, mu).gradient, self.residual, tol)
        changes = barrier.distance_changes(d)
        z = (target - self.z * (distances + changes)) / distances
        return Direction(d, changes, z, v, self.residual - self.kkt.K.dual_shift * v)

    def affine(self, mu: float) -> Direction:
        """The direction towards z · distance = 0. It only guides the choice of μ."""
        return self.solve(mu, 0.0 * self.z, self.tolerance**0.5)

    def reach(self, direction: Direction) -> Reach:
        """How far the bounds let a direction go."""
        distances, z = self.point.distances, self.z
        primal, dual = to_boundary(distances, direction.distances), to_boundary(z, direction.z)
        total = (distances + primal * direction.distances) @ (z + dual * direction.z)
        return Reach(primal, dual, float(total / self.problem.barrier.total))

    def corrected(
        self,
        mu: float,
        affine: Direction | None,
        correctors: int,
        ascends: Callable[[Direction], bool],
    ) -> Direction:
        """The direction for μ, with Mehrotra's corrector from `affine`, and then Gondzio's.

        They are made for linear programs, so each is dropped if it shortens the step or `ascends`.
        """
        centre = target = mu * self.problem.barrier.weight
        direction = None
        if affine is not None:
            trial = self.solve(mu, second := centre - affine.distances * affine.z, self.tolerance)
            if self._improves_on(self.reach(affine), self.reach(trial), mu) and not ascends(trial):
                direction, target = trial, second
        direction = direction or self.solve(mu, target, self.tolerance)
        now = self.reach(direction)
        for _ in range(correctors):
            _clock.check()
            if now.step > CORRECTOR_MAX_STEP:
                break
            target = target + self._gondzio_correction(direction, now, centre)
            then = self.reach(trial := self.solve(mu, target, TOLERANCE))
            longer = then.primal * then.dual >= CORRECTOR_MIN_GAIN * now.primal * now.dual
            if not (longer and then.primal >= CORRECTOR_MAX_STEP * now.primal) or ascends(trial):
                break
            direction, now = trial, then
        return direction

    def _improves_on(self, affine: Reach, corrected: Reach, mu: float) -> bool:
        """Whether a corrected step keeps half of the affine one's length, and of its gain."""
        mean = float(self.z @ self.point.distances) / self.problem.barrier.total
        allowed = mu + 0.5 * (affine.complementarity + mean)
        return corrected.primal >= 0.5 * affine.primal and corrected.complementarity <= allowed

    def _gondzio_correction(self, direction: Direction, reach: Reach, centre: Array) -> Array:
        """What to add to the target of z · distance, so that a longer step fits."""
        primal, dual = (min(1.0, STRETCH * alpha + EXTRA_STEP) for alpha in reach[:2])
        distances = self.point.distances + primal * direction.distances
        products = distances * (self.z + dual * direction.z)
        wanted = np.clip(products, centre / MAX_PRODUCT_RATIO, centre * MAX_PRODUCT_RATIO)
        return np.asarray(np.maximum(wanted - products, -MAX_PRODUCT_RATIO * centre))

    def mehrotra_start(self, affine: Direction) -> BarrierIterate:
        """The end of the whole affine step, moved as far inside all bounds as it was outside any.

        This follows Mehrotra (1992). The distances then have the size of the moves still to come.
        """
        problem, point, barrier = self.problem, self.point, self.problem.barrier
        sizes, margins = problem.sizes(point), np.zeros(len(point.w))
        margins[barrier.index] = sizes * np.max(-(point.distances + affine.distances) / sizes)
        w = push_inside(point.w + affine.w, barrier.box, 0.0, margins)
        return problem.point(w, barrier.distances(w), problem.constraints.values(w[: problem.n]))
