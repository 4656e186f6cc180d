"""Runs one solver on one problem, in a process that can be ended if it overstays."""

import multiprocessing
import warnings
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from multiprocessing.connection import Connection
from time import perf_counter
from typing import Any

from benchmarks import judge, nonlinear_solvers, peers
from benchmarks.solvers import SOLVERS, Answer, Counted, OverLimit
from benchmarks.suites import SUITES
from lsqn.gallery import NonlinearProblem, Problem
from lsqn.operators import NullSpaceProjector

# The comparisons run on one thread, which is all that IPOPT's linear solver uses.
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}

# A run is repeated, and the best time taken, while the runs so far have taken less than this.
REPEAT_SECONDS, REPEATS = 0.1, 5

# A solver that is inside a factorization cannot see the clock. It is ended this much later.
GRACE = 1.0


@dataclass(frozen=True)
class Outcome:
    """`verdict` is "solved", "failed", "false success", "limit" or "crashed"."""

    problem: str
    n: int
    solver: str
    verdict: str
    seconds: float
    evaluations: int


class Worker:
    """A process that keeps its problem loaded from one solver to the next."""

    def __init__(self) -> None:
        self._process: Any = None

    def run(self, suite: str, name: str, solver: str) -> Outcome:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, other = context.Pipe()
            self._process = context.Process(target=_serve, args=(other,), daemon=True)
            self._process.start()
            other.close()
        self._pipe.send((suite, name, solver))
        n, seconds = self._pipe.recv(), SUITES[suite].seconds
        try:
            if self._pipe.poll(seconds + REPEAT_SECONDS + GRACE):
                self._pipe.recv()  # the solver is done, and the judge has no limit
                return self._pipe.recv()
            verdict = "limit"
        except EOFError:
            verdict = "crashed"
        self.close()
        return Outcome(name, n, solver, verdict, seconds, 0)

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def _serve(pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    peers.library()  # before any clock runs
    while True:
        suite, name, solver = pipe.recv()
        problem, feasible = _prepare(suite, name)
        pipe.send(len(feasible))
        answer, seconds, count = _time(suite, problem, feasible, solver)
        pipe.send(None)
        if not isinstance(answer, str):
            answer = _verdict(suite, problem, answer)
        pipe.send(Outcome(name, len(feasible), solver, answer, seconds, count))


def _verdict(suite: str, problem: Problem | NonlinearProblem, answer: Answer) -> str:
    if isinstance(problem, Problem):
        return "solved" if judge.solved(problem, answer.x, answer.v) else "failed"
    if judge.solved_nonlinear(problem, answer.x, answer.v, 10 * SUITES[suite].settings.gtol):
        return "solved"
    return "false success" if answer.claimed else "failed"


@lru_cache(maxsize=1)
def _prepare(suite: str, name: str) -> tuple[Problem | NonlinearProblem, Any]:
    """The problem, and the feasible start that the peers get for free."""
    problem = SUITES[suite].load(name)
    if isinstance(problem, NonlinearProblem):
        return problem, problem.x0
    if problem.solution is not None:
        problem = replace(problem, solution=cache(problem.solution))
    shortfall = problem.b - problem.A @ problem.x0
    return problem, problem.x0 + NullSpaceProjector(problem.A).minimum_norm(shortfall)


def _time(suite: str, problem: Any, feasible: Any, solver: str) -> tuple[Any, float, int]:
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        fun = Counted(problem, SUITES[suite].seconds, SUITES[suite].evaluations)
        started = perf_counter()
        try:
            if isinstance(problem, NonlinearProblem):
                answer: Any = nonlinear_solvers.SOLVERS[solver](
                    problem, fun, SUITES[suite].settings
                )
            else:
                answer = SOLVERS[solver](problem, fun, feasible.copy())
        except OverLimit:
            answer = "limit"
        except Exception:  # a failure of any solver stays in the table
            answer = "crashed"
        times.append(perf_counter() - started)
    return answer, min(times), fun.count
