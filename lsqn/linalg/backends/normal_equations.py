"""The sparse normal equations ÂÂᵀ, formed so that dense columns do not fill them."""

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Array, Mask, Sparse
from lsqn.linalg.backends.backend import Backend, Symbolic
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.solvers.protocol import FactorizationError, Kind
from lsqn.linalg.solvers.table import library_for

# About fifty rounding errors of the unit diagonal: enough to keep the pivots of dependent rows
# positive, and little enough for refinement to remove.
REGULARIZATION = 1e-14

# A column is dense when it has more entries than this, and ten times the average.
DENSE_COLUMN = 50

# Dense columns are set apart once their fill passes this many entries per entry of A.
TOLERATED_FILL = 5


def factor(jacobian: Jacobian, name: str, symbolic: Symbolic | None = None) -> Backend:
    """Factor ÂÂᵀ + δI with the library of this name, or with the best one for "auto"."""
    N, (m, n) = _regularized(normal_matrix(jacobian)), jacobian.shape
    analysis, border = symbolic.analysis(name, N) if symbolic else None, np.zeros(N.shape[0] - m)
    for kind in (Kind.SEMIDEFINITE,) if len(border) else (Kind.DEFINITE, Kind.SEMIDEFINITE):
        solver = library_for(kind, name)(N, kind, analysis)
        try:
            solver.factor(N.data)
            break
        except FactorizationError:
            if kind is Kind.SEMIDEFINITE:
                raise
    solve = solver.final_solve(n)

    def bordered(r: Array) -> Array:
        return solve(np.concatenate([r, border]))[:m]

    return Backend(solver.NAME, bordered if len(border) else solve, REGULARIZATION)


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


def _regularized(N: sparse.csc_array) -> sparse.csc_array:
    """N + δI, in the place of N if that stores its whole diagonal."""
    size = N.shape[0]
    on_diagonal = np.flatnonzero(N.indices == np.repeat(np.arange(size), np.diff(N.indptr)))
    if len(on_diagonal) == size:
        N.data[on_diagonal] += REGULARIZATION
    else:
        N = N + REGULARIZATION * sparse.eye_array(size, format="csc")
    N.sort_indices()
    return N


def _dense_columns(A: Sparse) -> Mask:
    m, n = A.shape
    counts = np.bincount(A.indices, minlength=n)
    average = A.nnz / max(1, np.count_nonzero(counts))
    dense: Mask = counts > max(DENSE_COLUMN, min(10 * average, m / 4))
    fill = min(float(m) ** 2, float(np.square(counts[dense], dtype=np.float64).sum()))
    # The border brings a dense block of its own, of one row for each column in it.
    worthwhile = fill > TOLERATED_FILL * A.nnz and np.count_nonzero(dense) < m / 2
    return dense if worthwhile else np.zeros(n, dtype=bool)
