"""Own time and memory at ten million variables, against the memory-bandwidth floor."""

import statistics
import tracemalloc
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy import optimize

import lsqn
from benchmarks import bounds, peer_settings
from benchmarks.report import table
from lsqn import gallery

ITERATIONS = 30
ROUNDS = 3

# Evaluations before the timing starts. By then every row of the store has been written once.
WARM_UP = 8


def _bounded_rosenbrock(n: int) -> gallery.NonlinearProblem:
    free = gallery.rosenbrock(n)
    no_rows = optimize.LinearConstraint(free.A)
    return gallery.NonlinearProblem(
        free.name, free.fun, free.x0, no_rows, None, optimize.Bounds(-2, 0.9)
    )


PROBLEMS = {
    "Rosenbrock, no constraints": gallery.rosenbrock,
    "Rosenbrock, banded A, m = n/10": gallery.banded,
    # With the paper's rank of 5, the run would end before it could be timed.
    "Experiment II, dense A, m = 10": partial(gallery.experiment_2, rank=25),
    "Rosenbrock, −2 ≤ x ≤ 0.9": _bounded_rosenbrock,
    **bounds.FAMILIES,
}

# The solvers that take minutes at this size get one problem of each kind that they can solve.
WITH_SLOW = ("Rosenbrock, no constraints", "Torsion")

# Runs a solver on the given objective.
Run = Callable[[Any], Any]


class Floor:
    """Two BLAS matrix-vector passes over a 10 x n array, into memory at hand."""

    def __init__(self, n: int) -> None:
        self._W, self._v = np.ones((10, n)), np.ones(n)

    def seconds(self) -> float:
        started, W, v = perf_counter(), self._W, self._v
        np.matmul(W @ v / W.size, W, out=v)
        return perf_counter() - started


def timings(problem: Any, run: Run) -> tuple[float, float, float]:
    """Seconds of set-up, of own time per iteration, and of the floor.

    The floor is timed inside each call of the objective, so that both feel the same load on the
    machine.
    """
    floor = Floor(len(problem.x0))
    entries, exits, floors = [], [], []

    def fun(x: Any) -> Any:
        entries.append(perf_counter())
        floors.append(floor.seconds())
        answer = problem.fun(x)
        exits.append(perf_counter())
        return answer

    started = perf_counter()
    result = run(fun)
    outside = np.subtract(entries[1:], exits[:-1])[WARM_UP - 1 :].sum()
    # Rejected steps add time but no iterations.
    timed = (
        (result.history["nfev"] > WARM_UP).sum()
        if "history" in result
        else result.nit - WARM_UP + 1
    )
    return entries[0] - started, outside / timed, statistics.mean(floors[WARM_UP:])


def vectors(problem: Any, run: Run) -> float:
    """The peak memory that a solve adds, set-up and objective included, in vectors of length n."""
    tracemalloc.start()
    run(problem.fun)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / problem.x0.nbytes


def runs(problem: Any) -> dict[str, Run]:
    bounded = isinstance(problem, gallery.NonlinearProblem)
    limits = {"bounds": problem.bounds} if bounded else {}

    def ours(method: str, **options: Any) -> Run:
        return lambda fun: lsqn.minimize(
            fun,
            problem.x0,
            method=method,
            jac=True,
            options={"memory": 5, "maxiter": ITERATIONS, **options},
            **(limits or {"constraints": lsqn.LinearEquality(problem.A, problem.b)}),
        )

    def theirs(fun: Any) -> Any:
        options = peer_settings.L_BFGS_B_UNTIL_STOPPED | {"maxcor": 5, "maxiter": ITERATIONS}
        return optimize.minimize(fun, problem.x0, (), "L-BFGS-B", True, options=options, **limits)

    method = "active-set" if bounded else "ltr-sc"
    own = {method: ours(method), f"{method}, NumPy": ours(method, compiled=False)}
    if not bounded:
        own["ltr-sc, single"] = ours(method, pair_precision="single")
    return {**own, "L-BFGS-B": theirs}


def measure(quick: bool) -> str:
    """The table. Each figure is the median of a few rounds, each with its own floor."""
    rows = []
    for label, make in PROBLEMS.items():
        problem = make(10**6 if quick else 10**7)
        for solver, run in runs(problem).items():
            slow = solver in ("L-BFGS-B", "active-set, NumPy")
            if slow and label not in WITH_SLOW:
                continue
            rounds = []
            for _ in range(1 if quick or slow else ROUNDS):
                setup, own, bare = timings(problem, run)
                rounds.append((setup, own * 1e3, bare * 1e3, own / bare))
            figures = [*np.median(rounds, axis=0), vectors(problem, run)]
            rows.append([label, solver, *(f"{x:.3g}" for x in figures)])
    header = ["Problem", "Solver", "Set-up s", "Own ms", "Floor ms", "Own / floor", "Vectors"]
    return table(header, rows)
