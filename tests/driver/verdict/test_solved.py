"""A success is a solution, and a solution is a success."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import expit

import lsqn
from benchmarks.cutest import judge, solvers
from benchmarks.cutest.model import Model
from lsqn import Status, gallery
from lsqn.driver.verdict import certificate
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels import vector
from lsqn.problem.iterate import Iterate
from tests.reference import assert_close, minimize_by


@pytest.mark.parametrize("x0", [(1, 1), (2, 2), (0, 1), (1, 2), (3, 1), (0, 0)])
@pytest.mark.parametrize("name", [None, "active-set", "interior"])
def test_a_vertex_at_the_origin(name, x0):
    rows = LinearConstraint([[1, -1], [-1, -1]], ub=0)
    result = lsqn.minimize(lambda x: (x[1], [0, 1]), x0, (), name, True, constraints=rows)
    assert result.success
    assert_close(result.x, 0, 1e-6)
    assert_close(result.v[0], 0.5, 1e-6)


def test_a_run_from_its_own_solution_stops_at_once():
    problem = gallery.torsion(2500)
    cold = problem.solve()
    for options in ({}, {"warm_start": cold}):
        again = lsqn.minimize(problem.fun, cold.x, jac=True, bounds=problem.bounds, options=options)
        assert (again.success, again.nit) == (True, 0)


def logistic(dtype):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 10))
    X = (X * np.sign(X @ np.arange(10) + 20 * rng.standard_normal(2000))[:, None]).astype(dtype)

    def fun(w):
        margins = X @ w.astype(dtype)
        return np.logaddexp(0, -margins).sum(), -X.T @ expit(-margins)

    return fun


@pytest.mark.parametrize("types", [(np.float32, np.float32), (float, np.float32), (float, float)])
def test_a_model_in_single_precision_is_solved_to_that_precision(method, types):
    single, double = logistic(np.float32), logistic(float)
    expected = optimize.minimize(double, np.zeros(10), jac=True, tol=1e-9).x

    def fun(w):
        f, g = single(w)
        return types[0](f), g.astype(types[1])

    result = minimize_by(method, fun, np.zeros(10), jac=True)
    assert result.success, result.message
    assert_close(result.x, expected, 1e-5)
    assert result.nfev < 60


def test_differences_in_single_precision_far_from_the_origin():
    centre = 9e5 + np.arange(5)
    result = lsqn.minimize(lambda x: np.float32((x - centre) @ (x - centre)), centre + 1.3)
    assert result.success
    assert_close(result.x - centre, 0, 1e-4)


@pytest.mark.parametrize("factor", [1e-8, 1, 1e8])
@pytest.mark.parametrize("jac", [False, True])
def test_a_cusp_in_any_units_of_f(factor, jac):
    """Problem 13 of Hock and Schittkowski has no multipliers at its minimum, where f is 1."""
    cusp = NonlinearConstraint(lambda x: (1 - x[0]) ** 3 - x[1], 0, np.inf)
    cusp.jac = (lambda x: [-3 * (1 - x[0]) ** 2, -1]) if jac else "2-point"
    result = lsqn.minimize(
        lambda x: factor * ((x[0] - 2) ** 2 + x[1] ** 2),
        [-2, -2],
        jac=(lambda x: 2 * factor * (x - [2, 0])) if jac else None,
        bounds=(0, None),
        constraints=cusp,
    )
    assert result.fun / factor == pytest.approx(1, abs=1e-4)
    # With a large f or with differences, the huge multipliers can put 1e-6 out of reach.
    assert result.success if jac and factor <= 1 else result.status in (0, Status.STALLED)


@pytest.mark.parametrize("start", [0.99, 0.8, 0.6])
@pytest.mark.parametrize("count", [0, 1])
def test_a_run_gets_past_the_point_where_a_curve_only_touches_a_bound(start, count):
    """At (0, 1), f is 5, and huge multipliers balance its gradient."""
    rows = [
        NonlinearConstraint(lambda x: x[0] * x[1], -10, np.inf, *[lambda x: x[::-1]][:count]),
        NonlinearConstraint(lambda x: x[0] ** 2 + x[1], 1, 1, *[lambda x: [2 * x[0], 1]][:count]),
    ]

    def fun(x):
        return np.exp(x[0]) * (4 * x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[0] * x[1] + 2 * x[1] + 1)

    result = lsqn.minimize(fun, [start, -start], bounds=Bounds(-1, 1), constraints=rows)
    assert result.success
    assert result.fun == pytest.approx(1.5093, abs=1e-4)  # as IPOPT finds


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("bounds", [None, (-9, 9)])
def test_dependent_nonlinear_rows_get_small_multipliers(seed, order, bounds):
    """sinh(Ax − b) = 0 is Ax = b, and the third row of A is the sum of the other two."""
    rng = np.random.default_rng(seed)
    A = np.array([[1, 0], [0, 1], [1, 1]]) @ rng.standard_normal((2, 4)) / 2
    b, target = A @ rng.standard_normal(4), rng.standard_normal(4)
    derivatives = [
        lambda x: np.cosh(A @ x - b)[:, None] * A,
        lambda x, v: A.T * (v * np.sinh(A @ x - b)) @ A,
    ]
    result = lsqn.minimize(
        lambda x: ((x - target) @ (x - target) / 2, x - target),
        np.zeros(4),
        jac=True,
        hess=(lambda x: np.eye(4)) if order == 2 else None,
        bounds=bounds,
        constraints=NonlinearConstraint(lambda x: np.sinh(A @ x - b), 0, 0, *derivatives[:order]),
    )
    assert result.success, result.message
    assert_close(result.x, target - np.linalg.pinv(A) @ (A @ target - b), 1e-5)
    assert_close(result.x - target + A.T @ result.v[0], 0, 1e-5)


@pytest.mark.parametrize("size", [1e8, 1e16])
@pytest.mark.parametrize("name", ["active-set", "interior"])
def test_a_solution_that_is_far_away_is_not_called_unbounded(name, size):
    result = lsqn.minimize(lambda x: (-x.sum(), [-1, -1]), [1, 1], (), name, True, bounds=(0, size))
    assert result.success
    assert_close(result.x, size)


@pytest.mark.parametrize("power", [1, 2])
def test_an_infimum_at_infinity_is_a_success(power):
    def fun(x):
        return x[0] ** -power, -power * x ** (-power - 1)

    result = lsqn.minimize(fun, [1.0], jac=True, bounds=(0.1, None))
    assert result.success
    assert result.fun < 1e-8


def test_a_function_whose_values_never_change_in_their_precision_is_no_success():
    result = lsqn.minimize(lambda x: np.float32(1e9 + x @ x), [1, 2, 3], bounds=(0.5, None))
    assert result.status is Status.STALLED
    assert "pass jac" in result.message


@pytest.mark.parametrize("ctol", [None, 1e-8])
def test_rows_that_just_miss_are_accepted_only_without_a_ctol(ctol):
    rows = NonlinearConstraint(
        lambda x: [x @ x, x[0]], *[[1, 1 + 2e-7]] * 2, lambda x: [2 * x, [1, 0]]
    )
    result = lsqn.minimize(lambda x: 0.0, [2, 1], constraints=rows, options={"ctol": ctol})
    assert result.status is (Status.INFEASIBLE if ctol else Status.SOLVED)
    assert 1e-8 < result.constr_violation < 1e-6
    assert ctol or "no step brings the violation below" in result.message


@pytest.mark.parametrize("name", ["LUKVLI12", "HS99EXP", "BRATU2DT"])
def test_the_right_point_of_a_degenerate_problem_is_a_success(cutest_dir, name):
    model = Model.read(cutest_dir, name)
    ending = solvers.ours(model, lambda: True)
    assert ending.status == "solved", ending.message
    assert not judge.flaw(model, ending.x, ending.v)


def test_a_first_step_whose_entries_decay_to_nothing_gives_no_absurd_units(cutest_dir):
    model = Model.read(cutest_dir, "QR3D")
    ending = solvers.ours(model, lambda: True, exact=False)
    assert ending.status == "solved", ending.message
    assert not judge.flaw(model, ending.x, ending.v)


@pytest.mark.parametrize("unit", [1e11, 1e13])
def test_a_variable_that_hardly_changes_f_at_its_start_is_not_left_behind(unit):
    units = np.array([unit, 1])
    result = lsqn.minimize(
        lambda x: np.sum((x / units - 1) ** 2), [1, 3], jac=lambda x: 2 * (x / units - 1) / units
    )
    assert result.success
    assert_close(result.x / units, 1, 1e-4)


@pytest.mark.parametrize(("residual", "is_solved"), [(1e-5, True), (1e-3, False), (1e4, False)])
@pytest.mark.parametrize("error", [0.0, 1e-11])
def test_a_size_that_has_shrunk_does_not_excuse_any_residual(residual, is_solved, error):
    """The run's scaling makes a size tiny where multipliers run away. Here ∇f is of size one."""
    x, sizes = np.array([0.0, 1.0]), np.array([1e-22, 1.0])
    evidence = certificate.Evidence(
        residual=np.array([residual, 0.0]),
        gradient=np.ones(2),
        x=x,
        sizes=sizes,
        change=np.zeros(2),
        errors=np.full(2, error),
        gtol=None,
        ctol=1e-8,
        most_violation=1e-8,
        row_changes=np.zeros(0),
        row_lengths=np.zeros(0),
    )
    point = Iterate(x, fun=1.0, optimality=residual)
    assert certificate.assess(point, evidence).is_solved == is_solved


@pytest.mark.parametrize("block", [2, 100])
@pytest.mark.parametrize(("column", "is_solved"), [(5, True), (1, False)])
def test_a_row_excuses_a_residual_only_in_its_own_variables(monkeypatch, block, column, is_solved):
    """The last variable has a tiny gradient, and a residual that is as large."""
    monkeypatch.setattr(vector, "BLOCK", block)
    ones, zeros, last = np.ones(6), np.zeros(6), np.eye(6)[5]
    evidence = certificate.Evidence(
        *(1e-7 * last, 1 - last + 1e-7 * last, ones, ones, zeros, zeros),
        gtol=None,
        ctol=1e-8,
        most_violation=1e-8,
        row_changes=np.ones(1),
        row_lengths=np.ones(1),
    )
    J = Jacobian(np.eye(6)[[column]])
    point = Iterate(ones, fun=1.0, optimality=1e-7, jacobian=J, v=np.ones(1))
    assert certificate.assess(point, evidence).is_solved == is_solved
