"""The Levenberg–Marquardt method in the trust-region form of Moré (1978), with bounds.

A bound holds a variable if the gradient points outwards. Steps are cut off at the other bounds, and
then solved for again in the variables that are left. Only an undamped step can end the run, so a
small radius is never taken for convergence.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from lsqn.driver.verdict.certificate import ACCURACY, ROUNDING_ERRORS
from lsqn.fitting.linear import LinearFit, column_lengths
from lsqn.fitting.residuals import Point, Residuals
from lsqn.globalization.trust_region import POOR_RATIO, shrink_factor
from lsqn.linalg.arrays import EPS, Array, Mask, NotFiniteError, is_within, largest
from lsqn.linalg.backends.backend import Symbolic
from lsqn.linalg.jacobian import as_jacobian
from lsqn.subproblems._secular import newton_change, norm

# Moré's settings: a step may miss the radius by this part, after at most so many factorizations.
RADIUS_TOLERANCE = 0.1
MOST_FACTORIZATIONS = 10
# A step is accepted from this ratio of the actual to the predicted decrease on,
LEAST_RATIO = 1e-4
# and from this ratio on, the radius becomes twice its length.
GOOD_RATIO = 0.75


class Ending(IntEnum):
    """SciPy's statuses, and two more for failures that it does not report."""

    INFEASIBLE = -4
    STALLED = -3
    CALLBACK = -2
    MAX_NFEV = 0
    GTOL = 1
    FTOL = 2
    XTOL = 3
    BOTH = 4


@dataclass(frozen=True)
class Settings:
    """SciPy's arguments. Without `x_scale`, the scales come from the columns of J."""

    ftol: float
    xtol: float
    gtol: float
    max_nfev: float
    x_scale: Array | None


class Step(NamedTuple):
    """A move to x, its scaled length, and the decrease that the model predicts."""

    x: Array
    length: float
    predicted: float
    is_newton: bool  # whether it is that of Gauss and Newton, undamped and not cut off


