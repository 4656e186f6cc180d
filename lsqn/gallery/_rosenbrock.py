"""The Rosenbrock function of Experiment III, alone and under sparse constraints."""

from math import isqrt
from typing import Any

import numpy as np
from scipy import sparse

from lsqn.gallery._nonlinear_problem import assemble
from lsqn.gallery._problem import Problem, check_size
from lsqn.linalg.arrays import Array, Sparse, as_matrix, as_vector
from lsqn.linalg.kernels.vector import THREADED


def objective(x: Array) -> tuple[float, Array]:
    """Σ (x₂ᵢ − x₂ᵢ₋₁²)² + (1 − x₂ᵢ₋₁)², and its gradient. An odd n adds (1 − xₙ)²."""
    paired = len(x) - len(x) % 2
    first = x[:paired:2]
    valley, offset = x[1::2] - first * first, x[::2] - 1.0
    value = _sum_of_squares(valley) + _sum_of_squares(offset)
    gradient = np.empty(len(x))
    np.multiply(valley, 2.0, out=gradient[1::2])
    valley *= first
    valley *= 2.0
    offset[: len(valley)] -= valley
    np.multiply(offset, 2.0, out=gradient[::2])
    return value, gradient


def _sum_of_squares(v: Array) -> float:
    """A long vector avoids BLAS, whose threads would keep the cores from lsqn's after the call."""
    return float(np.einsum("i,i", v, v) if 2 * len(v) >= THREADED else v @ v)


def hessian(x: Array) -> Sparse:
    """The Hessian of `objective`."""
    first = np.arange(0, len(x) - 1, 2)
    diagonal, across = np.full(len(x), 2.0), -4.0 * x[first]
    diagonal[first] += 12.0 * x[first] ** 2 - 4.0 * x[first + 1]
    each = np.arange(len(x))
    entries = (each, each, diagonal), (first, first + 1, across), (first + 1, first, across)
    return assemble((len(x), len(x)), *entries)


def rosenbrock(n: int = 10_000) -> Problem:
    """The Rosenbrock function without constraints, from a seeded random start.

    Examples
    --------
    >>> rosenbrock(4).solve().x.round(4)
    array([1., 1., 1., 1.])
    """
    check_size(n, 1)
    x0 = np.random.default_rng(0).standard_normal(n)
    return Problem("rosenbrock", objective, x0, np.zeros((0, n)), np.zeros(0), lambda: np.ones(n))


def constrained_rosenbrock(A: Any, b: Any = None, name: str = "constrained-rosenbrock") -> Problem:
    """The Rosenbrock function subject to Ax = b, from x = 0.

    By default b is A times a seeded standard normal vector, so the system is consistent.

    Examples
    --------
    >>> constrained_rosenbrock([[1.0, 1.0]], [2.0]).solve().x.round(4)
    array([1., 1.])
    """
    A = as_matrix(A)
    m, n = A.shape
    b = A @ np.random.default_rng(0).standard_normal(n) if b is None else as_vector(b, "b", m)
    return Problem(name, objective, np.zeros(n), A, b)


def network_flow(n: int = 1_000_000) -> Problem:
    """Rosenbrock costs on the n arcs of a square grid, with flow conserved at each node.

    Neighbours are joined in both directions, and the arcs left over run beside others. A is the
    incidence matrix: it has about n/4 rows, and one of them is dependent.

    Examples
    --------
    >>> network_flow(48).A.shape
    (16, 48)
    """
    check_size(n, 1)
    side = max(2, (1 + isqrt(n + 1)) // 2)  # the grid has 4 side (side − 1) arcs
    node = np.arange(side * side, dtype=np.int32).reshape(side, side)
    low = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
    high = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
    tails, heads = np.resize(np.r_[low, high], n), np.resize(np.r_[high, low], n)
    ends = np.column_stack([tails, heads])[np.argsort(tails, kind="stable")]
    starts = np.arange(0, 2 * n + 1, 2, dtype=np.int32)
    A = sparse.csc_array((np.tile([1.0, -1.0], n), ends.ravel(), starts), shape=(side * side, n))
    return constrained_rosenbrock(A, name="network-flow")


def banded(n: int = 1_000_000) -> Problem:
    """The Rosenbrock function under n/10 random rows of 11 entries, each overlapping the next.

    Examples
    --------
    >>> banded(100).A.nnz
    110
    """
    check_size(n, 11)
    m = n // 10
    columns = np.minimum(10 * np.arange(m), n - 11)[:, None] + np.arange(11)
    values = np.random.default_rng(1).standard_normal(11 * m)
    starts = np.arange(0, 11 * m + 1, 11, dtype=np.int32)
    A = sparse.csr_array((values, columns.astype(np.int32).ravel(), starts), shape=(m, n))
    return constrained_rosenbrock(A, name="banded")
