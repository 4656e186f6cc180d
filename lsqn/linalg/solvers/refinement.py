"""Iterative refinement: correct a solution by its residual, for as long as that pays."""

from collections.abc import Callable
from typing import NamedTuple

from lsqn import _clock
from lsqn.linalg.arrays import Array


class Approximation(NamedTuple):
    """A solution x, its residual, and the size of that."""

    x: Array
    residual: Array
    error: float


class Limits(NamedTuple):
    """How many corrections are tried, and what part of the error each may leave."""

    steps: int
    to_continue: float
    to_keep: float = 1.0


def refine(
    best: Approximation,
    corrected: Callable[[Approximation], Approximation],
    is_enough: Callable[[Approximation], bool],
    limits: Limits,
) -> Approximation:
    """The first approximation that is enough, or the last that the `limits` keep."""
    for _ in range(limits.steps):
        _clock.check()
        if is_enough(best):
            break
        error, new = best.error, corrected(best)
        if new.error < limits.to_keep * error:
            best = new
        if not new.error < limits.to_continue * error:
            break
    return best
