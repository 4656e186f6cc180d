"""The rows of a matrix that is known only by its products."""

from math import sqrt

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, Matrix
from lsqn.linalg.rows import Rows

# Products with this many random vectors give the length of each row within a factor of about two.
PROBES = 8


class OperatorRows(Rows):
    """The rows of a `LinearOperator`. Their lengths and rounding errors are estimates."""

    def __init__(self, A: LinearOperator) -> None:
        self.A, self.shape = A, A.shape
        self.counts = np.ones(A.shape[0], dtype=np.intp)
        self._set_lengths(self._weighted_lengths(1.0))

    def times(self, x: Array) -> Array:
        return np.array(self.A @ x, dtype=float)  # a copy: the operator may reuse its buffer

    def plus_transpose_times(self, g: Array, w: Array, overwrite: bool = False) -> Array:
        total: Array = g + self.A.T @ w
        return total

    def stationarity(self, g: Array, v: Array) -> Array:
        return self.plus_transpose_times(g, v)

    def terms(self, which: NDArray[np.intp] | slice, x: Array) -> Array:
        return self._weighted_lengths(x)[which]

    def columns(self, which: NDArray[np.intp]) -> NDArray[np.intp]:
        w = np.zeros(self.shape[0])
        w[which] = np.random.default_rng(0).uniform(1, 2, len(which))
        return np.flatnonzero(self.A.T @ w)

    def dense(self) -> Array:
        m, n = self.shape
        return np.asarray(self.A @ np.eye(n) if n < m else (self.A.T @ np.eye(m)).T)

    def _weighted_lengths(self, weights: Array | float) -> Array:
        rng, lengths = np.random.default_rng(0), np.zeros(self.shape[0])
        for _ in range(PROBES):
            lengths = np.hypot(lengths, self.times(weights * rng.standard_normal(self.shape[1])))
        return lengths / sqrt(PROBES)


def rows_of(A: "Matrix | LinearOperator") -> Rows:
    """The `Rows` that suit A."""
    return OperatorRows(A) if isinstance(A, LinearOperator) else Rows(A)
