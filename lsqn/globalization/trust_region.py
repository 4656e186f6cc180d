"""The ratio ρ and the radius rules that several methods share, as pure functions."""

from math import inf, isfinite

# A ratio below this is poor: c₆ of Brust, Marcia and Petra.
POOR_RATIO = 0.25

# The radius after a poor step, in lengths of that step. A quasi-Newton step that is cut short
# spoils the next pair too, so even a poor step leaves room for a longer one.
RADIUS_IF_POOR = 2.0

# The least radius after any other accepted step.
RADIUS_IF_GOOD = 4.0

# After a rejected step, the radius is at most this part of its length,
LEAST_SHRINK = 0.5
# and at least this part.
MOST_SHRINK = 0.1

# Each rejection at least halves the radius, and most cut it by far more.
MAX_REJECTIONS = 60


def reduction_ratio(actual: float, predicted: float) -> float:
    """ρ, or minus infinity if nothing was predicted or a value is NaN."""
    ratio = actual / predicted if predicted > 0 else -inf
    return ratio if ratio > -inf else -inf


def next_radius(radius: float, norm: float, ratio: float) -> float:
    """The radius after an accepted step of length `norm`."""
    return RADIUS_IF_POOR * norm if ratio < POOR_RATIO else max(radius, RADIUS_IF_GOOD * norm)


def shrink_factor(slope: float, decrease: float) -> float:
    """The part of a rejected step at which the parabola through what is known has its minimum."""
    curvature = -decrease - slope
    if not isfinite(curvature) or curvature <= 0:
        return MOST_SHRINK
    return min(max(-0.5 * slope / curvature, MOST_SHRINK), LEAST_SHRINK)
