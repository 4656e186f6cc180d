"""One solver on one CUTEst problem: load it, time the solver, and judge the answer."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from math import nan
from pathlib import Path
from time import process_time
from typing import Any

from benchmarks import peers
from benchmarks.cutest import judge
from benchmarks.cutest.model import Model
from benchmarks.cutest.solvers import SOLVERS, Ending
from benchmarks.runner import Worker

# The limits of a run, in seconds of CPU and in bytes.
SECONDS, MEMORY = 5.0, 4 * 2**30

# A run is repeated, and the best time taken, while the runs so far have taken less than this.
# So what a first call imports does not count.
REPEAT_SECONDS, REPEATS = 0.5, 3


@dataclass(frozen=True)
class Row:
    """A run. `status` and `message` are the solver's, and `flaw` is the test that a claim failed.

    `verdict` is "solved", "false success", "infeasible", "false infeasible", "unbounded", "failed",
    "limit", "memory", "exception" or "crashed".
    """

    problem: str
    n: int
    m: int
    solver: str
    verdict: str
    seconds: float
    f: float = nan
    nit: int | None = None
    status: str = ""
    flaw: str = ""
    message: str = ""


def run(worker: Worker, folder: Path, name: str, solver: str, exact: bool = True) -> Row:
    job = partial(_stages, folder, name, solver, exact)
    size, row = worker.run(job, SECONDS + REPEAT_SECONDS, cpu=True)
    if isinstance(row, str):
        return Row(name, *size, solver, row, SECONDS if row == "limit" else nan)
    return row


# The threads of POUNCE's reader do not survive a fork, so the worker reads the file itself.
_read = lru_cache(maxsize=1)(Model.read)


def _stages(folder: Path, name: str, solver: str, exact: bool) -> Iterator[Any]:
    peers.library()  # before any clock runs
    model = _read(folder, name)
    yield model.n, model.m
    ending, seconds = _time(model, solver, exact)
    yield None
    which = name, model.n, model.m, solver
    if isinstance(ending, Exception):
        yield Row(*which, "exception", seconds, message=f"{type(ending).__name__}: {ending}")
        return
    verdict = "limit" if seconds > SECONDS else ending.claim
    flaw = judge.flaw(model, ending.x, ending.v) if verdict == "solved" else ""
    found = model.nl.objective(ending.x), ending.nit, ending.status, flaw, ending.message
    yield Row(*which, "false success" if flaw else verdict, seconds, *found)


def _time(model: Model, solver: str, exact: bool) -> tuple[Ending | Exception, float]:
    def go_on() -> bool:
        return process_time() - started <= SECONDS

    times: list[float] = []
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        started = process_time()
        try:
            ending: Ending | Exception = SOLVERS[solver](model, go_on, exact)
        except Exception as error:  # a failure of any solver stays in the table
            ending = error
        times.append(process_time() - started)
    return ending, min(times)
