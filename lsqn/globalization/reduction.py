"""The actual reduction of a function, where rounding may hide it from its values."""

from collections.abc import Callable
from typing import NamedTuple

from lsqn.linalg.arrays import EPS

# A change of f below this part of f is taken for a rounding error.
ROUNDING = 1e-13

# Cancellation inside f makes larger errors. So in a step that is this short beside x, for which
# any smooth f is nearly quadratic,
CANCELLATION_MAX_STEP = 1e-4
# a change below this part of an earlier f, such as the first, is doubted too.
CANCELLATION = 1e-9

# The relative change of the slope that stands clear of rounding.
VISIBLE_CURVATURE = 1e-5

# The relative change of x that stands clear of rounding.
VISIBLE_STEP = 1e-10


class Noise(NamedTuple):
    """The `level` of the noise in f, for a step of this length relative to x."""

    level: float
    relative_step: float


def noise_level(f: float, earlier: float, relative_step: float, precision: float = EPS) -> float:
    """The size below which a change of f may mean nothing. `earlier` is the size of its terms."""
    rounding = ROUNDING * precision / EPS * abs(f)
    if relative_step <= CANCELLATION_MAX_STEP:
        return max(rounding, CANCELLATION * max(abs(f), abs(earlier)))
    return rounding


def hiding_noise(
    change: float, f: float, earlier: float, precision: float, relative_step: Callable[[], float]
) -> Noise | None:
    """The noise that hides this `change` of f, or None if the values of f can judge the step.

    The `relative_step` takes a pass over x, so it is found only where the answer depends on it.
    """
    if change > noise_level(f, earlier, 0.0, precision):
        return None
    level = noise_level(f, earlier, step := relative_step(), precision)
    return Noise(level, step) if change <= level else None


def by_trapezoidal_rule(slope: float, new_slope: float) -> float:
    """f(x) − f(x + s), from gᵀs at both ends of the step. It has no cancellation."""
    return -0.5 * (slope + new_slope)


def below_noise(by_values: float, slope: float, new_slope: float, relative_step: float) -> float:
    """The reduction of a step whose reduction `by_values` is below the `noise_level`.

    The gradients decide, unless they may be wrong: a wrong gradient would lead uphill in steps too
    small to see. So f may rise only if they show the curvature of a minimum, and stay level only
    in a step that really moves x.
    """
    curved = new_slope - slope > VISIBLE_CURVATURE * -slope
    if curved or (by_values >= 0 and relative_step > VISIBLE_STEP):
        return by_trapezoidal_rule(slope, new_slope)
    return by_values
