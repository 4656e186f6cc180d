"""The active-set method where the user has named none, so that it can give way to the interior one.

A function such as x log x may be undefined on its bound. The interior method never goes there.
"""

from collections.abc import Callable
from math import inf
from typing import TypeVar

import numpy as np

from lsqn._status import Cause, Halt, Status
from lsqn.driver.options import Options
from lsqn.linalg.arrays import Array, NotFiniteError
from lsqn.linalg.inner_product import InnerProduct
from lsqn.methods.active_set.method import ActiveSet, Trial
from lsqn.methods.active_set.subproblem import Step
from lsqn.model.model import Model
from lsqn.problem.problem import Problem

T = TypeVar("T")

# The default takes up to this many linear constraints. Each adds a pass to every projection.
FEW_ROWS = 10

# Rounding does not explain a stall at which the slope is above this part of its largest.
UNSOLVED_SLOPE = 1e-4


def suits(model: Model, inner: InnerProduct) -> bool:
    """Whether the active-set method is a better default than the interior one."""
    return (
        not model.nonlinear
        and not any(rows.keep.any() for rows in model.linear)  # rounding can break an active row
        and all(rows.equality.projection_solver == "auto" for rows in model.linear)
        and sum(len(rows.active) for rows in model.linear) <= FEW_ROWS
        and not inner.is_coupled
    )


class ActiveSetByDefault(ActiveSet):
    """Halts for `Cause.BOUNDARY` if a function fails on the boundary, or no start is feasible."""

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._at = problem.x0  # where the user's functions are being called
        problem.user.silence_warnings(self._is_suspect)

    def first_point(self) -> tuple[str, Halt | None]:
        where, failure = super().first_point()
        if failure is not None:
            raise _at_boundary()
        return where, None

    def evaluate(self, x: Array | None = None) -> None:
        evaluate = super().evaluate
        self._watch(self.state.point.x if x is None else x, lambda: evaluate(x))

    def step(self) -> bool:
        return self._watch(self.state.point.x, super().step)  # for the Hessian

    def has_stalled_on_boundary(self) -> bool:
        """Whether a bound explains a stall, as when f has a special value there to avoid NaN."""
        problem, point = self.problem, self.state.point
        slope = problem.slope(point)
        if len(errors := problem.derivative_error(point)):
            slope += self.inner.magnitude(errors)
        unsolved = slope > UNSOLVED_SLOPE * self.state.progress.steepest
        return unsolved and self.feasible.touches(point.x)

    def _value(self, x: Array) -> float:
        value = super()._value
        return self._watch(x, lambda: value(x))

    def _try(self, step: Step) -> Trial:
        trial = super()._try(step)
        undefined = trial.decrease == -inf and not self.problem.objective.lacks_state
        if undefined and self._is_suspect():
            raise _at_boundary()
        return trial

    def _watch(self, x: Array, work: Callable[[], T]) -> T:
        self._at = x
        try:
            return work()
        except Exception as error:
            failed = self.problem.user.raised or isinstance(error, NotFiniteError)
            if failed and self._is_suspect():
                raise _at_boundary() from None
            raise

    def _is_suspect(self) -> bool:
        """Whether the point is on the boundary, or is a start that the rows have moved."""
        at_start = not self.problem.objective.nfev > 1
        moved = at_start and not np.array_equal(self._at, self.problem.x0)
        return moved or self.feasible.touches(self._at)


def _at_boundary() -> Halt:
    return Halt(Status.STALLED, cause=Cause.BOUNDARY)
