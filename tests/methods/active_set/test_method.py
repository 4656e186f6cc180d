"""The active-set method, judged by the optimality conditions and by other solvers."""

from statistics import geometric_mean

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, rosen, rosen_der

import lsqn
from benchmarks.topology import optimality_criteria
from lsqn import Status, gallery
from lsqn.linalg.kernels import vector
from lsqn.operators._pairs import Pairs
from tests.reference import assert_close, assert_optimal, peak_bytes, squares

FAMILIES = [
    gallery.torsion,
    gallery.journal_bearing,
    gallery.obstacle,
    gallery.nonnegative_least_squares,
]


def minimize(fun, x0, **given):
    return lsqn.minimize(fun, x0, method="active-set", **{"jac": True, **given})


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("make", FAMILIES)
def test_active_variables_end_on_their_bounds(make, exact):
    problem = make(2500)
    result, lb, ub = problem.solve(exact=exact), problem.bounds.lb, problem.bounds.ub
    x, z = result.x, result.v[-1]
    assert result.method == "active-set"
    pieces = [(problem.constraints.A, np.zeros(0), 0, 0), (sparse.eye_array(2500), x, lb, ub)]
    assert_optimal(result, problem.fun(x)[1], pieces)
    assert np.mean(z != 0) > 0.1
    np.testing.assert_array_equal(x[z != 0], np.where(z > 0, ub, lb)[z != 0])
    assert result.complementarity == 0
    assert result.nfev <= 15 or not exact


@pytest.mark.parametrize("second", [None, "hess", "hessp"])
def test_the_solution_and_the_zeros_of_lawson_and_hanson(second):
    rng = np.random.default_rng(0)
    C, d = rng.standard_normal((60, 40)), rng.standard_normal(60)
    given = {"hess": lambda x: C.T @ C, "hessp": lambda x, p: C.T @ (C @ p)}
    result = minimize(
        lambda x: (np.sum((C @ x - d) ** 2) / 2, C.T @ (C @ x - d)),
        np.ones(40),
        bounds=(0, None),
        tol=1e-9,
        **({second: given[second]} if second else {}),
    )
    expected = optimize.nnls(C, d)[0]
    assert_close(result.x, expected)
    np.testing.assert_array_equal(result.x == 0, expected == 0)
    assert (result.nhev > 0) == bool(second)


def test_no_more_evaluations_than_l_bfgs_b():
    ratios = []
    for problem in (make(2500) for make in FAMILIES):
        gtol = 1e-6 * np.abs(problem.fun(problem.x0)[1]).max()
        given = {"jac": True, "bounds": problem.bounds, "options": {"gtol": gtol, "ftol": 0}}
        theirs = optimize.minimize(problem.fun, problem.x0, method="L-BFGS-B", **given)
        ratios.append(problem.solve(tol=gtol).nfev / theirs.nfev)
    assert geometric_mean(ratios) <= 1


def test_one_step_finds_any_number_of_bounds():
    target = np.random.default_rng(0).standard_normal(50_000)
    result = minimize(lambda x: squares(x - target), np.zeros(50_000), bounds=(-0.5, 0.5))
    assert_close(result.x, target.clip(-0.5, 0.5))
    assert result.nit <= 4


@pytest.mark.parametrize("metric", [None, np.geomspace(0.1, 10, 200)])
@pytest.mark.parametrize("exact", [False, True])
def test_a_portfolio_is_feasible_at_every_call_and_agrees_with_the_barrier(exact, metric):
    rng, n = np.random.default_rng(0), 200
    F, gain = rng.standard_normal((5, n)), rng.random(n)
    H, A = (
        F.T @ F + np.diag(rng.uniform(0.1, 1, n)),
        np.array([np.ones(n), gain, np.arange(n) < 50]),
    )
    rows, seen = LinearConstraint(A, [1, 0.8, -np.inf], [1, np.inf, 0.1]), []
    given = {"jac": True, "bounds": (0, 0.02), "constraints": rows, "tol": 1e-10}
    given |= {"hess": (lambda x: H) if exact else None, "options": {"metric": metric}}
    result = minimize(lambda x: seen.append(x) or (x @ H @ x / 2, H @ x), np.zeros(n), **given)
    x = result.x
    assert_optimal(result, H @ x, [(A, A @ x, rows.lb, rows.ub), (np.eye(n), x, 0, 0.02)])
    assert min(np.min(side) for point in seen for side in rows.residual(point)) > -1e-13
    other = lsqn.minimize(lambda x: (x @ H @ x / 2, H @ x), x, method="interior", **given)
    assert_close(np.r_[x, result.v[0]], np.r_[other.x, other.v[0]], 1e-5)


