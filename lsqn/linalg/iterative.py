"""The solves of a `Factorization` by LSQR, for an A that is known only by its products."""

from math import sqrt
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from lsqn.linalg.arrays import EPS, Array
from lsqn.linalg.backend import Backend
from lsqn.linalg.factorization import Factorization, Projection, Rating
from lsqn.linalg.operator_rows import rows_of
from lsqn.linalg.rows import Rows
from lsqn.linalg.space import EUCLIDEAN, Space
from lsqn.linalg.symbolic import Symbolic

# LSQR cannot reach less than this, relative to its right-hand side.
ATTAINABLE = 1e-14

# In exact arithmetic LSQR ends after rank(A) iterations. Rounding delays that.
DELAY, LEAST_ITERATIONS = 10, 100

# SciPy's code for that.
AT_THE_LIMIT = 7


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
        solution, stop, *_ = lsqr(
            matrix, right / size, atol=tolerance, btol=tolerance, conlim=0, iter_lim=limit
        )
        if stop == AT_THE_LIMIT:
            self.rating = Rating(1.0, 0.0)
            self.complaint = f"LSQR did not converge in {limit:,} iterations; give a solver for A."
        return np.asarray(size * solution)


def factorize(
    A: Any,
    solver: Any,
    space: Space = EUCLIDEAN,
    symbolic: Symbolic | None = None,
    rough: bool = False,
) -> Factorization:
    """The solves with a matrix or an operator, by whatever `solver` and the space call for."""
    matrix_free = solver == "lsqr" or (solver == "auto" and isinstance(A, LinearOperator))
    if matrix_free and space.plain:
        return Iterative(rows_of(A), space)
    return Factorization(A, solver, space, symbolic, rough)
