"""The secant pairs of a run, in a form that any method can start from."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lsqn.linalg.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Curvature:
    """Pairs (s, y), oldest first. They are kept as combinations of `rows`, which saves a copy.

    Without `steps`, the rows are orthonormal, and `changes` is a symmetric matrix in that basis.
    """

    rows: Array
    steps: Array | None
    changes: Array
    scales: Array | None = None  # of the variables, if the run had any. The rows hold d²y for y.

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        if self.steps is not None:
            return self.steps, self.changes
        # Eigenvectors are conjugate, so BFGS makes the same matrix of them again.
        values, vectors = np.linalg.eigh(np.nan_to_num(self.changes))
        steps = vectors.T[values > 0][::-1]
        return steps, values[values > 0][::-1, None] * steps

    def __len__(self) -> int:
        return len(self._coefficients[0])

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        for s, y in zip(*self._coefficients, strict=True):
            yield (
                self._combine(s),
                self._combine(y) / (1.0 if self.scales is None else self.scales**2),
            )

    def _combine(self, c: Array) -> Array:
        """Most are multiples of one row, which may be in single precision."""
        (used,) = c.nonzero()
        return np.asarray(c[used[0]] * self.rows[used[0]] if len(used) == 1 else c @ self.rows)

    def in_scales(self, scales: Array | None) -> Iterator[tuple[Array, Array]]:
        """The pairs, as a run with these scales of its variables holds them."""
        return ((s, y if scales is None else y * scales**2) for s, y in self)

    def __repr__(self) -> str:
        return "<pairs for warm_start>"
