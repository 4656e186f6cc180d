"""Infeasible and unbounded need their evidence, and rounding at a huge x is none."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import lsqn
from lsqn import Status
from tests.reference import assert_close


def linear(cost, hessian=False):
    cost = np.array(cost, float)
    hess = (lambda x: np.zeros((len(cost), len(cost)))) if hessian else None
    return {"fun": lambda x: (cost @ x, cost), "x0": np.ones(len(cost)), "jac": True, "hess": hess}


@pytest.mark.parametrize("hessian", [False, True])
@pytest.mark.parametrize("name", [None, "active-set", "interior"])
@pytest.mark.parametrize(
    ("cost", "A", "lower", "upper"),
    [
        ([0, 0, 0], [[6, 3, -3], [-8, 4, -3], [-2, 7, -6]], [1, 1, -np.inf], [np.inf, np.inf, 1]),
        ([0.7, 0.6], [[0.7, 0.6], [0.7, 0.6]], [2, -np.inf], [np.inf, 1]),
        ([-1, -1], [[0.3, -0.7], [0.3, -0.7]], [2, -np.inf], [np.inf, 1]),
    ],
)
def test_contradicting_rows_are_infeasible_although_x_can_run_away(
    cost, A, lower, upper, name, hessian
):
    rows = LinearConstraint(A, lower, upper)
    result = lsqn.minimize(**linear(cost, hessian), method=name, bounds=(0, None), constraints=rows)
    assert result.status is Status.INFEASIBLE


@pytest.mark.parametrize("name", [None, "active-set", "interior"])
def test_an_unbounded_ray_inside_dependent_rows(name):
    A = np.array([[0, -1.5, -0.4, 1.5, 0.2, -0.9], [0, 0, 0, 0, -1.46, 0]])
    rows = LinearConstraint([*A, A[0] - A[1]], *[[-0.7, -6.8, 6.1]] * 2)
    given = {"method": name, "bounds": (-50, None), "options": {"maxiter": 100}}
    result = lsqn.minimize(**linear([1, -2, 0, 0, 1, 0]), constraints=rows, **given)
    assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("seed", range(4))
def test_the_noise_of_differences_far_out_does_not_hide_a_ray(seed, dtype):
    rng = np.random.default_rng(seed)
    weights, row = rng.uniform(1, 3, 4), np.r_[0, rng.standard_normal(4)]
    result = lsqn.minimize(
        lambda x: dtype(weights @ (x[1:] - 1) ** 2 - x[0]),
        rng.standard_normal(5),
        constraints=LinearConstraint(row, 1, 1),
    )
    assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize("factor", [1e-9, 1])
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_the_curvature_across_a_valley_does_not_excuse_the_slope_along_it(factor, dtype):
    def fun(x):
        across = 0.6 * x[0] - 0.8 * x[1]
        gradient = 4 * across**3 * np.array([0.6, -0.8]) - [0.8, 0.6]
        return dtype(factor * (across**4 - x @ [0.8, 0.6])), (factor * gradient).astype(dtype)

    with np.errstate(over="ignore"):
        result = lsqn.minimize(fun, [1, 0], jac=True, options={"maxiter": 500})
    assert result.status in (Status.UNBOUNDED, Status.STALLED, Status.MAX_ITERATIONS)
    assert result.fun < -1e4 * factor


def test_a_logarithm_is_unbounded():
    result = lsqn.minimize(lambda x: (-np.log(x[0]), -1 / x), [1], jac=True, bounds=(0.1, None))
    assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize("hessian", [False, True])
def test_a_flat_ray_is_not_unbounded(hessian):
    rows = LinearConstraint([0.3, -0.7, 0], 0.1, 0.1)
    given = {"method": "interior", "bounds": (0, None), "constraints": rows}
    result = lsqn.minimize(**linear([0.3, -0.7, 1], hessian), **given)
    assert result.success
    assert result.fun == pytest.approx(0.1, abs=1e-6)


def test_a_start_of_traces_is_not_a_minimum_of_the_violation():
    rows = NonlinearConstraint(lambda x: [x[0] + x[1], x[0] * x[1]], [10, 21], [10, 21])
    result = lsqn.minimize(lambda x: 0.0, [1e-7, 2e-7], bounds=(0, None), constraints=rows)
    assert result.success
    assert_close(np.sort(result.x), [3, 7], 1e-6)


@pytest.mark.parametrize("limit", [1e9, 1e12])
def test_a_limit_that_is_far_away_is_not_infeasible(limit):
    row = NonlinearConstraint(np.sum, limit, np.inf, np.ones_like)
    result = lsqn.minimize(lambda x: (x @ x, 2 * x), [1, 3], jac=True, constraints=row)
    assert result.success
    assert_close(result.x, limit / 2, 1e-6)


def test_a_restoration_that_goes_far_raises_nothing():
    row = NonlinearConstraint(np.log, *[np.log(1e15)] * 2, lambda x: 1 / x)
    assert_close(lsqn.minimize(**linear([1]), constraints=row).x, 1e15, 1e-6)


@pytest.mark.parametrize(
    "fun", [lambda x: (np.log(x[0]), 1 / x), lambda x: (-1 / x[0], x**-2)], ids=["log", "inverse"]
)
def test_a_pole_on_a_bound_is_no_success(fun):
    with np.errstate(all="ignore"):
        result = lsqn.minimize(fun, [1], jac=True, bounds=(0, None))
    assert result.status in (Status.STALLED, Status.UNBOUNDED)


def test_a_bound_ahead_rules_out_unbounded():
    bounds = [(0, 1e16), (None, None)]
    result = lsqn.minimize(lambda x: (x[1] - 1) ** 2 - x[0], [1, 3], bounds=bounds)
    assert result.status in (Status.SOLVED, Status.STALLED)


def test_a_ray_keeps_to_the_rows_that_are_to_be_kept():
    def fun(x):
        assert -1 <= x[0] - x[1] <= 4
        return -x[0] - 2 * x[1], [-1, -2]

    row = LinearConstraint([1, -1], -1, 4, keep_feasible=True)
    result = lsqn.minimize(fun, [1, 1], jac=True, bounds=(0, None), constraints=row)
    assert result.status is Status.UNBOUNDED
