"""Large problems with bounds alone: the time and evaluations to an accuracy, beside L-BFGS-B."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

import lsqn
from benchmarks import peer_settings
from benchmarks.report import table
from benchmarks.solvers import NO_LIMIT
from lsqn import gallery

FAMILIES = {
    "Torsion": gallery.torsion,
    "Journal bearing": gallery.journal_bearing,
    "Obstacle": gallery.obstacle,
    "Nonnegative least squares": gallery.nonnegative_least_squares,
}

# A run ends at the first f that is within this part of the minimum.
ACCURACY = 1e-6

# For each power of ten, the solvers take this many turns, and the best time of each counts.
ROUNDS = {4: 7, 5: 2, 6: 1}


def ours(problem: gallery.NonlinearProblem, fun: Any) -> None:
    lsqn.minimize(fun, problem.x0, jac=True, bounds=problem.bounds, tol=0)


def l_bfgs_b(problem: gallery.NonlinearProblem, fun: Any) -> None:
    options = peer_settings.L_BFGS_B_UNTIL_STOPPED | {"maxiter": NO_LIMIT, "maxfun": NO_LIMIT}
    given = {"jac": True, "bounds": problem.bounds, "options": options}
    optimize.minimize(fun, problem.x0, method="L-BFGS-B", **given)


def race(problem: gallery.NonlinearProblem, solver: Callable[..., None], goal: float) -> Any:
    """The seconds and evaluations until f is at most `goal`. Infinite if it never is."""
    count = 0

    def fun(x: Any) -> Any:
        nonlocal count
        count += 1
        f, g = problem.fun(x)
        if f <= goal:
            raise _Reached
        return f, g

    started = perf_counter()
    try:
        solver(problem, fun)
    except _Reached:
        return perf_counter() - started, count
    return np.inf, np.inf


class _Reached(BaseException):
    """It is no `Exception`, which lsqn would take for a failure of f on a bound."""


def measure(quick: bool) -> str:
    """The minimum is from a run with Hessians, whose time and evaluations are shown too."""
    rows = []
    for name, make in FAMILIES.items():
        for power, rounds in list(ROUNDS.items())[: 1 if quick else None]:
            problem = make(10**power)
            with threadpool_limits(1):
                started, best = perf_counter(), problem.solve(exact=True)
                newton, goal = perf_counter() - started, best.fun + ACCURACY * abs(best.fun)
                turns = [[race(problem, s, goal) for s in (ours, l_bfgs_b)] for _ in range(rounds)]
            own, theirs = np.min(turns, axis=0)
            runs = (own, theirs, (newton, best.nfev))
            cells = [f"{seconds:.3g} s, {count:.0f}" for seconds, count in runs]
            ratios = [f"{ratio:.2f}" for ratio in own / theirs]
            rows.append([name, f"1e{power}", *cells[:2], *ratios, cells[2]])
    header = ["Problem", "n", "active-set", "L-BFGS-B", "Time ratio", "Evaluation ratio"]
    return table([*header, "Solved with Hessians"], rows)
