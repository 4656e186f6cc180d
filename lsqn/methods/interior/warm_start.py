"""The primal-dual iteration from the multipliers of an earlier solution.

So near the bounds, a line search stops at the first limit that has to become active or inactive.
A whole step is taken instead, and each distance and its z are then put back on the central path.
That is a smoothing Newton method (Chen and Harker, 1993), which changes many limits at once.
"""

from collections.abc import Mapping
from math import log
from typing import ClassVar

import numpy as np

from lsqn.linalg.arrays import Array, Mask, NotFiniteError, is_within
from lsqn.methods.interior.active_set_changes import with_changes
from lsqn.methods.interior.barrier_problem import BarrierIterate
from lsqn.methods.interior.line_search import Accepted
from lsqn.methods.interior.newton import TOLERANCE, Direction
from lsqn.methods.interior.primal_dual import PrimalDual

# A distance or a z that a step leaves less than this part of is put back on the central path.
RECENTRED_PART = 1e-2

# The start counts as warm for this many steps.
WARM_STEPS = 8


class WarmStarted(PrimalDual):
    """The iteration of `PrimalDual`, apart from the first steps after `start_warm`.

    If one of those fails, the earlier solution is of no use, and the iteration needs a new `start`.
    """

    SAVED: ClassVar[Mapping[str, str]] = {**PrimalDual.SAVED, "interior.warm_steps": "warm_steps"}

    warm_steps = 0  # that are left

    def start(
        self, point: BarrierIterate, mu: float | None = None, radius: float | None = None
    ) -> None:
        self.warm_steps = 0
        super().start(point, mu, radius)

    def start_warm(self, point: BarrierIterate, v: Array, of_bounds: Array, mu: float) -> None:
        """Step 0, with multipliers in SciPy's signs. The limits that were active are so again."""
        problem, barrier = self.problem, self.problem.barrier
        self.warm_steps, self.step_length, self.v = WARM_STEPS, 1.0, v
        self.mu.least = min(self.mu.least, mu)
        self._reset(point, self.mu.least, None)
        self.hessian.warm_start(())
        signed = np.r_[of_bounds, v[problem.inequalities]][barrier.index]
        z = np.maximum(-barrier.sign * signed, 0.0)
        w = np.r_[point.x, point.c[problem.inequalities]]
        active = z * z > self._ratios(point) * self.mu.value * barrier.weight
        distances = np.where(active, 0.0, np.maximum(barrier.distances(w), 0.0))
        w, distances, self.z = self._onto_path(point, w, distances, z, np.ones(len(z), bool))
        of_x = barrier.index < problem.n
        if not self.comm.all(is_within(np.log((distances / point.distances)[of_x]), log(2))):
            self.move_to(self._differentiated(w, distances))
            return
        # x is that of an interior solution, so it stays, and keeps its derivatives.
        w[: problem.n], distances = point.x, np.where(of_x, point.distances, distances)
        self.move_to(problem.with_slacks(point, w, distances))

    def _direction(self) -> Direction | None:
        if not self.warm_steps:
            return super()._direction()
        self.mu.set(mu := self.mu.least)
        target = mu * self.problem.barrier.weight
        direction = self._regularized(lambda: self.equations.solve(mu, target, TOLERANCE**2))
        if direction is None or direction.step == 1 or self.comm.size > 1 or not self.kkt.is_direct:
            return direction
        return with_changes(self.equations, direction, self._ratios(self.point))

    def _advance(self, direction: Direction) -> Accepted | None:
        if not self.warm_steps:
            return super()._advance(direction)
        problem, point = self.problem.problem, self.point
        if problem.inner.scaled_max(direction.w[: problem.n]) > problem.size_of(point.x):
            return None
        distances, z = point.distances + direction.distances, self.z + direction.z
        crossed = (distances < RECENTRED_PART * point.distances) | (z < RECENTRED_PART * self.z)
        if not self.comm.any(crossed.any()):
            found = super()._advance(direction)
        elif self.warm_steps > 1:
            w, distances, z = self._onto_path(point, point.w + direction.w, distances, z, crossed)
            found = self._whole_step(direction, w, distances, z)
        else:
            return None
        self.warm_steps -= found is not None
        return found

    def _whole_step(
        self, direction: Direction, w: Array, distances: Array, z: Array
    ) -> Accepted | None:
        try:
            new = self._differentiated(w, distances)
        except NotFiniteError:
            return None
        if new.infeasibility > self.filter.unit:
            return None
        self.v, self.z, self.step_length = self.v + direction.v, z, 1.0
        return Accepted(new, 1.0)

    def _ratios(self, point: BarrierIterate) -> Array:
        """κ, the ratio of each typical z to its typical distance."""
        problem = self.problem
        return np.asarray(problem.unit * problem.barrier.weight / problem.sizes(point) ** 2)

    def _onto_path(
        self, point: BarrierIterate, w: Array, distances: Array, z: Array, which: Mask
    ) -> tuple[Array, Array, Array]:
        """w, its distances d and z, after these pairs have got z d = μ and kept their κ d − z."""
        barrier, kappa = self.problem.barrier, self._ratios(point)
        mu, difference = self.mu.value * barrier.weight, kappa * distances - z
        larger = 0.5 * (np.abs(difference) + np.hypot(difference, 2 * np.sqrt(kappa * mu)))
        central = np.where(difference > 0, larger / kappa, mu / larger)
        # Of the two bounds of a variable, the nearer one places it.
        half = 0.5 * (barrier.box.upper - barrier.box.lower)[barrier.index]
        placed, w = which & (distances < half), w.copy()
        central = np.minimum(central, half)
        w[barrier.index[placed]] = (barrier.limit + barrier.sign * central)[placed]
        distances = np.where(
            placed, central, np.where(distances < half, distances, barrier.distances(w))
        )
        return barrier.box.clip(w), distances, np.where(which, mu / distances, z)

    def _differentiated(self, w: Array, distances: Array) -> BarrierIterate:
        problem = self.problem
        point = problem.point(w, distances, problem.constraints.values(w[: problem.n]))
        problem.evaluate_objective(point)
        problem.differentiate(point)
        return point
