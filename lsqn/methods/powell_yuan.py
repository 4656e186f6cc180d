"""The method of Powell and Yuan: Algorithms 1.1 and 3.1 of Grapiglia, Yuan and Yuan (2013).

The two differ only in their matrix, which has a basis or does not. docs/subspace.md lists where
they depart from the paper.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.driver.options import PowellYuanOptions
from lsqn.driver.state import SubspaceState
from lsqn.globalization.merit import Merit, Prediction
from lsqn.globalization.trust_region import MAX_REJECTIONS, POOR
from lsqn.hessians.lagrangian import damped, first_curvature, in_range, lagrangian_change
from lsqn.linalg.arrays import Array
from lsqn.operators._subspace import FullMatrix
from lsqn.problem.iterate import Evaluator, Iterate, length
from lsqn.subproblems._cdt.model import BreakdownError, Rotated
from lsqn.subproblems._cdt.solve import SOLVERS, cdt_step
from lsqn.subproblems._more_sorensen import Cholesky, norm

# b₁ = b₂ of (1.9): the part of the radius within which ξ is the least residual.
REACH = 0.9

# The relative accuracy of the CDT step.
TOLERANCE = 1e-4

# An indefinite B is replaced by one whose eigenvalues are at least this part of the largest.
FLOOR = 1e-10

# μ falls to this part after each accepted step, so that an early need does not slow the rest.
DECAY = 0.5


@dataclass(frozen=True)
class PowellYuan:
    """The step of the method. `Outer` runs it."""

    state: SubspaceState
    evaluator: Evaluator
    options: PowellYuanOptions

    def restart(self, point: Iterate) -> None:
        """Step 0."""
        state = self.state
        state.B.reset(first_curvature(self.evaluator.equations.inner, point, state.radius))
        state.penalty, state.pairs = 0.0, 0
        self._include(point, True)

    def recall(self, point: Iterate, pairs: Iterable[tuple[Array, Array]]) -> None:
        """Learn from the pairs of an earlier run."""
        for pair in pairs:
            self.state.pairs += self.state.B.update(*map(self.evaluator.free_part, pair))
        self.state.B.make_room(len(point.c) + 1)
        self._include(point, True)

    def step(self, point: Iterate) -> Iterate | None:
        """Steps 1 to 3: try shorter and shorter steps, until the merit function decreases."""
        state, B, rows = self.state, self.state.B, point.linearization.rows
        c, g = point.excess(state.level), self.evaluator.free_part(point.jac)
        reduced = convex(B.reduced, B.sigma)
        if self.options.update != "psb":  # only rounding can have made it indefinite
            B.reduced = reduced
        # On the constraints only the null space matters, which short rows must not drop out of.
        scale = np.ones(len(c)) if c.any() and self.evaluator.equations.curved else rows.scale
        J = scale[:, None] * B.restrict(_matrix(rows.A))
        model = Rotated.of(reduced, B.coordinates(g), J, scale * c)
        for _ in range(MAX_REJECTIONS):
            d = trial_step(model, state.radius, self.options.cdt)
            s, size = B.expand(model.back(d)), norm(d)
            if not 0 < size < inf or np.array_equal(point.x + s, point.x):
                break
            change = rows.times(s)
            ratio, penalty, new = self._judge(point, s, change, model, d)
            if ratio > 0.9:  # (1.16)
                state.radius = max(state.radius, 4 * size)
            elif not ratio >= 0.1:
                state.radius = size / 2 if ratio > 0 else min(state.radius / 4, size / 2)
            if new is not None and ratio > 0:
                state.penalty, state.step_norm = DECAY * penalty, size
                state.blocked = length(c + change) > 0.5 * length(c)
                self._learn(point, new)
                return new
            if not state.radius > 0:
                break
        return None

    def _judge(
        self, point: Iterate, s: Array, change: Array, model: Rotated, d: Array
    ) -> tuple[float, float, Iterate | None]:
        """ρ of Fletcher's function f + v(x)ᵀc + μ‖c‖², with its μ, and the trial point."""
        state, evaluator, r = self.state, self.evaluator, len(model.c)
        trial = evaluator.beside(point.x, s)
        if not trial.infeasibility <= point.ceiling(state.ceiling):
            return -inf, 0.0, None
        if (new := evaluator.attempt(evaluator.with_objective(trial), point.v)) is None:
            return -inf, 0.0, None
        c, new_c, shift = point.c - state.level, new.c - state.level, new.v - point.v
        slope, Bd = float(point.gradient @ s), model.B @ d
        reduction = -float(change @ (2 * c + change))
        expected = slope + 0.5 * float(Bd[r:] @ d[r:]) + float(shift @ (c + 0.5 * change))
        penalty = state.penalty
        if reduction > 0:
            if expected > 0.5 * penalty * reduction:  # (1.17)
                penalty = 2 * max(penalty, expected / reduction)  # (1.18)
            # The prediction must cover the curvature across the constraints, which D leaves out.
            penalty = max(penalty, 0.5 * float(d[:r] @ model.B[:r, :r] @ d[:r]) / reduction)
        predicted = penalty * reduction - expected  # −D of (1.12)

        # The part at fixed multipliers is the one that rounding in f can hide.
        smooth = -slope - 0.5 * float(Bd @ d)
        promise = Prediction(norm(d), smooth, smooth, change, 0.0)
        merit = Merit(evaluator, point, promise, 0.0, state.level, state.progress.first)
        decrease = merit.lagrangian_decrease(new)
        actual = decrease - float(shift @ new_c) + penalty * float((c - new_c) @ (c + new_c))
        ratio = actual / predicted if predicted > 0 and isfinite(actual) else -inf  # (1.14)
        if ratio < POOR and merit.is_level(new):
            ratio = max(ratio, decrease / smooth)
        return ratio, penalty, new

    def _learn(self, old: Iterate, new: Iterate) -> None:
        """Steps 4 to 6."""
        state, B = self.state, self.state.B
        s, y = new.x - old.x, lagrangian_change(self.evaluator, old, new)
        curvature = abs(float(s @ y)) / float(s @ s or inf)
        if state.pairs == 0 and in_range(curvature):
            B.rescale(curvature)
        state.pairs += 1
        compressed = B.make_room(len(new.c) + 1, B.coordinates(s)[None]) is not None
        if compressed and in_range(curvature):
            B.sigma = curvature
        self._include(new, compressed or new.linearization is not old.linearization)
        s, y = B.coordinates(s), B.coordinates(y)
        B.update_reduced(
            s, y if self.options.update == "psb" else damped(s, y, B.reduced @ s, np.dot)
        )

    def _include(self, point: Iterate, rows_too: bool) -> None:
        """Make the gradients of f and of the constraints a part of the subspace."""
        B = self.state.B
        if rows_too and len(point.c) and not isinstance(B, FullMatrix):
            J = _matrix(point.linearization.rows.A)
            B.append_rows(J if isinstance(J, np.ndarray) else J.toarray())
        B.append(point.gradient)  # without its part along the rows, which could hide the rest


