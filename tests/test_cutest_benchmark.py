"""A seeded share of the `cutest` benchmark, and the judge and the worker that it relies on."""

import csv
import random
from functools import partial
from math import nan

import numpy as np
import pytest

from benchmarks.cutest import judge, race, report, solvers
from benchmarks.cutest.model import Model
from benchmarks.cutest.trial import Row
from benchmarks.runner import Worker

SHARE = 20

# Rounding decides which of several local minima a run reaches here. Changes of 1e-12 in the start
# lead lsqn and IPOPT alike to values of f near 0.03 and 2.5, so only stationarity can be asked.
SEVERAL_MINIMA = {"HALDMADS"}

# Minimize x² + y² subject to xy ≥ 1, x − y ≤ 5 and x ≤ 100. At (1, 1), v is (−2, 0).
HYPERBOLA = "\n".join(
    [
        *("g3 1 1 0", "2 2 1 0 0", "1 1", "0 0", "2 2 2", "0 0 0 1", "0 0 0 0 0", "4 2", "0 0"),
        *("0 0 0 0 0", "C0", "o2", "v0", "v1", "C1", "n0"),
        *("O0 0", "o0", "o5", "v0", "n2", "o5", "v1", "n2", "x2", "0 3", "1 2"),
        *("r", "2 1", "1 5", "b", "1 100", "3", "k1", "2"),
        *("J0 2", "0 0", "1 0", "J1 2", "0 1", "1 -1", "G0 2", "0 0", "1 0", ""),
    ]
)


@pytest.fixture
def share(cutest_dir):
    """Small problems that all three solvers of the reference solve, each with its least f."""
    rows = csv.DictReader((cutest_dir / "reference.csv").read_text(encoding="utf-8").splitlines())
    easy = [
        (row["name"], float(row["least_f"]))
        for row in rows
        if int(row["n"]) + int(row["m"]) < 100
        and row["lsqn"] == row["ipopt"] == row["pounce"] == "1"
    ]
    return random.Random(0).sample(sorted(easy), SHARE)


@pytest.mark.parametrize("k", range(SHARE))
def test_lsqn_solves_a_seeded_share_of_the_problems(cutest_dir, share, k):
    name, least = share[k]
    model = Model.read(cutest_dir, name)
    ending = solvers.ours(model, lambda: True)
    assert ending.claim == "solved", (name, ending.message)
    assert judge.flaw(model, ending.x, ending.v) == "", name
    if name not in SEVERAL_MINIMA:
        assert not judge.is_lower(least, model.nl.objective(ending.x)), name


@pytest.mark.parametrize("solver", solvers.SOLVERS)
def test_every_solver_gives_its_multipliers_with_the_judges_sign(solver):
    ending = solvers.SOLVERS[solver](Model(HYPERBOLA), lambda: True)
    assert ending.claim == "solved"
    np.testing.assert_allclose(np.r_[ending.x, ending.v], [1, 1, -2, 0], atol=1e-5)


def test_the_model_has_whole_matrices_and_knows_its_linear_rows():
    model, x = Model(HYPERBOLA), np.array([3.0, 2.0])
    assert model.jacobian(x).toarray().tolist() == [[2, 3], [1, -1]]
    assert model.nonlinear_jacobian(x).toarray().tolist() == [[2, 3]]
    assert model.hessian(x, np.array([5.0, 7.0]), 2.0).toarray().tolist() == [[4, 5], [5, 4]]


@pytest.mark.parametrize(
    ("x", "v", "expected"),
    [
        ([1, 1], [-2, 0], ""),
        ([1, 1 - 1e-6], [-2, 0], ""),
        ([1, 1 - 1e-5], [-2, 0], "relative violation"),
        ([1, 1], [-1.99, 0], "stationarity"),
        ([2, 2], [-2, 0], "stationarity"),
        ([1.001, 1.001], [-2, 0], "complementarity"),
        ([1, 1], [nan, 0], "not finite"),
    ],
)
def test_the_judge_names_the_test_that_a_point_fails(x, v, expected):
    flaw = judge.flaw(Model(HYPERBOLA), np.array(x, float), np.array(v, float))
    assert flaw.startswith(expected)
    assert bool(flaw) == bool(expected)


def test_a_violation_within_the_tolerance_is_no_distance_to_the_limit():
    fixed = Model(HYPERBOLA)
    fixed.lb = fixed.ub = x = np.array([1, 1 - 1e-6])
    assert judge.flaw(fixed, x, np.array([-1e6, 0])) == ""


@pytest.mark.parametrize(
    ("name", "other", "known", "expected"),
    [
        ("A", "solved", False, "false infeasible"),
        ("A", "failed", True, "false infeasible"),
        ("A", "false success", False, "infeasible"),
        ("SSINE", "solved", True, "infeasible"),
    ],
)
def test_infeasible_is_false_where_another_solver_succeeds(name, other, known, expected):
    rows = [Row(name, 1, 1, "lsqn", "infeasible", 1.0), Row(name, 1, 1, "IPOPT", other, 1.0)]
    assert race.cross_check(rows, known)[0].verdict == expected


@pytest.mark.parametrize(
    ("before", "now", "expected"),
    [
        (("solved", 1.0, 5.0), ("limit", 5.0), "| lost "),
        (("failed", 1.0), ("solved", 1.0, 5.0), "| gained "),
        (("solved", 1.0, 5.0), ("solved", 1.0, 5.1), "| higher minimum "),
        (("solved", 1.0, 5.0), ("solved", 3.0, 5.0), "| slower "),
        (("solved", 1.0, 5.0), ("solved", 1.2, 5.001), "No problem has changed"),
    ],
)
def test_two_commits_are_compared_problem_by_problem(before, now, expected):
    runs = ({"A": Row("A", 1, 1, "lsqn", *run)} for run in (now, before))
    assert expected in report.changes(*runs)


def stages(solve):
    """A job of expressions, so that the worker need not import this module and lsqn with it."""
    return partial(map, eval, ["'loaded'", solve, "'judged'"], [{}] * 3)


@pytest.mark.parametrize(
    ("solve", "seconds", "expected"),
    [
        ("any(iter(int, 1))", 0.0, "limit"),
        ("(b'x' * 2**28, any(iter(int, 1)))", 60.0, "memory"),
        ("__import__('os')._exit(1)", 60.0, "crashed"),
    ],
)
def test_a_worker_says_why_a_solve_did_not_end_and_then_goes_on(solve, seconds, expected):
    with Worker(memory=2**28) as worker:
        assert worker.run(stages(solve), seconds, cpu=True) == ("loaded", expected)
        assert worker.run(stages("None"), 60.0, cpu=True) == ("loaded", "judged")


def test_a_worker_takes_lsqn_from_the_folder_that_it_is_given(tmp_path):
    (tmp_path / "lsqn").mkdir()
    (tmp_path / "lsqn" / "__init__.py").write_text("__version__ = 'another'", encoding="utf-8")
    job = partial(map, eval, ["__import__('lsqn').__version__"] * 3, [{}] * 3)
    with Worker(source=tmp_path) as worker:
        assert worker.run(job, 60.0) == ("another", "another")
