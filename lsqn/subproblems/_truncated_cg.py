"""Conjugate gradients, cut short by a trust region or by negative curvature.

This is Algorithm 3.2 of Lalee, Nocedal and Plantenga (1998). The plain, scaled and projected
iterations differ only in the functions that they pass.
"""

from collections.abc import Callable
from math import copysign, inf, sqrt
from numbers import Integral

import numpy as np

from lsqn.linalg.arrays import TINY, Array, not_finite
from lsqn.linalg.space import Space
from lsqn.subproblems._model import Step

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
    space: Space,
) -> Step:
    """Minimize gᵀs + ½sᵀBs subject to ‖Cs‖ ≤ `radius`. `product` is B, and `image` is C."""
    dot, s = space.dot, np.zeros(len(g))
    size = space.max_norm(g) if len(g) else 0.0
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
