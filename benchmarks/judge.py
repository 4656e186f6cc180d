"""What counts as solved. It uses no code of any solver, and not its word on success."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from lsqn.gallery import Problem

# With constraints, solvers are asked for 1e-6 and judged at 1e-5. Without, both are 1e-6.
TOLERANCE = 1e-6
CONSTRAINED_TOLERANCE = 1e-5
DISTANCE = 1e-9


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
