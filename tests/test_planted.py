"""A seeded share of the planted benchmark, and the proofs of its answers."""

import numpy as np
import pytest

from benchmarks.planted import linear, recipes
from benchmarks.planted.judge import FAILURES, Case, Verdict, verdict
from benchmarks.planted.runs import NAMED, SETS, run
from lsqn import Status

MAXITER = 150

# For each set, the number of seeds, and the least share of right verdicts on them.
SHARES = {"default": (50, 0.85), "named": (56, 0.85), "linear": (60, 0.98)}


@pytest.mark.parametrize("name", SHARES)
def test_no_verdict_is_false_and_most_are_right(name):
    count, least_share = SHARES[name]
    verdicts = {seed: run(SETS[name](seed), MAXITER).verdict for seed in range(count)}
    assert {seed: found for seed, found in verdicts.items() if found in FAILURES} == {}
    others = {seed: found for seed, found in verdicts.items() if found is not Verdict.RIGHT}
    assert count - len(others) >= least_share * count, others


def planted(truth, count=300):
    """The problems with this answer among the first seeds, each with its disguise and case."""
    methods = (None, *NAMED)
    drawn = (recipes.draw(seed, methods[seed % len(methods)]) for seed in range(count))
    found = [parts for parts in drawn if parts[0].truth is truth]
    assert len(found) >= count // 20
    return found


def pull(problem):
    """Jᵀv at the planted point."""
    return sum(b.multipliers @ b.function.jacobian(problem.point) for b in problem.blocks)


def weighted_violation(problem):
    """The sum of each multiplier times its row's distance beyond the limit that it belongs to."""
    total = 0.0
    for block in problem.blocks:
        v, value = block.multipliers, block.function.value(problem.point)
        assert block.function.is_linear or np.isneginf(block.lower).all()
        total += v @ (value - np.select([v > 0, v < 0], [block.upper, block.lower], value))
    return total


def test_a_planted_solution_meets_the_optimality_conditions_of_a_convex_problem():
    for problem, _, _ in planted(Status.SOLVED):
        point, f = problem.point, problem.objective
        assert not any(block.violation(point).any() for block in problem.blocks)
        assert weighted_violation(problem) == 0
        np.testing.assert_allclose(f.jacobian(point)[0], -pull(problem), atol=1e-9)
        assert np.linalg.eigvalsh(f.hessian(point, np.ones(1))).min() > 0


def test_an_infeasible_problem_has_a_weighted_violation_with_a_positive_minimum():
    for problem, _, _ in planted(Status.INFEASIBLE):
        assert not pull(problem).any()
        assert 1e-3 < weighted_violation(problem) < np.inf


def test_an_unbounded_problem_has_a_feasible_ray_along_which_f_falls():
    for problem, _, _ in planted(Status.UNBOUNDED):
        assert np.count_nonzero(problem.ray) >= 2
        for length in (1.0, 2.0**15, 2.0**30):
            z = problem.point + length * problem.ray
            assert max(block.violation(z).max() for block in problem.blocks) <= 1e-12
            fall = problem.objective.value(problem.point) - problem.objective.value(z)
            assert fall >= 0.1 * length


def test_the_disguised_derivatives_match_differences():
    rng = np.random.default_rng(0)
    for problem, disguise, _ in planted(Status.SOLVED, 120):
        x, step = disguise.x_of(problem.point), 1e-5 * rng.normal(size=len(problem.point))
        ahead, behind = x + disguise.units * step, x - disguise.units * step
        for function in (problem.objective, *(block.function for block in problem.constraints)):
            v = rng.random(len(function.value(problem.point)))
            c, s = disguise.in_x(function, 1 + v), ahead - behind
            change = c.value(ahead) - c.value(behind)
            np.testing.assert_allclose(c.jacobian(x) @ s, change, 1e-3, 1e-8)
            change = v @ (c.jacobian(ahead) - c.jacobian(behind)) * disguise.units
            np.testing.assert_allclose(c.hessian(x, v) @ s * disguise.units, change, 1e-3, 1e-8)


def test_the_solution_is_feasible_as_the_user_sees_it_and_the_judge_knows_it_from_a_far_point():
    for problem, disguise, case in planted(Status.SOLVED):
        x = disguise.x_of(problem.point)
        for given, units in zip(case.arguments["constraints"], disguise.row_units, strict=True):
            value = given.A @ x if hasattr(given, "A") else given.fun(x)
            assert (np.maximum(given.lb - value, value - given.ub) <= 1e-8 * units).all()
        assert verdict(case, Status.SOLVED, x) is Verdict.RIGHT
        with np.errstate(invalid="ignore"):
            far = disguise.x_of(problem.point + 1)
            assert verdict(case, Status.SOLVED, far) is Verdict.FALSE_SUCCESS


@pytest.mark.parametrize(
    ("truth", "status", "is_optimal", "expected"),
    [
        (Status.UNBOUNDED, Status.SOLVED, True, Verdict.FALSE_SUCCESS),
        (Status.UNBOUNDED, Status.INFEASIBLE, False, Verdict.FALSE_INFEASIBLE),
        (Status.INFEASIBLE, Status.UNBOUNDED, False, Verdict.FALSE_UNBOUNDED),
        (Status.INFEASIBLE, Status.INFEASIBLE, False, Verdict.RIGHT),
        (Status.INFEASIBLE, Status.STALLED, True, Verdict.STALLED_AWAY),
        (Status.SOLVED, Status.STALLED, True, Verdict.STALLED_AT_SOLUTION),
        (Status.SOLVED, Status.MAX_ITERATIONS, False, Verdict.LIMIT_AWAY),
    ],
)
def test_a_status_is_held_against_the_truth(truth, status, is_optimal, expected):
    assert verdict(Case("", {}, truth, lambda x: is_optimal), status, np.zeros(1)) is expected


@pytest.mark.parametrize(
    ("cost", "most", "expected"),
    [(1.0, 1.0, Status.SOLVED), (-1.0, 1.0, Status.UNBOUNDED), (-1.0, -1.0, Status.INFEASIBLE)],
)
def test_highs_tells_the_three_kinds_of_linear_program_apart(cost, most, expected):
    # The rows are 0 ≤ x − y and x − y ≤ most, with x, y ≥ 0.
    A, limits = np.array([[1.0, -1.0]] * 2), np.array([[0, -np.inf], [np.inf, most]])
    program = linear.Program(np.full(2, cost), A, limits, np.array([[0, 0], [np.inf, np.inf]]))
    assert linear.answer(program)[0] is expected
