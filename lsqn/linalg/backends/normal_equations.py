"""The sparse normal equations ÂÂᵀ, formed so that dense columns do not fill them."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lsqn.linalg.arrays import Array, Mask, Sparse
from lsqn.linalg.backends.backend import Backend, Symbolic
from lsqn.linalg.backends.iterative import TOLERANCE
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels import csr
from lsqn.linalg.krylov import conjugate_gradients
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.solvers.amg import has_separator_above
from lsqn.linalg.solvers.protocol import LARGE_FRONT, FactorizationError, Kind, LinearSolver
from lsqn.linalg.solvers.table import library_for

# About fifty rounding errors of the unit diagonal: enough to keep the pivots of dependent rows
# positive, and little enough for refinement to remove.
REGULARIZATION = 1e-14

# A column is dense when it has more entries than this, and ten times the average.
DENSE_COLUMN = 50

# Dense columns are set apart once their fill passes this many entries per entry of A.
TOLERATED_FILL = 5

# A matrix with this part of its entries is factored as a dense one. Its sums are longer, and so
# need a larger regularization.
FILLED = 0.2
DENSE_REGULARIZATION = 1e-12

# LU factors of the augmented system can fill in to the size of a dense A. This is too many entries.
LARGE_MATRIX = 10**8

# One factorization is weighed against this many solves by conjugate gradients, in which an
# iteration costs so many operations for each entry. A solve takes at least so many iterations.
SOLVES = 50
ITERATION_WORK = 4.0
LEAST_ITERATIONS = 20


def factor(jacobian: Jacobian, name: str, symbolic: Symbolic | None = None) -> Backend:
    """Factor ÂÂᵀ + δI with the library of this name.

    For "auto", that is LAPACK if the matrix is filled. If only its factors would be, conjugate
    gradients take their place, as long as they prove to be less work.
    """
    N, (m, n) = normal_matrix(jacobian), jacobian.shape
    is_open = name == "auto" and N.shape[0] == m > LARGE_FRONT and jacobian.comm.size == 1
    if is_open and N.nnz >= FILLED * m * m:
        with suppress(FactorizationError):
            return _dense(N, is_large=m * n > LARGE_MATRIX)
    N = _regularized(N)
    analysis, border = symbolic.analysis(name, N) if symbolic else None, np.zeros(N.shape[0] - m)
    for kind in (Kind.SEMIDEFINITE,) if len(border) else (Kind.DEFINITE, Kind.SEMIDEFINITE):
        solver = library_for(kind, name)(N, kind, analysis)
        if is_open and (iteration := _iterative(N, solver)) is not None:
            return iteration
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


def _dense(N: sparse.csc_array, is_large: bool) -> Backend:
    matrix = N.toarray(order="F")
    np.fill_diagonal(matrix, matrix.diagonal() + DENSE_REGULARIZATION)
    factors, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise FactorizationError("the normal equations are not positive definite")

    def solve(r: Array) -> Array:
        return np.asarray(lapack.dpotrs(factors, r, True)[0])

    return Backend("dense", solve, DENSE_REGULARIZATION, is_filled=is_large)


def _iterative(N: sparse.csc_array, solver: LinearSolver) -> Backend | None:
    """Conjugate gradients, if the factors do not fit, or a trial shows that they take longer."""
    m, rows = N.shape[0], N.T  # N is symmetric, and rows are the quicker to multiply with
    work_of_iterations = SOLVES * ITERATION_WORK * (N.nnz + m)
    if m**3 < LEAST_ITERATIONS * work_of_iterations or not has_separator_above(rows, LARGE_FRONT):
        return None
    cost = solver.analyse()
    limit = int(min(cost.work / work_of_iterations, m)) if cost.fits else m
    if limit < LEAST_ITERATIONS:
        return None
    operator = SymmetricOperator(m, partial(csr.times, rows))

    def solve(r: Array, limit: int = m) -> tuple[Array, bool]:
        return conjugate_gradients(operator, r, None, TOLERANCE, limit)

    if cost.fits and not solve(rows @ np.random.default_rng(0).standard_normal(m), limit)[1]:
        return None
    return Backend("cg", lambda r: solve(r)[0], TOLERANCE, is_filled=True)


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
