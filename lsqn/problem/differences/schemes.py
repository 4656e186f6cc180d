"""Difference quotients along a line, and their extrapolation."""

from collections.abc import Callable
from functools import partial
from math import inf, nan
from typing import Any

import numpy as np

from lsqn.linalg.arrays import EPS, Array
from lsqn.problem.bounds import Box

SCHEMES = ("2-point", "3-point", "cs")

# Only this scheme estimates its own error, so only it can certify a solution.
EXTRAPOLATED = "extrapolated"

# The complex step suffers no cancellation, so it can be far below the rounding error of x.
COMPLEX_STEP = 1e-20

# Extrapolation divides the step by this,
REDUCTION = 4.0
# up to this many times.
LEVELS = 10


# Both give a number or an array. A `Line` is a function along x + t · step, of t.
Function = Callable[[Any], Any]
Line = Callable[[Any], Any]


class Differentiable:
    """A function of the user whose `jac` may be one of the `SCHEMES`."""

    jac: Any
    extrapolated = False  # whether extrapolation has taken the place of that scheme
    precision = EPS  # that of the function's values

    @property
    def scheme(self) -> str:
        """The one in use."""
        return EXTRAPOLATED if self.extrapolated else self.jac

    def refine_derivatives(self) -> bool:
        """Change to the most accurate differences. Return whether anything changed."""
        before, self.extrapolated = self.extrapolated, self.jac in ("2-point", "3-point")
        return self.extrapolated != before

    def note_precision(self, value: Any) -> None:
        """Notice a value in single precision."""
        if getattr(value, "dtype", None) == np.float32:
            self.precision = float(np.finfo(np.float32).eps)


def steps(scheme: str, x: Array, f: float, precision: float) -> Array:
    """The step in each variable: a power of two, so that adding it to x is exact.

    A large f has a large rounding error, so its steps are longer.
    """
    relative = (precision * max(1.0, abs(f))) ** (1 / 2 if scheme == "2-point" else 1 / 3)
    h: Array = np.exp2(np.round(np.log2(relative * np.maximum(1.0, np.abs(x)))))
    return h


def gradient(
    scheme: str, fun: Function, x: Array, f: float, precision: float, gtol: float, box: Box
) -> tuple[Array, float]:
    """The gradient at x, and its error if the scheme knows it. f = fun(x) has that `precision`.

    Fixed variables are not moved, and get NaN.
    """
    g, errors = np.full(len(x), np.nan), np.zeros(len(x))
    h = box.inward(x, steps(scheme, x, f, precision), REDUCTION**2)
    for i in np.delete(np.arange(len(x)), box.fixed):
        line = partial(along, fun, x, i, h[i], box)
        g[i], errors[i] = slope(scheme, line, f, precision * abs(f), abs(h[i]) * gtol / 4)
    return g / h, float(np.abs(errors / h).max())


def along(fun: Function, x: Array, which: Any, step: Any, box: Box, t: Any) -> Any:
    """`fun` at a fresh copy of x, with t · `step` added to the entries `which`; NaN outside."""
    moved = x.astype(complex if isinstance(t, complex) else float)
    moved[which] += t * step
    return fun(moved) if box.holds(moved.real, which) else nan


def slope(scheme: str, line: Line, f: Any, noise: Any, wanted: Any) -> tuple[Any, Any]:
    """The derivative of `line` at 0, where it is f ± `noise`; and its error, or 0 if unknown."""
    if scheme == EXTRAPOLATED:
        return _extrapolate(line, f, noise, wanted)
    if scheme == "cs":
        return line(COMPLEX_STEP * 1j).imag / COMPLEX_STEP, 0.0
    return _quotient(line, f, 1.0, central=scheme == "3-point"), 0.0


def _quotient(line: Line, f: Any, t: float, central: bool = True) -> Any:
    """Where the function is not finite on one side, the other side is used."""
    ahead = (line(t) - f) / t
    if not central and np.isfinite(ahead).all():
        return ahead
    behind = (f - line(-t)) / t
    both = (ahead + behind) / 2
    if central and not np.isfinite(both).all():  # the same order of accuracy from one side
        side = t if np.isfinite(ahead).all() else -t
        closer = 4 * (line(side / 2) - f) / side
        ahead, behind = (closer - ahead, behind) if side > 0 else (ahead, closer - behind)
    return np.where(np.isfinite(both), both, np.where(np.isfinite(ahead), ahead, behind))


def _extrapolate(line: Line, f: Any, noise: Any, wanted: Any) -> tuple[Any, Any]:
    """Richardson's extrapolation on shorter and shorter steps: the best estimate, and its error."""
    t = REDUCTION**2  # the error of a level shows only at the next, where rounding is larger
    coarse = previous = best = _quotient(line, f, t)
    least = np.full(np.shape(best), inf)
    for _ in range(LEVELS):
        t /= REDUCTION
        rounding = noise / (2 * t)
        if ((least <= wanted) | (rounding >= least)).all():
            break
        fine = _quotient(line, f, t)
        estimate = fine + (fine - coarse) / (REDUCTION**2 - 1)
        error = np.abs(estimate - previous) + rounding
        best, least = np.where(error < least, estimate, best), np.fmin(error, least)
        coarse, previous = fine, estimate
    return best, least
