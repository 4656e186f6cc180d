"""The sparse normal equations ÂÂᵀ, formed so that dense columns do not fill them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lsqn.linalg.arrays import Array, Sparse
from lsqn.linalg.jacobian import Jacobian

# About fifty rounding errors of the unit diagonal: enough to keep the pivots of dependent rows
# positive, and little enough for refinement to remove.
REGULARIZATION = 1e-14

# A column is dense when it has more entries than this, and ten times the average.
DENSE_COLUMN = 50

# Dense columns are set apart once their fill passes this many entries per entry of A.
TOLERATED_FILL = 5


def normal_matrix(jacobian: Jacobian) -> sparse.csc_array:
    """ÂÂᵀ, or a larger sparse matrix that has ÂÂᵀ as a Schur complement.

    A column of c entries puts c² entries into ÂÂᵀ, so the fill is known before the product is
    formed. If it is large, Â is split into sparse and dense columns, and the result is the
    augmented system with only the sparse columns eliminated::

        [ Âs Âsᵀ   Âd ]
        [ Âdᵀ      −I ]
    """
    A = jacobian.scaled()
    if jacobian.comm.size > 1:
        return sparse.csc_array(sum(jacobian.comm.gather(A @ A.T)))
    dense = _dense_columns(A)
    if not dense.any():
        return (A @ A.T).T  # symmetric, so the transpose is the same matrix by columns
    columns = A.tocsc()
    As, Ad = columns[:, ~dense], columns[:, dense]
    corner = -sparse.eye_array(Ad.shape[1])
    return sparse.block_array([[As @ As.T, Ad], [Ad.T, corner]], format="csc")


def leading_block(solve: Callable[[Array], Array], m: int, size: int) -> Callable[[Array], Array]:
    """Turn a solver for `normal_matrix` into one for ÂÂᵀ."""
    if size == m:
        return solve
    padding = np.zeros(size - m)
    return lambda r: solve(np.concatenate([r, padding]))[:m]


def _dense_columns(A: Sparse) -> NDArray[np.bool_]:
    m, n = A.shape
    counts = np.bincount(A.indices, minlength=n)
    average = A.nnz / max(1, np.count_nonzero(counts))
    dense: NDArray[np.bool_] = counts > max(DENSE_COLUMN, min(10 * average, m / 4))
    fill = min(float(m) ** 2, float(np.square(counts[dense], dtype=np.float64).sum()))
    # The border brings a dense block of its own, of one row for each column in it.
    worthwhile = fill > TOLERATED_FILL * A.nnz and np.count_nonzero(dense) < m / 2
    return dense if worthwhile else np.zeros(n, dtype=bool)
