"""Warm starts of the interior method, against cold solves of the same problems."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import lsqn
from benchmarks import judge, resolves
from lsqn import gallery
from lsqn.gallery._nonlinear_problem import quadratic
from lsqn.linalg.solvers.protocol import Analysis
from lsqn.methods.interior.active_set_changes import complementary
from tests.reference import assert_close


def braking(position, steps=300):
    """A mass comes to rest, with limits on its speed and on the force. x is (p, v, u)."""
    h, later, now = 10 / steps, sparse.eye_array(steps), sparse.eye_array(steps, k=-1)
    A = sparse.block_array([[later - now, -h * later, None], [None, later - now, -h * later]])
    b = position * np.eye(1, 2 * steps)[0]
    H = sparse.diags_array(np.repeat([1.0, 0.1, 0.01], steps), format="csr")
    limit = np.repeat([np.inf, 1.0, 1.0], steps)
    parts = LinearConstraint(A, b, b), lambda x: H, Bounds(-limit, limit)
    return gallery.NonlinearProblem("braking", quadratic(H), np.zeros(3 * steps), *parts)


def solve(problem, earlier=None, exact=True, **options):
    start = problem if earlier is None else replace(problem, x0=earlier.x)
    options |= {"warm_start": earlier}
    result = start.solve(exact=exact, method="interior", options=options)
    if "maxiter" not in options:
        assert result.success, result.message
        assert judge.solved_nonlinear(problem, result.x, result.v[0], refit=False)
    return result


def test_a_control_problem_takes_a_tenth_of_the_steps_and_no_new_analysis(extras, count):
    first, cold = solve(braking(5.0)), solve(braking(5.005))
    calls = count(Analysis, "__init__")
    warm = solve(braking(5.005), first)
    assert warm.fun == pytest.approx(cold.fun, 1e-7)
    assert warm.nit <= max(1, cold.nit / 10)
    assert calls["__init__"] == 0


@pytest.mark.parametrize("position", [5.3, 2.0, -5.0])
def test_other_bounds_can_be_active(position):
    warm, cold = solve(braking(position), solve(braking(5.0))), solve(braking(position))
    assert warm.fun == pytest.approx(cold.fun, 1e-7)
    assert warm.nit <= 2 * cold.nit


@pytest.mark.parametrize("exact", [True, False])
def test_power_flow_with_other_loads(pglib_dir, exact):
    problem = gallery.power_flow(Path(pglib_dir, "pglib_opf_case30_ieee.m.gz"))
    rows = problem.constraints
    load = 1e-4 * (rows.lb == rows.ub)
    rows = NonlinearConstraint(rows.fun, rows.lb - load, rows.ub - load, rows.jac, rows.hess)
    other = replace(problem, constraints=rows)
    cold, warm = solve(other, None, exact), solve(other, solve(problem, None, exact), exact)
    assert warm.fun == pytest.approx(cold.fun, 1e-6)
    assert warm.nit <= cold.nit / 4


def test_an_earlier_result_may_have_other_constraints():
    problem = braking(5.0)
    A, b = sparse.csr_array(problem.constraints.A)[:-1], problem.constraints.lb[:-1]
    fewer = replace(problem, constraints=LinearConstraint(A, b, b))
    assert solve(fewer, solve(problem)).fun == pytest.approx(solve(fewer).fun, 1e-7)


def test_a_result_can_be_pickled_and_used_twice():
    first = solve(braking(5.0))
    results = [solve(braking(5.1), r) for r in (first, first, pickle.loads(pickle.dumps(first)))]
    for other in results[1:]:
        assert_close(other.x, results[0].x, 1e-12)


def test_a_warm_start_resumes_exactly(tmp_path):
    first, problem, path = solve(braking(5.0)), braking(5.3), tmp_path / "run"
    assert not solve(problem, first, maxiter=1, checkpoint=path).success
    resumed, whole = solve(problem, first, checkpoint=path), solve(problem, first)
    assert resumed.nit == whole.nit
    assert_close(resumed.x, whole.x, 1e-12)


def test_a_result_serves_without_its_large_entries():
    first = solve(braking(5.0))
    del first["curvature"], first["setup"]
    assert solve(braking(5.005), first).nit <= 2


@pytest.mark.parametrize("name", ["300_ieee", "793_goc", "1354_pegase"])
def test_a_power_flow_takes_a_fifth_of_the_steps_after_its_loads_change(pglib_dir, name):
    p = gallery.power_flow(path := pglib_dir / f"pglib_opf_case{name}.m.gz")
    given = {"jac": True, "hess": p.hess, "constraints": p.constraints, "bounds": p.bounds}
    solver, limits = lsqn.Solver(p.fun, p.x0, **given), resolves.with_more_load(p, path)
    cold, warm = solver.solve(), solver.solve(limits=[limits])
    assert warm.success
    assert 5 * warm.nit <= cold.nit
    assert warm.fun == pytest.approx(solver.solve(p.x0).fun, rel=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_a_monotone_complementarity_problem_is_solved(seed):
    rng = np.random.default_rng(seed)
    R, S, q = rng.standard_normal((12, 12)), rng.standard_normal((12, 12)), rng.standard_normal(12)
    u = complementary(M := R @ R.T + S - S.T, q)
    assert np.abs(np.minimum(u, q + M @ u)).max() < 1e-6
