"""What counts as solved. It uses no code of any solver, and not its word on success."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, lsq_linear
from scipy.sparse.linalg import lsqr

from lsqn.gallery import NonlinearProblem, Problem

# With constraints, solvers are asked for 1e-6 and judged at 1e-5. Without, both are 1e-6.
TOLERANCE = 1e-6
CONSTRAINED_TOLERANCE = 1e-5
DISTANCE = 1e-9

# Up to this many variables, poor multipliers are replaced by a dense least-squares fit.
LARGEST_REFIT = 2000


def solved(problem: Problem, x: Any, v: Any) -> bool:
    """Judge a point, with the solver's multipliers as a first guess."""
    if not np.isfinite(x).all():
        return False
    f, g = problem.fun(x)
    if problem.b.size == 0:
        return bool(np.isfinite(f) and np.abs(g).max() <= TOLERANCE)
    A, residual = problem.A, problem.A @ x - problem.b
    if problem.solution is not None:  # criterion (41) of Brust, Marcia and Petra
        best = problem.fun(problem.solution())[0]
        return bool(abs(f - best) <= 1e-6 * abs(best) and np.linalg.norm(residual) <= 1e-9)
    lengths = np.sqrt((A * A).sum(axis=1))
    if (np.abs(residual) > DISTANCE * lengths * max(1.0, np.abs(x).max())).any():
        return False
    left = g + A.T @ v
    if np.abs(left).max() > CONSTRAINED_TOLERANCE:  # a good point may come with poor multipliers
        unit = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ A
        left -= unit.T @ lsqr(unit.T, left, atol=1e-12, btol=1e-12, iter_lim=2000)[0]
    return bool(np.abs(left).max() <= CONSTRAINED_TOLERANCE)


def solved_nonlinear(
    problem: NonlinearProblem,
    x: Any,
    v: Any,
    gtol: float = CONSTRAINED_TOLERANCE,
    refit: bool = True,
) -> bool:
    """The first-order conditions, with the solver's multipliers of the rows or with better ones.

    Stationarity and complementarity count relative to max(1, ‖∇f‖∞), and the violation as it is.
    """
    if not np.isfinite(x).all():
        return False
    rows, (f, g) = problem.constraints, problem.fun(x)
    c, J = (
        (rows.A @ x, rows.A) if isinstance(rows, LinearConstraint) else (rows.fun(x), rows.jac(x))
    )
    lb, ub = (-np.inf, np.inf) if problem.bounds is None else (problem.bounds.lb, problem.bounds.ub)
    below, above = np.r_[c - rows.lb, x - lb], np.r_[rows.ub - c, ub - x]
    J, allowed = sparse.csr_array(J), gtol * max(1.0, np.abs(g).max())
    if not (
        np.isfinite(np.r_[f, g, J.data]).all()
        and min(below.min(), above.min()) >= -CONSTRAINED_TOLERANCE
    ):
        return False
    # A multiplier may push from a limit as far as its product with the gap is allowed.
    with np.errstate(divide="ignore"):
        least, most = (
            allowed / np.where(gap > CONSTRAINED_TOLERANCE, gap, 0) for gap in (below, above)
        )
    least, m = -least, len(c)

    def stationary(v: Any) -> bool:
        left = g + J.T @ np.clip(v, least[:m], most[:m])
        return bool(np.abs(left + np.clip(-left, least[m:], most[m:])).max() <= allowed)

    if v is not None and stationary(v):
        return True
    if m == 0 or not refit or len(x) > LARGEST_REFIT:
        return stationary(np.zeros(m))
    normals, used = np.c_[J.T.toarray(), np.eye(len(x))], least < most
    fit = np.zeros(len(used))
    fit[used] = lsq_linear(normals[:, used], -g, (least[used], most[used]), "bvls").x
    return stationary(fit[:m])
