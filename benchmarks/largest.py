"""Each method on a problem of growing size, in a process of its own so that its memory shows."""

import multiprocessing
import resource
import sys
from time import perf_counter

from threadpoolctl import threadpool_limits

from benchmarks.report import table
from lsqn import gallery

# The gallery's function, its sizes, its further arguments, and those of the solve.
PROBLEMS = {
    "dtoc5, byrd-omojokun": (gallery.dtoc5, (50_000, 500_000), (), {"tol": 1e-9}),
    "allocation, interior": (gallery.allocation, (100_000, 1_000_000), (), {}),
    "3D Poisson control, amg": (gallery.poisson_control, (38, 56, 81), (3,), {"solver": "amg"}),
}


def run(label: str, size: int) -> list[object]:
    make, _, further, arguments = PROBLEMS[label]
    problem = make(size, *further)
    with threadpool_limits(1):
        started, result = perf_counter(), problem.solve(**arguments)
        seconds, n = perf_counter() - started, len(problem.x0)
    count = result.nit if result.success else "failed"
    return [
        label,
        f"{n:,}",
        count,
        f"{seconds:.3g}",
        f"{1e6 * seconds / n:.3g}",
        f"{peak() / 1e9:.2f}",
    ]


def peak() -> float:
    """The most bytes that this process has held."""
    if sys.platform == "linux":  # where `ru_maxrss` starts from that of the parent
        with open("/proc/self/status") as lines:
            return next(1024.0 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(quick: bool) -> str:
    jobs = [
        (label, size)
        for label, entry in PROBLEMS.items()
        for size in entry[1][: 1 if quick else None]
    ]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(run, jobs, chunksize=1)
    return table(["Problem", "n", "Iterations", "Seconds", "µs per unknown", "Peak GB"], rows)
