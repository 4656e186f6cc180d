"""The L-BFGS matrix on a face of a box, against dense BFGS."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsqn import gallery
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.methods.active_set.quasi_newton import QuasiNewtonModel
from lsqn.operators._face import FaceLBFGS
from tests.reference import assert_acts_as, assert_close, kkt_inverse


def dense(B):
    matrix = B.gamma * np.eye(B.shape[0])
    for s, y in B.curvature():
        Bs = matrix @ s
        matrix += np.outer(y, y) / (s @ y) - np.outer(Bs, Bs) / (s @ Bs)
    return matrix


@given(st.integers(0, 2**32), st.integers(2, 12), st.integers(1, 4), st.sampled_from([0.0, 0.7]))
def test_the_inverse_is_that_on_the_free_variables(seed, n, memory, shift):
    rng, B = np.random.default_rng(seed), FaceLBFGS.under(EUCLIDEAN, n, memory)
    for _ in range(6):
        root, s = rng.standard_normal((n, n)), rng.standard_normal(n)
        assert B.update(s, (root @ root.T / n + 0.2 * np.eye(n)) @ s)
        B.pairs.restrict(free := rng.random(n) < 0.7)
        assert_acts_as(B, matrix := dense(B))
        expected = kkt_inverse(matrix + shift * np.eye(n), np.eye(n)[~free])
        assert_acts_as(B.inverse(shift), expected)


@pytest.mark.parametrize(
    "problem", [gallery.obstacle(900), gallery.nonnegative_least_squares(300), gallery.heat_sink(8)]
)
def test_the_products_that_a_run_updates_stay_true(problem, monkeypatch):
    update, counts = QuasiNewtonModel.update, []

    def checked(model, *given):
        secant, B = update(model, *given), model.B
        W = B.pairs.rows[: 2 * B.count + 1]
        lengths = np.linalg.norm(W, axis=1)
        error = B.gram[: len(W), : len(W)] - (W * B.pairs.free) @ W.T
        assert_close(error / lengths / lengths[:, None], 0, 1e-7)
        counts.append(B.count)
        return secant

    monkeypatch.setattr(QuasiNewtonModel, "update", checked)
    assert problem.solve(method="active-set", options={"memory": 6}).success
    assert counts.count(6) > 10


def test_on_a_quadratic_the_pairs_become_conjugate():
    K = gallery.torsion(100).hess(None)
    load = np.random.default_rng(0).standard_normal(100)
    problem = gallery.NonlinearProblem(
        "", lambda x: (x @ (K @ x / 2 - load), K @ x - load), np.zeros(100), ()
    )
    result = problem.solve(method="active-set", options={"maxiter": 8})
    S, Y = map(np.array, zip(*result.curvature, strict=True))
    assert_close(Y, S @ K)
    lengths = np.sqrt(np.diag(S @ Y.T))
    assert_close(S @ Y.T / lengths / lengths[:, None], np.eye(8), 1e-6)
