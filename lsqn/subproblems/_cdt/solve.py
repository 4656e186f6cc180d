"""The subproblem of Celis, Dennis and Tapia: a quadratic under two quadratic constraints."""

from dataclasses import dataclass
from math import hypot, inf, sqrt
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import EPS, as_matrix, as_vector
from lsqn.subproblems._cdt.model import BreakdownError, Rotated, Solution
from lsqn.subproblems._cdt.yuan import yuan
from lsqn.subproblems._cdt.zhang import zhang
from lsqn.subproblems._model import Step
from lsqn.subproblems._more_sorensen import Cholesky, as_symmetric, exact_step
from lsqn.subproblems._secular import norm
from lsqn.subproblems._truncated_cg import check_limits

SOLVERS = {"zhang": zhang, "yuan": yuan}

# The regions only touch if the bound is within this part of ‖c‖ of the least residual.
TOUCHING = 1e-13

# Rounding in a residual is about this part of ‖c‖, so no tolerance can be tighter.
RESIDUAL_ERROR = 50 * EPS


@dataclass(frozen=True)
class CDTStep(Step):
    """A `Step` with (B + λI + μJᵀJ)d = −(g + μJᵀc).

    Attributes
    ----------
    shift : float
        λ, the multiplier of ½‖d‖².
    weight : float
        μ, the multiplier of ½‖Jd + c‖². Where the regions only touch, either may be infinite.
    residual : float
        ‖Jd + c‖.
    factorizations : int
        How often B + λI + μJᵀJ was factored.
    """

    weight: float = 0.0
    residual: float = 0.0
    factorizations: int = 0

    @property
    def multipliers(self) -> tuple[float, float]:
        """(λ, μ)."""
        return self.shift, self.weight


def cdt(
    B: Any,
    g: Any,
    J: Any,
    c: Any,
    radius: float,
    bound: float,
    method: str = "zhang",
    *,
    tol: float = 1e-10,
) -> CDTStep:
    """Find the global minimizer of gᵀd + ½dᵀBd subject to ‖d‖₂ ≤ Δ and ‖Jd + c‖₂ ≤ θ.

    Parameters
    ----------
    B : matrix or LinearOperator, shape (n, n)
        Symmetric. It is made dense.
    g : array_like, shape (n,)
    J : matrix or LinearOperator, shape (m, n)
        It may have any rank.
    c : array_like, shape (m,)
    radius, bound : float
        Δ > 0, finite, and θ ≥ 0.
    method : {"zhang", "yuan"}
        Yuan's dual method needs a positive definite B. Zhang's needs that only on the null space of
        J, if B + λI + μJᵀJ is positive semidefinite at the solution.
    tol : float
        The relative accuracy with which an active constraint is met.

    Returns
    -------
    CDTStep

    Raises
    ------
    ValueError
        If no d meets both constraints, or B is outside the assumptions of the method.

    Examples
    --------
    >>> solution = cdt(np.eye(2), [0.0, -9.0], [[1.0, 0.0]], [-4.0], radius=5.0, bound=1.0)
    >>> solution.step.round(6), np.round(solution.multipliers, 6)
    (array([3., 4.]), array([1.25, 6.75]))
    """
    g, c = as_vector(g, "g"), as_vector(c, "c")
    B = as_symmetric(B, len(g))
    J = as_matrix(J @ np.eye(J.shape[1]) if isinstance(J, LinearOperator) else J, "J")
    if J.shape != (len(c), len(g)) or len(g) == 0:
        raise ValueError(f"J has shape {J.shape}, but c and g have shapes {c.shape} and {g.shape}")
    if not (0 < radius < inf and bound >= 0):
        raise ValueError(
            f"radius must be positive and finite, and bound at least 0, not {radius} and {bound}"
        )
    check_limits(tol, None)
    if method not in SOLVERS:
        raise ValueError(f"method must be one of {tuple(SOLVERS)}, but is {method!r}")
    model = Rotated.of(B, g, J if isinstance(J, np.ndarray) else J.toarray(), c)
    _require_convexity(model, method)
    least = hypot(model.least_squares(radius)[1], model.outside)
    if bound < least - TOUCHING * norm(c):
        raise ValueError(
            f"the feasible set is empty: within the radius, ‖Jd + c‖ is at least {least:.9g}, but "
            f"bound is {bound:.9g}"
        )
    inner = sqrt(max(bound - model.outside, 0.0)) * sqrt(bound + model.outside)
    with np.errstate(all="ignore"):
        touching = bound <= least + TOUCHING * norm(c)
        d, shift, weight, count = cdt_step(model, radius, 0.0 if touching else inner, method, tol)
    residual = hypot(norm(model.residual(d)), model.outside)
    return CDTStep(model.back(d), model.decrease(d), norm(d), shift, 0, weight, residual, count)


def cdt_step(model: Rotated, radius: float, bound: float, method: str, tol: float) -> Solution:
    """`cdt` on a prepared model. `bound` leaves out `model.outside`, and 0 means the least."""
    if len(model.c) == 0 or bound == inf:
        step = exact_step(model.B, model.g, radius, tol)
        return Solution(step.step, step.shift, 0.0, step.iterations)
    nearest, least = model.least_squares(radius)
    if bound <= least + TOUCHING * norm(model.c):
        if least > 0:  # one point is left
            return Solution(nearest, inf, inf, 0)
        return model.along_null_space(nearest, radius, tol)
    attainable = RESIDUAL_ERROR * max(1.0, norm(model.c) / bound)
    found = SOLVERS[method](model, radius, bound, max(tol, attainable))
    if attainable > tol and norm(found.step) > (1 + tol) * radius:  # which rounding cannot explain
        rest = model.along_null_space(model.padded(found.step[: len(model.c)]), radius, tol).step
        return found._replace(step=rest * min(1.0, radius / norm(rest)))
    return found


def _require_convexity(model: Rotated, method: str) -> None:
    r = len(model.c) if method == "zhang" else 0
    if r < len(model.g) and Cholesky.of(model.B[r:, r:], 0.0) is None:
        needs = {
            "zhang": "Zhang's method needs a B that is positive definite on the null space of J",
            "yuan": "Yuan's method needs a positive definite B; try method='zhang'",
        }
        raise BreakdownError(needs[method])
