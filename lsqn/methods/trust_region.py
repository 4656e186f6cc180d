"""The delicate decisions of a trust-region method, as pure functions."""

from math import isfinite

# c₂ and c₆ of Brust, Marcia and Petra: the ratios below and above which the radius changes.
POOR, GOOD = 0.25, 0.75

# After a rejected step the radius is between these parts of its length.
LEAST_SHRINK, MOST_SHRINK = 0.5, 0.1

# After a good step the radius is at least this many times its length.
GROWTH = 4.0

# Differences of f below this part of f are taken for rounding errors.
RELATIVE_NOISE = 1e-13


def noise_level(f: float, observed: float) -> float:
    """The size below which a change of f means nothing."""
    return max(RELATIVE_NOISE * abs(f), observed)


def decrease_by_gradients(slope: float, new_slope: float) -> float:
    """f(x) − f(x + s) by the trapezoidal rule, from gᵀs at both ends. It has no cancellation."""
    return -0.5 * (slope + new_slope)


def next_radius(radius: float, norm: float, ratio: float) -> float:
    """The radius after an accepted step of length `norm`."""
    if ratio < POOR:
        return LEAST_SHRINK * max(norm, LEAST_SHRINK * radius)
    return max(radius, GROWTH * norm) if ratio > GOOD else radius


def shrink_factor(slope: float, decrease: float) -> float:
    """The part of a rejected step at which the parabola through what is known has its minimum."""
    curvature = -decrease - slope
    if not isfinite(curvature) or curvature <= 0:
        return MOST_SHRINK
    return min(max(-0.5 * slope / curvature, MOST_SHRINK), LEAST_SHRINK)
