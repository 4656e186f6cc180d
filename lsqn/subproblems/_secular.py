"""Newton's method on the secular equation φ(σ) = 1/‖s(σ)‖ − 1/Δ = 0, for s = −(B + σI)⁻¹g.

φ is concave and nearly linear, so from the left σ rises monotonically and fast to the root.
"""

import numpy as np
from scipy.linalg.blas import dnrm2

from lsqn.linalg.arrays import Array

MAX_ITERATIONS = 100


def norm(v: Array) -> float:
    """‖v‖₂, without overflow."""
    return float(dnrm2(v)) if len(v) else 0.0


def newton_change(length: float, radius: float, curvature: float) -> float:
    """−φ/φ′, where ‖s‖ is `length`, and `curvature` is uᵀ(B + σI)⁻¹u for u = s / ‖s‖."""
    return float(np.divide(length - radius, radius) / curvature)


def solve_diagonal(b: Array, g: Array, radius: float, tol: float) -> tuple[Array, float, float]:
    """s, ‖s‖ and σ for B = diag(b), which is positive definite. σ is zero if s is inside."""
    shift = 0.0
    for _ in range(MAX_ITERATIONS):
        s = -g / (shifted := b + shift)
        if not (length := norm(s)) > radius * (1 + tol):
            break
        u = s / length
        shift += newton_change(length, radius, u.dot(u / shifted))
    return s, length, shift
