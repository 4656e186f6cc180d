"""Poisson control on finer and finer meshes, with the time of each peer over that of lsqn."""

import os
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks import peer_settings, peers
from benchmarks.report import table
from benchmarks.runner import ONE_THREAD
from benchmarks.solvers import NO_LIMIT, Accurate, Counted, OverLimit, linear_callbacks
from lsqn import gallery

ALPHA = 1e-4

# The relative L² error of the control at which a peer is stopped, and its limit in seconds.
ACCURACY, SECONDS = 1e-3, 20.0

# The best of this many times counts. A peer's run is repeated only if it is shorter than this.
ROUNDS, REPEAT_SECONDS = 3, 5.0

# The build, and whether it gets the Hessian.
PEERS = {
    "IPOPT": ("IPOPT", False),
    "POUNCE": ("POUNCE", False),
    "IPOPT with Hessians": ("IPOPT", True),
}


def error_of(problem: gallery.Problem) -> Any:
    m = len(problem.b)
    mass, exact = problem.metric[m:, m:], problem.solution()[m:]
    return lambda x: np.sqrt((d := x[m:] - exact) @ (mass @ d) / (exact @ (mass @ exact)))


def peer(build: str, exact: bool, problem: gallery.Problem, error: Any) -> tuple[float, bool]:
    """Its seconds, and whether it has become accurate by then."""
    fun = Counted(problem, SECONDS, NO_LIMIT)

    def gradient(x: Any) -> Any:
        if error(x) <= ACCURACY:
            raise Accurate
        return fun.gradient(x)

    callbacks, m = linear_callbacks(problem, fun), len(problem.b)
    callbacks.gradient = gradient
    if exact:  # f is quadratic, and its Hessian is the metric with a weight on the control
        H = sparse.diags_array(np.repeat([1.0, ALPHA], m)) @ problem.metric
        callbacks = peers.with_hessian(callbacks, lambda x, v, weight: weight * H, problem.x0, m)
    settings = peer_settings.IPOPT_UNTIL_STOPPED | {"max_iter": NO_LIMIT}
    started, limits = perf_counter(), {"cl": problem.b, "cu": problem.b}
    try:
        peers.solve(build, callbacks, problem.x0, limits, settings, linear=True)
    except (Accurate, OverLimit) as reason:
        return perf_counter() - started, isinstance(reason, Accurate)
    return perf_counter() - started, False


def measure(quick: bool) -> str:
    """A peer that misses the limit is not tried on the finer meshes."""
    rows, left = [], dict(PEERS)
    with threadpool_limits(1), patch.dict(os.environ, ONE_THREAD):
        peers.library()  # before any clock runs
        for cells in (32,) if quick else (32, 64, 128, 256):
            problem, times = gallery.poisson_control(cells, alpha=ALPHA), []
            for _ in range(ROUNDS):
                started, result = perf_counter(), problem.solve()
                times.append(perf_counter() - started)
            error, theirs = error_of(problem), dict.fromkeys(PEERS, "")
            for name, given in list(left.items()):
                seconds, accurate = peer(*given, problem, error)
                for _ in range(ROUNDS - 1 if seconds < REPEAT_SECONDS else 0):
                    seconds = min(seconds, peer(*given, problem, error)[0])
                theirs[name] = "over " * (not accurate) + f"{seconds / min(times):.3g}"
                if not accurate:
                    del left[name]
            count = result.nit if result.success else "failed"
            own = [count, f"{min(times):.3g}", f"{error(result.x):.1e}"]
            rows.append([f"{cells}²", *own, *theirs.values()])
    return table(["Cells", "Iterations", "Seconds", "Error", *PEERS], rows)
