"""The KKT inverses against dense linear algebra, with every factorization."""

import numpy as np
import pytest
from scipy import sparse

from lsqn.kkt.dense_inverse import DenseKKTInverse
from lsqn.kkt.inverse import MOST_FAILURES
from lsqn.kkt.sparse_inverse import SparseKKTInverse
from lsqn.linalg.arrays import NotFiniteError
from tests.reference import assert_acts_as, assert_close

N, M = 30, 12
NONE = np.zeros(0, np.intp)


def blocks(seed, shift):
    rng = np.random.default_rng(seed)
    W = rng.standard_normal((N, N)) * (rng.random((N, N)) < 0.1)
    J = rng.standard_normal((M, N)) * (rng.random((M, N)) < 0.2) + np.eye(M, N)
    return W + W.T + shift * np.eye(N), J


def factored(W, J, inverse=None, fixed=NONE, form=sparse.csr_array):
    size = sum(J.shape)
    inverse = SparseKKTInverse(*J.shape[::-1], fixed) if inverse is None else inverse
    return inverse, inverse.factor([form(W)], form(J), np.zeros(size), np.ones(size))


def dense(W, J):
    return np.block([[W, J.T], [J, np.zeros((len(J), len(J)))]])


@pytest.mark.parametrize("failures", [0, MOST_FAILURES])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("shift", [0.0, 3.0, 10.0])
def test_the_inverse_and_the_inertia(extras, failures, form, shift):
    for seed in range(5):
        K = dense(*(given := blocks(seed, shift)))
        inverse, convex = factored(*given, SparseKKTInverse(N, M, NONE, failures), form=form)
        assert_acts_as(inverse, np.linalg.inv(K), 1e-5)
        unknown = convex is None and "feral" not in extras and (failures or not shift)
        assert unknown or convex == ((np.linalg.eigvalsh(K) > 0).sum() == N)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("shift", [0.0, 3.0, 10.0])
def test_the_dense_inverse_always_knows_the_inertia(form, shift):
    for seed in range(20):
        K = dense(*(given := blocks(seed, shift)))
        inverse, convex = factored(*given, DenseKKTInverse(N, M, NONE), form=form)
        assert_acts_as(inverse, np.linalg.inv(K), 1e-7)
        assert convex == ((np.linalg.eigvalsh(K) > 0).sum() == N)


def test_the_dense_inverse_holds_fixed_variables_and_takes_dependent_rows():
    W, J = blocks(0, 10.0)
    J[-1], free = J[0] + J[1], np.r_[0:20, 22 : N + M]
    inverse = factored(W, J, DenseKKTInverse(N, M, np.array([20, 21])))[0]
    K, b = dense(W, J)[np.ix_(free, free)], np.ones(N + M)
    b[free] = K @ np.arange(len(free))
    y = inverse @ b
    assert not y[20:22].any()
    assert_close(K @ y[free], b[free], 1e-7)


@pytest.mark.parametrize("failures", [0, MOST_FAILURES])
def test_the_first_block_between_rows(extras, failures):
    (W, J), U = blocks(0, 10.0), np.random.default_rng(1).standard_normal((4, N))
    inverse = factored(W, J, SparseKKTInverse(N, M, NONE, failures))[0]
    assert_close(inverse.gram(U), U @ np.linalg.inv(dense(W, J))[:N, :N] @ U.T, 1e-5)


def test_dependent_rows_and_fixed_variables(extras):
    W, J = blocks(0, 10.0)
    J[-1], free = J[0] + J[1], np.r_[0:20, 22 : N + M]
    inverse, convex = factored(W, J, fixed=np.array([20, 21]))
    K = dense(W, J)[np.ix_(free, free)]
    b = np.ones(N + M)
    b[free] = K @ np.arange(len(free))
    y = inverse @ b
    assert convex
    assert not y[20:22].any()
    pattern = inverse.structure.assembly.pattern
    assert pattern.whole(pattern.lower().data)[20:22].nnz == 2
    assert_close(K @ y[free], b[free], 1e-7)


def test_a_zero_pivot_from_rounding_does_not_end_the_fast_factors(extras):
    W = np.diag(np.arange(N) >= M).astype(float)  # the first variables have no curvature
    for seed in range(40):
        J = blocks(seed, 0.0)[1]
        inverse, convex = factored(W, J)
        assert convex is not False
        assert not inverse.failures
        assert_close(dense(W, J) @ (inverse @ np.ones(N + M)), np.ones(N + M), 1e-6)


def test_a_pattern_is_analysed_again_only_if_it_grows(extras):
    W, J = blocks(0, 10.0)
    inverse, analyses = SparseKKTInverse(N, M, NONE), []
    for other in (W, 2 * W, np.diag(W.diagonal()), W + 0.01):
        assert_acts_as(factored(other, J, inverse)[0], np.linalg.inv(dense(other, J)), 1e-6)
        analyses.append(inverse.structure.analysis)
    assert [analysis is analyses[0] for analysis in analyses] == [True, True, True, False]


def test_the_stable_factors_resolve_second_differences(extras):
    n = 3000
    J = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")
    g = np.random.default_rng(0).standard_normal(n) + np.linspace(0, 1, n) ** 2
    inverse = factored(sparse.eye_array(n), J, SparseKKTInverse(n, n - 2, NONE, MOST_FAILURES))[0]
    x = inverse.solve(np.r_[g, np.zeros(n - 2)], tol=0.0)[:n]
    line = np.polynomial.Polynomial.fit(np.arange(n), g, 1)  # the projection onto the null space
    assert_close(x, line(np.arange(n)), 1e-4)


def test_an_entry_that_is_not_finite_is_refused():
    W, J = blocks(0, 1.0)
    with np.errstate(all="ignore"), pytest.raises(NotFiniteError, match="KKT"):
        factored(W + np.diag(np.full(N, np.inf)), J)


def test_a_dominant_first_block_is_convex_whatever_the_pivots_say(monkeypatch):
    decompose = DenseKKTInverse._decompose
    monkeypatch.setattr(DenseKKTInverse, "_decompose", lambda *given: decompose(*given) + 1)
    J = blocks(0, 0.0)[1]
    assert factored(np.eye(N), J, DenseKKTInverse(N, M, NONE))[1]
    assert not factored(np.diag(np.linspace(-1, 1, N)), J, DenseKKTInverse(N, M, NONE))[1]
