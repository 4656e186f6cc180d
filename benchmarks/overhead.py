"""Small problems, where Python's calls take the time, beside SciPy's compiled solvers."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

import lsqn
from benchmarks.report import table

ROUNDS = 20


def rosenbrock(minimize: Callable[..., Any]) -> Any:
    given = {"jac": optimize.rosen_der, "bounds": [(-2, 0.9)] * 100}
    return minimize(optimize.rosen, np.tile([-1.2, 0.5], 50), method="L-BFGS-B", **given)


def two_variables(minimize: Callable[..., Any]) -> Any:
    """The example of docs/how-to/scipy.md."""
    line = {"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] + 2}
    given = {"method": "SLSQP", "bounds": [(0, None)] * 2, "constraints": [line]}
    return minimize(lambda x: (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2, [2, 0], **given)


PROBLEMS = {
    "SciPy's Rosenbrock, n = 100, −2 ≤ x ≤ 0.9": (rosenbrock, "L-BFGS-B"),
    "Two variables, by finite differences": (two_variables, "SLSQP"),
}


def measure(quick: bool) -> str:
    """The solvers take turns, and the best time of each counts."""
    rows = []
    for name, (solve, peer) in PROBLEMS.items():
        times, counts = np.full(2, np.inf), [0, 0]
        with threadpool_limits(1):
            for k in [0, 1] * (2 if quick else ROUNDS):
                started, result = perf_counter(), solve((lsqn.minimize, optimize.minimize)[k])
                times[k], counts[k] = min(times[k], perf_counter() - started), result.nfev
                assert result.success
        own, theirs = (f"{1e3 * t:.3g} ms, {count}" for t, count in zip(times, counts, strict=True))
        rows.append([name, own, f"{peer}: {theirs}", f"{times[0] / times[1]:.3g}"])
    return table(["Problem", "lsqn", "SciPy", "Time ratio"], rows)
