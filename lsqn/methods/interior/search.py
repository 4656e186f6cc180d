"""The length of a step: backtracking until the filter admits it."""

from math import inf
from typing import NamedTuple

import numpy as np

from lsqn.linalg.arrays import EPS, Array, NotFiniteError
from lsqn.methods.interior.form import Derivatives, Point
from lsqn.methods.interior.newton import Direction
from lsqn.methods.interior.site import Site, to_boundary
from lsqn.methods.iterate import length
from lsqn.methods.trust_region import noise_level, shrink_factor

# A search gives up after this many trials. Only the first few may plead noise.
MAX_TRIALS, LENIENT_TRIALS = 30, 3

# A change of the barrier function below this part of it means nothing.
NOISE = 100 * EPS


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
        if there[0] <= dual.filter.ceiling:
            there = measures(trial := form.with_objective(trial))
        if dual.filter.admits(here, there, slope, alpha, noise * (trials < LENIENT_TRIALS)):
            try:
                at = form.derivatives(trial)
            except NotFiniteError:
                there = (inf, inf)
            else:
                dual.filter.accept(here, slope, alpha)
                return Step(trial, at, alpha, alpha < first)
        risen = slope < 0 and there[1] > here[1]
        alpha *= shrink_factor(alpha * slope, here[1] - there[1]) if risen else 0.5
    return None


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
