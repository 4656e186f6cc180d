"""Steihaug's method on the null space of A, with a projector in place of a basis."""

from typing import Any

from lsqn.linalg.arrays import Array, as_square, as_vector
from lsqn.linalg.factorization import Factorization
from lsqn.operators import NullSpaceProjector
from lsqn.subproblems._model import Step, check_radius
from lsqn.subproblems._truncated_cg import Product, check_limits, truncated_cg

# Each projection is refined until it points out of the null space by this part of its own length.
PROJECTION_TOLERANCE = 1e-12

# A projection that keeps less than this part of a vector's length holds only rounding errors.
VANISHED = 1e-14


def projected_cg(
    B: Any,
    g: Any,
    A: Any,
    radius: float,
    *,
    preconditioner: Any = None,
    tol: float = 1e-8,
    maxiter: int | None = None,
) -> Step:
    """Approximately minimize gᵀs + ½sᵀBs subject to As = 0 and ‖s‖₂ ≤ Δ.

    Each residual is replaced by its refined projection. Its part in the range of Aᵀ thus never
    grows large, and the iterates stay in the null space however small the residual becomes.

    Parameters
    ----------
    B : matrix or LinearOperator, shape (n, n)
        Symmetric. It may be indefinite.
    g : array_like, shape (n,)
        It need not be projected.
    A : NullSpaceProjector, or a matrix or LinearOperator of shape (m, n)
        A projector saves factoring A on each call.
    radius : float
        Δ > 0.
    preconditioner : matrix or LinearOperator, shape (n, n), optional
        A positive definite approximation M of B⁻¹. It is applied as PMP, at the price of a second
        projection, and does not change the trust region.
    tol : float
        The part of the first projected residual at which to stop.
    maxiter : int, optional
        The default is 2n + 10.

    Returns
    -------
    Step

    Examples
    --------
    >>> import numpy as np
    >>> projected_cg(np.diag([1.0, 3.0]), [4.0, 0.0], [[1.0, 1.0]], radius=5.0).step
    array([-1.,  1.])
    """
    g = as_vector(g, "g")
    n, B = len(g), as_square(B, "B", len(g))
    check_radius(radius)
    check_limits(tol, maxiter)
    factorization = (
        A if isinstance(A, NullSpaceProjector) else NullSpaceProjector(A)
    )._factorization
    if factorization.rows.shape[1] != n:
        raise ValueError(f"A has shape {factorization.rows.shape}, but g has shape {g.shape}")
    M = None if preconditioner is None else as_square(preconditioner, "preconditioner", n).dot
    return projected_step(B.dot, g, factorization, radius, M, tol, maxiter)


def projected_step(
    product: Product,
    g: Array,
    factorization: Factorization,
    radius: float,
    preconditioner: Product | None,
    tol: float,
    maxiter: int | None = None,
) -> Step:
    """`projected_cg` without the checks."""
    space = factorization.space

    def project(r: Array) -> Array:
        projection = factorization.project(r, None, PROJECTION_TOLERANCE)
        vanished = projection.square <= VANISHED**2 * space.dot(r, r)
        return 0.0 * r if vanished else projection.vector

    def precondition(r: Array) -> tuple[Array, Array]:
        r = project(r)
        return r, r if preconditioner is None else project(preconditioner(r))

    return truncated_cg(product, g, radius, precondition, None, tol, maxiter, space)
