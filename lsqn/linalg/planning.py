"""The back ends for AM⁻¹Aᵀ: those of `choice` where they apply, and otherwise iterations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg import augmented, choice, multigrid
from lsqn.linalg.arrays import Array, Matrix, UnsupportedError, scale_columns
from lsqn.linalg.backend import Backend
from lsqn.linalg.krylov import Map, conjugate_gradients
from lsqn.linalg.operator_rows import rows_of
from lsqn.linalg.rows import Rows
from lsqn.linalg.space import Space
from lsqn.linalg.space_rows import SpaceRows
from lsqn.linalg.symbolic import Symbolic

Maker = Callable[[Rows], Backend]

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


def plan(A: Any, solver: Any, space: Space, symbolic: Symbolic | None) -> tuple[Rows, list[Maker]]:
    """The rows of A, and the back ends to try on them, from the fastest to the most accurate."""
    team, metric, named = space.team, space.metric, isinstance(solver, str)
    factored = named and solver != "lsqr" and not team.anyone(isinstance(A, LinearOperator))
    if factored and team.size == 1:
        A = choice.working_form(A, solver)
    elif factored:
        A, solver = _in_slices(A, solver, space)
    rows = rows_of(A) if space.plain else SpaceRows(rows_of(A), space)
    if rows.shape[0] == 0:
        return rows, []
    if not factored:
        given = partial(_given, solver)
        return rows, [partial(_iterate, None)] if named else [given, partial(_iterate, given)]
    if metric is None:
        return rows, _for_matrix(rows, solver, symbolic)

    # With its columns scaled by the diagonal of M, A has an ordinary factorization.
    d = metric.diagonal**-0.5
    scaled = Rows(scale_columns(A, d))
    scaled = scaled if team.size == 1 else SpaceRows(scaled, Space(None, team))
    makers = [partial(_unscale, make, scaled, d) for make in _for_matrix(scaled, solver, symbolic)]
    if not team.anyone(not metric.is_diagonal):
        return rows, list(makers)
    if metric.matrix is None or team.size > 1 or solver not in ("auto", "augmented"):
        return rows, [partial(_iterate, make) for make in makers]
    M = sparse.diags_array(d) @ metric.matrix @ sparse.diags_array(d)
    return rows, [
        partial(
            _unscale, partial(augmented.factor, regularization=r, symbolic=symbolic, M=M), scaled, d
        )
        for r in augmented.REGULARIZATIONS
    ]


def _in_slices(A: Matrix, solver: str, space: Space) -> tuple[Matrix, str]:
    """One form and one back end for all ranks."""
    if solver in ("augmented", "amg"):
        raise UnsupportedError(f"solver={solver!r} is not supported with comm")
    if solver == "auto" and not space.team.anyone(sparse.issparse(A)):
        return A, "dense"
    return choice.working_form(A, solver) if solver == "dense" else sparse.csr_array(A), solver


def _for_matrix(rows: Rows, solver: str, symbolic: Symbolic | None) -> list[Maker]:
    if solver == "amg":
        return [_by_multigrid]
    makers, A = choice.candidates(rows, solver, symbolic), rows.A
    if solver == "auto" and rows.team.size == 1 and not isinstance(A, np.ndarray):
        laplacian = A.shape[0] > choice.MANY_ROWS and multigrid.is_incidence(A)
        if laplacian and multigrid.installed() and multigrid.would_not_fit(A @ A.T):
            return [_by_multigrid, *makers]
    return makers


def _by_multigrid(rows: Rows) -> Backend:
    A, scale = sparse.csr_array(rows.A), rows.scale
    N = A @ A.T
    cycle, deflate = multigrid.laplacian_cycle(N)

    def solve(r: Array) -> Array:
        w = conjugate_gradients(
            N.dot, deflate(r / scale), lambda r: deflate(cycle(r)), TOLERANCE, MAX_ITERATIONS
        )[0]
        return w / scale

    return Backend("amg", solve, TOLERANCE)


def _given(solver: Any, rows: Rows) -> Backend:
    """The user's (AAᵀ)⁻¹."""
    first, scale = solver[0] if isinstance(solver, tuple) else solver, rows.scale
    apply: Any = getattr(first, "solve", first)
    return Backend("user", lambda r: np.reshape(apply(r / scale), r.shape) / scale, 0.0)


def _iterate(preconditioner: Maker | None, rows: Rows) -> Backend:
    """Conjugate gradients on ÂM⁻¹Âᵀ."""
    inner, zero = None if preconditioner is None else preconditioner(rows), np.zeros(rows.shape[1])
    limit = MAX_ITERATIONS + (0 if inner else 10 * rows.shape[0])

    def product(w: Array) -> Array:
        return rows.scale * rows.times(rows.plus_transpose_times(zero, rows.scale * w))

    def solve(r: Array) -> Array:
        return conjugate_gradients(product, r, inner.solve if inner else None, TOLERANCE, limit)[0]

    return Backend(inner.name if inner else "cg", solve, TOLERANCE)


def _unscale(make: Maker, scaled: Rows, d: Array, rows: Rows) -> Backend:
    """A back end for A diag(d), in the units of the `rows` of A."""
    inner, t = make(scaled), scaled.scale / rows.scale
    shortest = inner.minimum_norm
    return Backend(
        inner.name,
        lambda r: t * inner.solve(t * r),
        inner.regularization / float(t.min()) ** 2,
        None if shortest is None else partial(_unscaled_step, shortest, t, d),
    )


def _unscaled_step(shortest: Map, t: Array, d: Array, r: Array) -> Array:
    return d * shortest(t * r)
