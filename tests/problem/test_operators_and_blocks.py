"""Operators of other libraries, and the memory of very many small constraints."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import splu

import lsqn
from tests.reference import assert_close, peak_bytes


class Foreign:
    """All that `aslinearoperator` asks for."""

    def __init__(self, M):
        self.shape, self.dtype, self.matvec, self.rmatvec = M.shape, M.dtype, M.dot, M.T.dot


ROW, H = np.ones((1, 4)), 2 * np.eye(4)


@pytest.mark.parametrize(
    "given",
    [
        {"constraints": NonlinearConstraint(np.sum, 1, 1, lambda x: Foreign(ROW))},
        {"hess": lambda x: Foreign(H)},
        {"options": {"metric": Foreign(H + 1)}},
        {"hess": lambda x: H, "options": {"preconditioner": Foreign(H)}},
    ],
    ids=["jac", "hess", "metric", "preconditioner"],
)
def test_whatever_aslinearoperator_takes_is_accepted(given):
    given = {"constraints": lsqn.LinearEquality(Foreign(ROW), 1), **given}
    result = lsqn.minimize(lambda x: (x @ x, 2 * x), np.arange(4.0), jac=True, **given)
    assert result.success
    assert_close(result.x, np.full(4, 0.25), 1e-4)


def test_a_metric_with_solve_takes_the_steps_of_its_matrix():
    n = 600
    M = sparse.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    operator, S = Foreign(M), np.random.default_rng(0).standard_normal((20, n)) / n
    operator.solve = splu(M).solve

    def fun(x):
        return (S @ x - 1) @ (S @ x - 1) + 1e-3 * x @ M @ x, 2 * (S @ x - 1) @ S + 2e-3 * M @ x

    one, other = (
        lsqn.minimize(fun, np.zeros(n), jac=True, options={"metric": given})
        for given in (M, operator)
    )
    assert one.success
    assert other.nfev == one.nfev


def spheres(n):
    """Each four variables lie on a unit sphere, and as near to a target as they can."""
    target = np.random.default_rng(0).uniform(1, 2, n)

    def sphere(k):
        own = np.arange(k, k + 4)
        return NonlinearConstraint(
            lambda x: x[own] @ x[own],
            1,
            1,
            lambda x: sparse.csr_array((2 * x[own], own, [0, 4]), (1, n)),
            lambda x, v: sparse.coo_array((np.full(4, 2 * v[0]), (own, own)), (n, n)),
        )

    given = {"hess": lambda x: 2 * sparse.eye_array(n), "constraints": map(sphere, range(0, n, 4))}
    given["constraints"] = list(given["constraints"])
    nearest = (rows := target.reshape(-1, 4)) / np.linalg.norm(rows, axis=1, keepdims=True)

    def solve():
        start = nearest.ravel() + 1e-4
        return lsqn.minimize(lambda x: ((d := x - target) @ d, 2 * d), start, jac=True, **given)

    result, peak = peak_bytes(solve)
    assert_close(result.x, nearest.ravel(), 1e-6)
    return peak


def test_memory_grows_with_the_entries_of_many_small_hessians():
    spheres(100)
    assert spheres(2000) < 5 * spheres(500)
