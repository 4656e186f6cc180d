"""Diagonal Hessians by the normal equations, with the back end that suits their fill."""

import numpy as np
import pytest
from scipy import sparse

import lsqn
from benchmarks import specialists
from lsqn import gallery
from lsqn.kkt.sparse_inverse import SparseKKTInverse
from lsqn.linalg.backends import augmented, normal_equations
from lsqn.linalg.solvers import cost, protocol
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
    assert result.linear_solver == "normal equations: dense"
    assert np.abs(result.x - (u[:, None] * K * v).ravel()).sum() < 1e-3


def test_conjugate_gradients_take_the_place_of_factors_that_fill_in():
    P = NullSpaceProjector(A := table(4000))
    assert P.solver == "cg"
    assert_projects(P, A)


def test_factors_that_do_not_fit_are_not_begun(monkeypatch):
    monkeypatch.setattr(normal_equations, "SOLVES", 1000)  # so that factors are the less work
    monkeypatch.setattr(normal_equations, "TRIAL_ITERATIONS", 1)
    A = table(1500)
    assert NullSpaceProjector(A).solver != "cg"
    monkeypatch.setattr(cost, "total_bytes", lambda: 10**6)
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


def test_costly_factors_are_not_even_analysed_if_conjugate_gradients_converge_at_once(count):
    solve, ras = specialists.balancing(3000)
    calls = count(protocol.LinearSolver, "analyse")
    result = solve()
    assert result.linear_solver == "normal equations: cg"
    assert result.fun == pytest.approx(ras(), rel=1e-8)
    assert not calls


def test_normal_equations_that_do_not_fit_are_not_formed(monkeypatch, count):
    A = sparse.random_array((400, 4000), density=0.05, rng=0, format="csr")
    monkeypatch.setattr(cost, "total_bytes", lambda: 10**6)
    calls = count(normal_equations, "normal_matrix")
    assert_projects(NullSpaceProjector(A), A)
    assert not calls


def test_inexact_normal_equations_give_way_to_the_augmented_matrix(monkeypatch, count):
    solve = specialists.traffic(7)[0]
    expected = solve(options={"kkt": "ldl"})
    monkeypatch.setattr(lsqn.kkt.choice.KKTChoice, "_suits_normal_equations", lambda *_: True)
    monkeypatch.setattr(lsqn.linalg.selection, "is_costly_to_improve", lambda _: True)
    monkeypatch.setattr(normal_equations, "REGULARIZATION", 1e-11)
    calls = count(augmented, "factor")
    result = solve()
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-7)
    assert result.linear_solver.startswith("augmented system")
    assert not calls


def test_factors_that_would_outlast_the_time_limit_are_not_begun(monkeypatch):
    monkeypatch.setattr(cost, "RATE", 1.0)
    solve = specialists.traffic(5)[0]
    assert solve().linear_solver.startswith("augmented system")
    limited = solve(options={"maxtime": 1000, "maxiter": 2})
    assert limited.linear_solver == "normal equations: cg"


def test_the_size_of_pivoted_factors_is_predicted_within_a_factor_of_ten():
    A = gallery.poisson_control(80).A
    K = sparse.block_array([[1e-8 * sparse.eye_array(A.shape[1]), A.T], [A, None]], format="csc")
    actual = sparse.linalg.splu(K, diag_pivot_thresh=0.1).nnz
    predicted = augmented.predicted_entries(lsqn.linalg.jacobian.Jacobian(sparse.csr_array(A)))
    assert actual / 10 < predicted < 10 * actual


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, "none"),
        ({"constraints": lsqn.LinearEquality([[1, 1]], 1)}, "normal equations: dense"),
        (
            {"constraints": lsqn.LinearEquality([[1, 1]], 1, solver="lsqr")},
            "normal equations: lsqr",
        ),
        ({"constraints": lsqn.LinearEquality([[1, 1]], 1, state=[0])}, "state block: "),
        ({"bounds": (1, 2), "method": "interior"}, "augmented system: dense"),
    ],
)
def test_the_result_names_its_linear_algebra(given, expected):
    result = lsqn.minimize(lambda x: (x @ x, 2 * x), [3, 1], jac=True, **given)
    assert result.linear_solver.startswith(expected)
