"""Which form A is kept in, and which back ends are tried on it, in order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg import augmented, cholmod, dense, multigrid, superlu
from lsqn.linalg.arrays import Matrix
from lsqn.linalg.backend import Backend
from lsqn.linalg.rows import Rows
from lsqn.linalg.symbolic import Symbolic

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
    if solver == "amg" and not multigrid.installed():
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
    rows: Rows, solver: str, symbolic: Symbolic | None = None
) -> list[Callable[[Rows], Backend]]:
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
    if rows.team.size > 1:  # the others need whole rows
        return [dense.cholesky if solver == "dense" else normal]
    if solver == "augmented":
        return [moderate, sharp]
    if isinstance(rows.A, np.ndarray):
        # With many more rows than columns, ÂÂᵀ would be far larger than A.
        return [dense.cholesky, dense.qr] if m <= max(2 * n, MANY_ROWS) else [dense.qr]
    return [normal, moderate, dense.qr if _may_be_dense(rows.A) else sharp]


def _may_be_dense(A: Matrix) -> bool:
    return isinstance(A, np.ndarray) or A.shape[0] * A.shape[1] <= DENSE_LIMIT
