"""Poisson control on finer and finer meshes, against IPOPT with L-BFGS."""

from contextlib import suppress
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.report import table
from benchmarks.solvers import NO_LIMIT, Counted, OverLimit, run_ipopt
from lsqn import gallery

# The relative L² error of the control at which IPOPT is stopped, and its limit in seconds.
ACCURACY, SECONDS = 1e-3, 90.0


class Accurate(Exception):
    """IPOPT has evaluated a point that is good enough."""


def error_of(problem: gallery.Problem) -> Any:
    m = len(problem.b)
    mass, exact = problem.metric[m:, m:], problem.solution()[m:]
    return lambda x: np.sqrt((d := x[m:] - exact) @ (mass @ d) / (exact @ (mass @ exact)))


def ipopt(problem: gallery.Problem, error: Any) -> tuple[float, float]:
    """Its seconds, and the least error that it has reached by then."""
    fun, entries, errors = Counted(problem, SECONDS, NO_LIMIT), sparse.coo_array(problem.A), []

    def gradient(x: Any) -> Any:
        errors.append(error(x))
        if errors[-1] <= ACCURACY:
            raise Accurate
        return fun.gradient(x)

    callbacks = SimpleNamespace(
        objective=fun.value,
        gradient=gradient,
        constraints=problem.A.dot,
        jacobian=lambda x: entries.data,
        jacobianstructure=lambda: entries.coords,
        intermediate=lambda *_: min(errors) > ACCURACY and perf_counter() < started + SECONDS,
    )
    started = perf_counter()
    with suppress(Accurate, OverLimit):
        run_ipopt(callbacks, problem.x0, {"cl": problem.b, "cu": problem.b}, 1e-16, NO_LIMIT, True)
    return perf_counter() - started, min(errors)


def measure(quick: bool) -> str:
    rows = []
    with threadpool_limits(1):
        for cells in (32,) if quick else (32, 64, 128, 256):
            problem, times = gallery.poisson_control(cells), []
            for _ in range(3):
                started, result = perf_counter(), problem.solve()
                times.append(perf_counter() - started)
            error, theirs = error_of(problem), ["", "", ""]
            if cells <= 128:
                seconds, reached = ipopt(problem, error)
                over = "over " * bool(reached > ACCURACY)
                theirs = [f"{seconds:.3g}", f"{reached:.1e}", f"{over}{seconds / min(times):.0f}"]
            count = result.nit if result.success else "failed"
            rows.append(
                [f"{cells}²", count, f"{min(times):.3g}", f"{error(result.x):.1e}", *theirs]
            )
    return table(
        ["Cells", "Iterations", "Seconds", "Error", "IPOPT seconds", "IPOPT error", "Ratio"], rows
    )
