"""The sparse normal equations ÂÂᵀ, formed so that dense columns do not fill them."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from lsqn.linalg.arrays import EPS, Array, Mask, Sparse
from lsqn.linalg.backends import iterative
from lsqn.linalg.backends.backend import Backend, Symbolic
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels import csr
from lsqn.linalg.krylov import conjugate_gradients
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.solvers import cost
from lsqn.linalg.solvers.protocol import Analysis, FactorizationError, Kind
from lsqn.linalg.solvers.table import library_for

# About fifty rounding errors of the unit diagonal: enough to keep the pivots of dependent rows
# positive, and little enough for refinement to remove.
REGULARIZATION = 1e-14

# A column is dense when it has more entries than this, and ten times the average.
DENSE_COLUMN = 50

# Dense columns are set apart once their fill passes this many entries per entry of A.
TOLERATED_FILL = 5

# An interior step takes about this many solves with one matrix.
SOLVES = 10

# An analysis of costly factors takes as long as several hundred products. So conjugate gradients
# first get this many iterations to show that no factors are needed.
TRIAL_ITERATIONS = 100


def factor(jacobian: Jacobian, name: str, symbolic: Symbolic | None = None) -> Backend:
    """Factor ÂÂᵀ + δI with the library of this name.

    For "auto", that is LAPACK if the matrix is filled. If only its factors would be, conjugate
    gradients take their place, as long as they prove to be less work.
    """
    m, n = jacobian.shape
    is_open = name == "auto" and m > cost.LARGE_FRONT and jacobian.comm.size == 1
    if is_open and not _can_be_formed(jacobian):
        return iterative.conjugate_gradients(jacobian)
    N = normal_matrix(jacobian)
    is_open &= N.shape[0] == m
    if is_open and N.nnz >= cost.DENSE_MIN_FILL * m * m:
        with suppress(FactorizationError):
            return _dense(N)
    N = _regularized(N)
    analysis = symbolic.analysis(name, N) if symbolic else Analysis()
    if is_open and _suits_iteration(N, analysis):
        return iterative.conjugate_gradients(jacobian, formed=N.T)
    border = np.zeros(N.shape[0] - m)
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


def needs_no_analysis(jacobian: Jacobian) -> bool:
    """Whether the factors would be costly, and conjugate gradients converge at once."""
    if jacobian.shape[0] <= cost.costly_separator() or not _can_be_formed(jacobian):
        return False
    N = normal_matrix(jacobian)
    return N.shape[0] == jacobian.shape[0] and _converges_at_once(N, Analysis())


def _can_be_formed(jacobian: Jacobian) -> bool:
    """Whether there is room for `normal_matrix`, whose entries the columns' counts bound."""
    if cost.of_entries(float(jacobian.shape[0]) ** 2).fits:
        return True
    A = sparse.csr_array(jacobian.A)
    counts = np.bincount(A.indices, minlength=A.shape[1])[~_dense_columns(A)].astype(float)
    return cost.of_entries(counts @ counts).fits


def _dense(N: sparse.csc_array) -> Backend:
    """The error of dense Cholesky factors grows with their order (Higham, 2002, section 10.1)."""
    matrix, regularization = N.toarray(order="F"), N.shape[0] * EPS
    np.fill_diagonal(matrix, matrix.diagonal() + regularization)
    factors, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise FactorizationError("the normal equations are not positive definite")

    def solve(r: Array) -> Array:  # for one vector, this is quicker than `dpotrs`
        return np.asarray(blas.dtrsv(factors, blas.dtrsv(factors, r, lower=1), lower=1, trans=1))

    return Backend("dense", solve, regularization)


def _suits_iteration(N: sparse.csc_array, analysis: Analysis) -> bool:
    """Whether the factors do not fit, or a trial shows that conjugate gradients are less work."""
    if _converges_at_once(N, analysis):
        return True
    if (analysis.separator or 0) <= cost.LARGE_FRONT:
        return False
    if not cost.of_ordering(np.diff(N.indptr)).fits:
        return True
    factors = library_for(Kind.DEFINITE)(N, Kind.DEFINITE, analysis).analyse()
    limit = int(factors.work / (SOLVES * cost.CG_WORK * (N.nnz + N.shape[0])))
    return not factors.fits or _converges(N, min(limit, N.shape[0]))


def _converges_at_once(N: sparse.csc_array, analysis: Analysis) -> bool:
    if analysis.separator is None:
        analysis.separator = cost.separator(N.T, cost.LARGE_FRONT)
    is_open = analysis.front is None and analysis.separator > cost.costly_separator()
    return is_open and _converges(N, TRIAL_ITERATIONS)


def _converges(N: sparse.csc_array, limit: int) -> bool:
    rows = N.T  # N is symmetric, and rows are the quicker to multiply with
    operator = SymmetricOperator(N.shape[0], partial(csr.times, rows))
    r = rows @ np.random.default_rng(0).standard_normal(N.shape[0])
    return conjugate_gradients(operator, r, None, iterative.TOLERANCE, limit)[1]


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
    if m <= DENSE_COLUMN or float(m) ** 2 <= TOLERATED_FILL * A.nnz:
        return np.zeros(n, dtype=bool)
    counts = np.bincount(A.indices, minlength=n)
    average = A.nnz / max(1, np.count_nonzero(counts))
    dense: Mask = counts > max(DENSE_COLUMN, min(10 * average, m / 4))
    fill = min(float(m) ** 2, float(np.square(counts[dense], dtype=np.float64).sum()))
    # The border brings a dense block of its own, of one row for each column in it.
    worthwhile = fill > TOLERATED_FILL * A.nnz and np.count_nonzero(dense) < m / 2
    return dense if worthwhile else np.zeros(n, dtype=bool)
