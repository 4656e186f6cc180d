"""The length of a step: backtracking until the filter admits it."""

from math import inf
from typing import NamedTuple

import numpy as np

from lsqn.globalization.trust_region import (
    decrease_by_gradients,
    gradients_decide,
    noise_level,
    shrink_factor,
)
from lsqn.linalg.arrays import EPS, Array, NotFiniteError
from lsqn.methods.interior.form import Derivatives, Point
from lsqn.methods.interior.newton import Direction
from lsqn.methods.interior.site import Site, to_boundary
from lsqn.problem.iterate import length

# A search gives up after this many trials.
MAX_TRIALS = 30

# A change of the barrier function below this part of it means nothing.
NOISE = 100 * EPS

# A long step misses the rows by up to this part of their terms, however small θ was at the start.
INEXACT = 1e-6


class Step(NamedTuple):
    """An accepted point, the part of the direction that led to it, and whether more would fit."""

    point: Point
    at: Derivatives
    alpha: float
    shortened: bool


def search(site: Site, direction: Direction, removed: Array) -> Step | None:
    """The next point, if one can be found."""
    form, dual, old, d = site.form, site.dual, site.point, direction.w

    def measures(point: Point) -> tuple[float, float]:
        return site.theta(point), point.fun + dual.mu * form.barrier.value(point.gaps)

    here, slope = measures(old), site.slope(direction, removed)
    longest, size = (max(float(np.abs(v[: form.n]).max()), 1e-300) for v in (d, old.w))
    first = to_boundary(old.gaps, direction.gaps, dual.share)
    alpha = min(first, dual.radius / longest)
    noise = NOISE * max(abs(here[1]), abs(old.fun)) + float(np.abs(dual.v) @ site.harmless)
    if abs(slope) <= (wider := noise_level(old.fun, dual.size, longest / size)):
        noise = max(noise, wider)  # f cannot judge a step that promises so little
    for trials in range(MAX_TRIALS):
        trial = form.beside(old, alpha * d)
        if trials and np.array_equal(trial.w, old.w):
            break
        if trials == 0 and form.evaluator.equations.curved and here[0] < site.theta(trial) < inf:
            trial = _corrected(site, trial, old.residual - alpha * removed)
        there = (site.theta(trial), inf)
        if there[0] <= dual.filter.ceiling + INEXACT * length(form.weights * site.terms):
            there = measures(trial := form.with_objective(trial))
        if dual.filter.admits(here, there, slope, alpha, noise):
            try:
                at = form.derivatives(trial)
            except NotFiniteError:
                there = (inf, inf)
            else:
                plain = here[1] - there[1] > noise or there[0] < here[0]
                if plain or _by_gradients(site, trial, at, here[1] - there[1]):
                    dual.filter.accept(here, slope, alpha)
                    return Step(trial, at, alpha, alpha < first)
        risen = slope < 0 and there[1] > here[1]
        alpha *= shrink_factor(alpha * slope, here[1] - there[1]) if risen else 0.5
    return None


def _by_gradients(site: Site, trial: Point, at: Derivatives, by_values: float) -> bool:
    """Whether the slopes of the Lagrangian vouch for a step whose decrease is lost in noise."""
    old, form, dual = site.point, site.form, site.dual
    step, pull = trial.w - old.w, dual.mu * form.barrier.weight * (trial.gaps - old.gaps)
    slope = float(site.newton.gradient @ step - np.sum(pull / old.gaps))
    new_slope = float(form.gradient(trial, at, dual.v) @ step - np.sum(pull / trial.gaps))
    if not slope < 0:  # the step serves the multipliers, or the rows
        return True
    relative = length(step[: form.n]) / max(length(site.x), 1e-300)
    return decrease_by_gradients(slope, new_slope) > 0 and gradients_decide(
        slope, new_slope, by_values, relative
    )


def _corrected(site: Site, trial: Point, expected: Array) -> Point:
    """With a second-order correction, if that is short and brings the point nearer to the rows."""
    old, form, newton = site.point, site.form, site.newton
    step = trial.w - old.w
    change = newton.unscaled(newton.correction(trial.residual - expected, site.harmless))
    if not length(change[: form.n]) <= length(step[: form.n]):
        return trial
    step += change
    gaps, share = form.barrier.sign * step[form.barrier.at], site.dual.share
    if to_boundary(old.gaps, gaps, 1 - 0.1 * (1 - share)) < 1:
        step *= to_boundary(old.gaps, gaps, share)
    corrected = form.beside(old, step)
    return corrected if site.theta(corrected) < site.theta(trial) else trial
