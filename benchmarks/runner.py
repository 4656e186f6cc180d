"""Runs a solver in a process that is ended if it takes too much time or memory.

This module does not import lsqn, so that a worker can take it from another folder.
"""

import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from time import perf_counter
from typing import Any, Self
from unittest.mock import patch

# The comparisons run on one thread, which is all that IPOPT's linear solver uses.
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "RAYON_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}

# A solver that is inside a factorization cannot see the clock. It is ended this much later.
GRACE = 1.0

# A solver that hangs uses no CPU. It is ended when the wall clock shows this many times its limit.
WALL_PER_CPU = 10

# The seconds between two looks at a worker's memory and CPU time.
POLL_SECONDS = 0.05

PAGE = os.sysconf("SC_PAGE_SIZE")
MOST_OF_THE_MEMORY = 0.75 * PAGE * os.sysconf("SC_PHYS_PAGES")

# A job yields three times: when it has loaded its problem, when it has solved it, and when it has
# judged the answer. Only the solve has limits.
Job = Callable[[], Iterator[Any]]


class Worker:
    """A process on one thread, which keeps what it has loaded from one job to the next.

    `memory` caps its resident bytes, on Linux. A cap on its address space would stop MUMPS, which
    reserves far more than it uses. `source` is a folder to import lsqn from.
    """

    def __init__(self, memory: float = MOST_OF_THE_MEMORY, source: Path | None = None) -> None:
        self._memory, self._source = memory, source
        self._process: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run(self, job: Job, seconds: float, cpu: bool = False) -> tuple[Any, Any]:
        """The first and the last value of the job. `cpu` says which clock counts the seconds.

        If the solve does not end, the last value is "limit", "memory" or "crashed".
        """
        if self._process is None:
            self._start()
        self._pipe.send(job)
        loaded = self._pipe.recv()
        try:
            reason = self._watch(seconds + GRACE, cpu)
            if reason is None:
                return loaded, self._pipe.recv()
        except EOFError:
            reason = "crashed"
        self.close()
        return loaded, reason

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, other = context.Pipe()
        self._process = context.Process(target=_serve, args=(other, self._source), daemon=True)
        with patch.dict(os.environ, ONE_THREAD):
            self._process.start()
        other.close()

    def _watch(self, seconds: float, cpu: bool) -> str | None:
        """Wait for the end of the solve, or return the limit that it has passed."""
        deadline = perf_counter() + seconds * (WALL_PER_CPU if cpu else 1)
        cpu_deadline = _usage(self._process.pid)[0] + seconds
        while not self._pipe.poll(POLL_SECONDS):
            used, resident = _usage(self._process.pid)
            if resident > self._memory:
                return "memory"
            if perf_counter() > deadline or (cpu and used > cpu_deadline):
                return "limit"
        self._pipe.recv()
        return None


def _usage(pid: int) -> tuple[float, int]:
    """The CPU seconds and the resident bytes of a process. Both are zero except on Linux.

    A CPU timer inside the process would not do, since it coarsens the clock that times the solver.
    """
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return 0.0, 0
    user, system, pages = (int(fields[k]) for k in (11, 12, 21))
    return (user + system) / os.sysconf("SC_CLK_TCK"), PAGE * pages


def _serve(pipe: Connection, source: Path | None) -> None:
    warnings.simplefilter("ignore")
    if source is not None:
        if "lsqn" in sys.modules:
            raise RuntimeError(f"lsqn was imported before the worker could take it from {source}")
        sys.path.insert(0, str(source))
    while True:
        stages = pipe.recv()()
        pipe.send(next(stages))
        next(stages)
        pipe.send(None)
        pipe.send(next(stages))
