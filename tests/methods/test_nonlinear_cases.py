"""Nonlinear constraints that trip solvers, for every method that takes them."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import lsqn
from lsqn import Status
from tests.reference import assert_close, minimize_by, squares


def total(x):
    return x.sum(), np.ones(len(x))


def sphere(jac=lambda x: 2 * x, radius=3**0.5):
    return NonlinearConstraint(lambda x: x @ x, radius**2, radius**2, jac)


@pytest.fixture
def solve(nonlinear):
    return lambda constraints, fun=total, x0=(2.0, -1.0, 0.5), **given: minimize_by(
        nonlinear, fun, x0, jac=True, constraints=constraints, **given
    )


def assert_at_the_pole(result):
    assert result.success, result.message
    assert_close(result.x, -1, 1e-5)


@pytest.mark.parametrize(
    "jac",
    [
        lambda x: 2 * x,
        lambda x: [list(2 * x)],
        lambda x: sparse.coo_matrix(2 * x),
        "2-point",
        "3-point",
        "cs",
    ],
)
def test_a_jacobian_in_any_dress(solve, jac):
    assert_at_the_pole(result := solve(sphere(jac)))
    assert_close(result.v[0], [0.5], 1e-5)


def test_a_jacobian_known_only_by_its_products():
    rows = sphere(lambda x: aslinearoperator(2 * x[None]))
    assert_at_the_pole(lsqn.minimize(total, [2, -1, 0.5], jac=True, constraints=rows))


def test_a_dict_with_arguments(solve):
    assert_at_the_pole(solve({"type": "eq", "fun": lambda x, a: x @ x - a, "args": (3,)}))


def test_a_jacobian_that_vanishes_at_the_start(solve):
    assert_at_the_pole(solve(sphere(), x0=np.zeros(3)))
    result = solve(sphere(), squares, np.zeros(3))  # where the gradient vanishes too
    assert result.success
    assert result.fun == pytest.approx(3)


def test_repeated_rows_and_more_rows_than_variables(solve):
    w = np.array([1.0, 1.0, 3.0, -2.0, 0.0])
    rows = NonlinearConstraint(lambda x: w * (x @ x - 3), 0, 0, lambda x: np.outer(w, 2 * x))
    assert_at_the_pole(result := solve(rows))
    assert w @ result.v[0] == pytest.approx(0.5, abs=1e-5)


def test_a_pattern_that_changes(solve):
    def jac(x):
        plus = 2 * np.maximum(x, 0)
        return sparse.csr_array((np.diag(1 + plus) + np.diag(plus[1:], 1))[:-1])

    def c(x):
        return x[:-1] + np.maximum(x[:-1], 0) ** 2 + np.maximum(x[1:], 0) ** 2

    result = solve(NonlinearConstraint(c, -1, -1, jac), squares, np.cos(np.arange(300)))
    assert result.success
    assert_close(result.x, np.r_[-np.ones(299), 0], 1e-5)


def test_linear_and_nonlinear_rows_and_a_fixed_variable(solve):
    seen, line = [], LinearConstraint([[1, -1, 0, 0]], 0, 0)
    bounds = Bounds([-np.inf] * 3 + [1], [np.inf] * 3 + [1])
    result = solve(
        [line, sphere(radius=2)],
        lambda x: seen.append(x[3]) or total(x),
        [2, 0, -2, 7],
        bounds=bounds,
    )
    assert result.success
    assert_close(result.x, [-1, -1, -1, 1], 1e-5)
    assert_close(np.concatenate(result.v), [0, 0.5, 0, 0, 0, -2], 1e-5)
    assert set(seen) == {1.0}


@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.parametrize("part", ["fun", "jac"])
def test_values_that_are_now_and_then_not_finite_are_stepped_around(solve, part, poison):
    rows, calls = sphere(), []
    clean = getattr(rows, part)
    setattr(
        rows, part, lambda x: calls.append(0) or clean(x) + (poison if len(calls) % 4 == 0 else 0)
    )
    assert_at_the_pole(solve(rows))


def test_functions_that_reuse_their_buffers_give_the_same_iterates(solve):
    c, J = np.empty(1), np.empty((1, 3))

    def fun(x):
        c[:], x[:] = x @ x, np.nan
        return c

    def jac(x):
        J[:], x[:] = 2 * x, np.nan
        return J

    np.testing.assert_array_equal(
        solve(NonlinearConstraint(fun, 3, 3, jac)).x,
        solve(NonlinearConstraint(lambda x: x @ x, 3, 3, lambda x: 2 * x)).x,
    )


def test_a_local_minimum_of_the_violation_names_its_rows(solve):
    rows = NonlinearConstraint(
        lambda x: [x[0] - 1, x[1] ** 2 + x[2] ** 2 + 1],
        0,
        0,
        lambda x: [[1, 0, 0], [0, *(2 * x[1:])]],
    )
    result = solve(rows)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert "locally infeasible" in result.message
    assert "row 1" in result.message or "rows 0, 1" in result.message
    assert_close(result.x, [1, 0, 0], 1e-3)


def test_barely_contradictory_rows(solve):
    assert solve([sphere(), sphere(radius=3**0.5 + 1e-6)]).status == Status.INFEASIBLE


def test_a_wrong_jacobian_is_no_success(solve):
    assert not solve(sphere(lambda x: -2 * x)).success


def first_variable(x):
    return x[0], np.array([1.0, 0, 0])


@pytest.mark.parametrize("x0", [(2, -1, 0.5), (0, 3, 1), (-1, 0.2, -2), (5, 1, 1)])
@pytest.mark.parametrize(
    "rows",
    [
        NonlinearConstraint(lambda x: x[1:] @ x[1:], 1, 1, lambda x: [0, *2 * x[1:]]),
        NonlinearConstraint(lambda x: x[1] - x[2] ** 2, 0, 0, lambda x: [0, 1, -2 * x[2]]),
    ],
    ids=["circle", "parabola"],
)
def test_an_unbounded_problem_is_called_so(solve, rows, x0):
    assert solve(rows, first_variable, x0).status == Status.UNBOUNDED


def test_an_unbounded_problem_is_no_success_where_long_steps_see_only_noise(solve):
    rows = NonlinearConstraint(lambda x: x[1] - np.sin(x[2]), 0, 0, lambda x: [0, 1, -np.cos(x[2])])
    result = solve(rows, first_variable, options={"maxiter": 200})
    assert not result.success
    assert result.fun < -1e6


@pytest.mark.parametrize("maxiter", [0, 1, 5])
def test_limits_hold(solve, maxiter):
    result = solve(sphere(), options={"maxiter": maxiter})
    assert (result.nit, result.status) == (maxiter, Status.MAX_ITERATIONS)
    assert result.constr_violation == pytest.approx(abs(result.x @ result.x - 3))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (sphere(lambda x: np.ones((3, 2))), r"shape \(3, 2\), but must return shape \(1, 3\)"),
        (sphere(lambda x: x * np.nan), "jac of the constraint must be finite"),
        (NonlinearConstraint(lambda x: [0, np.nan], 0, 0), "NaN at x0, row 1"),
        (NonlinearConstraint(lambda x: x, [0, 0], [0, 0]), r"\(3,\).*\(2,\)"),
        ({"type": "equal", "fun": sum}, "'eq' or 'ineq'"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(solve, rows, message):
    with pytest.raises(ValueError, match=message):
        solve(rows)


@pytest.mark.parametrize("x0", [[-a, -b] for a in (1, 2, 3, 4) for b in (0.1, 1.1, 2.5, 3.2)])
def test_running_away_along_a_curve_is_unbounded(x0):
    """From about a fifth of all starts, a restoration begins where the row is met exactly."""
    rows = NonlinearConstraint(lambda x: x[0] * x[1], 1, 1, lambda x: x[::-1])
    result = lsqn.minimize(total, x0, jac=True, constraints=rows, options={"maxiter": 500})
    assert result.status == Status.UNBOUNDED


@pytest.mark.parametrize("links", [20, 50])
def test_rows_of_small_scale_are_kept_in_sight(solve, links):
    """A hanging chain, whose squared links are far below one."""
    D, across = np.diff(np.eye(links + 1), axis=0), np.linspace(-1, 1, links + 1)
    x0, weights = np.r_[across, across**2 - 1], np.repeat([0.0, 1.0], links + 1)
    rigid = NonlinearConstraint(
        lambda x: sum((D @ half) ** 2 for half in np.split(x, 2)),
        *[(3 / links) ** 2] * 2,
        lambda x: np.hstack([2 * (D @ half)[:, None] * D for half in np.split(x, 2)]),
    )
    free = np.tile(np.r_[0, np.full(links - 1, np.inf), 0], 2)
    result = solve(rigid, lambda x: (weights @ x, weights), x0, bounds=Bounds(x0 - free, x0 + free))
    assert result.success
    assert -result.x[links + 1 :].min() == pytest.approx(1.0053, abs=5e-3)  # the catenary's sag
