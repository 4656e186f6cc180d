"""The exact step for a dense matrix, after Moré and Sorensen (1983).

Where B is not positive definite, LAPACK's lowest eigenpair takes the place of their estimate.
"""

from math import copysign, inf, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator

from lsqn import _clock
from lsqn.linalg.arrays import EPS, TINY, Array, as_square, as_vector, largest
from lsqn.subproblems._model import Step, check_radius
from lsqn.subproblems._secular import MAX_ITERATIONS, newton_change, norm
from lsqn.subproblems._truncated_cg import IndefiniteError, check_limits

# A step that misses the boundary by less than this part is simply scaled to it.
BOUNDARY_TOLERANCE = 1e-9

# B may differ from its transpose by this part of its largest entry.
ASYMMETRY = 1e-8


def more_sorensen(B: Any, g: Any, radius: float, *, tol: float = 1e-10) -> Step:
    """Find a global minimizer of gᵀs + ½sᵀBs subject to ‖s‖₂ ≤ Δ.

    It satisfies (B + σI)s = −g with B + σI positive semidefinite. In the hard case, where g is
    orthogonal to the lowest eigenvectors, one of those completes the step.

    Parameters
    ----------
    B : matrix or LinearOperator, shape (n, n)
        Symmetric. It may be indefinite or singular, and is made dense.
    g : array_like, shape (n,)
    radius : float
        Δ > 0.
    tol : float
        The relative accuracy of ‖s‖ = Δ.

    Returns
    -------
    Step
        With σ as `shift`, and the Cholesky factorizations as `iterations`.

    Examples
    --------
    >>> solution = more_sorensen([[-1.0, 0.0], [0.0, 1.0]], [0.0, 6.0], radius=5.0)
    >>> abs(solution.step).round(6), round(solution.shift, 6)
    (array([4., 3.]), 1.0)
    """
    g = as_vector(g, "g")
    check_radius(radius)
    check_limits(tol, None)
    return exact_step(as_symmetric(B, len(g)), g, radius, tol)


def as_symmetric(B: Any, n: int) -> Array:
    """Check a user's B, and make it dense."""
    B = as_square(B, "B", n)
    dense: Array = as_square(B @ np.eye(n), "B", n) if isinstance(B, LinearOperator) else B
    dense = dense if isinstance(dense, np.ndarray) else dense.toarray()
    if largest(dense - dense.T) > ASYMMETRY * largest(dense):
        raise ValueError("B must be symmetric")
    return 0.5 * (dense + dense.T)


def exact_step(B: Array, g: Array, radius: float, tol: float) -> Step:
    """`more_sorensen` without the checks."""
    if len(g) == 0:
        return Step(g, 0.0, 0.0)
    try:
        s, shift, _, count = solve_secular(B, g, radius, tol)
    except linalg.LinAlgError:  # beside such a σ, B is nothing
        s, shift, count = g / (norm(g) or 1.0) * -radius, inf, 0
    return Step(s, -float(s @ (g + 0.5 * (B @ s))), norm(s), shift, count)


class Cholesky(NamedTuple):
    """RᵀR = B + σI."""

    R: Array

    @classmethod
    def of(cls, B: Array, shift: Array | float) -> "Cholesky | None":
        """The factor, if the matrix is positive definite. `shift` may be a whole diagonal."""
        H = B.copy()
        H.flat[:: len(H) + 1] += shift
        R, failure = lapack.dpotrf(H.T, overwrite_a=True, clean=False)
        return None if failure or not np.isfinite(R[-1, -1]) else cls(R)

    def solve(self, right: Array) -> Array:
        """(B + σI)⁻¹ `right`."""
        solution: Array = lapack.dpotrs(self.R, right)[0]
        return solution

    def half_solve(self, right: Array) -> Array:
        """R⁻ᵀ `right`."""
        solution: Array = lapack.dtrtrs(self.R, right, trans=1)[0]
        return solution


class Secular(NamedTuple):
    """The step, its σ, the last factor, and the number of factorizations."""

    step: Array
    shift: float
    factor: Cholesky
    factorizations: int


def solve_secular(B: Array, g: Array, radius: float, tol: float, shift: float = 0.0) -> Secular:
    """Newton's method on 1/‖s(σ)‖ = 1/Δ from this `shift`: Algorithm 2 of Zhang (1989)."""
    least, lowest, count = 0.0, None, 0  # the lower limit of σ, and the eigenvector that sets it
    rising, found = False, None
    if size := norm(g):  # by Jensen's inequality, σ is at least this
        shift = max(shift, size / radius - float(g / size @ (B @ (g / size))))
    while count < MAX_ITERATIONS or found is None:
        _clock.check()
        count += 1
        if not shift < inf:
            raise linalg.LinAlgError("σ overflows")
        if (factor := Cholesky.of(B, shift)) is None:
            if radius == inf:
                raise IndefiniteError("B is not positive definite, so the radius must be finite")
            if lowest is None:
                values, vectors = linalg.eigh(B, subset_by_index=(0, 0))
                lowest, least = vectors[:, 0], max(-float(values[0]), 0.0)
                margin = max(4 * EPS * float(np.abs(lowest) @ np.abs(B) @ np.abs(lowest)), TINY)
                margin = max(margin, EPS * least, EPS * norm(g) / radius)
            least, margin = max(least, shift) + margin, 10 * margin
            shift = least
            continue
        s = -factor.solve(g)
        length, found = norm(s), Secular(s, shift, factor, count)
        if abs(length - radius) <= tol * radius < inf or (length <= radius and shift == 0):
            return found
        if length < radius and (shift <= least or rising):  # from the left it cannot overshoot
            break
        if not length < inf:  # B is so nearly singular that the step overflows
            shift = max(10 * shift, EPS * norm(g) / radius, TINY)
            continue
        rising = length > radius
        curvature = norm(factor.half_solve(s / length)) ** 2 if length else 0.0
        change = newton_change(length, radius, curvature) if curvature else -shift
        if shift + change == shift:
            break
        shift = max(least, shift + change)
    return found._replace(step=_complete(B, found.step, radius), factorizations=count)


def _complete(B: Array, s: Array, radius: float) -> Array:
    """Bring s to the boundary: in the hard case, and where rounding stops Newton's method.

    A move along the lowest eigenvector changes (B + σI)s least. If that eigenvalue is repeated, s
    can be too long even without this component, and then the next eigenvector is used as well.
    """
    length = norm(s)
    if abs(length - radius) > BOUNDARY_TOLERANCE * radius:
        eigenvectors: Array = linalg.eigh(B)[1]
        for z in eigenvectors.T:
            along = float(s @ z)
            s = s - along * z
            if (rest := norm(s) / radius) <= 1:
                return np.asarray(s + radius * copysign(sqrt(1 - rest * rest), along) * z)
    return s * (radius / length)
