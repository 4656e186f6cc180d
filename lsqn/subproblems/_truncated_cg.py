"""Conjugate gradients, cut short by a trust region or by negative curvature.

This is Algorithm 3.2 of Lalee, Nocedal and Plantenga (1998). The plain, scaled and projected
iterations differ only in the functions that they pass.
"""

from collections.abc import Callable
from math import copysign, inf, sqrt
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from lsqn.linalg.arrays import TINY, Array, as_operator, as_square, as_vector, not_finite
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.projection import Factorization
from lsqn.operators import NullSpaceProjector
from lsqn.subproblems._model import Step, check_radius

Product = Callable[[Array], Array]

# Maps the residual r to (r, t), where t is r preconditioned. It may remove from r what t ignores.
Precondition = Callable[[Array], tuple[Array, Array]]

# In exact arithmetic the iteration ends after n steps. Rounding delays that.
DELAY, LEAST_ITERATIONS = 2, 10


class IndefiniteError(ValueError):
    """The model has no minimum, and no trust region bounds it."""


def truncated_cg(
    product: Product,
    g: Array,
    radius: float,
    precondition: Precondition,
    image: Product | None,
    tol: float,
    maxiter: int | None,
    inner: InnerProduct,
) -> Step:
    """Minimize gᵀs + ½sᵀBs subject to ‖Cs‖ ≤ `radius`. `product` is B, and `image` is C."""
    dot, s = inner.dot, np.zeros(len(g))
    size = inner.max_norm(g) if len(g) else 0.0
    if size == 0:
        return Step(s, 0.0, 0.0)
    radius = max(radius / size, TINY)  # the step scales with both, and ‖g‖² must stay in range
    r, t = precondition(g / -size)
    p, rt = t.copy(), dot(r, t)
    if rt < 0:
        raise ValueError("the preconditioner must be positive definite")
    goal, predicted, ss, iterations = tol * tol * rt, 0.0, 0.0, 0
    Cs = s if image is None else 0.0 * image(s)
    limit = LEAST_ITERATIONS + DELAY * len(g) if maxiter is None else maxiter
    while rt > goal and iterations < limit:
        iterations += 1
        Bp, Cp = product(p), p if image is None else image(p)
        curvature, sp, pp = dot(p, Bp), dot(Cs, Cp), dot(Cp, Cp)
        if not abs(curvature) < inf:
            raise not_finite("a product with B", curvature, f"iteration {iterations}")
        behind, ahead = to_boundary(ss, sp, pp, radius)
        alpha = rt / curvature if curvature > 0 else inf
        if leaves := alpha >= ahead:
            if ahead == inf:
                raise IndefiniteError("B is not positive definite, so the radius must be finite")
            # Under negative curvature, the end of the chord that lies behind can be the lower.
            alpha = behind if curvature < 0 and curvature * (ahead + behind) > 2 * rt else ahead
        s += alpha * p
        if image is not None:
            Cs += alpha * Cp
        predicted += alpha * (rt - 0.5 * alpha * curvature)
        ss = dot(Cs, Cs)
        if leaves:
            break
        r, t = precondition(r - alpha * Bp)
        previous, rt = rt, dot(r, t)
        p *= rt / previous
        p += t
    s *= size
    return Step(s, size * predicted * size, size * sqrt(ss), iterations=iterations)


def to_boundary(ss: float, sp: float, pp: float, radius: float) -> tuple[float, float]:
    """Both τ with ‖s + τp‖ = `radius`, for an s inside, from the inner products of s and p."""
    if radius == inf or pp == 0:
        return -inf, inf
    length = sqrt(pp)
    along, room = sp / length / radius, max(1.0 - ss / radius / radius, 0.0)
    far = -along - copysign(sqrt(along * along + room), along)  # no cancellation
    near = -room / far if far else 0.0
    return min(far, near) * radius / length, max(far, near) * radius / length


def check_limits(tol: float, maxiter: int | None) -> None:
    """Refuse a user's `tol` or `maxiter` that makes no sense."""
    if not 0 <= tol < 1:
        raise ValueError(f"tol must be at least 0 and below 1, but is {tol}")
    if maxiter is not None and not (isinstance(maxiter, Integral) and maxiter >= 1):
        raise ValueError(f"maxiter must be a positive integer, but is {maxiter!r}")


# Solves with CᵀC are this much more accurate than the iteration around them, within these limits.
INNER_SHARE, INNER_TOLERANCES = 1e-2, (1e-14, 1e-6)


def steihaug(
    B: Any,
    g: Any,
    radius: float,
    *,
    scale: Any = None,
    preconditioner: Any = None,
    tol: float = 1e-8,
    maxiter: int | None = None,
) -> Step:
    """Approximately minimize gᵀs + ½sᵀBs subject to ‖Cs‖₂ ≤ Δ, by conjugate gradients.

    The iteration ends at the minimizer, or on the boundary if it gets there or meets negative
    curvature.

    Parameters
    ----------
    B : matrix or LinearOperator, shape (n, n)
        Symmetric. It may be indefinite.
    g : array_like, shape (n,)
    radius : float
        Δ > 0.
    scale : matrix or LinearOperator, shape (p, n), optional
        C, of full column rank. The default is I.
    preconditioner : matrix or LinearOperator, shape (n, n), optional
        A positive definite approximation of B⁻¹. It does not change the trust region. The default
        is (CᵀC)⁻¹, by an inner iteration: only with it do the iterates move steadily outwards.
    tol : float
        The part of the first residual at which to stop.
    maxiter : int, optional
        The default is 2n + 10.

    Returns
    -------
    Step
        With ‖Cs‖₂ as `norm`.

    Examples
    --------
    >>> steihaug([[2.0, 0.0], [0.0, 4.0]], [2.0, 4.0], radius=5.0).step
    array([-1., -1.])
    >>> steihaug([[-1.0, 0.0], [0.0, -1.0]], [3.0, 4.0], radius=10.0).step
    array([-6., -8.])
    """
    g = as_vector(g, "g")
    n, B = len(g), as_square(B, "B", len(g))
    check_radius(radius)
    check_limits(tol, maxiter)
    C = None if scale is None else as_operator(scale, "scale")
    if C is not None and C.shape[1] != n:
        raise ValueError(f"scale has shape {C.shape}, but g has shape {g.shape}")
    M = None if preconditioner is None else as_square(preconditioner, "preconditioner", n)
    if M is None and C is not None:
        M = inverse_gram(C, tol)

    def precondition(r: Array) -> tuple[Array, Array]:
        return r, r if M is None else M @ r

    image = None if C is None else C.matvec
    return truncated_cg(B.dot, g, radius, precondition, image, tol, maxiter, EUCLIDEAN)


def inverse_gram(C: LinearOperator, tol: float) -> LinearOperator:
    """(CᵀC)⁻¹, accurate enough for an outer iteration that stops at `tol`."""
    gram, (least, most) = C.T @ C, INNER_TOLERANCES
    rtol = min(max(INNER_SHARE * tol, least), most)
    return LinearOperator(gram.shape, lambda r: cg(gram, r, rtol=rtol)[0], dtype=float)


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
    inner = factorization.inner

    def project(r: Array) -> Array:
        projection = factorization.project(r, None, PROJECTION_TOLERANCE)
        vanished = projection.square <= VANISHED**2 * inner.dot(r, r)
        return 0.0 * r if vanished else projection.vector

    def precondition(r: Array) -> tuple[Array, Array]:
        r = project(r)
        return r, r if preconditioner is None else project(preconditioner(r))

    return truncated_cg(product, g, radius, precondition, None, tol, maxiter, inner)
