"""The method of Byrd and Omojokun: Algorithm ETR of Lalee, Nocedal and Plantenga (1998).

docs/nonlinear.md lists where it departs from the paper.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf, isfinite, sqrt
from typing import ClassVar

import numpy as np

from lsqn.driver.state import ConstrainedState
from lsqn.globalization.merit import Merit, Prediction
from lsqn.globalization.penalty import Penalty
from lsqn.globalization.trust_region import MAX_REJECTIONS
from lsqn.hessians.lagrangian import Hessian
from lsqn.linalg.arrays import TINY, Array, empty
from lsqn.linalg.operator import Map as Product
from lsqn.linalg.operator import SymmetricOperator
from lsqn.problem.iterate import Evaluator, Iterate, Values, length
from lsqn.subproblems._horizontal import Horizontal
from lsqn.subproblems._vertical import Vertical

# ζ, the vertical step's part of the radius, and η, the least ratio of an accepted step.
ZETA, ETA = 0.8, 0.1

# Section 4.8: from each ratio on, the radius is at least this many lengths of the step.
GROWTH = ((0.9, 4.0), (0.3, 2.0))

# After a rejected step the radius is between these parts of its length.
LEAST_SHRINK, MOST_SHRINK = 0.5, 0.1

# A second-order correction is tried if it promises this ratio. One shorter than the next part of
# the step is left to the next vertical step, which saves an evaluation.
PROMISING, SHORT_CORRECTION = 0.3, 0.3


@dataclass
class ByrdOmojokunState(ConstrainedState):
    """What the method carries from one iteration to the next."""

    penalty: Penalty = field(default_factory=Penalty)
    calm: bool = False  # whether the last step was accepted at once, and inside the region
    first_error: float = inf  # the larger of the optimality and ‖c‖ at the start
    debt: Array = field(default_factory=empty)  # f and ‖c‖ at a postponed correction

    SAVED: ClassVar[Mapping[str, str]] = {
        **ConstrainedState.SAVED,
        "byrd_omojokun.inside": "calm",
        "byrd_omojokun.first_error": "first_error",
        "byrd_omojokun.watchdog": "debt",
        "penalty.value": "penalty.value",
        "penalty.previous": "penalty.earlier",
        "penalty.previous_infeasibility": "penalty.earlier_infeasibility",
        "penalty.since_rejection": "penalty.since_rejection",
    }


@dataclass(frozen=True)
class ByrdOmojokun:
    """The step of the method. `Outer` runs it."""

    state: ByrdOmojokunState
    evaluator: Evaluator
    hessian: Hessian
    horizontal: Horizontal
    vertical: str

    def restart(self, point: Iterate) -> None:
        """Forget the curvature and the penalty."""
        state = self.state
        self.hessian.reset(point, state.radius)
        state.penalty, state.calm, state.debt = Penalty(), False, np.zeros(0)
        state.first_error = max(point.optimality, point.infeasibility, TINY)

    def recall(self, point: Iterate, pairs: Iterable[tuple[Array, Array]]) -> None:
        """Learn from the pairs of an earlier run."""
        self.hessian.recall(pairs)

    def step(self, point: Iterate) -> Iterate | None:
        """Try shorter and shorter steps, and take the first that decreases the merit function."""
        state, factorization = self.state, point.linearization.factorization
        vertical = Vertical(factorization, point.excess(state.level), self.vertical)
        self.horizontal.prepare(factorization, state.calm)
        W = self.hessian.at(point)
        for rejections in range(MAX_REJECTIONS):
            d, model = self._compose(point, vertical, W)
            infeasibility = length(point.c - state.level)
            penalty = state.penalty.propose(
                model.objective, model.reduction, infeasibility, length(point.v)
            )
            merit = Merit(self.evaluator, point, model, penalty, state.level, state.progress.first)
            promising = merit.predicted > 0 or model.lagrangian > 0
            if not (promising and model.norm > 0) or np.array_equal(point.x + d, point.x):
                break
            ratio, new = self._try(d, merit)
            if new is None:
                state.radius = model.norm * shrink_factor(ratio)
                state.penalty.reject()
                continue
            state.calm = rejections == 0 and model.norm < 0.99 * state.radius
            state.radius, state.step_norm = next_radius(state.radius, model.norm, ratio), model.norm
            state.blocked = model.reduction < 0.5 * infeasibility
            state.penalty.accept(penalty, infeasibility)
            self.hessian.update(point, new)
            return new
        return None

    def _compose(self, point: Iterate, vertical: Vertical, W: Product) -> tuple[Array, Prediction]:
        """d = v + h, by (2.4) to (2.11)."""
        radius, dot = self.state.radius, self.evaluator.equations.inner.dot
        v = vertical.at(ZETA * radius)
        Wv = W(v.step) if v.norm else v.step
        room = radius * sqrt(1 - min(v.norm / radius, ZETA) ** 2)
        progress = max(point.optimality, point.infeasibility) / self.state.first_error
        h = self.horizontal.solve(
            SymmetricOperator(len(Wv), W),
            point.gradient + Wv,
            room,
            self.hessian.tolerance(progress),
        )
        d = v.step + h.step
        # ∇f can be far longer than its projection, so ∇fᵀd is found through the Lagrangian.
        lagrangian = h.predicted - dot(point.gradient + 0.5 * Wv, v.step)
        objective = lagrangian + float(point.v.dot(v.change))
        return d, Prediction(sqrt(dot(d, d)), lagrangian, objective, v.change, v.reduction)

    def _try(self, d: Array, merit: Merit) -> tuple[float, Iterate | None]:
        """ρ of x + d or of its second-order correction, and that point if it is accepted."""
        evaluator, point = self.evaluator, merit.point
        trial = evaluator.beside(point.x, d)
        if not trial.infeasibility <= point.ceiling(self.state.ceiling):
            return -inf, None
        trial = evaluator.with_objective(trial)
        ratio, new = merit.judge(trial)
        if -inf < ratio < ETA and evaluator.equations.curved:
            ratio, trial, new = self._correct(merit, ratio, trial, new)
        if not ratio >= ETA:
            return ratio, None
        new = new or evaluator.attempt(trial, point.v)
        return -inf if new is None else ratio, new

    def _correct(
        self, merit: Merit, ratio: float, trial: Values, new: Iterate | None
    ) -> tuple[float, Values, Iterate | None]:
        """Section 4.7, where the curvature of the constraints is why the step failed."""
        point, model, state = merit.point, merit.prediction, self.state
        surplus = trial.c - (point.c + model.change)
        correction = point.linearization.factorization.correct(np.zeros(len(point.x)), surplus)
        size = sqrt(self.evaluator.equations.inner.dot(correction, correction)) / model.norm
        hope = merit.after_correction(trial, correction)
        if not (hope > PROMISING and size < 1 and isfinite(hope)):
            return ratio, trial, new
        # The merit function may rise only if it has since fallen below where it last rose from.
        here, debt = (point.fun, merit.infeasibility), state.debt
        paid = len(debt) == 0 or here[0] - debt[0] < merit.penalty * (debt[1] - here[1])
        if size < SHORT_CORRECTION and paid:
            state.debt = np.array(here)
            return hope, trial, new
        corrected = self.evaluator.beside(trial.x, correction)  # (4.16)
        if not merit.reduction(corrected) > merit.reduction(trial):
            return ratio, trial, new
        corrected = self.evaluator.with_objective(corrected)
        second, new = merit.judge(corrected)
        return max(ratio, second), corrected, new


def next_radius(radius: float, norm: float, ratio: float) -> float:
    """The radius after an accepted step of length `norm`."""
    return max(radius, next((factor * norm for least, factor in GROWTH if ratio >= least), 0.0))


def shrink_factor(ratio: float) -> float:
    """The part of a rejected step at which ρ would be η, if it fell linearly from one."""
    return min(max((1 - ETA) / (1 - ratio), MOST_SHRINK), LEAST_SHRINK)
