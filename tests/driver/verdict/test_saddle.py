"""With Hessians, a point that meets only the first-order conditions is no success."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import lsqn
from tests.reference import assert_close


def quadratic(H, x0, **given):
    return lsqn.minimize(
        lambda x: (x @ (H @ x) / 2, H @ x), x0, jac=True, hess=lambda x: H, **given
    )


@pytest.mark.parametrize("method", [None, "interior", "active-set"])
def test_a_symmetric_start_does_not_end_in_the_middle_of_an_edge(method):
    row = LinearConstraint([[1, 1]], -np.inf, 6)
    result = quadratic(-2 * np.eye(2), [1, 1], bounds=(0, 50), constraints=row, method=method)
    assert result.success
    assert result.fun == pytest.approx(-36, 1e-6)
    assert len(result.history["fun"]) == result.nit + 1


@pytest.mark.parametrize("method", [None, "byrd-omojokun"])
@pytest.mark.parametrize("n", [3, 300])
def test_a_start_at_an_eigenvector_ends_at_the_least_eigenvalue(method, n):
    sphere = NonlinearConstraint(
        lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * sparse.eye_array(n)
    )
    H = sparse.diags_array(np.arange(1.0, n + 1))
    result = quadratic(H, np.eye(n)[1], constraints=sphere, method=method)
    assert result.success
    assert result.fun == pytest.approx(0.5, 1e-6)


def test_an_unconstrained_saddle_is_left():
    result = lsqn.minimize(
        lambda x: (x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)]),
        [1, 0],
        jac=True,
        hess=lambda x: np.diag([2, 12 * x[1] ** 2 - 4]),
    )
    assert result.success
    assert_close(np.abs(result.x), [0, 1], 1e-6)


@pytest.mark.parametrize("method", ["interior", "active-set"])
def test_negative_curvature_that_the_bounds_forbid_is_no_saddle(method):
    result = quadratic(np.array([[1.0, 3], [3, 1]]), [1, 1], bounds=(0, 2), method=method)
    assert result.success
    assert result.fun == pytest.approx(0, abs=1e-6)


def test_a_saddle_at_the_last_iteration_is_no_success():
    result = quadratic(np.diag([1.0, -1]), [0, 0], bounds=(-1, 1), options={"maxiter": 0})
    assert result.status == lsqn.Status.MAX_ITERATIONS
