"""The convex quadratics of Brust, Marcia and Petra (2019), with their exact solutions."""

import numpy as np

from lsqn.gallery._problem import Problem, check_size
from lsqn.linalg.arrays import Array

# Experiment I holds a dense n x n matrix, of 3.2 GB at this size.
LARGEST_DENSE = 20_000


def experiment_1(n: int = 1000, m: int = 10, seed: int = 0) -> Problem:
    """f = cᵀx + ½xᵀG̃ᵀG̃x, with a square G̃, A, b and c all standard normal.

    Examples
    --------
    >>> problem = experiment_1(30)
    >>> np.allclose(problem.solve().x, problem.solution(), atol=1e-5)
    True
    """
    check_size(n, m + 1)
    if n > LARGEST_DENSE:
        raise ValueError(f"Experiment I is dense, so its size is at most {LARGEST_DENSE}, not {n}")
    rng = np.random.default_rng(seed)
    root, c = rng.standard_normal((n, n)), rng.standard_normal(n)
    A, b = rng.standard_normal((m, n)), rng.standard_normal(m)
    G = root.T @ root

    def fun(x: Array) -> tuple[float, Array]:
        Gx = G @ x
        return float(c @ x + 0.5 * (x @ Gx)), c + Gx

    def solution() -> Array:
        kkt = np.block([[G, A.T], [A, np.zeros((m, m))]])
        return np.linalg.solve(kkt, np.r_[-c, b])[:n]

    return Problem("experiment-1", fun, np.zeros(n), A, b, solution)


def experiment_2(n: int = 10_000, m: int = 10, rank: int = 5, seed: int = 0) -> Problem:
    """f = cᵀx + ½(φxᵀx + xᵀGGᵀx), with G of n x `rank`, A, b, c and ±φ all standard normal.

    Examples
    --------
    >>> problem = experiment_2(1000)
    >>> np.allclose(problem.solve().x, problem.solution(), atol=1e-4)
    True
    """
    check_size(n, m + 1)
    rng = np.random.default_rng(seed)
    phi = abs(rng.standard_normal())
    Gt, c = rng.standard_normal((rank, n)), rng.standard_normal(n)
    A, b = rng.standard_normal((m, n)), rng.standard_normal(m)

    def fun(x: Array) -> tuple[float, Array]:
        z = Gt @ x
        gradient = phi * x
        gradient += c
        gradient += z @ Gt
        return float(c @ x + 0.5 * (phi * (x @ x) + z @ z)), gradient

    def solution() -> Array:
        # φx = −(c + Gz + Aᵀv), where z = Gᵀx and Ax = b: a small system for z and v.
        AG = A @ Gt.T
        system = np.block([[Gt @ Gt.T + phi * np.eye(rank), AG.T], [AG, A @ A.T]])
        zv = np.linalg.solve(system, -np.r_[Gt @ c, A @ c + phi * b])
        x: Array = -(c + zv[:rank] @ Gt + zv[rank:] @ A) / phi
        return x

    return Problem("experiment-2", fun, np.zeros(n), A, b, solution)
