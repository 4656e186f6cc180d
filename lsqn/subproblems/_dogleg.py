"""Powell's dogleg method, as in section 3 of Lalee, Nocedal and Plantenga (1998)."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, as_square, as_vector
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.operators import LBFGS
from lsqn.subproblems._model import Step, check_radius
from lsqn.subproblems._truncated_cg import IndefiniteError, steihaug, to_boundary

# Conjugate gradients find the Newton step to this part of ‖g‖.
NEWTON_TOLERANCE = 1e-12


def dogleg(B: Any, g: Any, radius: float, *, newton: Any = None) -> Step:
    """Minimize gᵀs + ½sᵀBs within ‖s‖₂ ≤ Δ, along the path from 0 by the Cauchy point to −B⁻¹g.

    Parameters
    ----------
    B : matrix or LinearOperator, shape (n, n)
        Symmetric and positive definite; or semidefinite, with g in its range.
    g : array_like, shape (n,)
    radius : float
        Δ > 0.
    newton : array_like, shape (n,), optional
        −B⁻¹g, if you have it. By default it comes from the inverse of an `LBFGS`, or else from
        conjugate gradients. If it is no better than the Cauchy point, that is returned.

    Returns
    -------
    Step

    Examples
    --------
    >>> dogleg([[1.0, 0.0], [0.0, 4.0]], [1.0, 4.0], radius=2.0).step
    array([-1., -1.])
    """
    g = as_vector(g, "g")
    B = as_square(B, "B", len(g))
    check_radius(radius)
    if newton is not None:
        newton = as_vector(newton, "newton", len(g))
    elif isinstance(B, LBFGS):
        newton = -(B.inverse() @ g)
    else:
        try:
            newton = steihaug(B, g, inf, tol=NEWTON_TOLERANCE).step
        except IndefiniteError:
            raise ValueError("dogleg needs a positive definite B; steihaug takes any") from None
    cauchy = steihaug(B, g, radius, maxiter=1).step
    steps = []
    for s in (cauchy, Path(cauchy, newton, EUCLIDEAN).at(radius)):
        steps.append(Step(s, -float(s.dot(g + 0.5 * (B @ s))), float(np.linalg.norm(s))))
    return max(steps, key=lambda step: step.predicted)


@dataclass(frozen=True)
class Path:
    """From 0 to the Cauchy point, and on to the Newton point. It serves every radius."""

    cauchy: Array
    newton: Array
    inner: InnerProduct

    def at(self, radius: float) -> Array:
        """The point where the path leaves the trust region, or its end."""
        dot = self.inner.dot
        cc = dot(self.cauchy, self.cauchy)
        if sqrt(cc) > radius:
            return self.cauchy * (radius / sqrt(cc))
        if sqrt(dot(self.newton, self.newton)) <= radius:
            return self.newton.copy()
        leg = self.newton - self.cauchy
        return self.cauchy + to_boundary(cc, dot(self.cauchy, leg), dot(leg, leg), radius)[1] * leg