class LevenbergMarquardt:
    """One run from a differentiated `point`, which follows the iterate."""

    def __init__(self, residuals: Residuals, point: Point, settings: Settings) -> None:
        self.residuals, self.point, self.settings = residuals, point, settings
        self._box, self._symbolic, self._damping = residuals.box, Symbolic(), 0.0
        self._longest = column_lengths(point.J)  # of each column so far
        self._first_size = norm(point.x / self.scales)
        # A start so near zero that the cost cannot tell says nothing of the size of x.
        is_zero = self._first_size * norm(self.scales * point.g) <= EPS**0.5 * point.cost
        self._radius = inf if is_zero else self._first_size

    @property
    def scales(self) -> Array:
        """The trust region is a ball in x over these."""
        if self.settings.x_scale is not None:
            return self.settings.x_scale
        return 1 / np.where(self._longest > 0, self._longest, 1.0)

    @property
    def free(self) -> Mask:
        """The variables that no bound holds."""
        x, g, box = self.point.x, self.point.g, self._box
        is_held = ((x <= box.lower) & (g > 0)) | ((x >= box.upper) & (g < 0))
        return ~is_held & (box.lower < box.upper)

    def run(self, report: Callable[[Point], bool]) -> Ending:
        """Iterate. `report` gets each new point, and returns whether to stop."""
        residuals, settings = self.residuals, self.settings
        while True:
            old = self.point
            if largest(old.g[self.free]) <= settings.gtol:
                ending: Ending | None = Ending.GTOL
            elif residuals.nfev >= settings.max_nfev:
                return Ending.MAX_NFEV
            else:
                ending = self._iterate()
            if self.point is not old and report(self.point):
                return Ending.CALLBACK
            if ending is None:
                continue
            # The errors of plain differences matter only through a residual that remains.
            is_exact_fit = ending is Ending.XTOL and self.point.cost < old.cost / 2
            if is_exact_fit or not residuals.function.refine_derivatives():
                return ending
            residuals.differentiate(self.point)
            self._radius, self._damping = max(self._radius, norm(old.x / self.scales)), 0.0

    def _iterate(self) -> Ending | None:
        """Try one step. Return an ending if no further one is needed, or none can be found."""
        old, step = self.point, self._step()
        ending = self._convergence(step) if step.is_newton else None
        new = self._evaluate(step.x) if step.predicted > 0 else old
        decrease = old.cost - new.cost
        ratio = decrease / step.predicted if step.predicted > 0 else 0.0
        if not GOOD_RATIO < ratio < 1 / GOOD_RATIO and self._is_hidden(
            step, noise := self._noise()
        ):
            # The cost cannot judge such a step, so only that of Gauss and Newton is trusted.
            is_solved = step.is_newton or self._is_stationary()
            ending = ending or (Ending.GTOL if is_solved else Ending.STALLED)
            ratio = float(step.is_newton and decrease >= -noise)
        if ratio > LEAST_RATIO and new is not old and not self._accept(new):
            ratio = 0.0
        self._radius = step.length if self._radius == inf else self._radius
        if ratio < POOR_RATIO:
            slope = float(old.g @ (step.x - old.x))
            self._radius = step.length * (
                shrink_factor(slope, decrease) if decrease < 0 > slope else 0.5
            )
        elif ratio > GOOD_RATIO:
            self._radius = max(self._radius, 2 * step.length)
        return ending

    def _step(self) -> Step:
        point, scales, free = self.point, self.scales, self.free
        d = self._within_radius(point.weighted, scales * free)
        whole, x = point.x + d, self._box.clip(point.x + d)
        length, is_newton = norm(d / scales), not self._damping and np.array_equal(x, whole)
        best = Step(x, length, self._predicted(x), is_newton)
        for _ in range(MOST_FACTORIZATIONS):
            if not (is_cut := x != whole).any() or not (free := free & ~is_cut).any():
                break
            start = np.where(free, point.x, x)
            fit = LinearFit(point.J, scales * free, self._damping, None, self._symbolic)
            x = self._box.clip(
                whole := start + fit.solve(point.weighted + point.J @ (start - point.x))
            )
            if (predicted := self._predicted(x)) > best.predicted:
                best = best._replace(x=x, predicted=predicted)
        return best

    def _within_radius(self, r: Array, scales: Array) -> Array:
        """Moré's search for the damping, by Newton's method on the secular equation."""
        radius, damping, has_tried_zero = self._radius, self._damping, False
        lower, upper = 0.0, norm(scales * self.point.g) / radius
        for _ in range(MOST_FACTORIZATIONS):
            self._damping = damping = min(damping, upper)
            d = (fit := LinearFit(self.point.J, scales, damping, None, self._symbolic)).solve(r)
            miss = (length := norm(d / self.scales)) / radius - 1
            if not length or (
                miss <= RADIUS_TOLERANCE and (not damping or miss >= -RADIUS_TOLERANCE)
            ):
                return d
            lower, upper = (damping, upper) if miss > 0 else (lower, damping)
            has_tried_zero |= not damping
            damping += newton_change(length, radius, fit.curvature(d / self.scales / length))
            if not lower < damping < upper:
                damping = max(1e-3 * upper, sqrt(lower * upper)) if lower or has_tried_zero else 0.0
        return d * min(1.0, radius / length)

    def _predicted(self, x: Array) -> float:
        change = self.point.J @ (d := x - self.point.x)
        return float(-self.point.g @ d - 0.5 * change @ change)

    def _convergence(self, step: Step) -> Ending | None:
        x, scales, settings = self.point.x, self.scales, self.settings
        least = settings.xtol * max(self._first_size, norm(x / scales)) * scales
        in_cost = step.predicted <= settings.ftol * self.point.cost
        in_x = is_within(step.x - x, settings.xtol * (np.abs(x) + least))
        if in_x:
            return Ending.BOTH if in_cost else Ending.XTOL
        return Ending.FTOL if in_cost else None

    def _evaluate(self, x: Array) -> Point:
        """A function may be undefined on a bound, and then only shortens the step."""
        if ((x == self._box.lower) | (x == self._box.upper)).any():
            with self.residuals.user.silencing_warnings():
                return self.residuals.at(x)
        return self.residuals.at(x)

    def _accept(self, new: Point) -> bool:
        try:
            self.residuals.differentiate(new)
        except NotFiniteError:
            return False
        self.point, self._longest = new, np.maximum(self._longest, column_lengths(new.J))
        return True

    def _errors(self) -> Array:
        """The rounding error of each weighted residual."""
        point = self.point
        terms = as_jacobian(point.J).terms(slice(None), point.x) + np.abs(point.weighted)
        return np.asarray(self.residuals.function.precision * terms)

    def _noise(self) -> float:
        """The rounding error of the cost."""
        errors, precision = self._errors(), self.residuals.function.precision
        return norm(errors * (np.abs(self.point.weighted) + errors)) + precision * self.point.cost

    def _is_hidden(self, step: Step, noise: float) -> bool:
        """Whether rounding hides a step, in the cost or in x."""
        of_x = self.residuals.function.precision * norm(self.point.x / self.scales)
        return abs(step.predicted) <= noise or step.length <= of_x

    def _is_stationary(self) -> bool:
        """Whether the residual is orthogonal to each free column, or only a bound is in the way."""
        point, box = self.point, self._box
        allowed = ACCURACY * norm(point.weighted) + ROUNDING_ERRORS * norm(self._errors())
        room = np.where(point.g > 0, point.x - box.lower, box.upper - point.x)
        is_blocked = np.abs(point.g) * room <= ACCURACY**2 * point.cost
        return bool(((np.abs(point.g) <= allowed * self._longest) | is_blocked).all())