def trial_step(model: Rotated, radius: float, solver: str) -> Array:
    """The CDT step, with ξ by (1.9). If its solver breaks down, a substitute is found."""
    nearest, bound = model.least_squares(REACH * radius)
    for method in sorted(SOLVERS, key=lambda name: name != solver):
        with suppress(BreakdownError, np.linalg.LinAlgError):
            d = cdt_step(model, radius, bound, method, TOLERANCE * _gain(model, bound)).step
            if np.isfinite(d).all():
                return d
    return model.along_null_space(nearest, radius, TOLERANCE).step  # feasible, and always there


def _gain(model: Rotated, bound: float) -> float:
    """The part of ‖c‖ that the step has to remove. An error in ξ must be small beside it."""
    return max(1 - bound / norm(model.c), 0.0) if bound else 1.0


def convex(B: Array, sigma: float) -> Array:
    """B, with its negative eigenvalues reflected."""
    if len(B) == 0 or Cholesky.of(B, 0.0) is not None:
        return B
    values, vectors = np.linalg.eigh(B)
    sizes = np.maximum(np.abs(values), FLOOR * max(sigma, np.abs(values).max()))
    half = vectors * np.sqrt(sizes)
    return np.asarray(half @ half.T)


def _matrix(J: Any) -> Any:
    return (J.T @ np.eye(J.shape[0])).T if isinstance(J, LinearOperator) else J
