"""Lower and upper limits: of constraints, or of the variables, which no evaluation leaves."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, Indices


@dataclass(frozen=True)
class Box:
    """`lower` ≤ x ≤ `upper`. Both have length n, or are empty if there are no bounds."""

    lower: Array
    upper: Array

    @cached_property
    def fixed(self) -> Indices:
        """The variables with equal bounds."""
        return np.flatnonzero(self.lower == self.upper)

    @cached_property
    def limited(self) -> Indices:
        """The other variables that have a bound."""
        finite = np.isfinite(self.lower) | np.isfinite(self.upper)
        return np.flatnonzero(finite & (self.lower < self.upper))

    def select(self, which: Indices, size: int) -> "Box":
        """Some entries of a box that has `size` entries, or one for all."""
        return Box(*(np.broadcast_to(side, size)[which] for side in (self.lower, self.upper)))

    def excess(self, values: Array) -> Array:
        """How far each value is above its upper limit, or, if negative, below its lower one."""
        return np.asarray(values - np.clip(values, self.lower, self.upper))

    def holds(self, x: Array, which: Any) -> bool:
        """Whether these entries of x are within their bounds."""
        if not len(self.limited):
            return True
        return bool(np.all((self.lower[which] <= x[which]) & (x[which] <= self.upper[which])))

    def inward(self, x: Array, h: Array, farthest: float) -> Array:
        """The steps h, turned round and halved until x + `farthest` h is inside."""
        if not len(self.limited):
            return h
        above, below = self.upper - x, x - self.lower
        room = np.where(self.lower < self.upper, np.maximum(above, below), np.inf)
        h = np.minimum(h, np.exp2(np.floor(np.log2(room / farthest / 2))))
        return np.where(2 * farthest * h <= above, h, -h)


UNBOUNDED = Box(np.zeros(0), np.zeros(0))
