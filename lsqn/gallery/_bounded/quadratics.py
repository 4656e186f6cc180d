"""Convex quadratics under bounds alone. Many of the bounds are active at the solution.

The first two are from the MINPACK-2 collection (Averick, Carter, Moré and Xue, 1992), and the third
has the obstacles of OBSTCLBL in CUTEst. These have five-point differences on a square grid of about
n inner nodes, with zero on the boundary.
"""

from math import isqrt

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from lsqn.gallery._nonlinear_problem import NonlinearProblem
from lsqn.gallery._problem import check_size
from lsqn.linalg.arrays import Array, Sparse


def torsion(n: int = 10_000) -> NonlinearProblem:
    """Elastic-plastic torsion: minimize ∫ ½‖∇v‖² − 5v, with ±v at most the distance to the edge.

    Examples
    --------
    >>> round(torsion(2500).solve().fun, 4)
    -0.4181
    """
    h, t = _nodes(n)
    distance = np.minimum.outer(*[np.minimum(t, 1 - t)] * 2).ravel()
    K = _stiffness(np.ones(len(t) + 1), 1.0)
    load = np.full(len(distance), 5 * h * h)
    return _quadratic("torsion", K, load, distance, Bounds(-distance, distance))


def journal_bearing(n: int = 10_000) -> NonlinearProblem:
    """The pressure v ≥ 0 in a bearing: minimize ∫ ½(1 + ε cos θ)³|∇v|² − εv sin θ, with ε = 0.1.

    The domain is (0, 2π) x (0, 20).

    Examples
    --------
    >>> round(journal_bearing(2500).solve().fun, 4)
    -0.1805
    """
    h, t = _nodes(n)
    midpoints = 2 * np.pi * h * (np.arange(len(t) + 1) + 0.5)
    K = _stiffness((1 + 0.1 * np.cos(midpoints)) ** 3, 20 / (2 * np.pi))
    sine = np.repeat(np.sin(2 * np.pi * t), len(t))
    load = 0.1 * sine * (2 * np.pi * h) * (20 * h)
    return _quadratic("journal-bearing", K, load, np.maximum(sine, 0.0), Bounds(0, np.inf))


def obstacle(n: int = 10_000) -> NonlinearProblem:
    """A loaded membrane between two obstacles: minimize ∫ ½|∇v|² − v with w³ ≤ v ≤ w² + 0.02.

    Here w = sin(9.2x) sin(9.3y) on the unit square. The start is the lower obstacle.

    Examples
    --------
    >>> round(obstacle(98**2).solve().fun, 3)
    7.36
    """
    h, t = _nodes(n)
    w = np.outer(np.sin(9.2 * t), np.sin(9.3 * t)).ravel()
    K = _stiffness(np.ones(len(t) + 1), 1.0)
    return _quadratic("obstacle", K, np.full(len(w), h * h), w**3, Bounds(w**3, w**2 + 0.02))


def nonnegative_least_squares(n: int = 10_000) -> NonlinearProblem:
    """Minimize ½‖Cx − d‖² with x ≥ 0: find spikes from their blurred and noisy sum d.

    Examples
    --------
    >>> result = nonnegative_least_squares(1000).solve()
    >>> result.success, bool(np.mean(result.x == 0) > 0.4)
    (True, True)
    """
    check_size(n, 4)
    rng, offsets = np.random.default_rng(0), range(-3, 4)
    weights = [np.exp(-0.5 * k * k) for k in offsets]
    C = sparse.diags_array(weights, offsets=offsets, shape=(n, n), format="csr")
    spikes = rng.exponential(size=n) * (rng.random(n) < 0.3)
    d = C @ spikes + 0.01 * rng.standard_normal(n)

    def fun(x: Array) -> tuple[float, Array]:
        residual: Array = C @ x - d
        return 0.5 * float(residual @ residual), C @ residual  # C is symmetric

    return NonlinearProblem(
        "nonnegative-least-squares", fun, np.zeros(n), _no_rows(n), lambda x: C @ C, Bounds(0)
    )


def _nodes(n: int) -> tuple[float, Array]:
    """The spacing, and the inner nodes along one side of the unit square."""
    check_size(n, 1)
    h = 1 / (isqrt(n) + 1)
    return h, h * np.arange(1, isqrt(n) + 1, dtype=np.float64)


def _stiffness(coefficient: Array, aspect: float) -> Sparse:
    """The stiffness matrix of ∫ w|∇v|², for a w given between the nodes of the first axis.

    `aspect` is the second side of a cell divided by the first.
    """
    k = len(coefficient) - 1
    D = sparse.eye_array(k + 1, k) - sparse.eye_array(k + 1, k, k=-1)
    along = sparse.kron(D.T @ sparse.diags_array(coefficient) @ D, sparse.eye_array(k), "csr")
    at_nodes = sparse.diags_array((coefficient[:-1] + coefficient[1:]) / 2)
    return sparse.csr_array(aspect * along + sparse.kron(at_nodes, D.T @ D, "csr") / aspect)


def _quadratic(name: str, K: Sparse, load: Array, x0: Array, bounds: Bounds) -> NonlinearProblem:
    def fun(x: Array) -> tuple[float, Array]:
        gradient = K @ x
        gradient -= load
        return 0.5 * float(x @ gradient - x @ load), gradient

    return NonlinearProblem(name, fun, x0.copy(), _no_rows(len(x0)), lambda x: K, bounds)


def _no_rows(n: int) -> LinearConstraint:
    return LinearConstraint(sparse.csr_array((0, n)))
