"""Optimal control of the heat equation, with all steps in time as one sparse A."""

import numpy as np
from scipy import sparse

from lsqn.gallery._problem import Problem, check_size
from lsqn.linalg.arrays import Array

# The conductivity, and the weight of the control in f.
CONDUCTIVITY = 0.1
ALPHA = 1e-3


def heat_control(cells: int = 32, steps: int = 200) -> Problem:
    """Heat the unit square to y = 1 within unit time, while its boundary stays at zero.

    Minimize ½‖y − 1‖² + ½α‖u‖² subject to y′ = 0.1 Δy + u, by backward Euler. x is (y, u) at the
    inner nodes, one step after another. The problem has its `state` and its `metric`.

    Examples
    --------
    >>> heat_control(8, 10).solve().success
    True
    """
    check_size(cells, 2)
    check_size(steps, 1)
    nodes, m, eye = (cells - 1) ** 2, (cells - 1) ** 2 * steps, sparse.eye_array
    line = cells**2 * (2 * eye(cells - 1) - eye(cells - 1, k=1) - eye(cells - 1, k=-1))
    implicit = eye(nodes) + CONDUCTIVITY / steps * sparse.kronsum(line, line)
    B = sparse.kron(eye(steps), implicit, format="csr") - eye(m, k=-nodes)
    A = sparse.hstack([B, -eye(m) / steps], format="csr")
    weights, target = np.repeat([1, ALPHA], m) / m, np.repeat([1.0, 0.0], m)

    def fun(x: Array) -> tuple[float, Array]:
        gradient = weights * (miss := x - target)
        return 0.5 * float(miss @ gradient), gradient

    x0, metric = np.zeros(2 * m), np.full(2 * m, 1 / m)
    return Problem("heat-control", fun, x0, A, np.zeros(m), state=slice(m), metric=metric)
