"""Gradients by finite differences."""

from collections.abc import Callable
from math import inf, isfinite
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array

SCHEMES = ("2-point", "3-point", "cs")

# Only this scheme estimates its own error, so only it can certify a solution.
EXTRAPOLATED = "extrapolated"

# The complex step suffers no cancellation, so it can be far below the rounding error of x.
COMPLEX_STEP = 1e-20

# Extrapolation divides the step by this, up to so many times.
REDUCTION, LEVELS = 4.0, 10

Function = Callable[[Any], Any]


def complex_step(fun: Function, x: Array) -> Array:
    """The gradient of an analytic function, to rounding."""
    values = [fun(_moved(x.astype(complex), i, COMPLEX_STEP * 1j)) for i in range(len(x))]
    return np.array([value.imag / COMPLEX_STEP for value in values])


def gradient(
    scheme: str, fun: Function, x: Array, f: float, precision: float, gtol: float
) -> tuple[Array, float]:
    """The gradient at x, and its error if the scheme knows it. f = fun(x) has that `precision`.

    A large f has a large rounding error, so its steps are longer.
    """
    central = scheme != "2-point"
    relative = (precision * max(1.0, abs(f))) ** (1 / 3 if central else 1 / 2)
    g, errors = np.empty(len(x)), np.zeros(len(x))
    for i, h in enumerate(relative * np.maximum(1.0, np.abs(x))):
        if scheme == EXTRAPOLATED:
            g[i], errors[i] = _extrapolate(fun, x, f, i, h, precision * abs(f), gtol / 4)
        else:
            g[i] = _quotient(fun, x, f, i, h, central)
    return g, float(errors.max())


def _quotient(fun: Function, x: Array, f: float, i: int, h: float, central: bool) -> float:
    """Where `fun` is not finite on one side of x, the other side is used."""
    h = (x[i] + h) - x[i]
    ahead = float((fun(_moved(x.copy(), i, h)) - f) / h)
    if isfinite(ahead) and not central:
        return ahead
    behind = float((f - fun(_moved(x.copy(), i, -h))) / h)
    if isfinite(ahead) and isfinite(behind):
        return (ahead + behind) / 2
    return ahead if isfinite(ahead) else behind


def _extrapolate(
    fun: Function, x: Array, f: float, i: int, h: float, noise: float, wanted: float
) -> tuple[float, float]:
    """Richardson's extrapolation on shorter and shorter steps: the best estimate, and its error."""
    h *= REDUCTION**2  # the error of a level shows only at the next, where rounding is larger
    coarse = previous = best = _quotient(fun, x, f, i, h, True)
    least = inf
    for _ in range(LEVELS):
        h /= REDUCTION
        rounding = noise / (2 * h)
        if least <= wanted or rounding >= least:
            break
        fine = _quotient(fun, x, f, i, h, True)
        estimate = fine + (fine - coarse) / (REDUCTION**2 - 1)
        if (error := abs(estimate - previous) + rounding) < least:
            best, least = estimate, error
        coarse, previous = fine, estimate
    return best, least


def _moved(x: Any, i: int, step: complex) -> Any:
    x[i] += step
    return x
