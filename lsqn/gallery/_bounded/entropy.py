"""Separable problems with many variables and few rows, whose objective is a relative entropy."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from lsqn.gallery._nonlinear_problem import NonlinearProblem, assemble
from lsqn.gallery._problem import check_size
from lsqn.linalg.arrays import Array, Sparse

# The classes of each of the four properties by which `raking` divides its people.
CLASSES = (2, 8, 5, 50)


def transport(k: int = 1000, smoothing: float = 0.01) -> NonlinearProblem:
    """Entropic optimal transport between two sets of k random points in the unit square.

    x is the k x k plan, by rows, and each point has the mass 1/k. The cost is the squared distance,
    plus `smoothing` times Σ x (log x − 1).

    Examples
    --------
    >>> plan = transport(20).solve(exact=True).x.reshape(20, 20)
    >>> np.allclose(plan.sum(axis=0), 1 / 20)
    True
    """
    check_size(k, 1)
    rng, entries = np.random.default_rng(0), np.arange(k * k)
    cost = ((rng.random((k, 1, 2)) - rng.random((k, 2))) ** 2).sum(axis=2).ravel()
    A = assemble((2 * k, k * k), (entries // k, entries, 1), (k + entries % k, entries, 1))

    def fun(x: Array) -> tuple[float, Array]:
        gradient = cost + smoothing * np.log(x)
        return float(x @ gradient - smoothing * x.sum()), gradient

    def hess(x: Array) -> Sparse:
        return sparse.diags_array(smoothing / x, format="csr")

    x0, masses = np.full(k * k, k**-2.0), LinearConstraint(A, 1 / k, 1 / k)
    return NonlinearProblem("transport", fun, x0, masses, hess, Bounds(0, np.inf))


def raking(n: int = 100_000) -> NonlinearProblem:
    """Adjust the weights of n people in a survey, so that 65 classes get their known totals.

    The weights stay as near to x0 as they can, in relative entropy, and within a factor of two.

    Examples
    --------
    >>> raking(2000).solve().success
    True
    """
    check_size(n, 1)
    rng, people = np.random.default_rng(0), np.arange(n)
    firsts = np.cumsum([0, *CLASSES])
    rows = (
        first + rng.integers(0, count, n) for first, count in zip(firsts, CLASSES, strict=False)
    )
    A = assemble((sum(CLASSES), n), *((own, people, 1) for own in rows))
    design = rng.lognormal(5, 0.7, n)
    totals = A @ (design * np.exp(rng.normal(0, 0.2, A.shape[0]) @ A).clip(0.55, 1.9))

    def fun(x: Array) -> tuple[float, Array]:
        gradient = np.log(x / design)
        return float(x @ gradient - (x - design).sum()), gradient

    def hess(x: Array) -> Sparse:
        return sparse.diags_array(1 / x, format="csr")

    known, bounds = LinearConstraint(A, totals, totals), Bounds(design / 2, 2 * design)
    return NonlinearProblem("raking", fun, design, known, hess, bounds)
