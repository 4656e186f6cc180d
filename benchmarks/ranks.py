"""Two single-threaded MPI ranks against one, beside the same ratio for the bare floor."""

import json
import os
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import lsqn
from benchmarks.report import table
from benchmarks.scale import ITERATIONS, ROUNDS, timings
from lsqn import gallery


def on_each_rank(n: int) -> None:
    comm = import_module("mpi4py.MPI").COMM_WORLD
    problem = gallery.rosenbrock(n // comm.size)

    def run(local: Any) -> Any:
        options = {"memory": 5, "maxiter": ITERATIONS, "comm": comm}
        return lsqn.minimize(local, problem.x0, jac=True, options=options)

    def fun(x: Any) -> Any:
        f, g = problem.fun(x)
        return comm.allreduce(f), g

    whole = gallery.Problem(problem.name, fun, problem.x0, problem.A, problem.b)
    figures = comm.gather(timings(whole, run)[1:])
    if comm.rank == 0:
        print(json.dumps(np.max(figures, axis=0).tolist()))


def launch(ranks: int, n: int) -> list[float]:
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "benchmarks.ranks", str(n)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=environment))


def measure(quick: bool) -> str:
    n = 10**6 if quick else 10**7
    rounds = np.array(
        [[launch(ranks, n) for ranks in (1, 2)] for _ in range(1 if quick else ROUNDS)]
    )
    (one, two), ratios = (
        1e3 * np.median(rounds, axis=0),
        np.median(rounds[:, 0] / rounds[:, 1], axis=0),
    )
    labels = (f"Own time, n = {n:.0e}", "Floor")
    rows = [
        [label, *(f"{x:.3g}" for x in row)]
        for label, *row in zip(labels, one, two, ratios, strict=True)
    ]
    return table(["Per iteration", "One rank, ms", "Two ranks, ms", "Speed-up"], rows)


if __name__ == "__main__":
    on_each_rank(int(sys.argv[1]))
