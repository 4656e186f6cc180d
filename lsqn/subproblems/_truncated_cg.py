"""Conjugate gradients, cut short by a trust region or by negative curvature.

This is Algorithm 3.2 of Lalee, Nocedal and Plantenga (1998). The plain, scaled and projected
iterations differ only in the operators that they pass.
"""

from math import copysign, inf, sqrt
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn import _clock
from lsqn.linalg.arrays import TINY, Array, as_operator, as_vector, not_finite
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.kernels.choice import passes_for
from lsqn.linalg.krylov import ConjugateDirections, conjugate_gradients
from lsqn.linalg.operator import SymmetricOperator, as_symmetric_operator
from lsqn.linalg.projection import Projector
from lsqn.operators import NullSpaceProjector
from lsqn.subproblems._model import Step, check_radius

# In exact arithmetic the iteration ends after n steps. Rounding delays that by up to this factor.
ITERATIONS_PER_UNKNOWN = 2
LEAST_ITERATIONS = 10

# Each projection is refined until it points out of the null space by this part of its own length.
PROJECTION_TOLERANCE = 1e-12

# A projection that keeps less than this part of a vector's length holds only rounding errors.
NOISE_RATIO = 1e-14

# Solves with CᵀC are this much more accurate than the iteration around them,
INNER_ACCURACY = 1e-2
# within these limits.
INNER_TOLERANCES = (1e-14, 1e-6)


class IndefiniteError(ValueError):
    """The model has no minimum, and no trust region bounds it."""


def truncated_cg(
    B: LinearOperator,
    g: Array,
    radius: float,
    tol: float,
    maxiter: int | None = None,
    *,
    projector: Projector | None = None,
    preconditioner: LinearOperator | None = None,
    C: LinearOperator | None = None,
    inner: InnerProduct = EUCLIDEAN,
) -> Step:
    """Minimize gᵀs + ½sᵀBs subject to ‖Cs‖ ≤ `radius`, in the range of the `projector`."""
    dot, s, passes = inner.dot, np.zeros(len(g)), passes_for(len(g))
    n = inner.comm.sum(len(g))  # all ranks must take the same number of steps
    size = inner.max_norm(g) if n else 0.0
    if size == 0:
        return Step(s, 0.0, 0.0)
    radius = max(radius / size, TINY)  # the step scales with both, and ‖g‖² must stay in range
    P = None if projector is None else _without_noise(projector)
    directions = ConjugateDirections(g / -size, preconditioner, dot, P)
    if directions.rt < 0:
        raise ValueError("the preconditioner must be positive definite")
    goal, predicted, ss, iterations = tol * tol * directions.rt, 0.0, 0.0, 0
    Cs = s if C is None else np.zeros(C.shape[0])
    limit = LEAST_ITERATIONS + ITERATIONS_PER_UNKNOWN * n if maxiter is None else maxiter
    while (rt := directions.rt) > goal and iterations < limit:
        _clock.check()
        iterations, p = iterations + 1, directions.p
        Bp, Cp = B @ p, p if C is None else C @ p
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
        passes.subtract_multiple(s, -alpha, p)
        if C is not None:
            Cs += alpha * Cp
        predicted += alpha * (rt - 0.5 * alpha * curvature)
        ss += alpha * (2 * sp + alpha * pp)
        if leaves:
            break
        directions.advance(alpha, Bp)
    norm = size * sqrt(dot(Cs, Cs))
    s *= size
    return Step(s, size * predicted * size, norm, iterations=iterations)


def _without_noise(projector: Projector) -> LinearOperator:
    """The projector, but with zero for a result that is nothing but rounding errors."""

    def project(r: Array) -> Array:
        noise = NOISE_RATIO**2 * projector.inner.dot(r, r)
        projection = projector.project(r, None, PROJECTION_TOLERANCE, noise)
        return 0.0 * r if projection.square <= noise else projection.vector

    return SymmetricOperator(projector.shape[0], project)


def to_boundary(ss: float, sp: float, pp: float, radius: float) -> tuple[float, float]:
    """The two τ with ‖s + τp‖ = `radius`, for an s inside, from the inner products of s and p."""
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
    n, B = len(g), as_symmetric_operator(B, "B", len(g))
    check_radius(radius)
    check_limits(tol, maxiter)
    C = None if scale is None else as_operator(scale, "scale")
    if C is not None and C.shape[1] != n:
        raise ValueError(f"scale has shape {C.shape}, but g has shape {g.shape}")
    M = None if C is None else inverse_gram(C, tol)
    if preconditioner is not None:
        M = as_symmetric_operator(preconditioner, "preconditioner", n)
    return truncated_cg(B, g, radius, tol, maxiter, preconditioner=M, C=C)


def inverse_gram(C: LinearOperator, tol: float) -> LinearOperator:
    """(CᵀC)⁻¹, accurate enough for an outer iteration that stops at `tol`."""
    n, gram, (least, most) = C.shape[1], C.T @ C, INNER_TOLERANCES
    tol = min(max(INNER_ACCURACY * tol, least), most)
    return SymmetricOperator(n, lambda r: conjugate_gradients(gram, r, None, tol, 10 * n)[0])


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
    n, B = len(g), as_symmetric_operator(B, "B", len(g))
    check_radius(radius)
    check_limits(tol, maxiter)
    P = A if isinstance(A, Projector) else NullSpaceProjector(A)
    if P.shape[0] != n:
        raise ValueError(f"A has shape {P.jacobian.shape}, but g has shape {g.shape}")
    if preconditioner is not None:
        preconditioner = as_symmetric_operator(preconditioner, "preconditioner", n)
    return truncated_cg(B, g, radius, tol, maxiter, projector=P, preconditioner=preconditioner)
