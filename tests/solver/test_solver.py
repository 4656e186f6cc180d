"""Repeated solves, against closed forms and against `minimize` on the changed problem."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import lsqn
from lsqn import Status, gallery
from lsqn.linalg.projection import Projector
from lsqn.linalg.solvers.protocol import Analysis
from lsqn.model import space
from lsqn.problem.differences.sparsity import Pattern
from tests.reference import assert_close

N = 30
RNG = np.random.default_rng(0)
A, TARGET = RNG.standard_normal((12, N)), RNG.standard_normal(N)
ZERO = np.zeros(N)


def distance(x, target):
    return (x - target) @ (x - target) / 2, x - target


def identity(x, target):
    return sparse.eye_array(N, format="csr")


def solver_for(**given):
    return lsqn.Solver(distance, ZERO, (TARGET,), jac=True, **given)


def projection(target, b):
    return target - np.linalg.lstsq(A, A @ target - b, rcond=None)[0]


def ball(radius):
    hess = lambda x, v: 2 * v[0] * np.eye(N)  # noqa: E731
    return NonlinearConstraint(lambda x: x @ x, -np.inf, radius**2, lambda x: 2 * x, hess)


def test_the_first_solve_is_that_of_minimize():
    given = {"jac": rosen_der, "bounds": (-2, 0.8), "constraints": ball(2)}
    ours, theirs = lsqn.Solver(rosen, ZERO, **given).solve(), lsqn.minimize(rosen, ZERO, **given)
    assert (ours.x.tolist(), ours.nfev, set(ours)) == (theirs.x.tolist(), theirs.nfev, set(theirs))


def test_new_parameters_and_right_hand_sides_hold_until_they_change_again(method):
    solver = solver_for(constraints=LinearConstraint(A, 1, 1), method=method)
    assert_close(solver.solve().x, projection(TARGET, 1), 1e-6)
    assert_close(solver.solve(args=(-TARGET,)).x, projection(-TARGET, 1), 1e-6)
    b = np.arange(12.0)
    assert_close(solver.solve(limits=[(b, b)]).x, projection(-TARGET, b), 1e-6)
    assert_close(solver.solve(args=2 * TARGET).x, projection(2 * TARGET, b), 1e-6)


def test_bounds_can_come_change_and_go():
    solver = solver_for()
    assert solver.solve().method == "ltr-sc"
    for lower, upper in [(-0.5, 0.5), (1, 2), (0.25, 0.25), (None, None)]:
        result, x = solver.solve(bounds=(lower, upper)), np.clip(TARGET, lower or -9, upper or 9)
        assert result.success
        assert_close(result.x, x, 1e-6)
        assert np.abs(result.v[0] - (TARGET - x)).max() < 1e-6


@pytest.mark.parametrize("hess", [None, identity])
def test_the_limits_of_a_nonlinear_constraint_change(hess):
    solver, length = solver_for(constraints=ball(1), hess=hess), np.linalg.norm(TARGET)
    for pair, radius in [(None, 1), ((None, 4), 2), ((9, 9), 3), ((0, 1e4), length)]:
        result = solver.solve(limits=[pair])
        assert result.success, result.message
        assert_close(result.x, TARGET * radius / length, 1e-6)


@pytest.mark.parametrize("hess", [None, identity])
def test_rows_can_become_equalities_inequalities_or_free(hess):
    rows = np.r_[A, np.eye(3, N)]
    solver = solver_for(constraints=[LinearConstraint(rows, -1, 1), ball(4)], hess=hess)
    rng = np.random.default_rng(1)
    for _ in range(6):
        lb = rng.choice([-np.inf, -0.2, 0.1], len(rows))
        ub = rng.choice([0.1, 0.5, np.inf], len(rows))
        result = solver.solve(limits=[(lb, ub), None])
        constraints = [LinearConstraint(rows, lb, ub), ball(4)]
        assert result.success, result.message
        assert_close(result.x, solver_for(constraints=constraints).solve().x, 1e-5)
        left = result.jac + rows.T @ result.v[0] + 2 * result.v[1] * result.x
        assert np.abs(left).max() < 1e-6


def test_a_small_change_takes_few_steps_and_a_given_start_takes_those_of_minimize():
    problem = gallery.allocation(300)
    b, given = problem.constraints.lb, {"jac": True, "hess": problem.hess, "bounds": (0, None)}
    solver = lsqn.Solver(problem.fun, problem.x0, constraints=problem.constraints, **given)
    cold, warm = solver.solve(), solver.solve(limits=[(1.0001 * b, 1.0001 * b)])
    assert warm.success
    assert warm.nit <= cold.nit / 2
    again = solver.solve(problem.x0, limits=[(b, b)])
    assert again.nit == cold.nit
    assert_close(again.x, cold.x, 1e-9)


@pytest.mark.parametrize("parts", [1, 2])
def test_linear_equalities_are_factored_once(parts, monkeypatch):
    made, make = [], Projector.__init__
    monkeypatch.setattr(Projector, "__init__", lambda *a, **k: made.append(make(*a, **k)))
    solver = solver_for(constraints=[LinearConstraint(B, 0, 0) for B in np.split(A, parts)])
    for b in (1.0, 2.0, 3.0):
        assert_close(solver.solve(limits=[(b, b)] * parts).x, projection(TARGET, b), 1e-6)
    assert len(made) == 1


def test_a_state_and_its_metric_are_factored_once(monkeypatch):
    problem, calls, as_metric = gallery.poisson_control(12), [], space.as_metric
    monkeypatch.setattr(space, "as_metric", lambda *a, **k: calls.append(0) or as_metric(*a, **k))
    given = {"jac": True, "options": {"metric": problem.metric}}
    equation = lsqn.LinearEquality(problem.A, problem.b, state=problem.state)
    solver = lsqn.Solver(problem.fun, problem.x0, constraints=equation, **given)
    first, b = solver.solve(), problem.b + 1e-3
    result = solver.solve(limits=[(b, b)])
    assert (first.success, result.success, len(calls)) == (True, True, 1)
    assert np.abs(problem.A @ result.x - b).max() < 1e-8
    assert_close(equation.b, problem.b)  # the user's object is as it was


def test_an_assigned_right_hand_side_is_seen():
    solver = solver_for(constraints=(equality := lsqn.LinearEquality(A, 0.0)))
    solver.solve()
    equality.b = 2.0
    assert_close(solver.solve().x, projection(TARGET, 2), 1e-6)


def test_changes_to_a_result_or_to_the_given_arrays_do_not_reach_the_solver():
    lb, ub = np.full(12, 1.0), np.full(12, 1.0)
    solver = solver_for(constraints=LinearConstraint(A, lb, ub))
    first = solver.solve()
    first.x[:], first.v[0][:], lb[:], ub[:] = np.nan, np.nan, 5, 5
    first.clear()
    assert_close(solver.solve().x, projection(TARGET, 1), 1e-6)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_changes_to_the_matrix_or_the_start_do_not_reach_the_solver(form):
    rows, x0 = LinearConstraint(form(A), 1, 1), np.zeros(N)
    solver = lsqn.Solver(distance, x0, (TARGET,), jac=True, constraints=rows)
    x0[:] = np.nan
    solver.solve()
    rows.A *= 2
    result = solver.solve(args=(-TARGET,))
    assert_close(result.x, projection(-TARGET, 1), 1e-6)
    assert_close(result.constr[0], np.ones(12), 1e-8)


def test_a_last_solution_outside_the_new_domain_is_named():
    def fun(x, a):
        y = np.where(x > a, x - a, np.nan)
        return (y - np.log(y)).sum(), 1 - 1 / y

    solver = lsqn.Solver(fun, [10, 10], (0,), jac=True)
    solver.solve()
    with pytest.raises(ValueError, match="x0 is the last solution"):
        solver.solve(args=(2,))
    assert_close(solver.solve([10, 10], args=(2,)).x, [3, 3], 1e-6)


def test_a_failed_solve_leaves_the_last_solution_as_the_start():
    solver = solver_for(constraints=LinearConstraint(np.ones((1, N)), 1, 1), bounds=(0, 1))
    first = solver.solve()
    assert solver.solve(limits=[(2 * N, 2 * N)]).status == Status.INFEASIBLE
    result = solver.solve(limits=[(1, 1)])
    assert (result.success, result.nit) == (True, 0)
    assert_close(result.x, first.x)


def test_a_solve_that_met_its_limit_is_continued():
    solver = lsqn.Solver(rosen, [-1.2, 1.0], jac=rosen_der, options={"maxiter": 10})
    results = [solver.solve() for _ in range(8)]
    assert (results[0].status, results[-1].status) == (Status.MAX_ITERATIONS, Status.SOLVED)
    assert_close(pickle.loads(pickle.dumps(results[-1])).x, [1, 1], 1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"limits": [(0, 1)]}, "for each of the 2 constraints, but has 1"),
        ({"limits": 3}, "for each of the 2 constraints, but is 3"),
        ({"limits": (0, 1)}, "the limits of constraint 0 must be a pair"),
        ({"limits": [(np.zeros(5), 1), None]}, "has 12 rows, but its limits have 5"),
        ({"limits": [(2, 1), None]}, "lb = 2.0 above ub = 1.0"),
        ({"limits": [None, (np.zeros(3), 1)]}, "its lb and ub have shape"),
        ({"bounds": Bounds(np.zeros(4), 1)}, "bounds has 4 entries"),
        ({"x0": np.zeros(4)}, "x0 has shape"),
    ],
)
def test_a_bad_change_is_named_and_has_no_effect(change, cause):
    solver = solver_for(constraints=[LinearConstraint(A, 1, 1), ball(100)])
    with pytest.raises(ValueError, match=cause):
        solver.solve(args=(-TARGET,), **change)
    assert_close(solver.solve().x, projection(TARGET, 1), 1e-6)


def test_a_state_equation_stays_an_equation():
    linear = lsqn.LinearEquality(A, 0.0, state=range(12))
    cubic = lsqn.NonlinearEquality(lambda x: x[:1] - x[1] ** 3, lambda x: np.eye(1, N), state=[0])
    for equation, cause in ((linear, "lb must equal ub"), (cubic, "must be zero or None")):
        with pytest.raises(ValueError, match=cause):
            solver_for(constraints=equation).solve(limits=[(0, 1)])


def test_a_warning_points_to_the_callers_line():
    with pytest.warns(Warning, match="Unknown solver options") as caught:
        solver_for(options={"colour": 1}).solve()
    assert caught[0].filename == __file__


def test_a_second_solve_looks_for_no_pattern_and_analyses_nothing(count):
    n, target = 400, np.zeros(399)
    rows = NonlinearConstraint(lambda x: x[1:] ** 3 + x[1:] - 0.5 * x[:-1] - target, 0, 0)
    solver = lsqn.Solver(lambda x: (x @ x, 2 * x), np.ones(n), jac=True, constraints=rows)
    assert solver.solve().success
    count(Pattern, "search")
    calls = count(Analysis, "__init__")
    target += 0.1
    assert solver.solve().success
    assert not calls
