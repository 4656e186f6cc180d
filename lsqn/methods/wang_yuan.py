"""The subspace trust-region method: Algorithms 2 and 3 of Wang and Yuan (2006).

Under Ax = b the gradients are projected, so that the whole subspace lies in the null space.
docs/subspace.md lists where it departs from the paper.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf

import numpy as np

from lsqn.driver.options import WangYuanOptions
from lsqn.driver.state import SubspaceState
from lsqn.globalization.merit import Merit, Prediction
from lsqn.globalization.trust_region import MAX_REJECTIONS, next_radius, shrink_factor
from lsqn.hessians.curvature import stiffness
from lsqn.hessians.lagrangian import damped, first_curvature, in_range
from lsqn.linalg.arrays import Array
from lsqn.problem.affine_set import PROJECTION_TOLERANCE, TARGET_SHARE
from lsqn.problem.iterate import Evaluator, Iterate, Values
from lsqn.subproblems._more_sorensen import exact_step, norm

# By default the basis has this many vectors, or fewer so that it has at most this many entries.
MEMORY, ENTRIES = 100, 20_000_000

# The relative accuracy of the step's length.
TOLERANCE = 1e-2

# μ₁ and μ₂. The newest direction is discarded if it has this little of the step and the gradient.
STEP_SHARE, GRADIENT_SHARE = 0.1, 0.8


@dataclass(frozen=True)
class WangYuan:
    """The step of the method. `Outer` runs it."""

    state: SubspaceState
    evaluator: Evaluator
    options: WangYuanOptions

    def restart(self, point: Iterate) -> None:
        """Step 1."""
        state = self.state
        state.B.reset(first_curvature(self.evaluator.equations.inner, point, state.radius))
        state.gradient, state.grown, state.pairs = state.B.append(point.gradient), False, 0

    def recall(self, point: Iterate, pairs: Iterable[tuple[Array, Array]]) -> None:
        """Learn from the pairs of an earlier run, as far as they lie in the null space."""
        state, project = self.state, point.linearization.factorization.project
        for pair in pairs:
            s, y = (project(self.evaluator.free_part(vector)).vector for vector in pair)
            self._reinitialize(
                *(self.evaluator.equations.inner.dot(a, b) for a, b in ((s, s), (s, y), (y, y)))
            )
            state.B.update(s, y)
        state.B.make_room(1)
        state.gradient = state.B.append(point.gradient)

    def step(self, point: Iterate) -> Iterate | None:
        """Steps 2 to 5: try shorter and shorter steps, and take the first that decreases f."""
        state = self.state
        for _ in range(MAX_REJECTIONS):
            model = exact_step(state.B.reduced, state.gradient, state.radius, TOLERANCE)
            s = state.B.expand(model.step)
            if not model.predicted > 0 or np.array_equal(point.x + s, point.x):
                break
            trial = self.evaluator.with_objective(self._feasible(point, s))
            promise = Prediction(model.norm, model.predicted, model.predicted, point.c, 0.0)
            merit = Merit(self.evaluator, point, promise, 0.0, 0.0, state.progress.first)
            ratio, new = merit.judge(trial)
            if ratio > 0 and (new := new or self.evaluator.attempt(trial, point.v)):
                state.radius = next_radius(state.radius, model.norm, ratio)
                state.step_norm = model.norm
                self._learn(point, new, s, model.step)
                return new
            slope = float(state.gradient @ model.step)
            state.radius = model.norm * shrink_factor(slope, point.fun - trial.fun)
            if not state.radius > 0:
                break
        return None

    def _feasible(self, point: Iterate, s: Array) -> Values:
        """x + s, put back on the constraints if rounding has led away from them."""
        trial = self.evaluator.beside(point.x, s)
        if (np.abs(trial.c) <= np.maximum(TARGET_SHARE * point.ctol, point.rounding / 4)).all():
            return trial
        back = point.linearization.factorization.restore(np.zeros(len(s)), -trial.c)[0]
        return self.evaluator.beside(trial.x, back)

    def _learn(self, old: Iterate, new: Iterate, s: Array, reduced_s: Array) -> None:
        """Steps 6 to 9 of Algorithm 3."""
        state, B, dot = self.state, self.state.B, self.evaluator.equations.inner.dot
        reduced_g, y = state.gradient, new.gradient - old.gradient
        sy = dot(s, y)
        self._reinitialize(dot(s, s), sy, dot(y, y))
        if self.options.lingering and state.grown and lingers(reduced_s, reduced_g):
            B.discard_newest()
            reduced_s, reduced_g = reduced_s[:-1], reduced_g[:-1]
        if (Q := B.make_room(1, np.array([reduced_s, reduced_g]))) is not None:
            reduced_s, reduced_g = Q @ reduced_s, Q @ reduced_g

        def reproject(z: Array) -> Array:
            return new.linearization.factorization.project(z, None, PROJECTION_TOLERANCE).vector

        state.gradient = B.append(new.gradient, reproject if len(new.c) else None)
        state.grown = len(state.gradient) > len(reduced_g)
        if state.grown:  # (28). Both new entries are zero, unless a direction was left out.
            z = B.newest_direction
            reduced_s = np.append(reduced_s, dot(z, s))
            reduced_g = np.append(reduced_g, dot(z, old.gradient))
        y = state.gradient - reduced_g
        if sy > 0:
            y *= stiffness(sy, dot(s, new.gradient), new.fun, old.fun - new.fun)
        elif self.options.update in ("bfgs", "broyden"):
            y = damped(reduced_s, y, B.reduced @ reduced_s, np.dot)
        B.update_reduced(reduced_s, y)

    def _reinitialize(self, ss: float, sy: float, yy: float) -> None:
        """σ of (40), for the directions that are yet to come."""
        state, rule = self.state, self.options.reinitialization
        if not (sy > 0 and ss > 0) or rule == "r0":
            return
        sigma = yy / sy if rule in ("r1", "r4", "r6") else sy / ss
        if state.pairs and rule not in ("r2", "r4"):
            sigma = min(state.B.sigma, inf if rule in ("r1", "r5") else sigma)
        if in_range(sigma):
            state.B.sigma, state.pairs = sigma, state.pairs + 1


def lingers(s: Array, g: Array) -> bool:
    """Step 6 of Algorithm 3: whether the last coordinate has added too little to be kept."""
    return bool(abs(s[-1]) <= STEP_SHARE * norm(s) and abs(g[-1]) < GRADIENT_SHARE * norm(g))
