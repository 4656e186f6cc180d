"""Dense kernels for matrices of a few dozen rows, straight on LAPACK.

At this size the checks in `scipy.linalg` cost more than the arithmetic.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from lsqn.linalg.arrays import Array


@lru_cache(maxsize=4)
def identity_matrix(order: int) -> Array:
    """I, which is shared and so cannot be changed."""
    identity = np.eye(order)
    identity.flags.writeable = False
    return identity


def inverse_root(gram: Array, tolerance: float) -> Array:
    """Find an orthonormal basis for k vectors from their Gram matrix alone.

    With the vectors as the rows of W, the rows of ``K @ W`` are orthonormal. K is r x k, where r
    is the numerical rank: a vector is dropped when the squared sine of its angle to the others
    is below `tolerance`.
    """
    lengths = np.sqrt(gram.diagonal())
    scale = 1.0 / np.where(lengths > 0, lengths, 1.0)
    factor, pivots, rank, _ = lapack.dpstrf(gram * scale * scale[:, None], tol=tolerance)
    K = np.zeros((rank, len(gram)))
    if rank:
        kept = pivots[:rank] - 1
        inverse, _ = lapack.dtrtri(factor[:rank, :rank])
        order = np.arange(rank)
        K[:, kept] = np.where(order[:, None] >= order, inverse.T, 0.0) * scale[kept]
    return K


class LU:
    """Factors of a square matrix. A pivot that rounding has made zero drops its unknown."""

    def __init__(self, matrix: Array) -> None:
        if matrix.size:
            self._factors, self._pivots, singular = lapack.dgetrf(matrix)
            if singular:
                (lost,) = np.nonzero(self._factors.diagonal() == 0)
                self._factors[lost, lost] = np.finfo(float).max

    def solve(self, right: Array) -> Array:
        """The solution, for a vector or a block of columns."""
        return lapack.dgetrs(self._factors, self._pivots, right)[0] if right.size else right


def eigh(symmetric: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors as columns."""
    if symmetric.size == 0:
        return np.zeros(0), symmetric
    values, vectors, _ = lapack.dsyev(symmetric)
    return values, vectors


def definite_inverse(symmetric: Array) -> Array | None:
    """The inverse, or None if the matrix is not positive definite."""
    if symmetric.size == 0:
        return symmetric
    _, inverse, failed = lapack.dposv(symmetric, identity_matrix(len(symmetric)))
    return None if failed else np.asarray(inverse)
