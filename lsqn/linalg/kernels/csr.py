"""Products with, and copies of, a CSR matrix, without SciPy's checks and temporaries.

Each `@` spends some microseconds on dispatch, and starts from a new array of zeros. The kernels
behind it add into a given array. They are not public, so `@` stands in if they ever move.
"""

import numpy as np

from lsqn.linalg.arrays import Array, Matrix, Sparse

try:
    from scipy.sparse._sparsetools import csc_matvec, csr_matvec
except ImportError:
    csc_matvec = csr_matvec = None


def times(A: Sparse, x: Array) -> Array:
    """A x. The kernels do not check lengths, so a wrong one is left to `@` to refuse."""
    m, n = A.shape
    product = np.zeros(m)
    if csr_matvec is None or x.shape != (n,):
        product += A @ x
    else:
        csr_matvec(m, n, A.indptr, A.indices, A.data, x, product)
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
    other = object.__new__(type(A))
    vars(other).update(vars(A), data=values)
    return other


def copy(A: Matrix) -> Matrix:
    """One that shares nothing. A may be dense too."""
    if isinstance(A, np.ndarray):
        return A.copy()
    other = with_values(A, A.data.copy())
    other.indices, other.indptr = A.indices.copy(), A.indptr.copy()
    return other
