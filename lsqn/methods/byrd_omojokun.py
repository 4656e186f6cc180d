"""The method of Byrd and Omojokun: Algorithm ETR of Lalee, Nocedal and Plantenga (1998).

It minimizes f(x) subject to c(x) = 0. Numbers are those of the paper's sections and equations. Its
Aᵀ is our J, its λ our −v, and its μ our penalty. The first lines of the algorithm (f, c, g, A and
λ) are `Equalities.differentiate`, and the termination test is in the driver's loop.
docs/methods/byrd-omojokun.md gives the reason for each departure from the paper.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from math import inf, isfinite, sqrt
from typing import Any, ClassVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.driver.method import FIXED, HESSIANS, NONLINEAR
from lsqn.driver.options import Options
from lsqn.driver.state import Secant
from lsqn.globalization.merit import Merit, Prediction
from lsqn.globalization.trust_region import LEAST_SHRINK, MAX_REJECTIONS, MOST_SHRINK
from lsqn.hessians.exact import Exact
from lsqn.hessians.protocol import (
    TANGENTIAL_TOLERANCE,
    Hessian,
    SecantPair,
    SecantPairs,
)
from lsqn.hessians.quasi_newton import QuasiNewton, lagrangian_change
from lsqn.kkt.choice import KKTChoice
from lsqn.kkt.system import KKTMatrix, KKTSystem
from lsqn.linalg.arrays import TINY, Array, UnsupportedError, empty, length
from lsqn.linalg.operator import Map
from lsqn.methods.equality import EqualityMethod
from lsqn.operators import LBFGS
from lsqn.operators._hessian import HessianOperator
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem
from lsqn.subproblems._horizontal import HORIZONTAL, Horizontal
from lsqn.subproblems._model import Step
from lsqn.subproblems._vertical import VERTICAL, Vertical

# ζ, the vertical step's part of the radius.
ZETA = 0.8

# η, the least ratio of an accepted step.
ETA = 0.1

# Section 4.8: from each ratio on, the radius is at least this many lengths of the step.
GROWTH = ((0.9, 4.0), (0.3, 2.0))

# At least this part of the predicted reduction comes from the constraints.
FROM_CONSTRAINTS = 0.3

# Heuristic II: a μ that keeps rising without much gain in ‖c‖ rises by up to this factor,
BOOST = 5.0
# or by this many times its last two increases.
ACCELERATION = 25.0

# μ falls to this part at most,
DECAY = 0.1
# in a step that removes this much of ‖c‖.
NEARLY_ALL = 0.9

# Where f and its model are flat, any positive μ will do.
LEAST_PENALTY = 1e-8

# A second-order correction is tried if it promises this ratio.
PROMISING = 0.3

# One shorter than this part of the step is left to the next vertical step.
SHORT_CORRECTION = 0.3

# The part of the first residual at which conjugate gradients stop, with L-BFGS.
QUASI_NEWTON_TOLERANCE = 1e-3

# With exact Hessians it follows the error, for quadratic convergence, between these limits.
LOOSEST_TOLERANCE = 1e-2
TIGHTEST_TOLERANCE = 1e-10


@dataclass(frozen=True)
class ByrdOmojokunOptions(Options):
    """How the two parts of a step are computed."""

    vertical: str = "auto"
    horizontal: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_choice("vertical", VERTICAL)
        self.require_choice("horizontal", HORIZONTAL)

    @property
    def projection_solver(self) -> str | None:
        return "lsqr" if self.vertical in ("dogleg-cg", "steihaug") else None


class ByrdOmojokun(EqualityMethod):
    """A composite step, judged by the merit function f + μ‖c‖."""

    OPTIONS = ByrdOmojokunOptions
    TAKES = (NONLINEAR, FIXED, HESSIANS, "metric", "preconditioner", "comm")
    SAVED: ClassVar[Mapping[str, str]] = {
        **EqualityMethod.SAVED,
        "byrd_omojokun.inside": "inside",
        "byrd_omojokun.first_error": "first_error",
        "byrd_omojokun.watchdog": "watchdog",
        "penalty.value": "penalty.value",
        "penalty.previous": "penalty.previous",
        "penalty.previous_infeasibility": "penalty.previous_infeasibility",
        "penalty.since_rejection": "penalty.since_rejection",
    }

    options: ByrdOmojokunOptions
    hessian: Hessian
    B: LBFGS | None
    choice: KKTChoice
    _W: HessianOperator  # at the iterate
    _newton: KKTSystem | None  # a direct solve there

    def __init__(self, problem: Problem, options: ByrdOmojokunOptions) -> None:
        super().__init__(problem, options)
        given = {
            "metric": self.inner.has_own_metric,
            "preconditioner": options.preconditioner is not None,
            "comm": problem.comm.size > 1,
        }
        if options.horizontal.startswith("reduced") and (
            name := next(filter(given.get, given), None)
        ):
            raise UnsupportedError(
                f"{name} is not supported with horizontal={options.horizontal!r}"
            )
        exact = problem.has_hessian
        if exact and options.horizontal == "exact":
            raise ValueError("horizontal='exact' needs L-BFGS; leave it, or the Hessians, out")
        self.hessian = Exact(problem) if exact else QuasiNewton(problem, options.memory)
        self.B = self.hessian.B
        self.horizontal = Horizontal(options.horizontal, self.B, problem.preconditioner)
        self.choice = KKTChoice(options.kkt, problem.constraints.solver, problem.fixed)
        self.penalty, self.cg_iterations = Penalty(), 0
        self.inside = False  # whether the last step was accepted at once, and inside the region
        self.first_error = inf  # the `relative_error` at the start
        self.watchdog = empty()  # f and ‖c‖ before the last step that was left uncorrected

    def step(self) -> bool:
        """Try shorter and shorter steps, and take the first that decreases the merit function."""
        state, point, problem = self.state, self.state.point, self.problem
        weights, infeasibility = problem.scaling.weights, problem.scaling.norm(point.c - self.level)
        self.horizontal.prepare(point.projector, self.inside)  # the basis Z, by Heuristic I
        vertical = Vertical(point.projector, self.residual(), self.options.vertical, weights)
        self._W, self._newton = self.hessian.at(point, point.v), None  # section 4.4
        self._factor(0)
        W = self._W.riesz()
        for rejections in range(MAX_REJECTIONS):
            d, model = self._composite_step(vertical, W)  # sections 4.1 and 4.2
            penalty = self.penalty.propose(
                model, infeasibility, length(point.v / weights)
            )  # Algorithm 4.2
            merit = self.merit(model, penalty, self.level)
            promising = merit.predicted > 0 or model.lagrangian > 0
            if not (promising and model.norm > 0) or problem.comm.equal(point.x + d, point.x):
                break
            trial = self.trial_point(d)
            ratio = -inf if trial is None else merit.ratio(trial)  # (4.15) over (4.13)
            if trial is not None and -inf < ratio < ETA and problem.constraints.nonlinear:
                ratio, trial = self._second_order_correction(merit, ratio, trial)  # section 4.7
            if trial is not None and ratio >= ETA:
                if self.equalities.try_differentiate(trial, point.v):
                    self.accept(trial, model.norm)
                    self.inside = rejections == 0 and model.norm < 0.99 * state.radius
                    state.radius = grown_radius(state.radius, model.norm, ratio)  # section 4.8
                    state.blocked = model.reduction < 0.5 * infeasibility
                    self.penalty.accept(penalty, infeasibility)
                    self.hessian.update(pair := self._secant_pair(point, trial))
                    state.curvature = Secant.of(*pair.products(self.inner))
                    return True
                ratio = -inf
            state.radius = shrunk_radius(model.norm, ratio)  # section 4.8
            self.penalty.reject()
        return False

    def _composite_step(self, subproblem: Vertical, W: LinearOperator) -> tuple[Array, Prediction]:
        """d = v + Zu, by (2.4) to (2.11)."""
        point, radius, dot = self.state.point, self.state.radius, self.inner.dot
        v, v_norm, Jv, reduction = subproblem.at(ZETA * radius)  # section 4.1
        Wv = W @ v if v_norm else v
        room = radius * sqrt(1 - min(v_norm / radius, ZETA) ** 2)
        h = self._horizontal_step(W, point.gradient + Wv, room)  # section 4.2
        d, multipliers = v + h.step, point.v
        # ∇f can be far longer than its projection, so ∇fᵀd is found through the Lagrangian.
        lagrangian = h.predicted - dot(point.gradient + 0.5 * Wv, v)
        objective = lagrangian + float(multipliers.dot(Jv))
        return d, Prediction(sqrt(dot(d, d)), lagrangian, objective, Jv, reduction)

    def _horizontal_step(self, W: LinearOperator, g: Array, radius: float) -> Step:
        """Newton's step from the factors of the KKT matrix, if there are any and it fits."""

        def project(h: Array) -> Array:
            return self.state.point.projector.project(h, None, TIGHTEST_TOLERANCE).vector

        if self._newton is not None and (step := self._newton.step_within(g, radius, project)):
            self.convex_with = 0.0
            return step
        self.convex_with = inf
        step = self.horizontal.solve(W, g, radius, self._cg_tolerance())
        self.cg_iterations += step.iterations
        if not (self.choice.direct or self.options.kkt == "ldl"):
            self._factor(step.iterations)
        return step

    def _factor(self, iterations: int) -> None:
        """Take the direct solve, if that is cheaper than so many conjugate gradient iterations."""
        scaling, point = self.problem.scaling, self.state.point
        if self._W.terms is not None and self.options.horizontal == "auto":
            zero = np.zeros(len(point.x))
            units = partial(scaling.of_kkt, zero, len(point.c), scaling.fun)
            K = KKTMatrix(self._W, point.J, zero, units, self.inner)
            self._newton = self.choice.direct_system(K, iterations)

    def _cg_tolerance(self) -> float:
        if self.B is not None:
            return QUASI_NEWTON_TOLERANCE
        error = self.problem.relative_error(self.state.point)
        return max(min(LOOSEST_TOLERANCE, error / self.first_error), TIGHTEST_TOLERANCE)

    def _second_order_correction(
        self, merit: Merit, ratio: float, trial: Iterate
    ) -> tuple[float, Iterate]:
        """The ratio and the point after (4.16), if the curvature of c is why the step failed.

        The paper corrects when the vertical step is short. Here the predicted ratio decides.
        """
        point, model = merit.point, merit.prediction
        second_order = trial.c - (point.c + model.Jd)
        correction = point.projector.correct(np.zeros(len(point.x)), second_order)
        size = self.inner.norm(correction) / model.norm
        expected = merit.ratio_if_corrected(trial, correction)
        if not (expected > PROMISING and size < 1 and isfinite(expected)):
            return ratio, trial
        if size < SHORT_CORRECTION and self._watchdog_allows(merit):
            self.watchdog = np.array([point.fun, merit.infeasibility])
            return expected, trial
        corrected = self.equalities.trial_at(trial, correction)  # (4.16)
        if not merit.reduction(corrected) > merit.reduction(trial):
            return ratio, trial
        self.problem.evaluate_objective(corrected)
        return max(ratio, merit.ratio(corrected)), corrected

    def _watchdog_allows(self, merit: Merit) -> bool:
        """An uncorrected step raises the merit function. The last such rise must be undone."""
        if not len(self.watchdog):
            return True
        fun, infeasibility = self.watchdog
        return bool(merit.point.fun - fun < merit.penalty * (infeasibility - merit.infeasibility))

    def _secant_pair(self, old: Iterate, new: Iterate) -> SecantPair:
        """Section 4.4, but with the new multipliers at both points."""
        y = lagrangian_change(self.problem, old, new, old.v, new.v)
        s, project = new.x - old.x, new.projector.project
        return SecantPair(s, y, lambda y: project(y, None, TANGENTIAL_TOLERANCE).square)

    def reset_model(self, gamma: float) -> None:
        self.hessian.reset(gamma)
        self.penalty, self.inside, self.watchdog = (
            Penalty(LEAST_PENALTY * self.problem.scaling.fun),
            False,
            empty(),
        )
        self.first_error = max(self.problem.relative_error(self.state.point), TINY)

    @property
    def can_rescale(self) -> bool:
        return super().can_rescale and not self.options.horizontal.startswith("reduced")

    def carry_over(self, convert: Map) -> None:
        super().carry_over(convert)
        if self.B is not None:
            self.B.convert(convert)

    def warm_start(self, pairs: SecantPairs) -> None:
        self.hessian.warm_start(pairs)

    def details(self) -> dict[str, float]:
        return {"constr_penalty": self.penalty.value, "cg_niter": self.cg_iterations}

    def free_factors(self) -> None:
        self._newton = None
        super().free_factors()

    def saved(self) -> list[Any]:
        return [*super().saved(), self.horizontal, self.choice, self.hessian]


