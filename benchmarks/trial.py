"""One solver on one problem of a suite: load it, time the solver, and judge the answer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from time import perf_counter
from typing import Any

from benchmarks import judge, nonlinear_solvers, peers
from benchmarks.runner import Worker
from benchmarks.solvers import SOLVERS, Answer, Counted, OverLimit
from benchmarks.suites import SUITES
from lsqn.gallery import NonlinearProblem, Problem
from lsqn.operators import NullSpaceProjector

# A run is repeated, and the best time taken, while the runs so far have taken less than this.
REPEAT_SECONDS, REPEATS = 0.1, 5


@dataclass(frozen=True)
class Outcome:
    """`verdict` is "solved", "failed", "false success", "limit", "memory" or "crashed"."""

    problem: str
    n: int
    solver: str
    verdict: str
    seconds: float
    evaluations: int


def run(worker: Worker, suite: str, name: str, solver: str) -> Outcome:
    seconds = SUITES[suite].seconds
    n, outcome = worker.run(partial(_stages, suite, name, solver), seconds + REPEAT_SECONDS)
    return Outcome(name, n, solver, outcome, seconds, 0) if isinstance(outcome, str) else outcome


def _stages(suite: str, name: str, solver: str) -> Iterator[Any]:
    peers.library()  # before any clock runs
    problem, feasible = _prepare(suite, name)
    yield len(feasible)
    answer, seconds, count = _time(suite, problem, feasible, solver)
    yield None
    if not isinstance(answer, str):
        answer = _verdict(suite, problem, answer)
    yield Outcome(name, len(feasible), solver, answer, seconds, count)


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
