"""Problems whose constraints leave little freedom, or none. The names are those of CUTEst."""

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LaplacianNd

from lsqn.gallery._nonlinear_problem import NonlinearProblem, assemble, quadratic, symmetric
from lsqn.gallery._problem import check_size


def genhs28(n: int = 300) -> NonlinearProblem:
    """Minimize Σ (xᵢ + xᵢ₊₁)² subject to xᵢ + 2xᵢ₊₁ + 3xᵢ₊₂ = 1.

    Examples
    --------
    >>> genhs28(3).solve().x.round(4)
    array([ 0.5, -0.5,  0.5])
    """
    check_size(n, 3)
    i, k = np.arange(n - 1), np.arange(n - 2)
    H = symmetric(n, (i, i, 2), (i + 1, i + 1, 2), (i, i + 1, 2))
    rows = LinearConstraint(assemble((n - 2, n), (k, k, 1), (k, k + 1, 2), (k, k + 2, 3)), 1, 1)
    return NonlinearProblem("genhs28", quadratic(H), np.r_[-4, np.ones(n - 1)], rows, lambda x: H)


def bratu(side: int = 30, dimensions: int = 3, strength: float = 6.80812) -> NonlinearProblem:
    """The square system −Δu = λeᵘ in the unit cube, with u = 0 on its boundary, and f = 0.

    `side` counts the grid points of an edge, both ends included, and `strength` is λ. Above about
    3.51, 6.81 and 9.90 in one, two and three dimensions, there is no solution.

    Examples
    --------
    >>> float(bratu(101, dimensions=1, strength=1.0).solve().x.max().round(4))
    0.1405
    """
    check_size(side, 3)
    check_size(dimensions, 1)
    grid = LaplacianNd((side - 2,) * dimensions, boundary_conditions="dirichlet", dtype=float)
    K, source = -sparse.csr_array(grid.tosparse()), strength / (side - 1) ** 2
    zero = sparse.csr_array(K.shape)
    rows = NonlinearConstraint(
        lambda u: K @ u - source * np.exp(u),
        0,
        0,
        lambda u: K - sparse.diags_array(source * np.exp(u)),
        lambda u, v: sparse.diags_array(-source * v * np.exp(u)),
    )
    return NonlinearProblem("bratu", quadratic(zero), np.zeros(K.shape[0]), rows, lambda u: zero)
