"""Linear rows with a single entry, which are bounds in another form.

As bounds they need no slack, hold at every step, and let a variable be fixed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, Indices
from lsqn.linalg.communicator import Communicator
from lsqn.problem.bounds import Box
from lsqn.problem.constraints import Constraints, Linear
from lsqn.problem.iterate import Iterate
from lsqn.problem.linear_equality import LinearEquality
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.scipy_objects import NARROWEST


class Singletons(NamedTuple):
    """Those of one object: their places among its active rows, and the bounds that they state."""

    rows: Indices
    columns: Indices
    entries: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, part: Linear) -> "Singletons":
        """All that give finite bounds."""
        A = sparse.csr_array(part.equality.A != 0)
        rows = np.flatnonzero((np.diff(A.indptr) == 1) & ~part.keep)
        entries = (part.equality.A @ np.ones(A.shape[1]))[rows]
        limits = np.array([part.limits.lower[rows], part.limits.upper[rows]]) + part.targets[rows]
        with np.errstate(over="ignore"):
            sides = limits / entries
        found = cls(rows, A.indices[A.indptr[rows]], entries, *np.sort(sides, axis=0))
        return found.select((np.isfinite(sides) == np.isfinite(limits)).all(axis=0))

    def select(self, which: Any) -> "Singletons":
        """Some of them."""
        return Singletons(*(field[which] for field in self))


def without_singletons(given: Constraints) -> Constraints:
    """The same feasible set, with bounds in place of such rows.

    Rows that contradict each other stay, so that the message of the run can name them.
    """
    if any(isinstance(e.A, LinearOperator) or e.state is not None for e in given.linear):
        return given
    # A back end of the user's own expects all rows.
    parts = {k: o for k, o in enumerate(given.objects) if isinstance(o, Linear)}
    found = {k: Singletons.of(o) for k, o in parts.items() if o.equality.solver == "auto"}
    if not any(len(own.rows) for own in found.values()):
        return given
    box = _tightened(given, found)
    found = {k: own.select((box.lower <= box.upper)[own.columns]) for k, own in found.items()}
    return WithoutSingletons(given, found)


class WithoutSingletons(Constraints):
    """The user still gets the values and the multipliers of the `given` rows."""

    def __init__(self, given: Constraints, found: dict[int, Singletons]) -> None:
        objects: list[Linear | Nonlinear] = [
            _without(part, found[k].rows) if isinstance(part, Linear) and k in found else part
            for k, part in enumerate(given.objects)
        ]
        self._given, self._found, self._sides = given, found, _tightened(given, found)
        lower, upper = self._sides.lower, self._sides.upper
        with np.errstate(all="ignore"):
            upper = np.where(upper - lower < NARROWEST * np.abs(lower), lower, upper)
        super().__init__(objects, Box(lower, upper), True, given.n)

    @property
    def given(self) -> Constraints:
        return self._given

    def split(self, multipliers: Array) -> list[Array]:
        *each, z = super().split(multipliers)
        for k, own in self._found.items():
            pushes, sides = z[own.columns], self._sides.select(own.columns, self.n)
            nearest = np.where(pushes > 0, own.upper == sides.upper, own.lower == sides.lower)
            first = np.unique(own.columns[nearest], return_index=True)[1]
            own = own.select(np.flatnonzero(nearest)[first])
            each[k][self._places(k, own)] = z[own.columns] / own.entries
            z[own.columns] = 0.0
        return [*each, z] if self._given.has_bounds else each

    def join(self, each: Sequence[Any]) -> tuple[Array, Array] | None:
        joined = super().join(each if self._given.has_bounds else [*each, np.zeros(self.n)])
        if joined is not None:
            for k, own in self._found.items():
                of_rows = np.nan_to_num(np.asarray(each[k])[self._places(k, own)])
                np.add.at(joined[1], own.columns, own.entries * of_rows)
        return joined

    def each_value(self, x: Array, c: Array, comm: Communicator) -> list[Array]:
        *each, _ = super().each_value(x, c, comm)
        for k, own in self._found.items():
            each[k][self._places(k, own)] = own.entries * x[own.columns]
        return [*each, x] if self._given.has_bounds else each

    def describe(self, point: Iterate) -> str:
        return f"{super().describe(point)} Rows with one entry are held, as bounds are."

    def _places(self, k: int, own: Singletons) -> Indices:
        return self._given.objects[k].active[own.rows]


def _tightened(given: Constraints, found: dict[int, Singletons]) -> Box:
    lower, upper = np.full(given.n, -np.inf), np.full(given.n, np.inf)
    if len(given.box.lower):
        lower[:], upper[:] = given.box.lower, given.box.upper
    for own in found.values():
        np.maximum.at(lower, own.columns, own.lower)
        np.minimum.at(upper, own.columns, own.upper)
    return Box(lower, upper)


def _without(part: Linear, rows: Indices) -> Linear:
    if not len(rows):
        return part
    left = np.delete(np.arange(len(part.active)), rows)
    equality = LinearEquality(part.equality.A[left], part.targets[left])
    other = Linear(equality, part.size, part.active[left], part.limits.select(left, len(part.keep)))
    other.keep = part.keep[left]
    return other
