"""The active-set method where the user has named none, so that it can give way to the interior one.

A function such as x log x may be undefined on its bound. The interior method never goes there.
"""

from collections.abc import Callable
from math import inf
from typing import TypeVar

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver.options import Options
from lsqn.linalg.arrays import Array, NotFiniteError
from lsqn.methods.active_set.method import ActiveSet, Trial
from lsqn.methods.active_set.subproblem import Step
from lsqn.problem.problem import Problem

T = TypeVar("T")

# The default takes up to this many linear constraints. Each adds a pass to every projection.
FEW_ROWS = 10

# Rounding does not explain a stall at which the slope is above this part of its largest.
UNSOLVED = 1e-4


class NeedsInterior(Exception):
    """The run has to go on with the interior method."""


def suits(problem: Problem) -> bool:
    """Whether the active-set method is a better default than the interior one."""
    constraints, metric = problem.constraints, problem.inner.metric
    return (
        not constraints.nonlinear
        and constraints.kept is None  # rounding can put an active row just beyond its limit
        and constraints.solver == "auto"
        and sum(len(part.b) for part in constraints.linear) <= FEW_ROWS
        and (metric is None or metric.is_diagonal)
    )


class ActiveSetByDefault(ActiveSet):
    """Raises `NeedsInterior` if it fails or stalls on the boundary, or no start is feasible."""

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._at = problem.x0  # where the user's functions are being called
        problem.user.excuse_warnings(self._is_suspect)

    def first_point(self) -> tuple[str, Halt | None]:
        where, failure = super().first_point()
        if failure is not None:
            raise NeedsInterior
        return where, None

    def evaluate(self, x: Array | None = None) -> None:
        evaluate = super().evaluate
        self._watch(self.state.point.x if x is None else x, lambda: evaluate(x))

    def step(self) -> bool:
        return self._watch(self.state.point.x, super().step)  # for the Hessian

    def review_stall(self) -> None:
        """A function that avoids NaN by a special value on its bound has a jump there."""
        problem, point = self.problem, self.state.point
        slope = problem.slope(point)
        if len(errors := problem.derivative_error(point)):
            slope += self.inner.magnitude(errors)
        unsolved = slope > UNSOLVED * self.state.progress.steepest
        if unsolved and self.feasible.touches(point.x) and self._can_hand_over:
            raise NeedsInterior

    def _value(self, x: Array) -> float:
        value = super()._value
        return self._watch(x, lambda: value(x))

    def _try(self, step: Step) -> Trial:
        trial = super()._try(step)
        undefined = trial.decrease == -inf and not self.problem.objective.lacks_state
        if undefined and self._is_suspect():
            raise self._handover()
        return trial

    def _watch(self, x: Array, work: Callable[[], T]) -> T:
        self._at = x
        try:
            return work()
        except Exception as error:
            failed = self.problem.user.raised or isinstance(error, NotFiniteError)
            if failed and self._is_suspect():
                raise self._handover() from None
            raise

    def _handover(self) -> Exception:
        return NeedsInterior() if self._can_hand_over else Halt(Status.MAX_EVALUATIONS)

    @property
    def _can_hand_over(self) -> bool:
        """Whether the budget lets the interior method evaluate its start."""
        return self.problem.objective.nfev < self.options.maxfun

    def _is_suspect(self) -> bool:
        """Whether the point is on the boundary, or is a start that the rows have moved."""
        at_start = not self.problem.objective.nfev > 1
        moved = at_start and not np.array_equal(self._at, self.problem.x0)
        return moved or self.feasible.touches(self._at)
