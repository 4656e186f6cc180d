"""Pairs in single precision beside those in double: evaluations, time and accuracy."""

from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.report import table
from lsqn import gallery


def _quadratic(n: int) -> gallery.Problem:
    """Its condition number is 1000."""
    d = np.linspace(1e-3, 1, n)

    def fun(x: Any) -> tuple[float, Any]:
        gradient = d * (miss := x - 1)
        return 0.5 * (miss @ gradient), gradient

    return gallery.Problem("", fun, 0 * d, np.zeros((0, n)), np.zeros(0), lambda: np.ones(n))


PROBLEMS = {
    "Rosenbrock": gallery.rosenbrock,
    "Diagonal quadratic": _quadratic,
    "Experiment II, dense A": gallery.experiment_2,
}


def measure(quick: bool) -> str:
    rows = []
    for name, make in PROBLEMS.items():
        problem, cells = make(10**5 if quick else 2 * 10**6), []
        for precision in ("double", "single"):
            problem.solve(options={"pair_precision": precision, "maxiter": 4})  # loads the kernels
            started, result = perf_counter(), problem.solve(options={"pair_precision": precision})
            count, seconds = result.nfev if result.success else "failed", perf_counter() - started
            error = np.abs(result.x - problem.solution()).max()
            cells += [f"{seconds:.3g} s, {count}", f"{error:.0e}"]
        rows.append([name, *cells])
    return table(["Problem", "Double", "Error", "Single", "Error"], rows)