@dataclass
class Penalty:
    """μ of the merit function, and the recent past that section 4.6 reads."""

    value: float = 0.0
    previous: float = 0.0  # μ and ‖c‖ at the iterate before
    previous_infeasibility: float = inf
    since_rejection: int = 2

    def propose(self, model: Prediction, infeasibility: float, multipliers: float) -> float:
        """μ⁺ of Algorithm 4.2, at a point with this ‖c‖ and this ‖v‖."""
        if not model.reduction > 0:
            return max(self.value, multipliers)
        least = least_penalty(model, multipliers)
        if least <= self.value:
            return self._lowered(least, model, infeasibility)
        rising = self.previous < self.value and least < BOOST * self.value
        slow = infeasibility > self.previous_infeasibility / BOOST
        if rising and slow and self.since_rejection < 2:  # Heuristic II
            return min(BOOST * self.value, least + ACCELERATION * (least - self.previous))
        return least

    def _lowered(self, least: float, model: Prediction, infeasibility: float) -> float:
        """The paper lowers μ only next to the constraints. Here any fast approach will do."""
        approaching = infeasibility < self.previous_infeasibility
        fast = approaching and model.reduction > NEARLY_ALL * infeasibility
        return max(least, DECAY * self.value if fast else self.value) or self.value

    def accept(self, value: float, infeasibility: float) -> None:
        """The step with this μ⁺, from a point with this ‖c‖, was taken."""
        self.previous, self.previous_infeasibility, self.value = self.value, infeasibility, value
        self.since_rejection += 1

    def reject(self) -> None:
        """A step was not taken."""
        self.since_rejection = 0


def least_penalty(model: Prediction, multipliers: float) -> float:
    """In place of (4.14), whose margin of 0.1 would depend on the units of f and c.

    Below ‖v‖, the `multipliers`, a minimum of the merit function need not be feasible.
    """
    return max(-model.objective / model.reduction / (1 - FROM_CONSTRAINTS), multipliers)


def grown_radius(radius: float, norm: float, ratio: float) -> float:
    """The radius after an accepted step of length `norm`."""
    return max(radius, next((factor * norm for least, factor in GROWTH if ratio >= least), 0.0))


def shrunk_radius(norm: float, ratio: float) -> float:
    """The length at which a rejected step would have ρ = η, if ρ fell linearly from one."""
    return norm * min(max((1 - ETA) / (1 - ratio), MOST_SHRINK), LEAST_SHRINK)
