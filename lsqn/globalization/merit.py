"""The merit function f + μ‖c‖, and its ratio ρ of actual to predicted reduction.

Equation numbers are those of Lalee, Nocedal and Plantenga (1998).
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf, isfinite
from typing import NamedTuple

from lsqn.globalization.reduction import Noise, below_noise, by_trapezoidal_rule, hiding_noise
from lsqn.globalization.trust_region import POOR_RATIO, reduction_ratio
from lsqn.linalg.arrays import TINY, Array
from lsqn.problem.equalities import Equalities
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem


class Prediction(NamedTuple):
    """What the model expects of a step d of length `norm`.

    `lagrangian` and `objective` are the decreases of f + vᵀc and of f. `reduction` is the
    decrease of ‖c‖.
    """

    norm: float
    lagrangian: float
    objective: float
    Jd: Array
    reduction: float


@dataclass(frozen=True)
class Merit:
    """f + `penalty` ‖c − `level`‖ around one point, for one step.

    `fun_scale` is the size of the terms of f, which sets the level of noise.
    """

    equalities: Equalities
    point: Iterate
    prediction: Prediction
    fun_scale: float
    penalty: float = 0.0
    level: Array | float = 0.0

    @property
    def problem(self) -> Problem:
        """The problem whose points these are."""
        return self.equalities.problem

    @property
    def predicted(self) -> float:
        """p_red of (4.13)."""
        return self.prediction.objective + self.penalty * self.prediction.reduction

    @cached_property
    def infeasibility(self) -> float:
        """‖c − `level`‖ at the point."""
        return self.problem.scaling.norm(self.point.c - self.level)

    def reduction(self, trial: Iterate) -> float:
        """The actual decrease of ‖c − `level`‖."""
        return self.infeasibility - self.problem.scaling.norm(trial.c - self.level)

    def ratio(self, trial: Iterate) -> float:
        """ρ. Where rounding hides the change of f, the trial point is differentiated for it."""
        point, model = self.point, self.prediction
        if not isfinite(trial.fun):
            return -inf
        decrease, gain = point.fun - trial.fun, self.reduction(trial)
        ratio = reduction_ratio(decrease + self.penalty * gain, self.predicted)  # (4.15)
        feasible, v_change = self.both_feasible(trial), float(point.v.dot(trial.c - point.c))
        if feasible:
            ratio = max(ratio, (decrease - v_change) / model.lagrangian)
        if ratio >= POOR_RATIO:
            return ratio

        noise = self._hiding_noise(trial)
        if not (noise and (feasible or gain > 0 or self.predicted <= noise.level)):
            return ratio
        if not self.equalities.try_differentiate(trial, point.v):
            return -inf
        decrease = self.lagrangian_decrease(trial)
        if feasible:
            return decrease / model.lagrangian
        return reduction_ratio(decrease + v_change + self.penalty * gain, self.predicted)

    def both_feasible(self, trial: Iterate) -> bool:
        """Whether the Lagrangian may judge the step, because ‖c‖ would only add noise."""
        point = self.point
        return point.feasible and point.tolerates(trial.c) and self.prediction.lagrangian > 0

    def lagrangian_decrease(self, trial: Iterate) -> float:
        """The decrease of f + vᵀc at the old v: by values, or by gradients if noise hides it."""
        point, dot = self.point, self.problem.inner.dot
        by_values = point.fun - trial.fun - float(point.v.dot(trial.c - point.c))
        if (noise := self._hiding_noise(trial)) is None:
            return by_values
        s = trial.x - point.x
        slopes = dot(point.gradient, s), dot(self.problem.lagrangian_gradient(trial, point.v), s)
        if self.both_feasible(trial):
            return below_noise(by_values, *slopes, noise.relative_step)
        return by_trapezoidal_rule(*slopes)

    def ratio_if_corrected(self, trial: Iterate, correction: Array) -> float:
        """The ρ to expect if `correction` brings c at the trial point back to its linear model."""
        slope = self.problem.inner.dot(self.problem.free_part(self.point.jac), correction)
        decrease = self.point.fun - trial.fun - slope
        return reduction_ratio(decrease + self.penalty * self.prediction.reduction, self.predicted)

    def _hiding_noise(self, trial: Iterate) -> Noise | None:
        problem, point, model = self.problem, self.point, self.prediction
        return hiding_noise(
            max(abs(point.fun - trial.fun), abs(model.objective)),
            *(point.fun, self.fun_scale, problem.objective.precision),
            lambda: model.norm / max(problem.inner.scaled_max(point.x), TINY),
        )
