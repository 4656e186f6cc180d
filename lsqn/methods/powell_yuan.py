"""The method of Powell and Yuan: Algorithms 1.1 and 3.1 of Grapiglia, Yuan and Yuan (2013).

The two differ only in their matrix, which has a basis or does not. Step numbers are those of
Algorithm 3.1, and the termination test of step 1 is in the driver's loop. The paper's λ is our −v,
and its μ our penalty. docs/methods/subspace.md gives the reason for each departure from the paper.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import inf, isfinite
from typing import Any, ClassVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.driver.method import FIXED, NONLINEAR
from lsqn.driver.state import Secant
from lsqn.globalization.merit import Prediction
from lsqn.globalization.trust_region import MAX_REJECTIONS, POOR_RATIO, reduction_ratio
from lsqn.hessians.protocol import SecantPairs
from lsqn.hessians.quasi_newton import damped, in_range, lagrangian_change
from lsqn.linalg.arrays import Array
from lsqn.linalg.memory import require_room
from lsqn.methods.subspace import DENSE_COPIES, SubspaceMethod, SubspaceOptions, subspace_matrix
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem
from lsqn.subproblems._cdt.model import BreakdownError, Rotated
from lsqn.subproblems._cdt.solve import SOLVERS, cdt_step
from lsqn.subproblems._more_sorensen import Cholesky
from lsqn.subproblems._secular import norm

# b₁ = b₂ of (1.9): the part of the radius within which ξ is the least residual.
B_1 = 0.9

# The relative accuracy of the CDT step.
TOLERANCE = 1e-4

# An indefinite B is replaced by one whose eigenvalues are at least this part of the largest.
FLOOR = 1e-10

# μ falls to this part after each accepted step, so that an early need does not slow the rest.
DECAY = 0.5

# A scaling discards what B has learnt about nonlinear constraints. See `Method`.
COST_OF_NEW_BASIS = 5e4


@dataclass(frozen=True)
class PowellYuanOptions(SubspaceOptions):
    """`cdt` names the solver of the subproblem."""

    cdt: str = "zhang"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_choice("update", ("bfgs", "psb", "broyden"))
        self.require_choice("cdt", tuple(SOLVERS))


class PowellYuan(SubspaceMethod):
    """A CDT step, judged by Fletcher's merit function f + v(x)ᵀc + μ‖c‖²."""

    OPTIONS = PowellYuanOptions
    TAKES = (NONLINEAR, FIXED)
    SAVED: ClassVar[Mapping[str, str]] = {
        **SubspaceMethod.SAVED,
        "powell_yuan.penalty": "penalty",
        "powell_yuan.pairs": "updates",
    }

    options: PowellYuanOptions

    def __init__(self, problem: Problem, options: PowellYuanOptions) -> None:
        super().__init__(problem, options)
        m, n = len(problem.constraints.values(problem.x0)), problem.n
        self.B = subspace_matrix(options, n, m)
        advice = "use method='byrd-omojokun'"
        require_room(DENSE_COPIES * m * n, f"a dense Jacobian of shape {(m, n)}", advice)
        self.scaling_cost = COST_OF_NEW_BASIS if problem.constraints.nonlinear else 0.0
        self.penalty = 0.0
        self.updates = 0  # the updates since the last restart

    def reset_model(self, gamma: float) -> None:
        """Step 0."""
        self.B.reset(gamma)
        self.penalty, self.updates = 0.0, 0
        self._extend_basis(self.state.point)

    def step(self) -> bool:
        """Steps 1 to 6."""
        state, point, c = self.state, self.state.point, self.residual()
        model, size_of = self._reduced_model(c), self.problem.scaling.norm
        for _ in range(MAX_REJECTIONS):
            d = trial_step(model, state.radius, self.options.cdt)  # step 1
            s, size = self.B.expand(model.back(d)), norm(d)
            if not 0 < size < inf or np.array_equal(point.x + s, point.x):
                break
            trial, Js = self.trial_point(s), point.jacobian.times(s)
            ratio, penalty = -inf, self.penalty
            if trial is not None and self.equalities.try_differentiate(trial, point.v):
                predicted, penalty = self._predicted(model, d, s, Js, trial)  # step 2
                expected = -self.inner.dot(point.gradient, s) - 0.5 * float((model.B @ d) @ d)
                at_fixed_v = Prediction(size, expected, expected, Js, 0.0)
                ratio = self._ratio(trial, predicted, penalty, at_fixed_v)  # step 3
            state.radius = updated_radius(state.radius, size, ratio)  # (1.16)
            if trial is not None and ratio > 0:  # (1.15)
                self.accept(trial, size)
                self.penalty, state.blocked = DECAY * penalty, size_of(c + Js) > 0.5 * size_of(c)
                self._update(point, trial)  # steps 4 to 6
                return True
            if not state.radius > 0:
                break
        return False

    def _reduced_model(self, c: Array) -> Rotated:
        """B, g and J in the subspace. The first coordinates of `Rotated` span the range of Jᵀ."""
        B, point = self.B, self.state.point
        reduced = convex(B.reduced, B.sigma)
        if self.options.update != "psb":  # only rounding can have made it indefinite
            B.reduced = reduced
        # At a feasible point the rows are scaled, or a short one would be taken for zero.
        infeasible = c.any() and self.problem.constraints.nonlinear
        scale = (
            self.problem.scaling.weights * np.ones(len(c)) if infeasible else point.jacobian.scale
        )
        J = scale[:, None] * B.restrict(_matrix(point.jacobian.A))
        return Rotated.of(reduced, B.coordinates(self.problem.free_part(point.jac)), J, scale * c)

    def _predicted(
        self, model: Rotated, d: Array, s: Array, Js: Array, trial: Iterate
    ) -> tuple[float, float]:
        """Step 2: −D of (1.12), and the μ that makes it large enough."""
        point, r, penalty = self.state.point, len(model.c), self.penalty
        c, slope, Bd = point.c - self.level, self.inner.dot(point.gradient, s), model.B @ d
        reduction = -float(self.problem.scaling.weights**2 * Js @ (2 * c + Js))  # of ‖c‖²
        change = slope + 0.5 * float(Bd[r:] @ d[r:]) + float((trial.v - point.v) @ (c + 0.5 * Js))
        if reduction > 0:
            if change > 0.5 * penalty * reduction:  # (3.27)
                penalty = 2 * max(penalty, change / reduction)  # (3.28), with D written out
            # The prediction must cover the curvature across the constraints, which D leaves out.
            penalty = max(penalty, 0.5 * float(d[:r] @ model.B[:r, :r] @ d[:r]) / reduction)
        return penalty * reduction - change, penalty

    def _ratio(self, trial: Iterate, predicted: float, mu: float, at_fixed_v: Prediction) -> float:
        """Step 3: ρ of (1.14). Between feasible points, the Lagrangian may overrule it.

        The Lagrangian at fixed multipliers is the part whose change rounding in f can hide.
        """
        point = self.state.point
        merit = self.merit(at_fixed_v)
        decrease = merit.lagrangian_decrease(trial)
        c, new_c = point.c - self.level, trial.c - self.level
        actual = decrease - float((trial.v - point.v) @ new_c)
        actual += mu * float(self.problem.scaling.weights**2 * (c - new_c) @ (c + new_c))
        ratio = reduction_ratio(actual, predicted) if isfinite(actual) else -inf
        if ratio < POOR_RATIO and merit.both_feasible(trial):
            return max(ratio, decrease / at_fixed_v.lagrangian)
        return ratio

    def _update(self, old: Iterate, new: Iterate) -> None:
        """Steps 4 to 6. The first step sets σ, and so does one that finds the basis full."""
        B, dot = self.B, self.inner.dot
        s, y = new.x - old.x, lagrangian_change(self.problem, old, new, old.v, new.v)
        self.state.curvature = Secant.of(dot(s, s), dot(s, y), dot(y, y))
        curvature = self.state.curvature.along
        if self.updates == 0 and in_range(curvature):
            B.rescale(curvature)
        self.updates += 1
        compressed = B.make_room(len(new.c) + 1, B.coordinates(s)[None]) is not None
        if compressed and in_range(curvature):
            B.sigma = curvature
        self._extend_basis(new, compressed or new.projector is not old.projector)  # steps 4 and 5
        s, y = B.coordinates(s), B.coordinates(y)
        if self.options.update != "psb":
            y = damped(s, y, B.reduced @ s)
        B.update_reduced(s, y)  # step 6

    def _extend_basis(self, point: Iterate, new_jacobian: bool = True) -> None:
        """Make the gradients of f and of the constraints a part of the subspace."""
        if new_jacobian and len(point.c) and self.options.subspace:
            J = _matrix(point.jacobian.A)
            self.B.append_rows(J if isinstance(J, np.ndarray) else J.toarray())
        self.B.append(point.gradient)  # ∇f less its part along Jᵀ, which can hide the rest

    def warm_start(self, pairs: SecantPairs) -> None:
        for pair in pairs:
            self.updates += self.B.update(*map(self.problem.free_part, pair))
        self.B.make_room(len(self.state.point.c) + 1)
        self._extend_basis(self.state.point)


def updated_radius(radius: float, size: float, ratio: float) -> float:
    """(1.16), after a step of length `size`. An accepted step only halves it."""
    if ratio > 0.9:
        return max(radius, 4 * size)
    if ratio >= 0.1:
        return radius
    return size / 2 if ratio > 0 else min(radius / 4, size / 2)


def trial_step(model: Rotated, radius: float, solver: str) -> Array:
    """The CDT step, with ξ by (1.9). If its solver breaks down, a substitute is found."""
    nearest, bound = model.least_squares(B_1 * radius)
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
