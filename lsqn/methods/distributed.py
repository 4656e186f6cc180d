"""The user's function on several ranks, which must all learn the same from each call."""

from math import inf, isfinite, nan
from time import perf_counter
from typing import Any

from lsqn.linalg.arrays import Array, UnsupportedError
from lsqn.methods.objective import Objective, Point
from lsqn.methods.status import Halt, Status

# At the start, the ranks' values of f may differ by this part.
SAME = 1e-8


class DistributedObjective(Objective):
    """One exchange after each call spreads its errors, its value and the reading of the clock."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if isinstance(self._jac, str):
            raise UnsupportedError("finite differences are not supported with comm; pass jac")
        self._late = False

    def value(self, point: Point) -> float:
        if self.nfev >= self._maxfun:
            raise Halt(Status.MAX_EVALUATIONS)
        if self._late:
            raise Halt(Status.MAX_TIME)
        with self.space.team.together() as notes:
            f = super().value(point)
            if self._jac is True and isfinite(f):
                self._returned = self._checked(self._returned)
            notes += [f, -f] if isfinite(f) else [inf, inf]
            notes.append(perf_counter() > self._deadline)
        most, minus_least, self._late = notes[0], notes[1], bool(notes[2])
        if most == inf:
            return nan
        if self.nfev == 1 and most + minus_least > SAME * abs(most):
            raise ValueError(
                f"fun must return the global value on every rank, but its values range from "
                f"{-minus_least:.9g} to {most:.9g}; sum them with comm.allreduce"
            )
        return most

    def check_clock(self) -> None:
        """Only the common reading in `value` counts."""

    def derivative(self, point: Point, f: float) -> Array:
        if self._jac is True:
            return super().derivative(point, f)
        with self.space.team.together():
            return super().derivative(point, f)
