import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

from lsqn.linalg.backends.normal_equations import normal_matrix
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.solvers import cholmod
from lsqn.operators import NullSpaceProjector
from tests.reference import assert_acts_as, assert_close, null_basis


def with_singular_values(values, n, seed=0):
    rng = np.random.default_rng(seed)
    left = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    right = np.linalg.qr(rng.standard_normal((n, len(values))))[0]
    return left * values @ right.T


def chain(m):
    """m rows, each the difference of two neighbours."""
    return sparse.eye_array(m, m + 1, format="csr") - sparse.eye_array(m, m + 1, k=1)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(1, 12), st.integers(0, 12), st.integers(0, 8), st.booleans(), st.integers(0, 999)
)
def test_any_rank_and_row_scaling_gives_the_dense_answers(solver, n, rank, extra, as_sparse, seed):
    rng, rank = np.random.default_rng(seed), min(rank, n)
    A = rng.standard_normal((rank + extra, rank)) @ rng.standard_normal((rank, n))
    A = np.vstack([A, np.zeros(n)])
    Z, x, g = null_basis(A), rng.standard_normal(n), rng.standard_normal(n)
    A *= 10.0 ** rng.integers(-8, 8, (len(A), 1))
    P = NullSpaceProjector(sparse.csr_array(A) if as_sparse else A, solver)
    assert_acts_as(P, Z @ Z.T)
    assert_close(g + A.T @ P.multipliers(g), Z @ Z.T @ g)
    assert_close(P.minimum_norm(A @ x), x - Z @ Z.T @ x)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_rows_whose_squares_leave_the_range_of_floats(solver, size):
    P = NullSpaceProjector(sparse.csr_array([[size, size, 0], [0, 0, 1]]), solver)
    assert_close(P @ np.array([3.0, 1.0, 5.0]), [1, -1, 0])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("smallest", [1e-4, 1e-6, 1e-8, 1e-9, 1e-10])
def test_auto_stays_accurate_as_the_condition_number_grows(installed, form, smallest):
    A = with_singular_values(np.geomspace(1, smallest, 8), 20)
    A = sparse.block_diag([sparse.csr_array(A), A[:3], *[np.ones((1, 2))] * 150]).toarray()
    A = np.vstack([A, A[0] + A[1]])
    P, Z = NullSpaceProjector(form(A)), null_basis(A)
    for g in np.random.default_rng(1).standard_normal((20, A.shape[1])):
        p = P @ g
        assert np.abs(A @ p).max() < 1e-13
        assert_close(p, Z @ (Z.T @ g), 1e-14 / smallest)


def test_auto_leaves_the_normal_equations_only_when_they_fail(installed):
    assert NullSpaceProjector(chain(500)).solver == installed
    hard = sparse.block_diag([chain(500), [[1.0, 1.0, 0.0], [1.0, 1.0 + 1e-8, 0.0]]])
    assert NullSpaceProjector(hard).solver == "augmented"


def test_auto_goes_by_shape_not_by_dress(installed):
    assert NullSpaceProjector(chain(5)).solver == "dense"
    assert NullSpaceProjector(chain(500).toarray()).solver == installed


def test_many_more_rows_than_columns_make_no_m_by_m_matrix():
    A = np.random.default_rng(0).standard_normal((200_000, 2)) @ np.eye(2, 3)
    assert_close(NullSpaceProjector(A) @ np.ones(3), [0, 0, 1])


@pytest.mark.parametrize("dependent", [False, True])
def test_dense_columns_and_rows_leave_the_factors_sparse(installed, dependent):
    m, rng = 5000, np.random.default_rng(0)
    thin = chain(m - 1).T if dependent else sparse.eye_array(m)
    A = sparse.hstack([thin, rng.standard_normal((m, 3))])
    A = sparse.vstack([A, rng.standard_normal((1, A.shape[1]))], format="csr")
    assert normal_matrix(Jacobian(A)).nnz < 4 * A.nnz
    P, g = NullSpaceProjector(A), rng.standard_normal(A.shape[1])
    assert np.abs(A @ (P @ g)).max() < 1e-11
    assert_close(g + A.T @ P.multipliers(g), P @ g)


def test_a_large_sparse_matrix_is_not_made_dense_even_on_request():
    with pytest.raises(ValueError, match="4,000,000 entries"):
        NullSpaceProjector(chain(5000), "dense")


def test_a_missing_cholmod_is_named_with_the_way_out(monkeypatch):
    monkeypatch.setattr(cholmod, "library", lambda: None)
    with pytest.raises(ImportError, match=r"scikit-sparse.*splu"):
        NullSpaceProjector(chain(3), "cholmod")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_residual_of_a_long_row_is_accurate(form):
    rows = Jacobian(form(np.ones((1, 2_000_000))))
    assert abs(rows.residual(np.full(2_000_000, 0.1), np.array([2e5]))[0]) < 5e-9


@pytest.mark.parametrize("in_null_space", [0, 1, 2])
def test_the_gram_matrix_of_vectors_that_need_no_projection(in_null_space):
    rng = np.random.default_rng(0)
    A, U = np.c_[rng.normal(size=(3, 5)), np.zeros((3, 2))], rng.normal(size=(2, 7))
    U[:in_null_space, :5] = 0
    expected = U @ (np.eye(7) - np.linalg.pinv(A) @ A) @ U.T
    assert_close(NullSpaceProjector(sparse.csr_array(A)).gram(U), expected)
