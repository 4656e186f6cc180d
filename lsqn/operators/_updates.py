"""Quasi-Newton updates of a dense matrix. Equation numbers are those of Wang and Yuan (2006)."""

from math import sqrt

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.operators._lbfgs import has_curvature

UPDATES = ("bfgs", "sr1", "psb", "broyden")

# SR1 divides by rᵀs. It is skipped if the cosine of the angle between the two is below this.
SR1_COSINE = 1e-8


def apply_update(B: Array, s: Array, y: Array, formula: str, theta: float) -> bool:
    """Change B in place so that Bs = y, unless the formula would break down."""
    Bs, ss = B @ s, float(s @ s)
    r = y - Bs
    if not (ss > 0 and np.isfinite(r @ r)):
        return False
    if formula == "sr1":  # (31)
        if not abs(rs := r @ s) > SR1_COSINE * sqrt(ss) * sqrt(r @ r):
            return False
        left, right = [r / rs], [r]
    elif formula == "psb":  # (22)
        u = (r - 0.5 * (r @ s) / ss * s) / ss
        left, right = [u, s], [s, u]
    else:  # (23)
        sy, sBs = float(s @ y), float(s @ Bs)
        if not (has_curvature(ss, sy, float(y @ y)) and sBs > 0):
            return False
        w, weight = y / sy - Bs / sBs, theta * sBs if formula == "broyden" else 0.0
        left, right = [y / sy, Bs / -sBs, weight * w], [y, Bs, w]
    change = np.array(left).T @ np.array(right)
    change *= 0.5
    B += change + change.T  # exactly symmetric
    return True
