"""The primal-dual equations at one iterate, and the directions that their factors give."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.kkt.system import KKTSystem
from lsqn.linalg.arrays import Array, largest
from lsqn.methods.interior.barrier_problem import (
    BarrierIterate,
    BarrierProblem,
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


class Direction(NamedTuple):
    """The changes of w, of its distances and of the multipliers, and the residual removed.

    `primal` and `dual` are the longest steps that the distances and z allow.
    """

    w: Array
    distances: Array
    z: Array
    v: Array
    removed: Array
    primal: float = 1.0
    dual: float = 1.0

    @property
    def step(self) -> float:
        """The shorter of the two steps."""
        return min(self.primal, self.dual)


class NewtonEquations:
    """The equations at `point`, with multipliers v and z. `system` makes their `kkt`."""

    def __init__(
        self,
        problem: BarrierProblem,
        point: BarrierIterate,
        v: Array,
        z: Array,
        system: Callable[["NewtonEquations"], KKTSystem],
    ) -> None:
        self.problem, self.point, self.v, self.z, self._system = problem, point, v, z, system
        is_small = problem.problem.model.space.total <= EXACT_MAX_VARIABLES
        self.tolerance = EXACT_TOLERANCE if is_small else TOLERANCE
        self.residual, self.theta = removable(point), problem.theta(point, point)
        self.proximal = problem.proximal(point)
        self.of_bounds = problem.barrier.multipliers(z)
        self.mean = problem.barrier.mean(z, point.distances)

    @cached_property
    def kkt(self) -> KKTSystem:
        """The inverse of their matrix."""
        return self._system(self)

    def gradient(self, mu: float) -> Array:
        """The gradient of the Lagrangian with the proximal term of μ, but without the bounds."""
        gradient, term = self.point.gradient, self.proximal
        return gradient if term is None else gradient + mu * term.gradient

    def solve(self, mu: float, target: Array | None, tol: float) -> Direction:
        """Newton's direction towards z · distance = `target`, or zero. μ is the proximal term's."""
        barrier, distances, z, kkt = self.problem.barrier, self.point.distances, self.z, self.kkt
        g, z_change = self.gradient(mu), -z
        if target is not None and len(z):
            g = g + barrier.multipliers(central := target / distances)
            z_change += central
        d, v = kkt.solve(g, self.residual, tol)
        removed = (
            self.residual if kkt.K.dual_shift is None else self.residual - kkt.K.dual_shift * v
        )
        if not barrier.count:
            return Direction(d, z, z, v, removed)
        changes = barrier.distance_changes(d)
        z_change -= z * (growth := changes / distances)
        lengths = barrier.longest(growth), barrier.longest(z_change / z)
        return Direction(d, changes, z_change, v, removed, *lengths)

    def affine(self, mu: float) -> Direction:
        """The direction towards z · distance = 0. It only guides the choice of μ."""
        return self.solve(mu, None, self.tolerance**0.5)

    def mean_after(self, direction: Direction) -> float:
        """The mean complementarity after the longest steps along a direction."""
        distances = self.point.distances + direction.primal * direction.distances
        return self.problem.barrier.mean(self.z + direction.dual * direction.z, distances)

    def slope(self, mu: float, direction: Direction) -> float:
        """The slope of φ along a direction, through the Lagrangian, in which little cancels."""
        barrier, dot = self.problem.barrier, self.problem.comm.dot
        slope = dot(self.gradient(mu), direction.w) + self.v.dot(direction.removed)
        if barrier.count:
            slope -= mu * dot(barrier.weight, direction.distances / self.point.distances)
        return float(slope)

    def corrected(
        self, mu: float, affine: Direction | None, correctors: int, must_descend: bool
    ) -> Direction:
        """The direction for μ, with Mehrotra's corrector from `affine`, and then Gondzio's.

        They are made for linear programs, so each is dropped if it shortens the step, or if it
        ascends where a direction `must_descend`.
        """
        centre = target = mu * self.problem.barrier.weight
        now = None
        if affine is not None:
            trial = self.solve(mu, second := centre - affine.distances * affine.z, self.tolerance)
            if self._improves_on(affine, trial, mu) and not (
                must_descend and self.slope(mu, trial) > 0
            ):
                now, target = trial, second
        now = now or self.solve(mu, target, self.tolerance)
        for _ in range(correctors):
            if now.step > CORRECTOR_MAX_STEP:
                break
            _clock.check()
            target = target + self._gondzio_correction(now, centre)
            trial = self.solve(mu, target, TOLERANCE)
            longer = trial.primal * trial.dual >= CORRECTOR_MIN_GAIN * now.primal * now.dual
            if not (longer and trial.primal >= CORRECTOR_MAX_STEP * now.primal) or (
                must_descend and self.slope(mu, trial) > 0
            ):
                break
            now = trial
        return now

    def _improves_on(self, affine: Direction, corrected: Direction, mu: float) -> bool:
        """Whether a corrected step keeps half of the affine one's length, and of its gain."""
        if not corrected.primal >= 0.5 * affine.primal:
            return False
        return self.mean_after(corrected) <= mu + 0.5 * (self.mean_after(affine) + self.mean)

    def _gondzio_correction(self, direction: Direction, centre: Array) -> Array:
        """What to add to the target of z · distance, so that a longer step fits."""
        primal = min(1.0, STRETCH * direction.primal + EXTRA_STEP)
        dual = min(1.0, STRETCH * direction.dual + EXTRA_STEP)
        distances = self.point.distances + primal * direction.distances
        products, most = distances * (self.z + dual * direction.z), MAX_PRODUCT_RATIO * centre
        wanted = np.minimum(np.maximum(products, centre / MAX_PRODUCT_RATIO), most)
        correction: Array = np.maximum(wanted - products, -most)
        return correction

    def mehrotra_start(self, affine: Direction) -> BarrierIterate:
        """The end of the whole affine step, moved as far inside all bounds as it was outside any.

        This follows Mehrotra (1992). The distances then have the size of the moves still to come.
        """
        problem, point, barrier = self.problem, self.point, self.problem.barrier
        sizes, margins = problem.sizes(point), np.zeros(len(point.w))
        outside = np.max(-(point.distances + affine.distances) / sizes, initial=-np.inf)
        margins[barrier.index] = sizes * problem.comm.max(outside)
        w = push_inside(point.w + affine.w, barrier.box, 0.0, margins)
        return problem.point(w, barrier.distances(w), problem.constraints.values(w[: problem.n]))


def removable(point: BarrierIterate) -> Array:
    """The multiple of the residual whose removal brings it within tolerance.

    As long as the residual keeps its direction, dependent constraints stay consistent, and linear
    ones leave an interior.
    """
    return (1 - 1 / max(largest(point.residual / point.residual_tolerance), 1.0)) * point.residual
