"""What counts as solved on the CUTEst problems. It uses no code of any solver."""

from typing import Any

import numpy as np

from benchmarks.cutest.model import Model

RELATIVE_VIOLATION = 1e-6
ABSOLUTE_VIOLATION = 1e-3

# A limit is distant if it is further from the value than this, times max(1, |value|).
DISTANT = 1e-2

# The bound on a multiplier of a distant limit, relative to max(1, ‖∇f‖∞).
STATIONARITY = 1e-4

# The bound on the sum of the other multipliers times their distances, relative to max(1, |f|).
COMPLEMENTARITY = 1e-4

# Two minima differ if their values of f do by more than this, relative to max(1, |f|).
SAME_MINIMUM = 1e-3


def flaw(model: Model, x: Any, v: Any) -> str:
    """The first test that x and the multipliers v of the rows fail, or "" at a solution.

    The multipliers of the bounds are −(∇f + Jᵀv). A positive one belongs to the upper limit.
    A value beyond its limit is at no distance from it, since the violation has its own tests.
    """
    f, g, J = model.nl.objective(x), np.asarray(model.nl.gradient(x)), model.jacobian(x)
    values, multipliers = np.r_[model.nl.constraints(x), x], np.r_[v, -(g + J.T @ v)]
    if not np.isfinite(np.r_[f, values, multipliers]).all():
        return "not finite"
    lower, upper = np.r_[model.cl, model.lb], np.r_[model.cu, model.ub]
    violations = np.maximum(0, np.maximum(lower - values, values - upper))
    sizes = np.maximum(1, np.r_[abs(J) @ np.abs(x), np.abs(x)])
    distances = np.maximum(0, np.where(multipliers > 0, upper - values, values - lower))
    distant, weights = distances > DISTANT * np.maximum(1, np.abs(values)), np.abs(multipliers)
    unbalanced = weights[distant].max(initial=0) / max(1, np.abs(g).max())
    slack = weights[~distant] @ distances[~distant] / max(1, abs(f))
    tests = (
        ("relative violation", (violations / sizes).max(), RELATIVE_VIOLATION),
        ("violation", violations.max(), ABSOLUTE_VIOLATION),
        ("stationarity", unbalanced, STATIONARITY),
        ("complementarity", slack, COMPLEMENTARITY),
    )
    return next((f"{name} {error:.1e}" for name, error, most in tests if error > most), "")


def is_lower(f: float, other: float) -> bool:
    """Whether f is a better minimum than the other."""
    return other - f > SAME_MINIMUM * max(1, abs(f))
