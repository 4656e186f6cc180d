"""Which columns of a Jacobian can share a call, and where its entries are, from calls alone."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from lsqn import _clock
from lsqn.linalg.arrays import Array, Indices

# A row is dense if it has more entries than this part of all columns, and than this many.
DENSE_PART = 0.02
LEAST_DENSE = 16

# All rows that are left count as dense once the calls have reached this part of the columns.
MOST_CALLS = 0.5

# The change of each row when these columns move.
Change = Callable[[Indices], Array]

T = TypeVar("T")


class Pattern:
    """The places of a derivative's entries in some `columns`. Without a `matrix`, it is dense."""

    def __init__(self, columns: Indices, matrix: Any = None) -> None:
        self.columns = columns
        self.replace(matrix)

    def replace(self, matrix: Any) -> None:
        """Take the places of another matrix, or all places for None."""
        self.matrix: Any = None if matrix is None else sparse.csc_array(matrix)
        self._groups: Any = self.columns[:, None] if matrix is None else None

    @property
    def groups(self) -> Any:
        """Groups of columns that share no row, so that one call gives all entries of a group."""
        if self._groups is None:
            self._groups = colour(self.matrix, self.columns)
        return self._groups

    def places(self, group: Indices) -> tuple[Indices, Indices]:
        """The rows and the columns of the entries in a group."""
        rows, within = self.matrix[:, group].tocoo().coords
        return rows, group[within]

    def add(self, rows: Indices, columns: Indices) -> None:
        """Include these places."""
        if (grown := self.matrix + _marked(rows, columns, self.matrix.shape)).nnz > self.matrix.nnz:
            self.replace(grown)

    def checked(
        self,
        evaluate: Callable[[], T],
        unexplained: Callable[[T], Indices],
        grow: Callable[[Indices], None],
    ) -> T:
        """Evaluate the derivative, and again if the rows that fail a check change the pattern."""
        found, before = evaluate(), self.matrix
        if before is not None and len(rows := unexplained(found)):
            grow(rows)
        return found if self.matrix is before else evaluate()

    def search(self, rows: Indices, change: Change, noise: Array) -> tuple[Indices, Indices]:
        """Add the entries of these rows, by bisection. Return the dense rows and their columns.

        Each row has a list of the intervals of columns that `change` it by more than the `noise`.
        A round halves them all. Intervals that share no row are tried in one call, so a band takes
        a few calls a round. A dense row is set apart, and its entries are not added.
        """
        m, n = self.matrix.shape[0], len(self.columns)
        calls, dense, suspected = 0, rows[:0], np.zeros(n, bool)
        width, intervals = 1 << max(n - 1, 1).bit_length(), np.zeros(len(rows), np.intp)
        while width > 1 and len(rows):
            coarse = Pattern(np.unique(intervals), _marked(rows, intervals, (m, -(-n // width))))
            if (calls := calls + 2 * len(coarse.groups)) > MOST_CALLS * n:
                crowded = np.ones(len(rows), bool)
            else:
                rows, intervals = self._halve(coarse, width := width // 2, change, noise)
                crowded = np.bincount(rows)[rows] > max(DENSE_PART * n, LEAST_DENSE)
            if crowded.any():
                dense = np.union1d(dense, rows[crowded])
                suspected |= np.isin(np.arange(n) // width, intervals[crowded])
                rows, intervals = rows[~crowded], intervals[~crowded]
        self.add(rows, self.columns[intervals])
        return dense, self.columns[suspected]

    def _halve(
        self, coarse: "Pattern", width: int, change: Change, noise: Array
    ) -> tuple[Indices, Indices]:
        """The rows, and their intervals of this `width`, within the intervals of `coarse`."""
        columns, found = self.columns, [np.zeros((2, 0), np.intp)]
        for group in coarse.groups:
            _clock.check()
            rows, intervals = coarse.places(group)
            for side in (0, 1):
                places = (width * (2 * group[:, None] + side) + np.arange(width)).ravel()
                if len(places := places[places < len(columns)]):
                    responds = ~(np.abs(change(columns[places])) <= noise)
                    found.append(np.array([rows, 2 * intervals + side])[:, responds[rows]])
        rows, intervals = np.concatenate(found, axis=1)
        exists = intervals * width < len(columns)
        return rows[exists], intervals[exists]


def _marked(rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.csc_array:
    return sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), shape)


def colour(pattern: sparse.csc_array, columns: Indices) -> list[Indices]:
    """Give each column the first group that none of its rows is in yet.

    This is the method of Curtis, Powell and Reid (1974).
    """
    if (width := _band(pattern)) is not None:  # then no fewer groups can do
        return [own for k in range(width) if len(own := columns[columns % width == k])]
    taken = [0] * pattern.shape[0]  # for each row, its groups as bits
    indices, starts = pattern.indices.tolist(), pattern.indptr.tolist()
    groups: dict[int, list[int]] = {}
    for j in columns.tolist():
        _clock.check()
        rows, busy = indices[starts[j] : starts[j + 1]], 0
        for i in rows:
            busy |= taken[i]
        bit = ~busy & (busy + 1)
        for i in rows:
            taken[i] |= bit
        groups.setdefault(bit.bit_length(), []).append(j)
    return [np.array(group) for group in groups.values()]


def _band(pattern: sparse.csc_array) -> int | None:
    """The most entries in a row, if no row has its entries further apart than that."""
    rows = pattern.tocsr()
    if not len(filled := np.flatnonzero(counts := np.diff(rows.indptr))):
        return None
    spans = rows.indices[rows.indptr[filled + 1] - 1] - rows.indices[rows.indptr[filled]]
    return int(counts.max()) if spans.max() < counts.max() else None
