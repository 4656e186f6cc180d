"""Lower and upper limits: of constraints, or of the variables, which no evaluation leaves."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import EPS, Array, Indices, NotFiniteError, as_real, not_finite
from lsqn.linalg.jacobian import Jacobian

# Limits that are closer than this part of their size count as equal.
NARROWEST = 64 * EPS

# A variable with less room than this part of its size cannot be differenced within it.
LEAST_DIFFERENCE_ROOM = 1e-4


@dataclass(frozen=True)
class Box:
    """`lower` ≤ x ≤ `upper`. Both have length n, or are empty if there are no bounds."""

    lower: Array
    upper: Array

    @cached_property
    def fixed(self) -> Indices:
        """The variables with equal bounds."""
        return np.equal(self.lower, self.upper).nonzero()[0]

    @cached_property
    def limited(self) -> Indices:
        """The other variables that have a bound."""
        finite = np.isfinite(self.lower) | np.isfinite(self.upper)
        return (finite & (self.lower < self.upper)).nonzero()[0]

    def select(self, which: Indices | slice, size: int) -> "Box":
        """Some entries of a box that has `size` entries, or one for all."""
        return Box(repeated(self.lower, size)[which], repeated(self.upper, size)[which])

    @np.errstate(all="ignore")
    def narrowed(self) -> "Box":
        """The same limits, with those that differ only by rounding made equal."""
        is_narrow = self.upper - self.lower < NARROWEST * np.abs(self.lower)
        return Box(self.lower, np.where(is_narrow, self.lower, self.upper))

    def excess(self, values: Array) -> Array:
        """How far each value is above its upper limit, or, if negative, below its lower one."""
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def clip(self, x: Array) -> Array:
        """The nearest point inside."""
        return np.minimum(np.maximum(x, self.lower), self.upper) if len(self.lower) else x

    def with_possible_signs(self, multipliers: Array) -> Array:
        """The multipliers, with zeros for those that push from a limit which is not there."""
        if len(self.fixed) == len(multipliers):
            return multipliers
        least, most = self._of_multipliers
        return np.minimum(np.maximum(multipliers, least), most)

    @cached_property
    def _of_multipliers(self) -> tuple[Array, Array]:
        least, most = np.where(np.isfinite([self.lower, self.upper]), np.inf, 0.0)
        return -least, most

    def products(self, multipliers: Array, values: Array, rounding: Array | None = None) -> Array:
        """Each multiplier times the distance to the limit of its sign."""
        lower, upper = self._with_room
        gaps = np.where(multipliers > 0, upper, lower) - values
        products: Array = multipliers * gaps
        if rounding is not None:
            products -= np.abs(multipliers) * rounding
        return np.fmax(products, 0.0, out=products)  # which takes zero for NaN

    @cached_property
    def _with_room(self) -> tuple[Array, Array]:
        """The limits, with NaN for equal ones."""
        if not len(self.fixed):
            return self.lower, self.upper
        lower, upper = np.where(self.lower < self.upper, [self.lower, self.upper], np.nan)
        return lower, upper

    def holds(self, x: Array, which: Any) -> bool:
        """Whether these entries of x are within their bounds."""
        if not len(self.limited):
            return True
        inside = (self.lower[which] <= x[which]) & (x[which] <= self.upper[which])
        return bool(inside.all() if inside.ndim else inside)

    def inward(self, x: Array, h: Array, farthest: float) -> Array:
        """The steps h, turned round and halved until x + `farthest` h is inside."""
        if not len(self.limited):
            return h
        above = self.upper - x
        if np.count_nonzero(4 * farthest * h <= above) == len(h):
            return h
        room = np.where(self.lower < self.upper, np.maximum(above, x - self.lower), np.inf)
        h = np.minimum(h, np.exp2(np.floor(np.log2(room / farthest / 2))))
        return np.where(2 * farthest * h <= above, h, -h)


def repeated(values: Array, size: int) -> Array:
    """A vector of this size, in which a single value stands for all without being copied."""
    return values if len(values) == size else np.broadcast_to(values, size)


UNBOUNDED = Box(np.zeros(0), np.zeros(0))


def as_sides(lb: Any, ub: Any, label: str, entry: str = "row") -> Box:
    """Check the user's lower and upper limits. Messages name them by `label` and `entry`."""
    lower, upper = np.atleast_1d(as_real(lb, f"lb of {label}"), as_real(ub, f"ub of {label}"))
    if lower.ndim > 1 or upper.ndim > 1 or len({lower.size, upper.size} - {1}) > 1:
        raise ValueError(f"lb and ub of {label} have shapes {lower.shape} and {upper.shape}")
    size = lower.size if upper.size == 1 else upper.size
    lower, upper = repeated(lower.copy(), size), repeated(upper, size)  # the user may change theirs
    finite_equal = np.count_nonzero((lower == upper) & np.isfinite(lower))
    if finite_equal == size:
        return Box(lower, lower)
    if finite_equal + np.count_nonzero(lower < upper) == size:
        return Box(lower, upper).narrowed()
    for i in np.flatnonzero(np.isnan(lower) | np.isnan(upper))[:1]:
        raise NotFiniteError(f"lb or ub holds NaN at {entry} {i} of {label}")
    for i in np.flatnonzero(lower > upper)[:1]:
        raise ValueError(f"{entry} {i} of {label} has lb = {lower[i]} above ub = {upper[i]}")
    i = np.argmax((lower == upper) & np.isinf(lower))
    raise not_finite("equal lb and ub", np.inf, f"{entry} {i} of {label}")


@dataclass(frozen=True)
class Kept:
    """Linear inequalities with `keep_feasible`: `limits` on Ax that no evaluation leaves."""

    A: Jacobian
    limits: Box

    def has_inside(self, x: Array) -> bool:
        """Whether x meets them all strictly."""
        return bool((np.minimum(*self._gaps(x)) > 0).all())

    def part_allowed(self, x: Array, step: Array) -> float:
        """The part of a step, up to all of it, that goes half of the way to the nearest limit."""
        (below, above), change = self._gaps(x), self.A.times(step)
        return float(np.nanmin(np.where(change > 0, above, below) / np.abs(2 * change), initial=1))

    def room(self, x: Array, box: Box, size: float) -> Box:
        """How far each variable can move alone. One that is held on both sides gets its `box`."""
        entries, (below, above) = sparse.coo_array(self.A.A), self._gaps(x)
        (rows, columns), rising = entries.coords, entries.data > 0
        down, up = (
            (x - box.lower, box.upper - x) if len(box.lower) else np.full((2, len(x)), np.inf)
        )
        narrow_down, narrow_up = down.copy(), up.copy()
        for room, towards in ((narrow_up, rising), (narrow_down, ~rising)):
            gaps = np.where(towards, above[rows], below[rows])
            np.fmin.at(room, columns, gaps / np.abs(2 * entries.data))
        held = np.maximum(narrow_down, narrow_up) < LEAST_DIFFERENCE_ROOM * np.maximum(
            np.abs(x), size
        )
        lower, upper = x - np.where(held, down, narrow_down), x + np.where(held, up, narrow_up)
        return (
            Box(np.maximum(lower, box.lower), np.minimum(upper, box.upper))
            if len(box.lower)
            else Box(lower, upper)
        )

    def _gaps(self, x: Array) -> tuple[Array, Array]:
        values = self.A.times(x)
        return np.maximum(values - self.limits.lower, 0), np.maximum(self.limits.upper - values, 0)
