"""Difference quotients along several lines at once, and their extrapolation."""

from collections.abc import Callable, Sequence
from math import inf, nan
from typing import Any

import numpy as np

from lsqn.linalg.arrays import EPS, Array, Mask, as_vector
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


# A `Function` gives a number or an array.
Function = Callable[[Any], Any]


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
            if value is None:
                continue
            if len(sizes := as_vector(value, name)) not in (1, n) or not sizes.all():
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
        if getattr(getattr(value, "dtype", None), "char", "") == "f":
            self.precision = float(np.finfo(np.float32).eps)


def steps(scheme: str, sizes: Array, precision: float) -> Array:
    """The step in variables of these sizes: a power of two, so that adding it to x is exact."""
    relative = precision ** (1 / 2 if scheme == "2-point" else 1 / 3)
    h: Array = np.exp2(np.round(np.log2(relative * sizes)))
    return h


class Lines:
    """`fun` along x + t · step, where each line moves one of the `groups` of variables.

    It gets a fresh array for each point, has `size` values, and is never called outside the `box`.
    """

    def __init__(
        self, fun: Function, size: int, x: Array, step: Array, groups: Sequence[Any], box: Box
    ) -> None:
        self._fun, self._x, self._step, self._groups, self._box = fun, x, step, groups, box
        self.shape = len(groups), size
        self._known: dict[Any, tuple[Array, list[bool]]] = {}

    def __call__(self, t: Any, wanted: Mask | None = None) -> Array:
        """A row of values for each line. It is NaN outside, and may be so unless it is `wanted`."""
        if t not in self._known:
            self._known[t] = np.full(self.shape, nan, type(t)), [False] * self.shape[0]
        values, is_known = self._known[t]
        lines = range(self.shape[0]) if wanted is None else wanted.nonzero()[0].tolist()
        if not (lines := [k for k in lines if not is_known[k]]):
            return values
        x, ends = self._x.astype(type(t), copy=False), self._x + t * self._step
        outside = self._box.clip(ends.real) != ends.real
        any_outside = np.count_nonzero(outside)
        for k in lines:
            is_known[k], group = True, self._groups[k]
            if not (any_outside and outside[group].any()):
                moved = x.copy()
                moved[group] = ends[group]
                values[k] = self._fun(moved)
        return values


def slopes(
    scheme: str, lines: Lines, f: Array, noise: Array, wanted: Array, levels: int, precision: float
) -> tuple[Array, Array]:
    """The derivatives of the lines at 0, where they are f ± `noise`; and their errors, if known."""
    if scheme == EXTRAPOLATED:
        return _extrapolate(lines, f, noise, wanted, levels, precision)
    if scheme == "cs":
        return lines(COMPLEX_STEP * 1j).imag / COMPLEX_STEP, np.zeros(lines.shape)
    return _quotients(lines, f, 1.0, central=scheme == "3-point"), np.zeros(lines.shape)


def _quotients(
    lines: Lines, f: Array, t: float, wanted: Mask | None = None, central: bool = True
) -> Array:
    """Difference quotients. Where a function is not finite on one side, the other is used."""
    ahead = (lines(t, wanted) - f) / t
    if not central and (wanted := _not_finite(ahead, wanted)) is None:
        return ahead
    behind = (f - lines(-t, wanted)) / t
    both = (ahead + behind) / 2
    if central:
        if (failed := _not_finite(both, wanted)) is None:
            return both
        # One side gives the same order of accuracy, with a point halfway.
        forward = np.isfinite(ahead).all(axis=1)
        closer = 4 * (lines(t / 2, failed & forward) - f) / t
        ahead = np.where((failed & forward)[:, None], closer - ahead, ahead)
        closer = 4 * (f - lines(-t / 2, failed & ~forward)) / t
        behind = np.where((failed & ~forward)[:, None], closer - behind, behind)
    return np.where(np.isfinite(both), both, np.where(np.isfinite(ahead), ahead, behind))


def _not_finite(values: Array, among: Mask | None) -> Mask | None:
    """The lines with a value that is not finite, if there are any."""
    if np.vdot(values, values) < inf:
        return None
    failed = np.asarray(~np.isfinite(values).all(axis=1) & (True if among is None else among))
    return failed if failed.any() else None


def _extrapolate(
    lines: Lines, f: Array, noise: Array, wanted: Array, levels: int, precision: float
) -> tuple[Array, Array]:
    """Richardson's extrapolation on shorter and shorter steps: the best estimate, and its error."""
    t = STEP_REDUCTION**2  # the next level, with more rounding, shows the error
    coarse = previous = best = _quotients(lines, f, t)
    settled = SETTLED_ERROR * (np.abs(lines(t) - f) + np.abs(lines(-t) - f)) / t
    least, done = np.full(lines.shape, inf), np.zeros(lines.shape, bool)

    def bend(t: float, active: Mask | None) -> Array:
        size = np.abs(lines(t, active) - 2 * f + lines(-t, active))
        return np.where(size < inf, size, 0.0)

    bent = bend(t, None)
    for _ in range(levels):
        t /= STEP_REDUCTION
        is_settled = done | (least <= wanted) | (noise / (2 * t) >= least)
        active = ~np.logical_and.reduce(is_settled, axis=1)
        if not np.count_nonzero(active):
            break
        done[~active] = True
        fine = _quotients(lines, f, t, active)
        estimate = fine + (fine - coarse) / (STEP_REDUCTION**2 - 1)
        bent, bent_before = bend(t, active), bent
        error = np.abs(estimate - previous) + (noise + precision * bent) / (2 * t)
        # Steps that pass over a feature on both sides agree, but their bend does not shrink.
        error += np.where(2 * bent > bent_before, bent / (2 * t), 0.0)
        done |= (error > least) & (least < settled)  # noise that was not known has set in
        better = (error < least) & ~done
        best, least = np.where(better, estimate, best), np.where(better, error, least)
        coarse, previous = fine, estimate
    return best, least
