"""A quick part of the benchmarks on S2MPJ, with their independent judge."""

import warnings
from dataclasses import replace
from statistics import geometric_mean

import numpy as np
import pytest
from scipy.optimize import Bounds

from benchmarks import judge, s2mpj
from lsqn import Status

pytest.importorskip("optiprofiler")


def evaluations(problems, method):
    """Of those that are solved. A false success fails at once."""
    counts = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # S2MPJ's own, outside the domains
        for problem in problems:
            result = problem.solve(method=method, options={"maxiter": 1000})
            solved = judge.solved_nonlinear(problem, result.x, result.v[0])
            assert solved or not result.success, problem.name
            counts += [result.nfev] * solved
    return counts


def small_equalities():
    return [s2mpj.load(name) for name in s2mpj.equality_names() if name.startswith(("BT", "HS"))]


def test_byrd_omojokun_solves_the_small_problems():
    problems = small_equalities()
    counts = evaluations(problems, "byrd-omojokun")
    assert len(counts) == len(problems) > 30
    assert geometric_mean(counts) <= 14


def test_byrd_omojokun_solves_them_from_far_away():
    problems = [s2mpj.perturb(problem, 2.0) for problem in small_equalities()]
    assert len(evaluations(problems, "byrd-omojokun")) >= len(problems) - 1


def test_powell_yuan_solves_the_small_problems():
    problems = small_equalities()
    counts = evaluations(problems, "powell-yuan")
    assert len(counts) == len(problems)
    assert geometric_mean(counts) <= 18


def test_the_interior_method_solves_the_first_hock_schittkowski_problems():
    problems = [s2mpj.load(name) for name in s2mpj.hock_schittkowski_names() if int(name[2:]) < 67]
    counts = evaluations(problems, None)
    assert len(counts) == len(problems) > 45
    assert geometric_mean(counts) <= 14


def test_no_false_success_where_no_multipliers_exist():
    problem = s2mpj.load("LUKVLE17")
    lower = np.r_[-1e6, np.full(len(problem.x0) - 1, -np.inf)]
    problem = replace(problem, bounds=Bounds(lower, np.full(len(lower), np.inf)))
    result = problem.solve(options={"maxiter": 100})
    assert result.status in (Status.STALLED, Status.MAX_ITERATIONS)  # rounding decides which
    assert result.constr_violation < 1e-6
    assert np.abs(result.v[0]).max() > 1e4 * np.abs(result.jac).max()


def test_a_step_that_moves_only_the_multipliers_is_taken():
    result = s2mpj.load("MINPERM").solve()  # the least permanent of order two
    assert result.success
    assert result.fun == pytest.approx(0.5, 1e-8)
