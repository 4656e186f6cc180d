"""The inverse of a KKT matrix that is small or mostly filled, by LAPACK's LDLᵀ with pivoting."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
from scipy.linalg import lapack

from lsqn.kkt.inverse import RefinedInverse
from lsqn.linalg.arrays import Array, Matrix
from lsqn.linalg.operator import Map
from lsqn.linalg.solvers.cost import Cost

# The columns that LAPACK eliminates at a time, if it gets the workspace for them.
PANEL = 32


class DenseKKTInverse(RefinedInverse):
    """Dense factors, which need no analysis. Pivoting costs little, so they are always stable."""

    def costs_less(self, terms: Sequence[Matrix], J: Matrix, work: float) -> bool:
        order = self.shape[0]  # K, its absolute values and its factors are held at once
        return Cost(order, 3 * 8.0 * order**2, order**3 / 3).is_below(work * order**2 / 2)

    def _assemble(self, terms: Sequence[Matrix], J: Matrix, diagonal: Array) -> Map:
        n, K = self._n, np.zeros(self.shape)
        if terms:
            np.multiply(_as_array(reduce(add, terms)), 0.5, out=K[:n, :n])
        K[n:, :n] = _as_array(J)
        self._K = K = K + K.T
        K.ravel()[:: len(K) + 1] += diagonal
        return np.abs(K).dot

    def _scale(self, d: Array, diagonal: Array | None) -> None:
        K = self._K
        K *= d
        K *= d[:, None]
        if diagonal is not None:
            K.ravel()[:: len(K) + 1] += diagonal
        self._times = K.dot

    def _diagonal(self) -> Array:
        return self._K.diagonal()

    def _has_fast_factors(self) -> bool:
        return False

    def _decompose(self, diagonal: Array, stable: bool) -> int | None:
        K = self._K.copy()
        K.ravel()[:: len(K) + 1] += diagonal
        factors, pivots, singular = lapack.dsytrf(K.T, 1, PANEL * len(K), 1)
        if singular:
            return None
        self._solve = lambda b: lapack.dsytrs(factors, pivots, b, 1)[0]
        # Bunch and Kaufman's 2 x 2 pivots, which have negative numbers, have one of each sign.
        is_paired = pivots < 0
        alone = np.count_nonzero((factors.diagonal() < 0) > is_paired)
        return int(alone + np.count_nonzero(is_paired) // 2)


def _as_array(A: Matrix) -> Array:
    return A if isinstance(A, np.ndarray) else A.toarray()
