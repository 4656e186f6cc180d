"""Each method on a problem of growing size, in a process of its own so that its memory shows."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import Bounds
from threadpoolctl import threadpool_limits

from benchmarks import states
from benchmarks.report import table
from lsqn import gallery

# Each makes a problem of some size, and returns the function that solves it.
Maker = Callable[[int], Callable[[], Any]]


def poisson(cells: int, most: float = np.inf) -> Callable[[], Any]:
    """Without the bound `most`, the state rises to about 0.8."""
    problem = gallery.poisson_control(cells, 3)
    upper = np.repeat([most, np.inf], len(problem.b))
    return partial(problem.solve, bounds=Bounds(-np.inf, upper) if most < np.inf else None)


PROBLEMS: dict[str, tuple[Maker, tuple[int, ...]]] = {
    "dtoc5, byrd-omojokun": (
        lambda n: partial(gallery.dtoc5(n).solve, tol=1e-9),
        (50_000, 500_000),
    ),
    "allocation": (lambda n: gallery.allocation(n).solve, (100_000, 1_000_000)),
}

CUBES: dict[str, tuple[Maker, tuple[int, ...]]] = {
    "Poisson control": (poisson, (24, 64, 81, 172)),
    "With a bound on the state": (partial(poisson, most=0.4), (24, 64)),
    "Inversion, L-BFGS": (lambda n: partial(states.inversion(n, 3).solve, solver="amg"), (24, 80)),
}


def run(label: str, size: int) -> list[object]:
    solve = (PROBLEMS | CUBES)[label][0](size)
    with threadpool_limits(1):
        started, result = perf_counter(), solve()
        seconds, n = perf_counter() - started, len(result.x)
    count = result.nfev if result.success else "failed"
    each = f"{1e6 * seconds / n:.3g}"
    return [label, f"{n:,}", count, f"{seconds:.3g}", each, f"{peak() / 1e9:.2f}"]


def peak() -> float:
    """The most bytes that this process has held."""
    if sys.platform == "linux":  # where `ru_maxrss` starts from that of the parent
        with open("/proc/self/status") as lines:
            return next(1024.0 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(problems: dict[str, tuple[Maker, tuple[int, ...]]], quick: bool) -> str:
    most = 1 if quick else None
    jobs = [(label, size) for label, (_, sizes) in problems.items() for size in sizes[:most]]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(run, jobs, chunksize=1)
    return table(["Problem", "n", "Evaluations", "Seconds", "µs per unknown", "Peak GB"], rows)