@pytest.mark.parametrize("jac", [rosen_der, None, "3-point"])
def test_fixed_variables_and_differences_stay_inside(jac):
    box = Bounds([-2, 0.5, -2, 0.3], [0.6, 0.5, 2, 2])

    def inside(x):
        assert np.min(box.residual(x)) >= 0
        return rosen(x)

    result = minimize(inside, np.zeros(4), jac=jac, bounds=box)
    expected = optimize.minimize(rosen, result.x, jac=rosen_der, bounds=box, tol=1e-14)
    assert result.success
    assert_close(result.x, expected.x, 1e-7)
    assert (result.x[0], result.x[1], result.x[3]) == (0.6, 0.5, 0.3)
    assert_close(result.v[0][[0, 2, 3]], -rosen_der(result.x)[[0, 2, 3]], 1e-5)


def test_a_corner_where_the_gradient_vanishes_is_left_if_it_is_a_saddle():
    result = minimize(lambda x: (-x[0] * x[1], -x[::-1]), [0, 0], bounds=(0, 1))
    assert (result.success, result.fun) == (True, -1)


def test_a_start_that_is_optimal_takes_one_evaluation():
    result = minimize(lambda x: squares(x + 1), np.zeros(5), bounds=(0, 1))
    assert (result.success, result.nit, result.nfev) == (True, 0, 1)
    assert_close(result.v[0], -2)


def test_a_named_method_shortens_a_step_to_a_bound_where_f_is_not_finite():
    def barrier(x):
        with np.errstate(divide="ignore"):
            return 100 * x.sum() - np.log(x).sum(), 100 - 1 / x

    result = minimize(barrier, np.ones(3), bounds=(0, 5))
    assert (result.success, result.method) == (True, "active-set")
    assert_close(result.x, 0.01, 1e-8)


def test_contradicting_rows_give_the_least_violated_point():
    rows = LinearConstraint([[1, 1], [1, 1]], [3, -np.inf], [np.inf, 1])
    result = minimize(squares, [0, 0], bounds=(0, 5), constraints=rows)
    assert result.status == Status.INFEASIBLE
    assert result.x.sum() == pytest.approx(2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"constraints": NonlinearConstraint(np.sum, 0, 1)}, "nonlinear constraints"),
        ({"constraints": LinearConstraint(np.ones((101, 2)), 0, 1)}, "at most 100 linear"),
        ({"options": {"metric": [[2.0, 1.0], [1.0, 2.0]]}}, "diagonal metric"),
    ],
)
def test_what_it_does_not_take_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        minimize(squares, [1, 1], bounds=(0, 1), **given)
    assert lsqn.minimize(squares, [1, 1], jac=True, bounds=(0, 1), **given).method == "interior"


@pytest.mark.parametrize(("make", "cells"), [(gallery.heat_sink, 20), (gallery.mbb_beam, 10)])
def test_topology_optimization_keeps_up_with_optimality_criteria(make, cells):
    values = optimality_criteria(problem := make(cells))
    result = problem.solve(options={"maxfun": len(values)})
    assert result.fun <= 1.01 * values[-1]


def test_an_iteration_is_about_two_passes(count):
    calls = count(Pairs, "products", "combine")
    result = gallery.journal_bearing(10_000).solve(options={"memory": 10})
    assert result.success
    assert calls["combine"] + calls["products"] <= 2.5 * result.nit


def test_peak_memory_in_vectors_with_set_up_and_objective():
    problem = gallery.journal_bearing(1_000_000)
    problem.solve(options={"maxiter": 4})  # to load the kernels
    result, peak = peak_bytes(lambda: problem.solve(options={"maxiter": 12, "memory": 5}))
    assert result.nit == 12
    assert peak <= 22 * problem.x0.nbytes


def test_blocks_and_threads_do_not_change_the_solution(monkeypatch):
    problem = gallery.obstacle(2500)
    whole = problem.solve(options={"maxiter": 15})
    monkeypatch.setattr(vector, "BLOCK", 100)
    monkeypatch.setattr(vector, "THREADED", 1000)
    monkeypatch.setattr(vector, "thread_count", lambda: 3)
    first, second = (problem.solve(options={"maxiter": 15}).x for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert_close(first, whole.x)


def test_a_rise_along_one_bound_does_not_hide_a_fall_along_another():
    result = lsqn.minimize(lambda x: 3 * x[0] ** 2 - x[1] ** 2, [0, 0], bounds=(0, 1))
    assert (result.success, result.method, list(result.x)) == (True, "active-set", [0, 1])


@pytest.mark.parametrize("size", [1.0, 1e6])
def test_degenerate_vertices_have_the_value_of_the_simplex_method(size):
    rng = np.random.default_rng(0)
    for _ in range(150):
        A, cost = np.r_[np.ones((1, 4)), rng.random((2, 4)) < 0.5], rng.integers(-5, 6, 4) / size
        b, bounds = size * A @ (rng.multinomial(10, [0.25] * 4) / 10), (0, size)
        given = {"bounds": bounds, "constraints": LinearConstraint(A, b, b)}
        result = lsqn.minimize(
            cost.dot, np.full(4, size / 4), (), "active-set", lambda x, c=cost: c, **given
        )
        assert result.success
        assert abs(result.fun - linprog(cost * size, None, None, A, b, bounds).fun / size) < 1e-9
        assert not ((result.x > 0) & (result.x < 1e-14 * size)).any()
