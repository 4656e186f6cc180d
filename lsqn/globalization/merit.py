"""ρ, the actual over the predicted decrease of a merit function, with care for rounding."""

from dataclasses import dataclass
from functools import cached_property
from math import inf, isfinite
from typing import NamedTuple

from lsqn.globalization.trust_region import (
    POOR,
    decrease_by_gradients,
    gradients_decide,
    noise_level,
)
from lsqn.linalg.arrays import TINY, Array
from lsqn.problem.iterate import Evaluator, Iterate, Values, length


class Prediction(NamedTuple):
    """What the model expects of a step of length `norm`.

    `lagrangian` and `objective` are the decreases of f + vᵀc and of f. `change` is Jd, and
    `reduction` the decrease of ‖c‖.
    """

    norm: float
    lagrangian: float
    objective: float
    change: Array
    reduction: float


@dataclass(frozen=True)
class Merit:
    """f + μ‖c − `level`‖ around one point, for one step. `first` is f at the start of the run."""

    evaluator: Evaluator
    point: Iterate
    prediction: Prediction
    penalty: float
    level: Array | float
    first: float

    @property
    def predicted(self) -> float:
        """p_red of (4.13)."""
        return self.prediction.objective + self.penalty * self.prediction.reduction

    @cached_property
    def infeasibility(self) -> float:
        """‖c − `level`‖ at the point."""
        return length(self.point.c - self.level)

    def reduction(self, trial: Values) -> float:
        """The actual decrease of ‖c − `level`‖."""
        return self.infeasibility - length(trial.c - self.level)

    def judge(self, trial: Values) -> tuple[float, Iterate | None]:
        """ρ, and the trial point with its derivatives if those were needed for it."""
        point, model = self.point, self.prediction
        if not isfinite(trial.fun):
            return -inf, None
        decrease, gain = point.fun - trial.fun, self.reduction(trial)
        ratio = _ratio(decrease + self.penalty * gain, self.predicted)  # (4.15)
        level, drift = self.is_level(trial), float(point.v.dot(trial.c - point.c))
        if level:
            ratio = max(ratio, (decrease - drift) / model.lagrangian)
        if ratio >= POOR:
            return ratio, None

        noise = self._noise
        hidden = max(abs(decrease), abs(model.objective)) <= noise
        if not (hidden and (level or gain > 0 or self.predicted <= noise)):
            return ratio, None
        if (new := self.evaluator.attempt(trial, point.v)) is None:
            return -inf, None
        smooth = self.lagrangian_decrease(new)
        if level:
            return smooth / model.lagrangian, new
        return _ratio(smooth + drift + self.penalty * gain, self.predicted), new

    def is_level(self, trial: Values | Iterate) -> bool:
        """Whether both points are feasible already, so that ‖c‖ would only add noise."""
        return self.point.feasible and self.point.is_met(trial.c) and self.prediction.lagrangian > 0

    def lagrangian_decrease(self, new: Iterate) -> float:
        """That of f + vᵀc at the old v: by values, or by gradients if rounding in f hides it."""
        point, dot = self.point, self.evaluator.equations.inner.dot
        by_values = point.fun - new.fun - float(point.v.dot(new.c - point.c))
        if max(abs(point.fun - new.fun), abs(self.prediction.objective)) > self._noise:
            return by_values
        s, g = new.x - point.x, self.evaluator.free_part(new.jac)
        slope = dot(point.gradient, s)
        new_slope = dot(new.linearization.rows.stationarity(g, point.v), s)
        if self.is_level(new) and not gradients_decide(
            slope, new_slope, by_values, self._relative_step
        ):
            return by_values
        return decrease_by_gradients(slope, new_slope)

    @cached_property
    def _relative_step(self) -> float:
        return self.prediction.norm / max(
            self.evaluator.equations.inner.max_norm(self.point.x), TINY
        )

    @property
    def _noise(self) -> float:
        return noise_level(self.point.fun, self.first, self._relative_step)

    def after_correction(self, trial: Values, correction: Array) -> float:
        """The ρ to expect if `correction` brings c at the trial point back to its linear model."""
        g = self.evaluator.free_part(self.point.jac)
        decrease = self.point.fun - trial.fun - self.evaluator.equations.inner.dot(g, correction)
        return _ratio(decrease + self.penalty * self.prediction.reduction, self.predicted)


def _ratio(actual: float, predicted: float) -> float:
    ratio = actual / predicted if predicted > 0 else -inf
    return ratio if ratio > -inf else -inf  # NaN too
