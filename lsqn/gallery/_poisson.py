"""Optimal control of Poisson's equation, on a graded mesh of the unit square or cube."""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lsqn.gallery._problem import Problem, check_size
from lsqn.linalg.arrays import Array, Sparse


def poisson_control(cells: int = 64, dimensions: int = 2, alpha: float = 1e-4) -> Problem:
    """Minimize ½‖y − target‖² + ½α‖u‖² in L², subject to −Δy = u and y = 0 on the boundary.

    x is (y, u) at the inner nodes of a tensor mesh with `cells` cells to a side, which shrink
    towards the origin. Both are multilinear in 2D. In 3D the mass is lumped, which leaves seven
    entries in a row. The problem has its `state` and its `metric`, the mass matrix.

    Examples
    --------
    >>> [poisson_control(cells).solve().nit < 30 for cells in (16, 64)]
    [True, True]
    """
    check_size(cells, 2)
    check_size(dimensions, 1)
    nodes = np.linspace(0, 1, cells + 1) ** 1.5
    h, inner = np.diff(nodes), nodes[1:-1]
    stiffness = _tridiagonal(1 / h[:-1] + 1 / h[1:], -1 / h[1:-1])
    mass = _tridiagonal((h[:-1] + h[1:]) / 3, h[1:-1] / 6)
    if dimensions > 2:
        mass = sparse.diags_array((h[:-1] + h[1:]) / 2, format="csr")
    M = _product([mass] * dimensions)
    terms = ([mass] * k + [stiffness] + [mass] * (dimensions - k - 1) for k in range(dimensions))
    K = sum(map(_product, terms))
    indicator = np.where(abs(inner - 0.4) < 0.2, 1.0, 0.0)
    target = reduce(np.multiply.outer, [indicator] * dimensions).ravel()
    m = len(target)

    def fun(x: Array) -> tuple[float, Array]:
        miss, u = x[:m] - target, x[m:]
        gradient = np.concatenate([M @ miss, alpha * (M @ u)])
        return 0.5 * float(miss @ gradient[:m] + u @ gradient[m:]), gradient

    def solution() -> Array:
        system = sparse.block_array([[K, -M], [M, alpha * K]], format="csc")
        return np.asarray(spsolve(system, np.concatenate([np.zeros(m), M @ target])))

    A, metric = sparse.hstack([K, -M], format="csr"), sparse.block_diag([M, M], format="csr")
    x0, b = np.zeros(2 * m), np.zeros(m)
    return Problem("poisson-control", fun, x0, A, b, solution, slice(m), metric)


def _tridiagonal(diagonal: Array, beside: Array) -> Sparse:
    return sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")


def _product(factors: list[Sparse]) -> Sparse:
    return reduce(lambda A, B: sparse.kron(A, B, format="csr"), factors)
