"""Slow, obvious versions of what the package computes, and the judge of a result."""

import os
import subprocess
import sys
import tracemalloc
from dataclasses import dataclass

import numpy as np
import scipy
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.optimize import Bounds, NonlinearConstraint

import lsqn
from lsqn.driver.options import Options
from lsqn.model.scipy_objects import from_scipy
from lsqn.model.space import Space
from lsqn.operators import LBFGS
from lsqn.problem.problem import Problem
from lsqn.problem.user_code import UserCode

# From this release, SciPy's operators take batches, and `matvec` of a column is deprecated.
BATCHES = np.lib.NumpyVersion(scipy.__version__) >= "1.18.0"


def bfgs(pairs, n):
    """The recursion (2) of Brust, Marcia and Petra, on a dense matrix."""
    if not pairs:
        return np.eye(n)
    s, y = pairs[-1]
    B = (y @ y) / (y @ s) * np.eye(n)
    for s, y in pairs:
        Bs = B @ s
        B = B - np.outer(Bs, Bs) / (s @ Bs) + np.outer(y, y) / (s @ y)
    return B


def null_basis(A):
    return linalg.null_space(A, rcond=1e-11) if len(A) else np.eye(A.shape[1])


def kkt_inverse(B, A):
    Z = null_basis(A)
    return Z @ np.linalg.solve(Z.T @ B @ Z, Z.T)


@dataclass
class Case:
    """A constraint matrix, an L-BFGS operator, and the same matrix B formed densely."""

    A: np.ndarray
    operator: LBFGS
    B: np.ndarray
    g: np.ndarray
    projected: bool


@st.composite
def cases(draw):
    """Small enough that n − m < 2l is common, with dependent rows and dependent pairs."""
    n = draw(st.integers(2, 14))
    rank = draw(st.integers(0, n - 1))
    m = rank + draw(st.integers(0, 4))
    memory, updates = draw(st.integers(1, 5)), draw(st.integers(0, 9))
    projected, repeat = draw(st.booleans()), draw(st.booleans())
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    A = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    Z = null_basis(A) if projected else np.eye(n)
    operator, pairs = LBFGS(n, memory), []
    for k in range(updates):
        root = rng.standard_normal((n, n))
        s = 3 * pairs[-1][0] if repeat and k % 2 else Z @ rng.standard_normal(Z.shape[1])
        s = s * 10.0 ** rng.integers(-3, 3)
        y = Z @ Z.T @ (root @ root.T / n + 0.2 * np.eye(n)) @ s
        assert operator.update(s, y)
        pairs.append((s, y))
    return Case(A, operator, bfgs(pairs[-memory:], n), rng.standard_normal(n), projected)


def assert_close(actual, expected, tolerance=1e-9):
    scale = max(1.0, np.abs(expected).max(initial=0.0))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def assert_acts_as(operator, matrix, tolerance=1e-9):
    """Every product of a LinearOperator agrees with a dense matrix."""
    rng, (m, n) = np.random.default_rng(0), matrix.shape
    X, W = rng.standard_normal((n, 3)), rng.standard_normal((m, 3))
    assert operator.shape == matrix.shape
    assert operator.dtype == np.float64
    assert_close(operator.matvec(X[:, 0]), matrix @ X[:, 0], tolerance)
    assert_close(operator @ X[:, :1], matrix @ X[:, :1], tolerance)
    assert_close(operator.rmatvec(W[:, 1]), matrix.T @ W[:, 1], tolerance)
    assert_close(operator.matmat(X), matrix @ X, tolerance)
    assert_close(operator.T @ W, matrix.T @ W, tolerance)
    if not BATCHES:
        assert_close(operator.matvec(X[:, :1]), matrix @ X[:, :1], tolerance)
        return
    X, W = rng.standard_normal((2, 3, n)), rng.standard_normal((2, 3, m))
    assert_close(operator.matvec(X), X @ matrix.T, tolerance)
    assert_close(operator.matvec(X[0]), X[0] @ matrix.T, tolerance)
    assert_close(operator.rmatvec(W), W @ matrix, tolerance)
    assert_close(operator @ X.mT, matrix @ X.mT, tolerance)
    assert_close(operator.T @ W.mT, matrix.T @ W.mT, tolerance)


