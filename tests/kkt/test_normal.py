"""Diagonal Hessians by the normal equations, with the back end that suits their fill."""

import numpy as np
from scipy import sparse

from lsqn import gallery
from lsqn.kkt.sparse_inverse import SparseKKTInverse
from lsqn.linalg.backends import normal_equations
from lsqn.linalg.solvers import protocol
from lsqn.operators import NullSpaceProjector
from tests.reference import assert_close


def table(k):
    """The sums of the rows and columns of a random table, whose graph has no small separator."""
    i = np.repeat(np.arange(k), 10)
    rows = np.r_[i, k + np.random.default_rng(0).permutation(i)]
    return sparse.csr_array((np.ones(20 * k), (rows, np.tile(np.arange(10 * k), 2))))


def assert_projects(P, A):
    g = np.random.default_rng(1).standard_normal(A.shape[1])
    p = P @ g
    assert np.abs(A @ p).max() < 1e-10
    assert abs(p @ (g - p)) < 1e-10 * (g @ g)
    assert p @ p > 0.5 * (g @ g)


def test_transport_has_sinkhorns_plan_and_never_builds_the_augmented_matrix(count):
    k, calls = 160, count(SparseKKTInverse, "__init__")
    result = (problem := gallery.transport(k, 0.05)).solve(exact=True)
    K, u = np.exp(-problem.fun(np.ones(k * k))[1].reshape(k, k) / 0.05), np.ones(k)
    for _ in range(500):
        v = 1 / k / (u @ K)
        u = 1 / k / (K @ v)
    assert result.success
    assert not calls
    assert np.abs(result.x - (u[:, None] * K * v).ravel()).sum() < 1e-3


def test_conjugate_gradients_take_the_place_of_factors_that_fill_in():
    P = NullSpaceProjector(A := table(4000))
    assert P.solver == "cg"
    assert_projects(P, A)


def test_factors_that_do_not_fit_are_not_begun(monkeypatch):
    monkeypatch.setattr(normal_equations, "SOLVES", 1000)  # so that factors are the less work
    A = table(1500)
    assert NullSpaceProjector(A).solver != "cg"
    monkeypatch.setattr(protocol, "total_bytes", lambda: 10**6)
    P = NullSpaceProjector(A)
    assert P.solver == "cg"
    assert_projects(P, A)


def test_filled_normal_equations_are_factored_as_a_dense_matrix():
    A = gallery.transport(200).constraints.A
    P = NullSpaceProjector(A)
    assert P.solver == "dense"
    g = np.random.default_rng(0).standard_normal((200, 200))
    centred = g - g.mean(axis=0) - g.mean(axis=1, keepdims=True) + g.mean()
    assert_close(P @ g.ravel(), centred.ravel())
