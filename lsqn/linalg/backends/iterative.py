"""Back ends that factor nothing: LSQR, conjugate gradients, and a solver that the user gives."""

import weakref
from functools import partial
from math import sqrt
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, bicgstab, cg

from lsqn import _clock
from lsqn.linalg import krylov
from lsqn.linalg.arrays import Array, Sparse
from lsqn.linalg.backends.backend import Backend, Solve
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels import csr
from lsqn.linalg.operator import Map, SymmetricOperator
from lsqn.linalg.solvers import amg

# Conjugate gradients gain this factor, and refinement repeats them as often as it needs.
TOLERANCE = 1e-7

# The limit of a preconditioned iteration.
MAX_ITERATIONS = 300

# In exact arithmetic an iteration ends after rank(A) steps. Rounding delays that by this factor.
ITERATIONS_PER_ROW = 10

# LSQR gets this many iterations on top of those.
LEAST_ITERATIONS = 100

# LSQR cannot reach less than this, relative to its right-hand side.
LSQR_MIN_TOLERANCE = 1e-14

# Rows that differ in length by more than this, as penalized ones do, are scaled in the iteration.
UNSCALED_MAX_RATIO = 1e5


def lsqr(jacobian: Jacobian) -> Backend:
    """LSQR on Â, which is conjugate gradients on its normal equations."""
    scaled, limit = _scaled(jacobian), LEAST_ITERATIONS + ITERATIONS_PER_ROW * min(jacobian.shape)

    def solve(A: LinearOperator, b: Array, tol: float) -> Array:
        x, converged = krylov.lsqr(A, b, max(tol, LSQR_MIN_TOLERANCE), limit)
        if not converged:
            owner.complaint = f"LSQR did not converge in {limit:,} iterations; give a solver for A."
        return x

    backend = Backend("lsqr", np.copy, 0.0, lambda r: solve(scaled, r, sqrt(LSQR_MIN_TOLERANCE)))
    backend.least_squares = lambda g, tol: solve(scaled.T, g, tol)
    owner = weakref.proxy(backend)  # a cycle would keep every Jacobian of a run alive
    return backend


def conjugate_gradients(
    jacobian: Jacobian, preconditioner: Backend | None = None, formed: Sparse | None = None
) -> Backend:
    """Conjugate gradients on ÂM⁻¹Âᵀ, which may have been `formed`."""
    m, scaled = jacobian.shape[0], _scaled(jacobian)
    times = _clock.checking(lambda w: scaled.matvec(scaled.rmatvec(w)), jacobian.comm)
    normal = SymmetricOperator(m, times if formed is None else partial(csr.times, formed))
    name, M, limit = "cg", None, MAX_ITERATIONS + ITERATIONS_PER_ROW * m
    if preconditioner is not None:
        name, limit = preconditioner.name, MAX_ITERATIONS
        M = SymmetricOperator(m, preconditioner.solve)
    return Backend(
        name, lambda r: krylov.conjugate_gradients(normal, r, M, TOLERANCE, limit)[0], TOLERANCE
    )


def multigrid(jacobian: Jacobian) -> Backend:
    """Conjugate gradients on AAᵀ, which should be a graph Laplacian, with a V-cycle."""
    A, scale = sparse.csr_array(jacobian.A), jacobian.scale
    N = A @ A.T
    cycle, deflate = amg.laplacian_cycle(N)
    normal = SymmetricOperator(len(scale), N.dot)
    M = SymmetricOperator(len(scale), lambda r: deflate(cycle(r)))

    def solve(r: Array) -> Array:
        w, _ = krylov.conjugate_gradients(normal, deflate(r / scale), M, TOLERANCE, MAX_ITERATIONS)
        return w / scale

    return Backend("amg", solve, TOLERANCE)


def given(solver: Any, jacobian: Jacobian) -> Backend:
    """The user's (AAᵀ)⁻¹."""
    first, scale = solver[0] if isinstance(solver, tuple) else solver, jacobian.scale
    apply: Any = getattr(first, "solve", first)
    return Backend("user", lambda r: np.reshape(apply(r / scale), r.shape) / scale, 0.0)


def square_by_lsqr(B: Any) -> Solve:
    """The solve with a square matrix or operator."""
    operator, limit = aslinearoperator(B), MAX_ITERATIONS + ITERATIONS_PER_ROW * B.shape[0]
    return lambda r, tol: krylov.lsqr(operator, r, tol, limit, consistent=True)[0]


def square_by_multigrid(B: Sparse, cycle: Map, symmetric: bool, scale: Array) -> Solve:
    """The solve with a square B. `scale` holds one over the length of each row."""
    if uneven := scale.max() > UNSCALED_MAX_RATIO * scale.min():
        B = sparse.diags_array(scale) @ B
    # SciPy's CG stops on the residual that refinement measures, so it takes fewer cycles than ours.
    weight, method = scale if uneven else 1.0, cg if symmetric and not uneven else bicgstab
    M = LinearOperator(B.shape, _clock.checking(lambda r: cycle(r / weight)), dtype=float)

    def solve(r: Array, tol: float) -> Array:
        size = float(np.linalg.norm(r := weight * r)) or 1.0
        return np.asarray(size * method(B, r / size, rtol=tol, maxiter=MAX_ITERATIONS, M=M)[0])

    return solve


def _scaled(jacobian: Jacobian) -> LinearOperator:
    """Â."""
    zero, scale = np.zeros(jacobian.shape[1]), jacobian.scale
    return LinearOperator(
        jacobian.shape,
        lambda x: scale * jacobian.times(x),
        lambda w: jacobian.plus_transpose_times(zero, scale * w),
        dtype=float,
    )
