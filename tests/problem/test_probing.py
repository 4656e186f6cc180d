"""Large constraints with neither a Jacobian nor a pattern, against the true Jacobian."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

import lsqn
from lsqn.problem.differences.sparsity import Pattern
from tests.reference import assert_close


class Counted:
    def __init__(self, fun, bounds=None):
        self.fun, self.calls, self.bounds = fun, 0, bounds or Bounds()

    def __call__(self, x):
        self.calls += 1
        assert np.all((self.bounds.lb <= x.real) & (x.real <= self.bounds.ub))
        return self.fun(x)


def probed(A):
    change, (m, n) = Counted(lambda columns: A[:, columns].sum(axis=1)), A.shape
    pattern = Pattern(np.arange(n), sparse.csc_array(A.shape, dtype=bool))
    dense, columns = pattern.search(np.arange(m), change, np.zeros(m))
    return pattern.matrix.tocsr(), dense, columns, change.calls


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(1, 40), st.integers(1, 700), st.floats(0, 0.05), st.integers(0, 99))
def test_every_entry_is_found_or_its_row_is_set_apart(m, n, density, seed):
    A = sparse.csr_array(np.random.default_rng(seed).random((m, n)) < density)
    pattern, dense, columns, _ = probed(A)
    others = np.setdiff1d(np.arange(m), dense)
    assert (pattern[others] != A[others]).nnz == 0 == pattern[dense].nnz
    assert set(A[dense].indices) <= set(columns)


def test_a_grid_takes_few_calls_despite_a_dense_column():
    line = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(100, 100))
    A = sparse.hstack([sparse.kronsum(line, line), np.ones((10_000, 1))], format="csc")
    pattern, _, _, calls = probed(A)
    assert (pattern != (A != 0)).nnz == 0
    assert calls < 300


def nearest(target, c, limits=(0, 0), jac="2-point", x0=None, bounds=None):
    c = Counted(c, bounds)
    result = lsqn.minimize(
        lambda x: ((x - target) @ (x - target) / 2, x - target),
        np.zeros(len(target)) if x0 is None else x0,
        jac=True,
        bounds=bounds,
        constraints=NonlinearConstraint(c, *limits, jac),
    )
    assert result.success, result.message
    assert result.constr_nfev[0] == c.calls
    return result, c.calls


def assert_stationary(result, J):
    assert_close(result.jac + J.T @ result.v[0] + sum(result.v[1:]), 0, 2e-6)


def banded(x):
    return 3 * x[1:-1:2] + x[:-2:2] * x[2::2] + np.sin(x[1:-1:2]) - 1


def banded_jacobian(x):
    rows = np.arange(m := len(x[2::2]))
    values = np.r_[x[2::2], 3 + np.cos(x[1:-1:2]), x[:-2:2]]
    columns = np.r_[2 * rows, 2 * rows + 1, 2 * rows + 2]
    return sparse.csr_array((values, (np.tile(rows, 3), columns)), (m, len(x)))


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_a_band_in_ten_thousand_variables_takes_far_fewer_calls(scheme):
    result, calls = nearest(np.cos(np.arange(10_000)), banded, jac=scheme)
    assert_stationary(result, banded_jacobian(result.x))
    assert calls < 1000


def test_probes_stay_inside_the_bounds_and_leave_fixed_variables_alone():
    lower, upper = np.full(1000, 0.0), np.tile([0.5, 0.5, 1e-5, 0.5, 0.0], 200)
    upper[1::2] = 1.0
    result, calls = nearest(np.cos(np.arange(1000)), banded, bounds=Bounds(lower, upper))
    left = result.jac + banded_jacobian(result.x).T @ result.v[0] + result.v[1]
    assert_close(left[upper > 0], 0, 2e-6)
    assert calls < 2000


def test_entries_that_the_start_hides_are_added():
    """Each constraint feels its last variable only once that is above 1."""

    def c(x):
        return x[:500] + np.maximum(x[:499:-1] - 1, 0) ** 3

    result, calls = nearest(np.repeat([0.0, 3.0], 500), c)
    hidden = sparse.diags_array(3 * (result.x[500:] - 1) ** 2, format="csr")[::-1]
    assert_stationary(result, sparse.hstack([sparse.eye_array(500), hidden]))
    assert result.x[500:].max() < 2.5
    assert calls < 1000


def test_a_missed_entry_too_small_to_disturb_the_steps_is_added_before_a_success():
    def c(x):
        return x[:200] + 1e-5 * np.maximum(x[200:] - 1, 0) ** 2

    result, _ = nearest(np.repeat([10.0, 3.0], 200), c)
    hidden = sparse.diags_array(2e-5 * (result.x[200:] - 1))
    assert_stationary(result, sparse.hstack([sparse.eye_array(200), hidden]))


def test_a_dense_linear_row_is_differenced_once():
    weights = np.linspace(1, 2, n := 2000)
    result, calls = nearest(np.cos(np.arange(n)), lambda x: np.r_[banded(x), weights @ x - 500])
    assert_stationary(result, sparse.vstack([banded_jacobian(result.x), weights[None]]))
    assert calls < n + 1000


@pytest.mark.parametrize("start", [0.0, 0.4])
@pytest.mark.parametrize("count", [40, 200])
def test_a_dense_row_that_is_curved_or_becomes_so_is_differenced_each_time(start, count):
    def c(x):
        return np.r_[banded(x), np.sum(x[:count] + np.maximum(x[:count] - start, 0) ** 3) - 5]

    result, _ = nearest(np.cos(np.arange(200)), c)
    row = (1 + 3 * np.maximum(result.x - start, 0) ** 2) * (np.arange(200) < count)
    assert_stationary(result, sparse.vstack([banded_jacobian(result.x), row[None]]))


def test_rounding_errors_that_spread_over_all_rows_do_no_harm():
    def c(x):
        return banded(np.fft.irfft(np.fft.rfft(x)))

    result, _ = nearest(np.cos(np.arange(256)), c)
    assert_stationary(result, banded_jacobian(result.x))


def test_a_weak_entry_that_appears_late_is_found():
    target = 3 + np.sin(np.arange(200))
    rows = NonlinearConstraint(
        lambda x: x[:100] + 1e-6 * np.maximum(x[100:] - 1, 0) ** 2, -np.inf, 2
    )

    def fun(x):
        return 1e3 * (x - target) @ (x - target), 2e3 * (x - target)

    result = lsqn.minimize(fun, np.full(200, 0.1), jac=True, constraints=rows)
    J = np.c_[np.eye(100), np.diag(2e-6 * np.maximum(result.x[100:] - 1, 0))]
    assert result.success
    assert_close(fun(result.x)[1] + J.T @ result.v[0], 0, 1e-5)
