"""Which form A is kept in, and which back ends are tried on it, in order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, Matrix, UnsupportedError, scale_columns
from lsqn.linalg.backends import amg, augmented, cholmod, dense, superlu
from lsqn.linalg.backends.backend import Backend, Symbolic
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import InnerProductJacobian, Jacobian, as_jacobian
from lsqn.linalg.krylov import Map, conjugate_gradients

SOLVERS = ("auto", "dense", "cholmod", "splu", "augmented", "amg", "lsqr")

# A sparse A is never made dense beyond this many entries (32 MB).
DENSE_LIMIT = 4_000_000

# A sparse product costs as much as a dense one with this many entries, plus three per nonzero.
SPARSE_OVERHEAD = 20_000

# A dense A with more rows than this is made sparse if at most a twentieth of it is filled.
MANY_ROWS = 200


def check_solver(solver: Any, A: Any) -> None:
    """Refuse a `solver` that does not exist, is not installed, or does not suit A."""
    if not isinstance(solver, str):
        if not (callable(solver) or hasattr(solver, "solve") or isinstance(solver, tuple)):
            raise TypeError(f"solver must be a name or an operator, but is {type(solver).__name__}")
        if getattr(solver, "shape", (m := A.shape[0], m)) != (m, m):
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


def working_form(A: Matrix, solver: str) -> Matrix:
    """A as a dense or a sparse matrix, whichever makes its products and factors cheaper."""
    m, n = A.shape
    if isinstance(A, np.ndarray):
        thin = solver != "dense" and m > MANY_ROWS and 20 * np.count_nonzero(A) < m * n
        return sparse.csr_array(A) if thin else A
    cheaper = m * max(m, n) <= min(SPARSE_OVERHEAD + 3 * A.nnz, DENSE_LIMIT)
    return A.toarray() if solver == "dense" or (solver == "auto" and cheaper) else A


def candidates(
    rows: Jacobian, solver: str, symbolic: Symbolic | None = None
) -> list[Callable[[Jacobian], Backend]]:
    """The back ends that `solver` allows, from the fastest to the most accurate."""
    m, n = rows.shape
    moderate, sharp = (
        partial(augmented.factor, regularization=d, symbolic=symbolic)
        for d in augmented.REGULARIZATIONS
    )
    by_cholmod = solver == "cholmod" or (solver == "auto" and not isinstance(rows.A, np.ndarray))
    library = cholmod if by_cholmod and cholmod.library() is not None else superlu
    normal = partial(library.factor, symbolic=symbolic)
    if solver in ("cholmod", "splu"):
        return [normal]
    if rows.comm.size > 1:  # the others need whole rows
        return [dense.cholesky if solver == "dense" else normal]
    if solver == "augmented":
        return [moderate, sharp]
    if isinstance(rows.A, np.ndarray):
        # With many more rows than columns, ÂÂᵀ would be far larger than A.
        return [dense.cholesky, dense.qr] if m <= max(2 * n, MANY_ROWS) else [dense.qr]
    return [normal, moderate, dense.qr if _may_be_dense(rows.A) else sharp]


def _may_be_dense(A: Matrix) -> bool:
    return isinstance(A, np.ndarray) or A.shape[0] * A.shape[1] <= DENSE_LIMIT


Maker = Callable[[Jacobian], Backend]

# Each inner iteration gains this factor, and refinement repeats it as the outer one requires.
TOLERANCE = 1e-7

# The limit of a preconditioned iteration.
MAX_ITERATIONS = 300

# What it means if one of these back ends is not accurate.
ITERATIVE = {
    "amg": "solver='amg' does not converge: AAᵀ is too far from a graph Laplacian. Give `state` if "
    "A holds a PDE's matrix, or choose another solver",
    "user": "the given solver does not converge: it must approximate the inverse of AAᵀ, or with "
    "`state` that of the state block",
    "cg": "conjugate gradients do not converge on the constraints; give a solver for AAᵀ",
}


def plan(
    A: Any, solver: Any, inner: InnerProduct, symbolic: Symbolic | None
) -> tuple[Jacobian, list[Maker]]:
    """The rows of A, and the back ends to try on them, from the fastest to the most accurate."""
    comm, metric, named = inner.comm, inner.metric, isinstance(solver, str)
    factored = named and solver != "lsqr" and not comm.any(isinstance(A, LinearOperator))
    if factored and comm.size == 1:
        A = working_form(A, solver)
    elif factored:
        A, solver = _in_slices(A, solver, inner)
    rows = as_jacobian(A) if inner.plain else InnerProductJacobian(as_jacobian(A), inner)
    if rows.shape[0] == 0:
        return rows, []
    if not factored:
        given = partial(_given, solver)
        return rows, [partial(_iterate, None)] if named else [given, partial(_iterate, given)]
    if metric is None:
        return rows, _for_matrix(rows, solver, symbolic)

    # With its columns scaled by the diagonal of M, A has an ordinary factorization.
    d = metric.diagonal**-0.5
    scaled = Jacobian(scale_columns(A, d))
    scaled = scaled if comm.size == 1 else InnerProductJacobian(scaled, InnerProduct(None, comm))
    makers = [partial(_unscale, make, scaled, d) for make in _for_matrix(scaled, solver, symbolic)]
    if not comm.any(not metric.is_diagonal):
        return rows, list(makers)
    if metric.matrix is None or comm.size > 1 or solver not in ("auto", "augmented"):
        return rows, [partial(_iterate, make) for make in makers]
    M = sparse.diags_array(d) @ metric.matrix @ sparse.diags_array(d)
    return rows, [
        partial(
            _unscale, partial(augmented.factor, regularization=r, symbolic=symbolic, M=M), scaled, d
        )
        for r in augmented.REGULARIZATIONS
    ]


def _in_slices(A: Matrix, solver: str, inner: InnerProduct) -> tuple[Matrix, str]:
    """One form and one back end for all ranks."""
    if solver in ("augmented", "amg"):
        raise UnsupportedError(f"solver={solver!r} is not supported with comm")
    if solver == "auto" and not inner.comm.any(sparse.issparse(A)):
        return A, "dense"
    return working_form(A, solver) if solver == "dense" else sparse.csr_array(A), solver


def _for_matrix(rows: Jacobian, solver: str, symbolic: Symbolic | None) -> list[Maker]:
    if solver == "amg":
        return [_by_multigrid]
    makers, A = candidates(rows, solver, symbolic), rows.A
    if solver == "auto" and rows.comm.size == 1 and not isinstance(A, np.ndarray):
        laplacian = A.shape[0] > MANY_ROWS and amg.is_incidence(A)
        if laplacian and amg.installed() and amg.would_not_fit(A @ A.T):
            return [_by_multigrid, *makers]
    return makers


def _by_multigrid(rows: Jacobian) -> Backend:
    A, scale = sparse.csr_array(rows.A), rows.scale
    N = A @ A.T
    cycle, deflate = amg.laplacian_cycle(N)

    def solve(r: Array) -> Array:
        w = conjugate_gradients(
            N.dot, deflate(r / scale), lambda r: deflate(cycle(r)), TOLERANCE, MAX_ITERATIONS
        )[0]
        return w / scale

    return Backend("amg", solve, TOLERANCE)


def _given(solver: Any, rows: Jacobian) -> Backend:
    """The user's (AAᵀ)⁻¹."""
    first, scale = solver[0] if isinstance(solver, tuple) else solver, rows.scale
    apply: Any = getattr(first, "solve", first)
    return Backend("user", lambda r: np.reshape(apply(r / scale), r.shape) / scale, 0.0)


