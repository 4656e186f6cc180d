"""The sets of problems, and one run within its limits."""

import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import process_time
from typing import NoReturn

import numpy as np

import lsqn
from benchmarks.planted import linear, recipes
from benchmarks.planted.judge import Case, Verdict, verdict
from lsqn.linalg.arrays import Array

NAMED = tuple(recipes.METHODS)

# For each set, the case of a seed.
SETS: dict[str, Callable[[int], Case]] = {
    "default": lambda seed: recipes.draw(seed, None)[2],
    "named": lambda seed: recipes.draw(seed, NAMED[seed % len(NAMED)])[2],
    "linear": lambda seed: linear.draw(seed, (None, "interior")[seed % 2]),
}

# After this many seconds of CPU time a run is asked to stop, and after that many it has hung.
TIME_LIMIT = 2.0
HANG_LIMIT = 30.0


@dataclass(frozen=True)
class Outcome:
    """The verdict on a case. `detail` has the result's message, or the exception."""

    case: Case
    verdict: Verdict
    detail: str


class _Hang(BaseException):
    """No handler of ordinary exceptions in the solver can catch this."""


def run(case: Case, maxiter: int | None = None) -> Outcome:
    """Solve with default options. A limit on iterations replaces that on time, to be repeatable."""
    deadline = process_time() + TIME_LIMIT

    def stop_if_late(x: Array) -> None:
        if process_time() > deadline:
            raise StopIteration

    limit = {"callback": stop_if_late} if maxiter is None else {"options": {"maxiter": maxiter}}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            with _cpu_limit(HANG_LIMIT):
                result = lsqn.minimize(**case.arguments, **limit)
        except _Hang:
            return Outcome(case, Verdict.HANG, f"no end after {HANG_LIMIT:g} s")
        except Exception as error:
            return Outcome(case, Verdict.EXCEPTION, repr(error))
        detail = f"{result.method}, {result.nit} iterations. {result.message}"
        return Outcome(case, verdict(case, result.status, result.x), detail)


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    def give_up(*_: object) -> NoReturn:
        raise _Hang

    earlier = signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)
