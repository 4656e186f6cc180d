"""Which columns of a Jacobian can share a call, and where its entries are, from calls alone."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from lsqn import _clock
from lsqn.linalg.arrays import Array, Indices, Sparse

# A row is dense if it has more entries than this part of all columns, and than this many.
DENSE_PART = 0.02
LEAST_DENSE = 16

# All rows that are left count as dense once the calls have reached this part of the columns.
MOST_CALLS = 0.5

# For each row, whether it changes when these columns do.
Responds = Callable[[Indices], Any]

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
        new = sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), self.matrix.shape)
        if (grown := self.matrix + new).nnz > self.matrix.nnz:
            self.replace(grown)

    def search(
        self, rows: Indices, change: Callable[[Indices], Array], noise: Array
    ) -> tuple[Indices, Indices]:
        """Add the entries through which moving some columns makes a `change` above the `noise`.

        The dense ones among the `rows` are left out, and returned with the columns they may use.
        """
        found, dense, columns = probe(
            lambda some: ~(np.abs(change(some)) <= noise), self.matrix.shape, rows, self.columns
        )
        self.add(*found.tocoo().coords)
        return dense, columns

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


class Probed(NamedTuple):
    """The `pattern` of the sparse rows, and the `dense` ones, whose entries are in `columns`."""

    pattern: Sparse
    dense: Indices
    columns: Indices


def probe(responds: Responds, shape: tuple[int, int], rows: Indices, columns: Indices) -> Probed:
    """Find the entries of these `rows` among these `columns`, by bisection.

    Each row has a list of the intervals of columns that it responds to. A round halves them all.
    Intervals that share no row are tried in one call, so a band takes a few calls a round.
    """
    n, calls, dense, suspected = len(columns), 0, rows[:0], np.zeros(len(columns), bool)
    width, intervals = 1 << max(n - 1, 1).bit_length(), np.zeros(len(rows), np.intp)
    while width > 1 and len(rows):
        count = -(-n // width)
        matrix = sparse.csc_array((np.ones(len(rows), bool), (rows, intervals)), (shape[0], count))
        coarse = Pattern(np.unique(intervals), matrix)
        calls, of_column = calls + 2 * len(coarse.groups), np.arange(n) // width
        if apart := calls > MOST_CALLS * n:
            crowded = np.ones(len(rows), bool)
        else:
            rows, intervals = _halve(responds, coarse, columns, width := width // 2)
            of_column = np.arange(n) // width
            crowded = np.bincount(rows)[rows] > max(DENSE_PART * n, LEAST_DENSE)
        if apart or crowded.any():
            dense = np.union1d(dense, rows[crowded])
            suspected |= np.isin(of_column, intervals[crowded])
            rows, intervals = rows[~crowded], intervals[~crowded]
    pattern = sparse.csr_array((np.ones(len(rows), bool), (rows, columns[intervals])), shape)
    return Probed(pattern, dense, columns[suspected])


def _halve(
    responds: Responds, coarse: Pattern, columns: Indices, width: int
) -> tuple[Indices, Indices]:
    """The rows, and their intervals of this `width`, within the intervals of `coarse`."""
    found = [np.zeros((2, 0), np.intp)]
    for group in coarse.groups:
        _clock.check()
        rows, intervals = coarse.places(group)
        for side in (0, 1):
            places = (width * (2 * group[:, None] + side) + np.arange(width)).ravel()
            if len(places := places[places < len(columns)]):
                pairs = np.array([rows, 2 * intervals + side])
                found.append(pairs[:, responds(columns[places])[rows]])
    rows, intervals = np.concatenate(found, axis=1)
    exists = intervals * width < len(columns)
    return rows[exists], intervals[exists]


def colour(pattern: sparse.csc_array, columns: Indices) -> list[Indices]:
    """Give each column the first group that none of its rows is in yet.

    This is the method of Curtis, Powell and Reid (1974).
    """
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
