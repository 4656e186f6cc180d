"""The delicate decisions of a trust-region method, as pure functions."""

from math import isfinite

# A ratio below this is poor: c₂ of Brust, Marcia and Petra.
POOR = 0.25

# The next radius, in lengths of an accepted step. A quasi-Newton step that is cut short spoils
# the next pair too, so even a poor step leaves room for a longer one.
AFTER_POOR, AFTER_GOOD = 2.0, 4.0

# After a rejected step the radius is between these parts of its length.
LEAST_SHRINK, MOST_SHRINK = 0.5, 0.1

# Each rejection at least halves the radius, and most cut it by far more.
MAX_REJECTIONS = 60

# A change of f below this part of f is taken for a rounding error.
ROUNDING = 1e-13

# Cancellation inside f makes larger errors. So in a step that is short enough beside x for any
# smooth f to be quadratic, a change below this part of the largest f so far is doubted too.
SHORT_STEP, CANCELLATION = 1e-4, 1e-9

# The relative changes of the slope and of x that stand clear of rounding.
VISIBLE_CURVATURE, VISIBLE_STEP = 1e-5, 1e-10


def next_radius(radius: float, norm: float, ratio: float) -> float:
    """The radius after an accepted step of length `norm`."""
    return AFTER_POOR * norm if ratio < POOR else max(radius, AFTER_GOOD * norm)


def shrink_factor(slope: float, decrease: float) -> float:
    """The part of a rejected step at which the parabola through what is known has its minimum."""
    curvature = -decrease - slope
    if not isfinite(curvature) or curvature <= 0:
        return MOST_SHRINK
    return min(max(-0.5 * slope / curvature, MOST_SHRINK), LEAST_SHRINK)


def noise_level(f: float, first: float, relative_step: float) -> float:
    """The size below which a change of f may mean nothing. `first` is f at the start."""
    if relative_step <= SHORT_STEP:
        return CANCELLATION * max(1.0, abs(f), abs(first))
    return ROUNDING * abs(f)


def gradients_decide(
    slope: float, new_slope: float, by_values: float, relative_step: float
) -> bool:
    """Whether gᵀs at both ends may overrule a decrease `by_values` that is lost in rounding.

    A wrong gradient would lead uphill in steps too small to see. So f may rise only if the
    gradients show the curvature of a minimum, and stay level only in a real step.
    """
    curved = new_slope - slope > VISIBLE_CURVATURE * -slope
    return curved or (by_values >= 0 and relative_step > VISIBLE_STEP)


def decrease_by_gradients(slope: float, new_slope: float) -> float:
    """f(x) − f(x + s) by the trapezoidal rule, from gᵀs at both ends. It has no cancellation."""
    return -0.5 * (slope + new_slope)
