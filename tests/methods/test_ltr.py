"""The iteration itself: its answers, its invariants and its limits."""

import numpy as np
import pytest

import lsqn
from lsqn import Status, _clock, gallery
from lsqn.driver import monitor
from lsqn.methods.ltr import LTR
from lsqn.solver import solve as solve_module
from tests.reference import assert_close, assert_solves, bfgs, kkt_inverse, null_basis


@pytest.mark.parametrize(
    "make",
    [
        lambda: gallery.experiment_1(1000),
        *(
            lambda n=n, seed=seed: gallery.experiment_2(n, seed=seed)
            for n, seed in [(1000, 0), (10_000, 0), (10_000, 1), (100_000, 2)]
        ),
    ],
)
def test_the_quadratic_experiments_meet_criterion_41(ltr, make):
    problem = make()
    result, best = problem.solve(method=ltr), problem.fun(problem.solution())[0]
    assert result.success
    assert abs(result.fun - best) <= 1e-6 * abs(best)
    assert np.linalg.norm(problem.A @ result.x - problem.b) <= 1e-9


@pytest.mark.parametrize("make", [gallery.network_flow, gallery.banded, gallery.rosenbrock])
@pytest.mark.parametrize("n", [11, 1001])
def test_generated_problems_are_solved_through_feasible_points(ltr, solver, make, n):
    problem, violations = make(n), []

    def fun(x):
        violations.append(np.abs(problem.A @ x - problem.b).max(initial=0))
        return problem.fun(x)

    constraints = lsqn.LinearEquality(problem.A, problem.b, solver=solver)
    result = lsqn.minimize(fun, problem.x0, jac=True, method=ltr, constraints=constraints)
    assert_solves(problem, result)
    assert max(violations) <= 1e-8


def test_the_start_moves_to_the_nearest_feasible_point():
    problem, x0 = gallery.network_flow(50), np.arange(50.0)
    constraints = lsqn.LinearEquality(problem.A, problem.b)
    result = lsqn.minimize(
        problem.fun, x0, jac=True, constraints=constraints, options={"maxiter": 0}
    )
    assert_close(result.x, x0 - np.linalg.pinv(problem.A.toarray()) @ (problem.A @ x0 - problem.b))


def test_interior_steps_are_those_of_a_dense_kkt_solve(ltr):
    problem = gallery.experiment_1(50)
    path = [np.linalg.pinv(problem.A) @ problem.b]
    problem.solve(method=ltr, callback=path.append, options={"memory": 3, "maxiter": 30})
    Z = null_basis(problem.A)
    gradients = [Z @ Z.T @ problem.fun(x)[1] for x in path]
    pairs, matches = list(zip(np.diff(path, axis=0), np.diff(gradients, axis=0), strict=True)), 0
    conjugate = pairs[:1]
    for k in range(1, 30):
        newton = -kkt_inverse(bfgs(conjugate[-3:], 50), problem.A) @ gradients[k]
        (s, y), (u, w) = pairs[k], conjugate[-1]
        conjugate.append((s - (s @ w) / (u @ w) * u, y - (y @ u) / (u @ w) * w))
        matches += np.linalg.norm(newton - pairs[k][0]) <= 1e-9 * np.linalg.norm(newton)
    assert matches >= 20  # the others are cut by the trust region


@pytest.mark.parametrize("problem", [gallery.experiment_2(2000), gallery.banded(500)])
def test_the_inferred_gram_matrix_stays_true_and_the_pairs_feasible(ltr, problem, monkeypatch):
    step, errors = LTR.step, []

    def checked(self):
        moved, pairs = step(self), self.B._pairs
        W = pairs.rows[: 2 * pairs.count + 1]
        lengths = np.linalg.norm(W, axis=1)
        gram = np.abs(W @ W.T - pairs.gram[: len(W), : len(W)]) / np.outer(lengths, lengths)
        errors.append([gram.max(), (np.abs(problem.A @ W.T) / lengths).max()])
        return moved

    monkeypatch.setattr(LTR, "step", checked)
    assert problem.solve(method=ltr).success
    assert (np.max(errors, axis=0) < [1e-7, 1e-5]).all()


@pytest.mark.parametrize("maxiter", [0, 1, 5])
def test_maxiter_holds_and_the_best_point_comes_back(ltr, maxiter):
    problem = gallery.banded(200)
    result = problem.solve(method=ltr, options={"maxiter": maxiter})
    assert (result.nit, result.status, result.success) == (maxiter, Status.MAX_ITERATIONS, False)
    assert result.fun == problem.fun(result.x)[0] == min(result.history["fun"])
    stationarity = np.abs(problem.fun(result.x)[1] + problem.A.T @ result.v[0]).max()
    assert result.optimality == pytest.approx(stationarity)
    assert {len(column) for column in result.history.values()} == {maxiter + 1}


@pytest.mark.parametrize("maxfun", [1, 2, 7, 13, 30])
@pytest.mark.parametrize("jac", [True, None, "3-point"])
def test_maxfun_is_never_exceeded(ltr, maxfun, jac):
    problem, calls = gallery.banded(11), []

    def fun(x):
        calls.append(0)
        return problem.fun(x) if jac is True else problem.fun(x)[0]

    result = lsqn.minimize(fun, np.arange(11), (), ltr, jac, tol=0, options={"maxfun": maxfun})
    assert result.nfev == len(calls) == maxfun
    assert result.status == Status.MAX_EVALUATIONS
    assert result.fun == problem.fun(result.x)[0]


@pytest.mark.parametrize(("maxtime", "nfev"), [(0, 1), (4.5, 5)])
def test_maxtime_holds_on_a_clock_that_counts_evaluations(monkeypatch, maxtime, nfev):
    problem, calls = gallery.rosenbrock(50), []
    for module in (solve_module, monitor, _clock):
        monkeypatch.setattr(module, "perf_counter", lambda: len(calls))
    result = lsqn.minimize(
        lambda x: calls.append(0) or problem.fun(x),
        problem.x0,
        jac=True,
        options={"maxtime": maxtime},
    )
    assert (result.status, result.nfev) == (Status.MAX_TIME, nfev)


def test_a_start_at_the_solution_is_a_success_without_iterations():
    result = lsqn.minimize(gallery.rosenbrock(4).fun, np.ones(4), jac=True, options={"maxiter": 0})
    assert (result.success, result.nit, result.nfev) == (True, 0, 1)


@pytest.mark.parametrize("memory", [1, 2, 50])
def test_any_memory_and_a_tight_tolerance_work(ltr, memory):
    problem = gallery.network_flow(300)
    result = problem.solve(method=ltr, tol=1e-11, options={"memory": memory, "ctol": 1e-13})
    assert_solves(problem, result, 1e-11)
    assert np.abs(problem.A @ result.x - problem.b).max() <= 1e-13
