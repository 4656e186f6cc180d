"""Small random linear programs, whose answer comes from HiGHS."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, linprog

from benchmarks.planted.judge import Case
from lsqn import Status
from lsqn.linalg.arrays import Array

SIZES = (2, 2, 3, 3, 4, 5, 6, 8, 10, 14, 20, 30)

# Real data lie on this binary grid, so that the products which make a program degenerate are exact.
GRID = 2**20

# A success may miss HiGHS's value by this part, and a limit by this part of the solution's size.
FUN_TOLERANCE = 1e-4
VIOLATION_TOLERANCE = 1e-6

# The cost must fall by this much along a ray with entries of at most 1. HiGHS works to 1e-7.
LEAST_FALL = 1e-6

HIGHS_SOLVED, HIGHS_INFEASIBLE = 0, 2


@dataclass(frozen=True)
class Program:
    """Minimize cᵀx with Ax within `limits` and x within `bounds`. Row 0 is the lower side."""

    c: Array
    A: Array
    limits: Array
    bounds: Array

    def violation(self, x: Array) -> float:
        """The largest of any row or bound."""
        values, (lower, upper) = np.r_[self.A @ x, x], np.c_[self.limits, self.bounds]
        return float(np.maximum(lower - values, values - upper).max(initial=0.0))


def draw(seed: int, method: str | None) -> Case:
    """A program with a gradient, and perhaps a Hessian of zeros."""
    rng = np.random.default_rng(seed)
    n, is_integer = int(rng.choice(SIZES)), rng.random() < 0.5
    program = random_program(rng, n, is_integer)
    truth, solution = answer(program)
    arguments: dict[str, Any] = {
        "fun": lambda x: program.c @ x,
        "x0": rng.choice([0.0, 1.0]) * rng.normal(size=n),
        "method": method,
        "jac": lambda x: program.c.copy(),
        "constraints": [LinearConstraint(program.A, *program.limits)],
        "bounds": Bounds(*program.bounds),
    }
    if has_hessian := rng.random() < 0.5:
        arguments["hess"] = lambda x: np.zeros((n, n))
    data = "integer" if is_integer else "real"
    label = f"n = {n}, m = {len(program.A)}, derivatives to order {1 + has_hessian}, {data} data"
    return Case(label, arguments, truth, partial(_is_optimal, program, solution))


def random_program(rng: Generator, n: int, is_integer: bool) -> Program:
    """One whose limits lie about a point. Many are active there, and some may cut the point off."""

    def numbers(*shape: int) -> Array:
        if is_integer:
            return rng.integers(-4, 5, shape).astype(float)
        return np.round(rng.normal(0, 2, shape) * GRID) / GRID

    def limits_about(values: Array, shares: list[float]) -> Array:
        """These are the shares of equalities, lower limits, upper limits, both and none."""
        kind = rng.choice(5, len(values), p=shares)
        room = np.abs(numbers(2, len(values))) * (rng.random((2, len(values))) > active_share)
        room[:, kind == 0] = 0.0
        room[0, (kind == 2) | (kind == 4)] = room[1, (kind == 1) | (kind == 4)] = np.inf
        return np.array([values - room[0], values + room[1]])

    m, active_share = int(rng.integers(1, 3 * n // 2 + 2)), rng.choice([0.0, 0.3, 0.7])
    A, point = numbers(m, n) * (rng.random((m, n)) < rng.choice([0.4, 1.0])), numbers(n)
    if m > 2 and rng.random() < 0.3:
        A[-1] = A[0] - A[1]
    equal, free = rng.choice([0.0, 0.25, 0.6]), rng.choice([0.0, 0.3, 1.0])
    values = A @ point + (rng.random() < 0.4) * 3 * numbers(m)
    limits = limits_about(values, [equal, *(1 - equal) * np.array([0.4, 0.4, 0.2, 0.0])])
    bounds = limits_about(point, [*(1 - free) * np.array([0.03, 0.57, 0.1, 0.3]), free])
    # A cost that is a sum of few rows has a whole face of solutions, if it has any.
    c = rng.choice([-1.0, 0.0, 0.0, 1.0], m) @ A if rng.random() < 0.25 else numbers(n)
    return Program(c, A, limits, bounds)


def answer(program: Program) -> tuple[Status, Array | None]:
    """The status, and a solution if there is one.

    HiGHS may not tell an infeasible program from an unbounded one. So it is asked for a feasible
    point, then for a ray, and only then for a solution.
    """
    feasible = _highs(replace(program, c=0 * program.c), HIGHS_INFEASIBLE)
    if feasible.status == HIGHS_INFEASIBLE:
        return Status.INFEASIBLE, None
    limits, bounds = (np.where(np.isinf(a), a, 0.0) for a in (program.limits, program.bounds))
    if _highs(replace(program, limits=limits, bounds=bounds.clip(-1, 1))).fun < -LEAST_FALL:
        return Status.UNBOUNDED, None
    return Status.SOLVED, _highs(program).x


def _highs(program: Program, *other_endings: int) -> OptimizeResult:
    A, (lower, upper) = program.A, program.limits
    rows, sides = np.r_[A, -A], np.r_[upper, -lower]
    is_equal = lower == upper
    used = np.isfinite(sides) & ~np.r_[is_equal, is_equal]
    result = linprog(
        program.c, rows[used], sides[used], A[is_equal], upper[is_equal], program.bounds.T
    )
    if result.status not in (HIGHS_SOLVED, *other_endings):
        raise RuntimeError(f"HiGHS gave no answer: {result.message}")
    return result


def _is_optimal(program: Program, solution: Array, x: Array) -> bool:
    least, size = program.c @ solution, np.abs(solution).max(initial=1.0)
    is_least = abs(program.c @ x - least) <= FUN_TOLERANCE * max(1.0, abs(least))
    return bool(is_least and program.violation(x) <= VIOLATION_TOLERANCE * size)
