"""Difference quotients along a line, and their extrapolation."""

from collections.abc import Callable
from functools import cache
from math import inf, nan
from typing import Any

import numpy as np

from lsqn.linalg.arrays import EPS, Array, as_vector
from lsqn.model.bounds import Box

# Only this scheme estimates its own error, so only it can certify a solution.
EXTRAPOLATED = "extrapolated"

# The complex step suffers no cancellation, so it can be far below the rounding error of x.
COMPLEX_STEP = 1e-20

# Extrapolation divides the step by this,
STEP_REDUCTION = 4.0
# up to this many times.
LEVELS = 10

# Once the error is this part of the first quotients, it can only grow again through noise.
SETTLED_ERROR = 1e-3


# A `Function` gives a number or an array. A `Line` is a function of t along x + t · step.
Function = Callable[[Any], Any]
Line = Callable[[Any], Any]


class Differentiable:
    """A function of the user whose `jac` may be a scheme of differences."""

    jac: Any
    extrapolated = False  # whether extrapolation has taken the place of that scheme
    precision = EPS  # that of the function's values
    sizes = np.zeros(0)  # the least size of each variable for its step, once the first are taken

    absolute_step: Any = None  # the user's choice of either, as one number or one for each variable
    relative_step: Any = None

    def take_steps(self, absolute: Any, relative: Any, n: int) -> None:
        """Check `eps` and `finite_diff_rel_step`, and use them unless the function has its own."""
        if self.relative_step is not None:
            absolute, relative = None, self.relative_step
        for name, value in (("eps", absolute), ("finite_diff_rel_step", relative)):
            sizes = np.ones(1) if value is None else np.abs(as_vector(value, name))
            if len(sizes) not in (1, n) or not sizes.all():
                raise ValueError(f"{name} must be one number or {n}, and not zero, but is {value}")
        self.absolute_step, self.relative_step = absolute, relative

    def given_steps(self, sizes: Array) -> Array | None:
        """The steps that the user has asked for, in variables of these sizes."""
        if self.relative_step is not None:
            return np.asarray(np.abs(self.relative_step) * sizes)
        return None if self.absolute_step is None else np.abs(self.absolute_step) + 0 * sizes

    @property
    def is_differenced(self) -> bool:
        """Whether the derivatives have the errors of a difference quotient."""
        return self.jac in ("2-point", "3-point")

    @property
    def scheme(self) -> str:
        """The scheme in use."""
        return EXTRAPOLATED if self.extrapolated else self.jac

    def refine_derivatives(self) -> bool:
        """Change to the most accurate differences. Return whether anything changed."""
        before, self.extrapolated = self.extrapolated, self.is_differenced
        return self.extrapolated != before

    def note_precision(self, value: Any) -> None:
        """Notice a value in single precision."""
        if getattr(value, "dtype", None) == np.float32:
            self.precision = float(np.finfo(np.float32).eps)


def steps(scheme: str, sizes: Array, precision: float) -> Array:
    """The step in variables of these sizes: a power of two, so that adding it to x is exact."""
    relative = precision ** (1 / 2 if scheme == "2-point" else 1 / 3)
    h: Array = np.exp2(np.round(np.log2(relative * sizes)))
    return h


def along(fun: Function, x: Array, which: Any, step: Any, box: Box, t: Any) -> Any:
    """`fun` at a fresh copy of x, with t · `step` added to the entries `which`; NaN outside."""
    moved = x.astype(complex if isinstance(t, complex) else float)
    moved[which] += t * step
    return fun(moved) if box.holds(moved.real, which) else nan


def slope(
    scheme: str, line: Line, f: Any, noise: Any, wanted: Any, levels: int, precision: float
) -> tuple[Any, Any]:
    """The derivative of `line` at 0, where it is f ± `noise`; and its error, or 0 if unknown."""
    if scheme == EXTRAPOLATED:
        return _extrapolate(line, f, noise, wanted, levels, precision)
    if scheme == "cs":
        return np.atleast_1d(line(COMPLEX_STEP * 1j)).imag / COMPLEX_STEP, 0.0
    return _quotient(line, f, 1.0, central=scheme == "3-point"), 0.0


def _quotient(line: Line, f: Any, t: float, central: bool = True) -> Any:
    """A difference quotient. Where the function is not finite on one side, the other is used."""
    ahead = (line(t) - f) / t
    if not central and np.isfinite(ahead).all():
        return ahead
    behind = (f - line(-t)) / t
    both = (ahead + behind) / 2
    if np.isfinite(both).all():
        return both
    if central:  # the same order of accuracy from one side
        side = t if np.isfinite(ahead).all() else -t
        closer = 4 * (line(side / 2) - f) / side
        ahead, behind = (closer - ahead, behind) if side > 0 else (ahead, closer - behind)
    return np.where(np.isfinite(both), both, np.where(np.isfinite(ahead), ahead, behind))


def _extrapolate(
    line: Line, f: Any, noise: Any, wanted: Any, levels: int, precision: float
) -> tuple[Any, Any]:
    """Richardson's extrapolation on shorter and shorter steps: the best estimate, and its error."""
    t, line = STEP_REDUCTION**2, cache(line)  # the next level, with more rounding, shows the error
    coarse = previous = best = _quotient(line, f, t)
    settled = SETTLED_ERROR * (np.abs(line(t) - f) + np.abs(line(-t) - f)) / t
    least, done = np.full(np.shape(best), inf), np.zeros(np.shape(best), bool)

    def bend(t: float) -> Any:
        size = abs(line(t) - 2 * f + line(-t))
        return np.where(size < inf, size, 0.0)

    bent = bend(t)
    for _ in range(levels):
        t /= STEP_REDUCTION
        if (done | (least <= wanted) | (noise / (2 * t) >= least)).all():
            break
        fine = _quotient(line, f, t)
        estimate = fine + (fine - coarse) / (STEP_REDUCTION**2 - 1)
        bent, bent_before = bend(t), bent
        error = np.abs(estimate - previous) + (noise + precision * bent) / (2 * t)
        # Steps that pass over a feature on both sides agree, but their bend does not shrink.
        error += np.where(2 * bent > bent_before, bent / (2 * t), 0.0)
        done = done | ((error > least) & (least < settled))  # noise that was not known has set in
        better = (error < least) & ~done
        best, least = np.where(better, estimate, best), np.where(better, error, least)
        coarse, previous = fine, estimate
    return best, least
