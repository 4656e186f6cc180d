"""A gradient or a Jacobian by differences, with steps that suit each variable and function."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from lsqn.linalg.arrays import EPS, Array, Indices, Sparse, largest
from lsqn.model.bounds import Box
from lsqn.problem import scaling
from lsqn.problem.differences import schemes
from lsqn.problem.differences.schemes import STEP_REDUCTION, Differentiable, Function
from lsqn.problem.differences.sparsity import Pattern

# A variable that is not in small units has at least the size 1, and this part of its start.
MIN_PART_OF_START = 1e-2

# A small variable may merely start near zero. So its first step grows by this factor, up to that
# for the size 1,
STEP_GROWTH = 32.0
# until it changes a function by this many of its rounding errors.
RESOLVED_CHANGE = 1e5

# A large constant can hide the change in all variables. Then all steps grow until one shows this
# many rounding errors,
VISIBLE_CHANGE = 1e4
# or a central step would be this part of its variable.
MAX_RELATIVE_STEP = 0.25

# Extrapolation of a Jacobian stops at this many rounding errors of the first quotient.
TARGET_ERROR = 3.0

# So many quotients are worked out together, which spares calls of NumPy.
BATCH_ENTRIES = 2000

NO_ENTRIES = (*np.zeros((2, 0), np.intp), *np.zeros((2, 0)))


class Task(NamedTuple):
    """Differentiate `fun` at x, where it is `values` ± `noise`, without a step out of the `box`.

    Extrapolation aims at this `accuracy` in each column, or else goes as far as it can.
    """

    fun: Function
    x: Array
    values: Array
    noise: Array
    box: Box
    accuracy: Array | None = None


class Entries(NamedTuple):
    """The entries of a derivative: their places, values and errors, and the step of each."""

    rows: Indices
    columns: Indices
    values: Array
    errors: Array
    steps: Array

    def updated(self, other: "Entries", columns: Indices) -> "Entries":
        """The entries, with those in some `columns` taken from `other`."""
        old, new = ~np.isin(self.columns, columns), np.isin(other.columns, columns)
        return self.select(old).joined(other.select(new))

    def select(self, which: Any) -> "Entries":
        """The entries that an index or a mask selects."""
        return Entries(*(field[which] for field in self))

    def joined(self, other: "Entries") -> "Entries":
        """The entries of both."""
        return Entries(*(np.r_[a, b] for a, b in zip(self, other, strict=True)))


class Differences:
    """Differences in groups of columns that share no row, or without a `pattern` in each column.

    `owner` has the scheme and the precision, and keeps the sizes that the first call settles.
    """

    def __init__(
        self, owner: Differentiable, n: int, box: Box, pattern: Sparse | None = None
    ) -> None:
        free = np.delete(np.arange(n), box.fixed) if len(box.fixed) else np.arange(n)
        self._owner, self._pattern = owner, Pattern(free, pattern)

    def for_owner(self, owner: Differentiable) -> Self:
        """Go on for the same function in another run, with the pattern as it is."""
        self._owner = owner
        return self

    def __call__(self, task: Task) -> Entries:
        """The derivative."""
        owner, sizes = self._owner, self._sizes(task)
        found = self._take(task, sizes, self._pattern.groups)
        if owner.is_differenced and owner.given_steps(sizes) is None:
            if not len(owner.sizes):
                sizes, found = self._first_steps(task, sizes, found)
            elif largest(sizes) > 1:
                longer = owner.precision ** (0 if owner.scheme == "2-point" else -1 / 6)
                most = longer * STEP_GROWTH * RESOLVED_CHANGE
                too_long = (sizes > 1) & (self._clearest(task, found) > most)
                sizes = np.where(too_long, np.maximum(sizes / STEP_GROWTH, 1.0), sizes)
            if len(owner.sizes) and owner.extrapolated and task.accuracy is not None:
                sizes, found = self._longer_if_better(task, sizes, found)
        owner.sizes = sizes
        return found

    def _sizes(self, task: Task) -> Array:
        """The least size of each variable for its step. The first ones come from the start."""
        if len(self._owner.sizes):
            return self._owner.sizes
        sizes = scaling.given_sizes(task.x, task.box)
        in_small_units = (sizes > 0) & (sizes < scaling.SMALL_UNITS)
        return np.where(in_small_units, sizes, np.maximum(1.0, MIN_PART_OF_START * sizes))

    def _first_steps(self, task: Task, sizes: Array, found: Entries) -> tuple[Array, Entries]:
        """Lengthen the steps that rounding hides."""
        room = MAX_RELATIVE_STEP / self._owner.precision ** (1 / 3)
        while True:
            grows = ((changes := self._clearest(task, found)) < RESOLVED_CHANGE) & (sizes < 1)
            if groups := [group for group in self._pattern.groups if grows[group].any()]:
                sizes = np.where(grows, np.minimum(STEP_GROWTH * sizes, 1.0), sizes)
                found = found.updated(self._take(task, sizes, groups), np.concatenate(groups))
            elif room > STEP_GROWTH and changes.max() < VISIBLE_CHANGE and task.values.any():
                sizes, room = STEP_GROWTH * np.maximum(sizes, np.abs(task.x)), room / STEP_GROWTH
                found = self._take(task, sizes, self._pattern.groups)
            else:
                return sizes, found

    def _longer_if_better(self, task: Task, sizes: Array, found: Entries) -> tuple[Array, Entries]:
        """In a gradient, lengthen the steps of small variables while that cuts their errors."""
        x, accuracy = task.x, np.asarray(task.accuracy)
        doubtful = (sizes < 1) & (np.abs(x) < sizes)
        while (poor := doubtful[found.columns] & (found.errors > accuracy[found.columns])).any():
            longer = np.minimum(STEP_GROWTH * sizes, 1.0)
            again, before = self._take(task, longer, found.columns[poor, None]), np.zeros(len(x))
            before[found.columns] = found.errors
            better = again.columns[STEP_REDUCTION * again.errors < before[again.columns]]
            doubtful = np.isin(np.arange(len(x)), better)
            sizes, found = np.where(doubtful, longer, sizes), found.updated(again, better)
            doubtful &= sizes < 1
        return sizes, found

    def _take(self, task: Task, sizes: Array, groups: Sequence[Indices] | Indices) -> Entries:
        h, levels = self._steps(task, sizes)
        count = max(1, BATCH_ENTRIES // max(len(task.values), 1))
        batches = [groups[k : k + count] for k in range(0, len(groups), count)]
        pieces = [self._along(task, h, levels, batch) for batch in batches] or [NO_ENTRIES]
        whole = pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces, strict=True))
        rows, columns, slopes, errors = whole
        steps = h[columns]
        return Entries(rows, columns, slopes / steps, errors / np.abs(steps), steps)

    def _along(self, task: Task, h: Array, levels: int, groups: Any) -> tuple[Any, ...]:
        """The rows and columns of the entries in some groups, and their changes and errors."""
        (fun, x, values, noise, box, accuracy), owner = task, self._owner
        is_dense = self._pattern.matrix is None
        firsts = np.ravel(groups) if is_dense else np.array([group[0] for group in groups])
        # Without a pattern each group is one column, and a number indexes faster than an array.
        lines = schemes.Lines(fun, len(values), x, h, firsts.tolist() if is_dense else groups, box)
        wanted = TARGET_ERROR * noise if accuracy is None else np.abs(h * accuracy)[firsts, None]
        given = values, noise, wanted, levels, owner.precision
        slopes, errors = schemes.slopes(owner.scheme, lines, *given)
        if is_dense:
            line, rows = (np.ones(slopes.shape) if len(values) == 1 else slopes).nonzero()
            columns = firsts[line]
        else:
            places = [self._pattern.places(group) for group in groups]
            line = np.repeat(np.arange(len(groups)), [len(own) for own, _ in places])
            rows, columns = map(np.concatenate, zip(*places, strict=True))
        return rows, columns, slopes[line, rows], errors[line, rows]

    def _steps(self, task: Task, sizes: Array, shares: Array | float = 1.0) -> tuple[Array, int]:
        """The steps, and how often extrapolation may shorten them: never below long ones given."""
        owner, x, levels = self._owner, task.x, schemes.LEVELS
        sizes = np.maximum(sizes, np.abs(x))
        h, given = schemes.steps(owner.scheme, sizes, owner.precision), owner.given_steps(sizes)
        if given is not None and not (owner.extrapolated and (given <= h).all()):
            h, levels = np.maximum(given, h if owner.extrapolated else 4 * EPS * np.abs(x)), 2
        h = shares * task.box.inward(x, h, STEP_REDUCTION**2)
        return np.where(x + h != x, (x + h) - x, h), levels  # as rounding leaves them

    def _clearest(self, task: Task, found: Entries) -> Array:
        """For each variable, the largest change that its step has made, in rounding errors."""
        x, values = task.x, task.values
        products = np.abs(found.values * x[found.columns])
        terms = np.abs(values) + np.bincount(found.rows, products, len(values))
        changes = np.abs(found.values * found.steps) / (self._owner.precision * terms[found.rows])
        clearest = np.zeros(len(x))
        np.fmax.at(clearest, found.columns, changes)
        return clearest
