"""The solves of a `Factorization` by LSQR, for an A that is known only by its products."""

from math import sqrt

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, lsqr

from lsqn.linalg.arrays import EPS, TINY, Array
from lsqn.linalg.backend import Backend
from lsqn.linalg.factorization import Factorization, Projection, Rating
from lsqn.linalg.rows import Rows
from lsqn.linalg.space import Space

# Products with this many random vectors give the length of each row within a factor of about two.
PROBES = 8

# LSQR cannot reach less than this, relative to its right-hand side.
ATTAINABLE = 1e-14

# In exact arithmetic LSQR ends after rank(A) iterations. Rounding delays that.
DELAY, LEAST_ITERATIONS = 10, 100


class OperatorRows(Rows):
    """The rows of a `LinearOperator`. Their lengths and rounding errors are estimates."""

    def __init__(self, A: LinearOperator) -> None:
        self.A, self.shape = A, A.shape
        self.counts = np.ones(A.shape[0], dtype=np.intp)
        lengths = self._weighted_lengths(1.0)
        self.scale = 1.0 / np.where(lengths < TINY, 1.0, lengths)

    def times(self, x: Array) -> Array:
        return np.array(self.A @ x, dtype=float)  # a copy: the operator may reuse its buffer

    def plus_transpose_times(self, g: Array, w: Array, overwrite: bool = False) -> Array:
        total: Array = g + self.A.T @ w
        return total

    def stationarity(self, g: Array, v: Array) -> Array:
        return self.plus_transpose_times(g, v)

    def terms(self, which: NDArray[np.intp] | slice, x: Array) -> Array:
        return self._weighted_lengths(x)[which]

    def _weighted_lengths(self, weights: Array | float) -> Array:
        rng, lengths = np.random.default_rng(0), np.zeros(self.shape[0])
        for _ in range(PROBES):
            lengths = np.hypot(lengths, self.times(weights * rng.standard_normal(self.shape[1])))
        return lengths / sqrt(PROBES)


class Iterative(Factorization):
    """LSQR on Â, which is conjugate gradients on its normal equations. Nothing is factored."""

    def __init__(self, rows: Rows, space: Space) -> None:
        self.rows, self.space = rows, space
        self.backend, self.rating = Backend("lsqr", np.copy, 0.0), Rating(0.0, 0.0)
        self._untried = []
        zero = np.zeros(rows.shape[1])
        self._scaled = LinearOperator(
            rows.shape,
            lambda x: rows.scale * rows.times(x),
            lambda w: rows.plus_transpose_times(zero, rows.scale * w),
            dtype=float,
        )

    def project(self, g: Array, guess: Array | None = None, tolerance: float = EPS) -> Projection:
        v = np.zeros(self.rows.shape[0]) if guess is None else guess
        w = self._solve(self._scaled.T, self.rows.stationarity(g, v), tolerance)
        v = v - self.rows.scale * w
        p = self.rows.stationarity(g, v)
        residual = self._scaled @ p
        return Projection(p, v, self.space.dot(p, p), sqrt(residual.dot(residual)))

    def correct(self, x: Array, residual: Array) -> Array:
        return x - self._solve(self._scaled, residual * self.rows.scale, sqrt(ATTAINABLE))

    def _solve(self, matrix: LinearOperator, right: Array, tolerance: float) -> Array:
        size = float(np.abs(right).max(initial=0.0))
        if not (size > 0 and min(matrix.shape) > 0):
            return np.zeros(matrix.shape[1])
        limit, tolerance = LEAST_ITERATIONS + DELAY * min(matrix.shape), max(tolerance, ATTAINABLE)
        solution: Array = lsqr(
            matrix, right / size, atol=tolerance, btol=tolerance, conlim=0, iter_lim=limit
        )[0]
        return size * solution