def _iterate(preconditioner: Maker | None, rows: Jacobian) -> Backend:
    """Conjugate gradients on ÂM⁻¹Âᵀ."""
    backend, zero = (
        None if preconditioner is None else preconditioner(rows),
        np.zeros(rows.shape[1]),
    )
    limit = MAX_ITERATIONS + (0 if backend else 10 * rows.shape[0])

    def product(w: Array) -> Array:
        return rows.scale * rows.times(rows.plus_transpose_times(zero, rows.scale * w))

    def solve(r: Array) -> Array:
        return conjugate_gradients(
            product, r, backend.solve if backend else None, TOLERANCE, limit
        )[0]

    return Backend(backend.name if backend else "cg", solve, TOLERANCE)


def _unscale(make: Maker, scaled: Jacobian, d: Array, rows: Jacobian) -> Backend:
    """A back end for A diag(d), in the units of the `rows` of A."""
    backend, t = make(scaled), scaled.scale / rows.scale
    shortest = backend.minimum_norm
    return Backend(
        backend.name,
        lambda r: t * backend.solve(t * r),
        backend.regularization / float(t.min()) ** 2,
        None if shortest is None else partial(_unscaled_step, shortest, t, d),
    )


def _unscaled_step(shortest: Map, t: Array, d: Array, r: Array) -> Array:
    return d * shortest(t * r)
