"""The subspace trust-region method: Algorithms 2 and 3 of Wang and Yuan (2006).

Step numbers are those of Algorithm 3, which is Algorithm 2 with lingering and reinitialization. The
termination test of step 5 is in the driver's loop. Under Ax = b the gradients are projected, so
that the whole subspace lies in the null space. docs/methods/subspace.md gives the reason for each
departure from the paper.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import ClassVar

import numpy as np

from lsqn.driver.method import FIXED
from lsqn.driver.state import Secant
from lsqn.globalization.merit import Prediction
from lsqn.globalization.trust_region import MAX_REJECTIONS, next_radius, shrink_factor
from lsqn.hessians.protocol import SecantPairs
from lsqn.hessians.quasi_newton import damped, in_range, interpolating_factor
from lsqn.linalg.arrays import Array, UnsupportedError, empty
from lsqn.methods.subspace import SubspaceMethod, SubspaceOptions, subspace_matrix
from lsqn.problem.iterate import Iterate
from lsqn.problem.linear.affine_set import PROJECTION_TOLERANCE, TARGET_VIOLATION
from lsqn.problem.problem import Problem
from lsqn.subproblems._more_sorensen import exact_step
from lsqn.subproblems._secular import norm

# The relative accuracy of the step's length.
TOLERANCE = 1e-2

# μ₁ and μ₂. The newest direction is discarded if it has this little of the step and the gradient.
MU_1 = 0.1
MU_2 = 0.8


@dataclass(frozen=True)
class WangYuanOptions(SubspaceOptions):
    """What turns Algorithm 2 into Algorithm 3."""

    lingering: bool = True
    reinitialization: str = "r6"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_choice("lingering", (True, False))
        self.require_choice("reinitialization", tuple(f"r{k}" for k in range(7)))


class WangYuan(SubspaceMethod):
    """A trust-region method in the span Z of the gradients, with the reduced matrix B̄ = ZᵀBZ."""

    OPTIONS = WangYuanOptions
    TAKES = (FIXED, "metric")
    SAVED: ClassVar[Mapping[str, str]] = {
        **SubspaceMethod.SAVED,
        "wang_yuan.gradient": "reduced_gradient",
        "wang_yuan.grown": "grown",
        "wang_yuan.pairs": "updates",
    }

    options: WangYuanOptions

    def __init__(self, problem: Problem, options: WangYuanOptions) -> None:
        super().__init__(problem, options)
        if self.inner.has_own_metric and not options.subspace:
            raise UnsupportedError("metric is not supported with subspace=False")
        self.B = subspace_matrix(options, problem.n)
        self.B.inner = self.inner
        self.reduced_gradient = empty()  # ḡ = Zᵀg
        self.grown = False  # whether the last gradient added a direction
        self.updates = 0  # the steps that have set σ since the last restart

    def reset_model(self, gamma: float) -> None:
        """Step 1."""
        self.B.reset(gamma)
        self.reduced_gradient = self.B.append(self.state.point.gradient)
        self.grown, self.updates = False, 0

    def step(self) -> bool:
        """Steps 2 to 9."""
        state, point, g = self.state, self.state.point, self.reduced_gradient
        for _ in range(MAX_REJECTIONS):
            step = exact_step(self.B.reduced, g, state.radius, TOLERANCE)  # step 2
            s = self.B.expand(step.step)
            if not step.predicted > 0 or np.array_equal(point.x + s, point.x):
                break
            trial = self._feasible_trial(s)
            model = Prediction(step.norm, step.predicted, step.predicted, point.c, 0.0)
            ratio = self.merit(model).ratio(trial)  # η
            if ratio > 0 and self.equalities.try_differentiate(trial, point.v):  # step 5
                self.accept(trial, step.norm)
                state.radius = next_radius(state.radius, step.norm, ratio)  # step 4, not by (32)
                self._update(point, trial, s, step.step)  # steps 6 to 9
                return True
            factor = shrink_factor(float(g @ step.step), point.fun - trial.fun)
            state.radius = factor * step.norm  # step 3
            if not state.radius > 0:
                break
        return False

    def _update(self, old: Iterate, new: Iterate, s: Array, reduced_s: Array) -> None:
        """Steps 6 to 9, for the step s with the coordinates `reduced_s`."""
        B, dot, reduced_g = self.B, self.inner.dot, self.reduced_gradient
        y = new.gradient - old.gradient
        ss, sy, yy = dot(s, s), dot(s, y), dot(y, y)
        self.state.curvature = Secant.of(ss, sy, yy)
        self._reinitialize(ss, sy, yy)  # σ of step 8, which `append` needs

        if self.options.lingering and self.grown and lingers(reduced_s, reduced_g):  # step 6
            B.discard_newest()
            reduced_s, reduced_g = reduced_s[:-1], reduced_g[:-1]
        if (Q := B.make_room(1, np.array([reduced_s, reduced_g]))) is not None:  # for a full basis
            reduced_s, reduced_g = Q @ reduced_s, Q @ reduced_g

        def reproject(z: Array) -> Array:
            return new.projector.project(z, None, PROJECTION_TOLERANCE).vector

        new_g = B.append(new.gradient, reproject if len(new.c) else None)  # steps 7 and 8
        self.reduced_gradient, self.grown = new_g, len(new_g) > len(reduced_g)
        if self.grown:  # (28). Both new entries are zero, unless a direction was left out.
            reduced_s = np.append(reduced_s, dot(B.newest_direction, s))
            reduced_g = np.append(reduced_g, dot(B.newest_direction, old.gradient))

        reduced_y = new_g - reduced_g
        if sy > 0:
            reduced_y *= interpolating_factor(sy, dot(s, new.gradient), new.fun, old.fun - new.fun)
        elif self.options.update in ("bfgs", "broyden"):
            reduced_y = damped(reduced_s, reduced_y, B.reduced @ reduced_s)
        B.update_reduced(reduced_s, reduced_y)  # step 9

    def _reinitialize(self, ss: float, sy: float, yy: float) -> None:
        """σ of (40), for the directions that are yet to come."""
        rule = self.options.reinitialization
        if not (sy > 0 and ss > 0) or rule == "r0":
            return
        sigma = yy / sy if rule in ("r1", "r4", "r6") else sy / ss
        if self.updates and rule not in ("r2", "r4"):
            sigma = min(self.B.sigma, inf if rule in ("r1", "r5") else sigma)
        if in_range(sigma):
            self.B.sigma, self.updates = sigma, self.updates + 1

    def _feasible_trial(self, s: Array) -> Iterate:
        """x + s with f, put back on Ax = b if rounding has led away from it."""
        point = self.state.point
        trial = self.equalities.trial_at(point, s)
        allowed = np.maximum(TARGET_VIOLATION * point.ctol, point.rounding / 4)
        if not (np.abs(trial.c) <= allowed).all():
            back = point.projector.restore(np.zeros(len(s)), -trial.c)[0]
            trial = self.equalities.trial_at(trial, back)
        self.problem.evaluate_objective(trial)
        return trial

    def warm_start(self, pairs: SecantPairs) -> None:
        point, dot = self.state.point, self.inner.dot
        for pair in pairs:
            s, y = (point.projector @ self.problem.free_part(vector) for vector in pair)
            self._reinitialize(dot(s, s), dot(s, y), dot(y, y))
            self.B.update(s, y)
        self.B.make_room(1)
        self.reduced_gradient = self.B.append(point.gradient)


def lingers(s: Array, g: Array) -> bool:
    """Step 6: whether the last coordinate has added too little to be kept."""
    return bool(abs(s[-1]) <= MU_1 * norm(s) and abs(g[-1]) < MU_2 * norm(g))
