"""Optimal control in discrete time. The names are those of the CUTEst collection.

In each, x holds the states and then the controls, and equal bounds fix the first state. The
gradient of most is proportional to the time step, so a finer grid needs a smaller `gtol`.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lsqn.gallery._nonlinear_problem import (
    NonlinearProblem,
    assemble,
    holding,
    quadratic,
    symmetric,
)
from lsqn.gallery._problem import check_size
from lsqn.linalg.arrays import Array, Sparse


def hager2(steps: int = 5000) -> NonlinearProblem:
    """Minimize ∫ y²/2 + u²/4 over [0, 1] with y′ = y/2 + u and y(0) = 1, by the midpoint rule.

    Examples
    --------
    >>> round(hager2().solve().fun, 5)
    0.43208
    """
    check_size(steps, 1)
    n, h, t = 2 * steps + 1, 1 / steps, np.arange(steps)
    u = t + steps + 1
    H = symmetric(n, (t, t, h / 3), (t + 1, t + 1, h / 3), (t, t + 1, h / 6), (u, u, h / 2))
    A = assemble((steps, n), (t, t + 1, steps - 0.25), (t, t, -steps - 0.25), (t, u, -1))
    x0 = np.eye(1, n)[0]
    rows = LinearConstraint(A, 0, 0)
    return NonlinearProblem("hager2", quadratic(H), x0, rows, lambda x: H, holding(x0, 0))


def dtoc3(periods: int = 5000) -> NonlinearProblem:
    """Steer the oscillator y′ = z, z′ = u − y from (15, 5), at the cost ∫ y² + z²/2 + 3u².

    Examples
    --------
    >>> round(dtoc3().solve().fun, 2)
    235.26
    """
    n, h, t, z, u, x0 = _two_states(periods, 15.0, 5.0)
    H = symmetric(n, (t + 1, t + 1, 2 * h), (z + 1, z + 1, h), (u, u, 6 * h))
    r = t + len(t)
    first = (t, t + 1, -1), (t, t, 1), (t, z, h)
    A = assemble((2 * len(t), n), *first, (r, z + 1, -1), (r, z, 1), (r, t, -h), (r, u, h))
    rows, bounds = LinearConstraint(A, 0, 0), holding(x0, [0, periods])
    return NonlinearProblem("dtoc3", quadratic(H), x0, rows, lambda x: H, bounds)


def dtoc4(periods: int = 5000) -> NonlinearProblem:
    """Steer van der Pol's oscillator y′ = (1 − z²)y − z + u, z′ = y from (0, 1), over [0, 5].

    The cost is ∫ y² + z² + u².

    Examples
    --------
    >>> round(dtoc4().solve().fun, 4)
    2.8685
    """
    n, h, t, z, u, x0 = _two_states(periods, 0.0, 1.0)
    k, r = 5 * h, t + len(t)
    H = symmetric(n, *((i, i, k) for i in (t, t + 1, z, z + 1)), (u, u, 2 * k))

    def c(x: Array) -> Array:
        Y, Z = x[t], x[z]
        first = Y + k * ((1 - Z * Z) * Y - Z + x[u]) - x[t + 1]
        return np.concatenate([first, Z + k * Y - x[z + 1]])

    def jac(x: Array) -> Sparse:
        Y, Z = x[t], x[z]
        first = (t, t, 1 + k * (1 - Z * Z)), (t, t + 1, -1), (t, z, -k * (1 + 2 * Y * Z)), (t, u, k)
        return assemble((2 * len(t), n), *first, (r, t, k), (r, z, 1), (r, z + 1, -1))

    def hess(x: Array, v: Array) -> Sparse:
        return symmetric(n, (t, z, -2 * k * v[t] * x[z]), (z, z, -2 * k * v[t] * x[t]))

    rows, bounds = NonlinearConstraint(c, 0, 0, jac, hess), holding(x0, [0, periods])
    return NonlinearProblem("dtoc4", quadratic(H), x0, rows, lambda x: H, bounds)


def dtoc5(periods: int = 5000) -> NonlinearProblem:
    """Minimize ∫ y² + u² over [0, 1] with y′ = y² − u and y(0) = 1.

    Examples
    --------
    >>> round(dtoc5().solve().fun, 3)
    1.535
    """
    check_size(periods, 2)
    n, h, t = 2 * periods - 1, 1 / periods, np.arange(periods - 1)
    u, x0 = t + periods, np.eye(1, n)[0]
    H = symmetric(n, (t, t, 2 * h), (u, u, 2 * h))
    rows = NonlinearConstraint(
        lambda x: x[t] + h * (x[t] ** 2 - x[u]) - x[t + 1],
        0,
        0,
        lambda x: assemble((len(t), n), (t, t, 1 + 2 * h * x[t]), (t, t + 1, -1), (t, u, -h)),
        lambda x, v: symmetric(n, (t, t, 2 * h * v)),
    )
    return NonlinearProblem("dtoc5", quadratic(H), x0, rows, lambda x: H, holding(x0, 0))


def dtoc6(periods: int = 1001) -> NonlinearProblem:
    """Minimize ½ Σ (y + eᵘ)² + u², where each period adds eᵘ to y, and y starts at zero.

    Examples
    --------
    >>> round(dtoc6().solve().fun)
    17176
    """
    check_size(periods, 2)
    n, t = 2 * periods - 1, np.arange(periods - 1)
    u, x0 = t + periods, np.zeros(n)

    def fun(x: Array) -> tuple[float, Array]:
        gain = np.exp(x[u])
        total = x[t] + gain
        return 0.5 * float(total @ total + x[u] @ x[u]), np.r_[total, 0.0, total * gain + x[u]]

    def hess(x: Array) -> Sparse:
        gain = np.exp(x[u])
        return symmetric(n, (t, t, 1), (t, u, gain), (u, u, 1 + gain * (x[t] + 2 * gain)))

    rows = NonlinearConstraint(
        lambda x: x[t] + np.exp(x[u]) - x[t + 1],
        0,
        0,
        lambda x: assemble((len(t), n), (t, t, 1), (t, t + 1, -1), (t, u, np.exp(x[u]))),
        lambda x, v: sparse.diags_array(np.r_[np.zeros(periods), v * np.exp(x[u])]),
    )
    return NonlinearProblem("dtoc6", fun, x0, rows, hess, holding(x0, 0))


def _two_states(periods: int, y: float, z: float) -> tuple[int, float, Any, Any, Any, Array]:
    """n, the time step, the places of both states and of the control in each step, and x0."""
    check_size(periods, 2)
    t, x0 = np.arange(periods - 1), np.zeros(3 * periods - 1)
    x0[[0, periods]] = y, z
    return len(x0), 1 / periods, t, t + periods, t + 2 * periods, x0