def assert_solves(problem, result, gtol=1e-6):
    """The optimality conditions, from x and v alone."""
    A, x = sparse.csr_array(problem.A), result.x
    assert result.success, result.message
    value, gradient = problem.fun(x)
    assert result.fun == value
    assert np.abs(gradient + A.T @ result.v[0]).max() <= gtol * 1.001
    lengths = np.sqrt(A.multiply(A).sum(axis=1))
    assert (np.abs(A @ x - problem.b) <= 1e-9 * lengths * max(1, np.abs(x).max())).all()


def run_python(code, folder=None, **environment):
    """The words that the code prints in a new process."""
    command = [sys.executable, "-c", code]
    given = {"env": os.environ | environment, "cwd": folder, "timeout": 200}
    done = subprocess.run(command, capture_output=True, text=True, **given)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def peak_bytes(function):
    """What a call returns, and the most memory that it adds at any time."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def small_problem(form=np.array):
    """Minimize Σ exp(xᵢ) with x ≥ 0, Σ xᵢ = 3 and ‖x‖² ≤ 9. With its options, W(x, v) and J(x)."""

    def J(x):
        return np.array([np.ones(4), 2 * x])

    def W(x, v):
        return np.diag(np.exp(x) + 2 * v[1])

    user, x0 = UserCode(), np.array([0.5, 1.0, 1.5, 0.2])
    both = NonlinearConstraint(
        lambda x: [x.sum(), x @ x], [3, -np.inf], [3, 9], J, lambda x, v: form(2 * v[1] * np.eye(4))
    )
    functions = lambda x: np.exp(x).sum(), np.exp, (), lambda x: form(np.diag(np.exp(x)))
    model = from_scipy(Space(4), *functions, None, Bounds(0, np.inf), both)
    return (
        Problem(model, x0, user, ctol=1e-8),
        Options(),
        W,
        J,
    )


def minimize_by(method, fun, x0, bounds=None, **given):
    """`lsqn.minimize`. The interior method runs only if there is a bound, so it gets a far one."""
    if method != "interior":
        return lsqn.minimize(fun, x0, method=method, bounds=bounds, **given)
    lower, upper = np.full((2, np.size(x0)), [[-np.inf], [np.inf]])
    if bounds is not None:
        lower[:], upper[:] = bounds.lb, bounds.ub
    upper[-2] = 1e16
    result = lsqn.minimize(fun, x0, method=method, bounds=Bounds(lower, upper), **given)
    result.v = result.v[:-1] if bounds is None else result.v
    return result


def squares(x):
    return x @ x, 2 * x


def linear(cost):
    return lambda x: (np.dot(cost, x), np.array(cost, dtype=float))


def assert_optimal(result, g, pieces):
    """Each piece is (J, values, lb, ub), in the order of `result.v`."""
    assert result.success, result.message
    for v, (J, values, lb, ub) in zip(result.v, pieces, strict=True):
        g = g + J.T @ v
        assert np.all((lb - 1e-8 <= values) & (values <= ub + 1e-8))
        gaps = np.where(v > 0, ub - values, np.where(v < 0, values - lb, 0.0))
        assert np.all(np.abs(v) * np.where(lb == ub, 0, gaps) <= 1e-6)
    assert np.abs(g).max() <= 1e-6


def python_after(setup):
    """The command for a Python that inherits what this code sets.

    `preexec_fn` would fork the test's own process, which may have JAX's threads.
    """
    start = "os.execv(sys.executable, [sys.executable, *sys.argv[1:]])"
    return [sys.executable, "-c", f"import os, sys\n{setup}\n{start}"]
