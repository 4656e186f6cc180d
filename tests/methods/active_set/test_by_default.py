"""Programs that name no method, and count on what the interior method does."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, rosen, rosen_der

import lsqn
from lsqn import Status
from tests import checkpoints
from tests.reference import assert_close, squares

# Σ x log x + cᵀx has its minimum at exp(−1 − c), and the first steps overshoot to zero.
COST = np.array([1.0, 3.0, 6.0])
MINIMUM = np.exp(-1 - COST)


def entropy(x):
    return x @ np.log(x) + COST @ x


def raising(x):
    return sum(t * math.log(t) for t in x) + COST @ x


def defined_at_zero(x):
    return x @ np.log(np.where(x > 0, x, 1)) + COST @ x


def gradient(x):
    return np.log(x) + 1 + COST


def solve(fun=entropy, x0=(1, 1, 1), **given):
    return lsqn.minimize(fun, x0, **{"jac": gradient, "bounds": (0, None), **given})


@pytest.mark.parametrize("x0", [[1, 1, 1], [0, 1, 1], [-1, -1, 2]])
@pytest.mark.parametrize(
    "given",
    [
        {"fun": entropy},
        {"fun": raising},
        {"fun": raising, "jac": None},
        {"fun": defined_at_zero},
        {"fun": defined_at_zero, "jac": lambda x: [*map(math.log, x)] + COST + 1},
        {"fun": entropy, "hess": lambda x: np.diag(1 / x)},
    ],
)
def test_a_function_that_fails_on_a_bound_is_solved_without_a_warning(given, x0):
    result = solve(x0=x0, **given)
    assert (result.success, result.method) == (True, "interior")
    assert_close(result.x, MINIMUM, 1e-5)


def test_a_hessian_that_is_infinite_on_a_bound():
    def fun(x):
        return np.sum(x**1.5) - x[0] + x[1], 1.5 * np.sqrt(x) + [-1, 1]

    result = solve(fun, [0, 1], jac=True, hess=lambda x: np.diag(0.75 / np.sqrt(x)))
    assert (result.success, result.method) == (True, "interior")
    assert_close(result.x, [4 / 9, 0], 1e-6)


def test_entropy_on_a_simplex():
    result = solve(constraints=LinearConstraint(np.ones(3), 1, 1))
    assert result.success
    assert_close(result.x, MINIMUM / MINIMUM.sum(), 1e-6)


def test_counts_history_and_callbacks_cover_both_methods():
    calls, points = [], []
    result = solve(
        lambda x: calls.append(x) or entropy(x),
        callback=points.append,
        options={"return_all": True},
    )
    assert min(x.min() for x in calls) == 0
    assert result.nfev == len(calls)
    np.testing.assert_array_equal(result.history["nit"], np.arange(result.nit + 1))
    np.testing.assert_array_equal(points, result.allvecs[1:])


@pytest.mark.parametrize("limit", range(1, 8))
def test_limits_hold_across_the_change(limit):
    by_calls, by_steps = solve(options={"maxfun": limit}), solve(options={"maxiter": limit})
    assert (by_calls.status, by_steps.status) == (Status.MAX_EVALUATIONS, Status.MAX_ITERATIONS)
    assert by_calls.nfev <= limit
    assert by_steps.nit == limit
    assert by_calls.fun == entropy(by_calls.x)


def test_an_error_away_from_the_bounds_reaches_the_caller():
    calls = []

    def fun(x):
        calls.append(x)
        return 1 / (len(calls) < 3) * rosen(x)

    with pytest.raises(ZeroDivisionError):
        solve(fun, [0.5, 0.5], jac=rosen_der, bounds=(-99, 99))
    assert len(calls) == 3


def test_an_error_of_the_callback_reaches_the_caller_at_once():
    calls = []
    with pytest.raises(ZeroDivisionError):
        solve(
            rosen,
            [0, 0],
            jac=rosen_der,
            bounds=(0, 0.01),
            callback=lambda x: calls.append(x) or 1 / 0,
        )
    assert len(calls) == 1


def test_a_warning_away_from_the_bounds_is_kept():
    with pytest.warns(RuntimeWarning, match="divide by zero"):
        solve(lambda x: squares(x + 1 / (1 / (0 * x))), jac=True, bounds=(-99, 99))


@pytest.mark.parametrize("stop", [1, 2, 3, 8])
def test_a_run_resumes_before_and_after_the_change(stop, tmp_path):
    solve(options={"checkpoint": tmp_path / "run", "maxiter": stop})
    resumed, whole = solve(options={"checkpoint": tmp_path / "run"}), solve()
    assert (resumed.success, resumed.nit) == (True, whole.nit)
    np.testing.assert_array_equal(resumed.x, whole.x)


@pytest.mark.parametrize("name", ["default-bounds", "state-bounds"])
def test_a_released_checkpoint_goes_on_with_the_interior_method(name, tmp_path):
    path = shutil.copy(Path(checkpoints.__file__).with_name(f"{name}.v1"), tmp_path)
    assert checkpoints.solve(name, path).method == "interior"
    assert checkpoints.solve(name, None).method == "active-set"


def test_a_constraint_that_has_to_hold_strictly_keeps_the_interior_method():
    rows = LinearConstraint([1, 1], 1, keep_feasible=True)
    assert solve(squares, [2, 2], jac=True, bounds=Bounds(0), constraints=rows).method == "interior"


def test_a_function_with_a_special_value_on_its_bound():
    def fun(x):
        return 0.0 if x[0] <= 0 else x[0] - 0.01 * math.log(x[0])

    result = lsqn.minimize(fun, [1.0], bounds=(0, None))
    assert (result.success, result.method) == (True, "interior")
    assert_close(result.x, 0.01, 1e-6)


@pytest.mark.parametrize("size", [1e-15, 1e-42])
def test_a_start_that_misses_a_vertex_at_the_origin_by_a_trace(size):
    rows = LinearConstraint([[1, -1], [1, 1]], 0, np.inf)
    result = lsqn.minimize(lambda x: x[0], [size, 0], jac=lambda x: [1.0, 0], constraints=rows)
    assert result.success
    assert abs(result.x).max() <= 1e-6 * size
