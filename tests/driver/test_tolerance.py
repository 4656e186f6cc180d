"""The default stopping test: it means the same for any scale of f."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, rosen, rosen_der

import lsqn
from benchmarks import judge
from benchmarks.sparse import quadratic
from lsqn import Status, gallery
from tests.reference import assert_close, minimize_by

START = np.array([-1.2, 1.0, 0.5])


def scaled(factor, offset=0.0):
    return lambda x: (factor * (rosen(x) + offset), factor * rosen_der(x))


@pytest.mark.parametrize("factor", [1e-30, 1e-9, 1e-3, 1, 1e9, 1e30])
@pytest.mark.parametrize("offset", [0, 100])
def test_the_accuracy_of_x_does_not_depend_on_the_scale_of_f(method, factor, offset):
    result = minimize_by(method, scaled(factor, offset), START, jac=True)
    assert result.success
    assert_close(result.x, 1, 1e-5)
    assert result.optimality <= result.gtol
    assert result.gtol <= 1e-6 or "as accurately as the arithmetic allows" in result.message
    assert result.gtol <= 1e-6 or factor > 1


@pytest.mark.parametrize(("n", "start"), [(2, 100.0), (200, -1.2)])
def test_neither_a_far_start_nor_many_variables_excuse_a_small_f(n, start):
    problem = gallery.rosenbrock(n)
    expected = problem.fun if n > 2 else scaled(1)
    result = lsqn.minimize(lambda x: [1e-9 * a for a in expected(x)], np.full(n, start), jac=True)
    assert result.success
    assert np.abs(expected(result.x)[1]).max() <= 1e-4


def test_a_given_tolerance_is_absolute(method):
    early = minimize_by(method, scaled(1e-12), START, jac=True, tol=1e-6)
    assert (early.success, early.nit, early.nfev, early.gtol) == (True, 0, 1, 1e-6)
    root = minimize_by(
        method,
        lambda x: 1e20 * (x**3 / 3 - 2 * x).sum(),
        [1, 2],
        jac=lambda x: 1e20 * (x * x - 2),
        tol=1e-6,
    )
    assert root.status == Status.STALLED


@pytest.mark.parametrize("factor", [1e-9, 1])
@pytest.mark.parametrize("error", [0, 1e-10])
def test_a_start_at_the_solution_stops_at_once(method, factor, error):
    result = minimize_by(method, scaled(factor), np.full(3, 1 + error), jac=True)
    assert (result.success, result.nit) == (True, 0)
    assert result.nfev <= 2


@pytest.mark.parametrize("n", [10, 30_000])
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_the_error_in_f_does_not_grow_with_the_number_of_bounds(n, tol):
    result = lsqn.minimize(
        lambda x: (x @ (x + 1), 2 * x + 1), np.ones(n), jac=True, bounds=Bounds(0), tol=tol
    )
    assert result.success
    assert result.fun <= 1e-6


@pytest.mark.parametrize("jac", [True, False])
def test_the_least_variance_of_daily_returns(jac):
    rng = np.random.default_rng(0)
    returns = rng.standard_normal((250, 20)) + rng.standard_normal((250, 1)) * rng.random(20)
    C = np.cov(0.006 * returns.T)
    rows = np.r_[1e3 * np.linalg.cholesky(C).T, np.full((1, 20), 1e6)]
    expected = optimize.nnls(rows, np.r_[np.zeros(20), 1e6])[0]
    result = lsqn.minimize(
        lambda w: w @ C @ w,
        np.full(20, 0.05),
        jac=(lambda w: 2 * C @ w) if jac else None,
        bounds=[(0, 1)] * 20,
        constraints=LinearConstraint(np.ones(20), 1, 1),
    )
    assert result.success
    assert_close(result.x, expected, 1e-5)


def test_a_large_f_under_a_constraint_without_a_jac(nonlinear):
    total = {"type": "eq", "fun": lambda w: w.sum() - 1}
    result = minimize_by(
        nonlinear, lambda w: (1e6 * w @ w, 2e6 * w), [1, 0], jac=True, constraints=total
    )
    assert result.success
    assert_close(result.x, 0.5, 1e-8)


@pytest.mark.parametrize("rate", [1, 2])
def test_a_steep_start_does_not_excuse_a_small_f(rate):
    t = np.linspace(0, 10, 30)
    data = 2e-9 * np.exp(0.3 * t)
    result = lsqn.minimize(lambda p: np.sum((p[0] * np.exp(p[1] * t) - data) ** 2), [1e-9, rate])
    assert result.success
    assert result.x == pytest.approx([2e-9, 0.3], rel=1e-2)


@pytest.mark.parametrize("x0", [[0, 0], [1, 1]])
def test_a_variable_in_large_units_is_not_left_behind(method, x0):
    units = np.array([1, 1e8])
    result = minimize_by(
        method,
        lambda x: np.sum((x / units - 1) ** 2),
        x0,
        jac=lambda x: 2 * (x / units - 1) / units,
    )
    assert result.success
    assert result.x == pytest.approx(units, rel=1e-4)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_constraint_below_ctol_is_met_all_the_same(kind):
    circle = {"type": kind, "fun": lambda x: 1e-10 - x @ x}
    result = lsqn.minimize(
        lambda x: np.sum((1e5 * x - 2) ** 2), [2.1e-5, 1.9e-5], constraints=circle
    )
    assert result.success
    assert np.hypot(*result.x) == pytest.approx(1e-5, rel=1e-3)


@pytest.mark.parametrize("jac", [None, np.zeros_like])
def test_a_constant_f_only_asks_for_feasibility(nonlinear, jac):
    circle = {"type": "eq", "fun": lambda x: 1 - x @ x}
    result = minimize_by(nonlinear, lambda x: 1.0, [3.0, 3.0], jac=jac, constraints=circle)
    assert result.success
    assert_close(result.x @ result.x, 1, 1e-8)


def test_a_control_with_little_regularization_is_accurate():
    problem = gallery.poisson_control(16, alpha=1e-6)
    result, m = problem.solve(), len(problem.b)
    miss, exact, M = (
        (result.x - problem.solution())[m:],
        problem.solution()[m:],
        problem.metric[m:, m:],
    )
    assert result.success
    assert miss @ M @ miss <= 2e-3**2 * (exact @ M @ exact)


def test_rounding_at_an_enormous_x_is_no_excuse(method):
    result = minimize_by(
        method,
        lambda x: (x + np.cos(2 * x) / 4).sum(),
        [1.0, 2.0],
        jac=lambda x: 1 - np.sin(2 * x) / 2,
    )
    assert not result.success


def test_the_rounding_in_one_variable_does_not_excuse_another(maros_meszaros_dir):
    problem = quadratic.load(maros_meszaros_dir / "QGROW22.mat")  # its scales span twelve decades
    result = problem.solve()
    assert result.success
    assert judge.solved_nonlinear(problem, result.x, result.v[0], refit=False)
