"""Products with, and copies of, a CSR matrix, without SciPy's checks and temporaries.

Each `@` spends some microseconds on dispatch, and starts from a new array of zeros. The kernels
behind it add into a given array. They are not public, so `@` stands in if they move or change.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Array, Indices, Matrix, Sparse
from lsqn.linalg.kernels import vector


def find_kernels() -> tuple[Any, Any]:
    """SciPy's kernels for Ax and Aᵀw if they add the right products to an array, or else None."""
    A = sparse.csr_array([[1.0, 0.0, 2.0], [0.0, 3.0, 4.0]])
    Ax, Aw = np.ones(2), np.ones(3)
    try:
        from scipy.sparse._sparsetools import csc_matvec, csr_matvec

        csr_matvec(2, 3, A.indptr, A.indices, A.data, np.array([1.0, 2.0, 3.0]), Ax)
        csc_matvec(3, 2, A.indptr, A.indices, A.data, np.array([1.0, 2.0]), Aw)
    except Exception:  # a private function promises no particular error
        return None, None
    right = Ax.tolist() == [8, 19] and Aw.tolist() == [2, 7, 11]
    return (csr_matvec, csc_matvec) if right else (None, None)


csr_matvec, csc_matvec = find_kernels()

# Whether a matrix keeps its values as a plain attribute, which SciPy does not promise either.
PLAIN_ATTRIBUTES = "data" in getattr(sparse.csr_array((1, 1)), "__dict__", ())


def times(A: Sparse, x: Array, values: Array | None = None) -> Array:
    """A x, or the product with other `values` in the pattern of A.

    The kernels do not check lengths, so a wrong one is left to `@` to refuse.
    """
    m, n = A.shape
    product = np.zeros(m)
    if csr_matvec is None or x.shape != (n,):
        product += (A if values is None else with_values(A, values)) @ x
    else:
        csr_matvec(m, n, A.indptr, A.indices, A.data if values is None else values, x, product)
    return product


def add_transpose_times(A: Sparse, w: Array, out: Array) -> Array:
    """Add Aᵀw to `out`."""
    m, n = A.shape
    if csc_matvec is None or w.shape != (m,) or out.shape != (n,):
        out += A.T @ w
    else:
        csc_matvec(n, m, A.indptr, A.indices, A.data, w, out)
    return out


def with_values(A: Sparse, values: Array) -> Sparse:
    """A matrix that shares the pattern of A. SciPy's constructor would check that again."""
    if not PLAIN_ATTRIBUTES:
        return type(A)((values, A.indices, A.indptr), shape=A.shape)
    other = object.__new__(type(A))
    other.__dict__ = {**A.__dict__, "data": values}
    return other


def zeros_like(A: Matrix) -> Matrix:
    """Zeros in the pattern of A, which may be dense too."""
    return np.zeros(A.shape) if isinstance(A, np.ndarray) else with_values(A, np.zeros(len(A.data)))


def copy(A: Matrix) -> Matrix:
    """A copy that shares nothing with A, which may be dense too."""
    if isinstance(A, np.ndarray):
        return A.copy()
    other = with_values(A, A.data.copy())
    other.indices, other.indptr = A.indices.copy(), A.indptr.copy()
    return other


class RowsByColumns:
    """The rows of a matrix that reach each block of its columns, so that threads can share Aᵀw."""

    def __init__(self, A: Sparse) -> None:
        self._A = A

    def reaching(self, start: int, stop: int) -> tuple[int, int]:
        """A range of rows, outside which none has an entry in this range of columns."""
        rightmost, leftmost = self._envelope
        first = int(rightmost.searchsorted(start))
        return first, max(first, int(leftmost.searchsorted(stop)))

    @cached_property
    def is_banded(self) -> bool:
        """Whether all blocks together read hardly more entries than there are."""
        A = self._A
        if not (A.nnz and A.has_sorted_indices):
            return False
        ranges = [self.reaching(k, k + vector.BLOCK) for k in range(0, A.shape[1], vector.BLOCK)]
        return bool(np.diff(A.indptr[ranges]).sum() <= 1.5 * A.nnz)

    @cached_property
    def _envelope(self) -> tuple[Indices, Indices]:
        """For each row, the last column that it or an earlier one has, and the first of a later."""
        A, filled = self._A, np.diff(self._A.indptr) > 0
        last = np.where(filled, A.indices.take(A.indptr[1:] - 1, mode="clip"), -1)
        first = np.where(filled, A.indices.take(A.indptr[:-1], mode="clip"), A.shape[1])
        leftmost = np.minimum.accumulate(first[::-1])[::-1]
        return np.maximum.accumulate(last).astype(np.intp), leftmost.astype(np.intp, order="C")
