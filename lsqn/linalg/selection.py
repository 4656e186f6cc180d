"""The one place that chooses a back end: for projections, for a square block, and for a metric."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg import arrays
from lsqn.linalg.arrays import Array, Matrix, Sparse, UnsupportedError
from lsqn.linalg.backends import augmented, dense, iterative, marching, normal_equations
from lsqn.linalg.backends.backend import Backend, SingularBlockError, Solve, Symbolic
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import InnerProductJacobian, Jacobian, as_jacobian, over_ranks
from lsqn.linalg.operator import Map
from lsqn.linalg.solvers import amg, cholmod, cost, petsc, superlu
from lsqn.linalg.solvers.protocol import FactorizationError, Kind
from lsqn.linalg.solvers.table import LIBRARIES, library_for

# The values of `solver`. Those of the libraries stand for their factors of the normal equations.
FACTORIZATIONS = tuple(each.NAME for each in LIBRARIES if Kind.SEMIDEFINITE in each.KINDS)
SOLVERS = ("auto", "dense", *FACTORIZATIONS, "augmented", "amg", "lsqr")

# A sparse A is never made dense beyond this many entries (32 MB).
DENSE_LIMIT = 4_000_000

# A sparse product costs as much as a dense one with this many entries, plus three per nonzero.
SPARSE_OVERHEAD = 20_000

# A dense A with more rows than this is made sparse if at most a twentieth of it is filled.
MANY_ROWS = 200

# Makes a back end for a Jacobian, or raises `FactorizationError`.
Candidate = Callable[[Jacobian], Backend]


def check_solver(solver: Any, A: Any) -> None:
    """Refuse a `solver` that does not exist, is not installed, or does not suit A."""
    if not isinstance(solver, str):
        if not (callable(solver) or hasattr(solver, "solve") or isinstance(solver, tuple)):
            raise TypeError(f"solver must be a name or an operator, but is {type(solver).__name__}")
        if A is not None and getattr(solver, "shape", (m := A.shape[0], m)) != (m, m):
            raise ValueError(f"solver has shape {solver.shape}, but must have shape {(m, m)}")
        return
    if solver not in SOLVERS:
        raise ValueError(f"unknown solver {solver!r}; choose from {SOLVERS}")
    if isinstance(A, LinearOperator) and solver not in ("auto", "lsqr"):
        raise ValueError(f"solver={solver!r} needs a matrix, but A is a LinearOperator; use 'lsqr'")
    if solver == "amg" and not amg.installed():
        raise ImportError("solver='amg' needs pyamg: install lsqn's `amg` extra")
    if solver == "cholmod" and cholmod.library() is None:
        raise ImportError(
            "solver='cholmod' needs scikit-sparse: install SuiteSparse and lsqn's `cholmod` "
            "extra, or choose solver='splu'"
        )
    if solver == "dense" and not _may_be_dense(A):
        raise ValueError(
            f"solver='dense' would make a sparse A of shape {A.shape} dense, and the limit for "
            f"that is {DENSE_LIMIT:,} entries; choose solver='auto'"
        )


def check_block_solver(solver: Any, A: Any) -> None:
    """Refuse a `solver` that cannot serve a square block of A. A is None if it is still unknown."""
    if isinstance(solver, str) and solver in ("dense", "augmented"):
        raise ValueError(f"solver={solver!r} is not for a state block; choose 'auto' or 'splu'")
    check_solver(solver, A)


def for_projections(
    A: Any, solver: Any, inner: InnerProduct, symbolic: Symbolic | None
) -> tuple[Jacobian, list[Candidate]]:
    """A in its working form, and the back ends to try, from the fastest to the most accurate."""
    comm, metric, named = inner.comm, inner.metric, isinstance(solver, str)
    matrix_free = solver == "lsqr" or (solver == "auto" and isinstance(A, LinearOperator))
    if matrix_free and inner.plain:
        return as_jacobian(A), [iterative.lsqr]
    factored = named and solver != "lsqr" and not comm.any(isinstance(A, LinearOperator))
    if factored and comm.size == 1:
        A = _working_form(A, solver)
    elif factored:
        A, solver = _in_slices(A, solver, inner)
    jacobian = as_jacobian(A) if inner.plain else InnerProductJacobian(as_jacobian(A), inner)
    if jacobian.shape[0] == 0:
        return jacobian, []
    if not named:
        given = partial(iterative.given, solver)
        return jacobian, [given, partial(_as_preconditioner, given)]
    if not factored:
        return jacobian, [iterative.conjugate_gradients]
    if metric is None:
        return jacobian, _for_matrix(jacobian, solver, symbolic)

    # With its columns scaled by the diagonal of M, A has an ordinary factorization.
    d = metric.diagonal**-0.5
    scaled = over_ranks(Jacobian(arrays.scale_columns(A, d)), comm)

    def unscaled(make: Candidate) -> Candidate:
        return lambda original: make(scaled).rescaled(scaled.scale / original.scale, d)

    candidates = [unscaled(make) for make in _for_matrix(scaled, solver, symbolic)]
    if not metric.is_coupled:
        return jacobian, candidates
    if metric.matrix is None or comm.size > 1 or solver not in ("auto", "augmented"):
        return jacobian, [partial(_as_preconditioner, make) for make in candidates]
    M = sparse.diags_array(d) @ metric.matrix @ sparse.diags_array(d)
    return jacobian, [unscaled(make) for make in _augmented(symbolic, M)]


def is_costly_to_improve(jacobian: Jacobian) -> bool:
    """Whether the most accurate factors of a matrix are far larger than it is."""
    if not sparse.issparse(A := jacobian.A) or jacobian.comm.size > 1:
        return False
    return augmented.predicted_entries(jacobian) > max(cost.COSTLY_ENTRIES, cost.CG_WORK * A.size)


def for_square(
    B: Any, solver: Any, scale: Array, label: str, symbolic: Symbolic | None = None
) -> tuple[str, Solve, Solve]:
    """The name of a back end, and its solves with B and with Bᵀ.

    `scale` holds one over the length of each row, and `label` names B in errors.
    """
    if not isinstance(solver, str):
        return "user", *_given_pair(solver)
    if not B.shape[0]:  # the slice of a rank may be empty
        return "none", *_given_pair((np.copy, np.copy))
    if solver == "lsqr" or isinstance(B, LinearOperator):
        return "lsqr", iterative.square_by_lsqr(B), iterative.square_by_lsqr(B.T)
    signs = np.where(B.diagonal() < 0, -1.0, 1.0)
    S = sparse.csr_array(sparse.diags_array(signs) @ B)
    symmetric = arrays.is_symmetric(S)

    def signed(solve: Solve, adjoint: Solve) -> tuple[Solve, Solve]:
        return lambda r, tol: solve(signs * r, tol), lambda r, tol: signs * adjoint(r, tol)

    def of_block(block: Sparse) -> tuple[Solve, Solve]:
        return for_square(block, solver, Jacobian(block).scale, label)[1:]

    may_march = solver == "auto" and not symmetric
    if may_march and (steps := marching.find(sparse.csr_array(B), of_block)):
        return "marching", steps.solve, steps.adjoint
    suits = solver == "auto" and S.diagonal().all() and amg.installed()
    if solver == "amg" or (suits and cost.has_costly_factors(S)):
        cycle = amg.cycle(S)
        transposed = cycle if symmetric else amg.cycle(S.T.tocsr())
        solve = iterative.square_by_multigrid(S, cycle, symmetric, scale)
        adjoint = iterative.square_by_multigrid(S.T, transposed, symmetric, np.ones(len(signs)))
        return "amg", *signed(solve, adjoint)
    if solver != "splu" and symmetric and (found := for_definite(S, solver, symbolic)):
        return library_for(Kind.DEFINITE, solver).NAME, *signed(*[_at_any_tolerance(found)] * 2)
    if solver not in ("auto", "splu"):
        raise SingularBlockError(f"{label} is not symmetric and definite, as {solver=} needs")
    try:
        return "splu", *_given_pair(superlu.lu(B.tocsc()))
    except FactorizationError:
        raise SingularBlockError(f"{label} is singular") from None


def for_definite(B: Sparse, name: str = "auto", symbolic: Symbolic | None = None) -> Map | None:
    """The solve with a symmetric B, or None if B is not positive definite."""
    matrix = sparse.csc_array(B)
    analysis = symbolic.analysis(name, matrix) if symbolic else None
    solver = library_for(Kind.DEFINITE, name)(matrix, Kind.DEFINITE, analysis)
    try:
        solver.factor(matrix.data)
    except FactorizationError:
        return None
    return solver.final_solve(B.shape[0]) if solver.inertia() == 0 else None


def for_metric(M: Sparse) -> tuple[Map | None, bool]:
    """A solve with M, and whether it is exact or a preconditioner. None if M is not definite."""
    if not cost.has_costly_factors(M):
        return for_definite(M), True
    if M.data.min() < 0 and amg.installed():
        return amg.cycle(M), False
    diagonal = M.diagonal()  # which is enough for a mass matrix: that has no negative entries
    return lambda r: r / diagonal, False


def _working_form(A: Matrix, solver: str) -> Matrix:
    """A as a dense or a sparse matrix, whichever makes its products and factors cheaper."""
    m, n = A.shape
    if isinstance(A, np.ndarray):
        thin = solver != "dense" and m > MANY_ROWS and 20 * np.count_nonzero(A) < m * n
        return sparse.csr_array(A) if thin else A
    cheaper = m * max(m, n) <= min(SPARSE_OVERHEAD + 3 * A.nnz, DENSE_LIMIT)
    return A.toarray() if solver == "dense" or (solver == "auto" and cheaper) else A


def _in_slices(A: Matrix, solver: str, inner: InnerProduct) -> tuple[Matrix, str]:
    """One form and one back end for all ranks."""
    if solver in ("augmented", "amg"):
        raise UnsupportedError(f"solver={solver!r} is not supported with comm")
    if solver == "auto" and not inner.comm.any(sparse.issparse(A)):
        return A, "dense"
    return _working_form(A, solver) if solver == "dense" else sparse.csr_array(A), solver


def _for_matrix(jacobian: Jacobian, solver: str, symbolic: Symbolic | None) -> list[Candidate]:
    A, (m, n) = jacobian.A, jacobian.shape
    is_dense = isinstance(A, np.ndarray)
    name = "splu" if is_dense and solver == "auto" else solver
    normal: Candidate = partial(normal_equations.factor, name=name, symbolic=symbolic)
    moderate, sharp = _augmented(symbolic)
    if solver == "amg":
        return [iterative.multigrid]
    if solver in FACTORIZATIONS:
        return [normal]
    if jacobian.comm.size > 1:  # the others need whole rows
        return [dense.cholesky if solver == "dense" else normal]
    if solver == "augmented":
        return [moderate, sharp]
    if is_dense:  # with many more rows than columns, ÂÂᵀ would be far larger than A
        return [dense.cholesky, dense.qr] if m <= max(2 * n, MANY_ROWS) else [dense.qr]
    last = dense.qr if _may_be_dense(A) else partial(_if_it_fits, sharp)
    factorizations: list[Candidate] = [normal, partial(_if_it_fits, moderate), last]
    if (
        m > MANY_ROWS
        and amg.is_incidence(A)
        and amg.installed()
        and cost.has_costly_factors(A @ A.T)
    ):
        return [iterative.multigrid, *factorizations]
    return factorizations


def _augmented(symbolic: Symbolic | None, M: Sparse | None = None) -> list[Candidate]:
    factor = partial(augmented.factor, symbolic=symbolic, M=M)
    return [partial(factor, regularization=delta) for delta in augmented.REGULARIZATIONS]


def _if_it_fits(make: Candidate, jacobian: Jacobian) -> Backend:
    if not augmented.would_fit(jacobian):
        raise FactorizationError("the factors of the augmented system would not fit")
    return make(jacobian)


def _as_preconditioner(make: Candidate, jacobian: Jacobian) -> Backend:
    return iterative.conjugate_gradients(jacobian, make(jacobian))


def _may_be_dense(A: Matrix) -> bool:
    return isinstance(A, np.ndarray) or A.shape[0] * A.shape[1] <= DENSE_LIMIT


def _at_any_tolerance(solve: Map) -> Solve:
    def checked(r: Array, tol: float) -> Array:
        x = solve(r.copy())
        x = arrays.as_real(
            x[0] if isinstance(x, tuple) else x, "the result of solver"
        )  # or (x, info)
        if x.size != r.size:
            raise ValueError(f"solver returned shape {x.shape}, but must return shape {r.shape}")
        return x.reshape(r.shape).copy()

    return checked


def _given_pair(solver: Any) -> tuple[Solve, Solve]:
    """An operator, PETSc's KSP, a pair of functions or KSPs, or factors such as SuperLU's."""
    if petsc.is_a(solver, "KSP"):
        solver = petsc.solves(solver)
    elif isinstance(solver, tuple):
        solver = tuple(petsc.solves(one)[0] if petsc.is_a(one, "KSP") else one for one in solver)
    elif isinstance(solver, LinearOperator):
        solver = (solver.matvec, arrays.as_operator(solver, "solver").rmatvec)
    elif hasattr(solver, "aspreconditioner"):  # pyamg's levels, for a symmetric block
        solver = (solver.aspreconditioner().matvec,) * 2
    elif hasattr(solver, "solve"):
        solver = (solver.solve, lambda r, solve=solver.solve: solve(r, "T"))
    if not (isinstance(solver, tuple) and len(solver) == 2 and all(map(callable, solver))):
        raise ValueError(
            "with state, solver needs its adjoint too: give a LinearOperator with rmatvec, or a "
            "pair of functions (solve, adjoint)"
        )
    return _at_any_tolerance(solver[0]), _at_any_tolerance(solver[1])
