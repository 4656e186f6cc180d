"""The primal-dual iteration from the multipliers of an earlier solution.

So near the bounds, a line search stops at the first limit that has to become active or inactive.
A whole step is taken instead, and each gap and its z are put back on the central path afterwards.
That is a smoothing Newton method (Chen and Harker, 1993), which changes many limits at once.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from lsqn.linalg.arrays import Array, Mask, NotFiniteError
from lsqn.methods.interior.barrier_problem import BarrierIterate, Direction
from lsqn.methods.interior.line_search import Accepted
from lsqn.methods.interior.primal_dual import TOLERANCE, PrimalDual, removable

# A gap or a z that a step leaves less than this part of is put back on the central path.
LEFT = 1e-2

# The start counts as warm for this many steps.
WARM_STEPS = 8


class WarmStarted(PrimalDual):
    """It is `PrimalDual`, apart from the first steps after `start_warm`.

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
        self.mu.first_theta = 0.0
        self.hessian.warm_start(())
        signed = np.r_[of_bounds, v[problem.inequalities]][barrier.index]
        z = np.maximum(-barrier.sign * signed, 0.0)
        w = np.r_[point.x, point.c[problem.inequalities]]
        active = z * z > self._ratios(point) * self.mu.value * barrier.weight
        gaps = np.where(active, 0.0, np.maximum(barrier.gaps(w), 0.0))
        w, gaps, self.z = self._onto_path(point, w, gaps, z, np.ones(len(z), bool))
        self.move_to(self._differentiated(w, gaps))

    def _direction(self) -> Direction:
        if not self.warm_steps:
            return super()._direction()
        self.mu.set(self.mu.least)
        removed = removable(self.point, each=True)
        target = self.mu.value * self.problem.barrier.weight
        return self._newton(target, removed, TOLERANCE**2)

    def _advance(self, direction: Direction) -> Accepted | None:
        if not self.warm_steps:
            return super()._advance(direction)
        problem, point = self.problem.problem, self.point
        if problem.inner.scaled_max(direction.w[: problem.n]) > problem.size_of(point.x):
            return None
        gaps, z = point.gaps + direction.gaps, self.z + direction.z
        crossed = (gaps < LEFT * point.gaps) | (z < LEFT * self.z)
        if not crossed.any():
            found = super()._advance(direction)
        elif self.warm_steps > 1:
            w, gaps, z = self._onto_path(point, point.w + direction.w, gaps, z, crossed)
            found = self._whole_step(direction, w, gaps, z)
        else:
            return None
        self.warm_steps -= found is not None
        return found

    def _whole_step(self, direction: Direction, w: Array, gaps: Array, z: Array) -> Accepted | None:
        try:
            new = self._differentiated(w, gaps)
        except NotFiniteError:
            return None
        if new.infeasibility > self.filter.unit:
            return None
        self.v, self.z, self.step_length = self.v + direction.v, z, 1.0
        return Accepted(new, 1.0, False)

    def _ratios(self, point: BarrierIterate) -> Array:
        """κ, the ratio of each typical z to its typical gap."""
        problem = self.problem
        return np.asarray(problem.unit * problem.barrier.weight / problem.sizes(point) ** 2)

    def _onto_path(
        self, point: BarrierIterate, w: Array, gaps: Array, z: Array, which: Mask
    ) -> tuple[Array, Array, Array]:
        """w, its gaps and z, after these pairs have got z · gap = μ and kept their κ · gap − z."""
        barrier, kappa = self.problem.barrier, self._ratios(point)
        mu, difference = self.mu.value * barrier.weight, kappa * gaps - z
        larger = 0.5 * (np.abs(difference) + np.hypot(difference, 2 * np.sqrt(kappa * mu)))
        central = np.where(difference > 0, larger / kappa, mu / larger)
        # Of the two bounds of a variable, the nearer one places it.
        half = 0.5 * (barrier.box.upper - barrier.box.lower)[barrier.index]
        placed, w = which & (gaps < half), w.copy()
        central = np.minimum(central, half)
        w[barrier.index[placed]] = (barrier.limit + barrier.sign * central)[placed]
        gaps = np.where(placed, central, np.where(gaps < half, gaps, barrier.gaps(w)))
        return barrier.box.clip(w), gaps, np.where(which, mu / gaps, z)

    def _differentiated(self, w: Array, gaps: Array) -> BarrierIterate:
        problem = self.problem
        point = problem.point(w, gaps, problem.constraints.values(w[: problem.n]))
        problem.evaluate_objective(point)
        problem.differentiate(point)
        return point
