"""What a factorization will cost, predicted before it is begun.

There are two predictions. A breadth-first search is about as quick as a few products, but rough.
A fill-reducing order tells more, but finding it has a cost of its own.
"""

from collections.abc import Callable
from math import inf, isqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsqn import _clock
from lsqn.linalg.arrays import Indices, Sparse
from lsqn.linalg.memory import total_bytes

# From a dense block of this order on, multifrontal factors are the quicker ones to make.
LARGE_FRONT = 300

# Dense blocks up to this order cost little, and are not looked for.
NEGLIGIBLE_FRONT = 200

# The factors of a mesh hold about this many entries for each one of their largest dense block,
FILL_PER_FRONT = 3
# and this many for each squared node of the widest level of a search.
FILL_PER_LEVEL = 14.0

# Factors of more entries than this are costly: an iteration is tried first, where there is one.
COSTLY_ENTRIES = 3e7

# An entry of the factors has a value and an index.
BYTES_PER_ENTRY = 12.0

# A symmetric matrix is factored as a dense one if this part of its entries is stored.
DENSE_MIN_FILL = 0.25

# One iteration of conjugate gradients costs about this many operations for each stored entry.
CG_WORK = 20.0

# The bytes of memory that are assumed where the system does not say.
ASSUMED_MEMORY = 8 * 2**30

# The operations of a second, on one core.
RATE = 1e9


class Cost(NamedTuple):
    """Rough predictions for one factorization."""

    front: int  # the order of the largest dense block
    memory: float  # in bytes
    work: float  # in operations

    @property
    def fits(self) -> bool:
        """Whether it leaves half of the memory free, and is within the time limit."""
        return 2 * self.memory <= _memory() and _clock.allows(self.work / RATE)

    def is_below(self, work: float) -> bool:
        """Whether it `fits`, and takes no more than this work."""
        return self.work <= work and self.fits


def of_entries(entries: float) -> Cost:
    """The cost of storing a sparse matrix."""
    return Cost(0, BYTES_PER_ENTRY * entries, entries)


def of_ordering(counts: Indices) -> Cost:
    """The cost of minimum degree on a symmetric matrix whose rows have so many entries.

    It is quadratic in the length of a row, unless that is so long as to be ordered last, which is
    ten times the root of the size (Amestoy, Davis and Duff, 2004).
    """
    lengths = counts[counts <= 10 * len(counts) ** 0.5].astype(float)
    return of_entries(float(counts.sum()))._replace(work=float(lengths @ lengths))


def front_of(pattern: sparse.csc_array, order: Callable[[], Indices]) -> int:
    """The order of the largest dense block. `order` returns a fill-reducing order, if needed."""
    if pattern.shape[0] <= 2 * NEGLIGIBLE_FRONT:
        return isqrt(pattern.nnz)
    return _largest_front(pattern, order())


def of_front(pattern: sparse.csc_array, front: int) -> Cost:
    """The cost of symmetric factors whose largest dense block has this order."""
    size = pattern.shape[0]
    entries = min(pattern.nnz + FILL_PER_FRONT * front**2, size * (size + 1) / 2)
    return Cost(front, BYTES_PER_ENTRY * entries, float(front) ** 3)


def costly_separator() -> float:
    """The separator from which factors are costly. On a small machine it is less."""
    entries = min(COSTLY_ENTRIES, _memory() / (5 * BYTES_PER_ENTRY))
    return float((entries / FILL_PER_LEVEL) ** 0.5)


def has_costly_factors(B: Sparse) -> bool:
    """Whether the factors of a square matrix would be as large as those of a 3D mesh."""
    widest = costly_separator()
    # A cube with such a separator has more nodes than this.
    return B.shape[0] > widest**1.5 and separator(B, widest) > widest


def separator(B: Sparse, negligible: float = 0.0) -> int:
    """The widest level of a breadth-first search, which stands in for the largest separator of B.

    It is zero if the bandwidth already shows that it is `negligible`.
    """
    owner = np.repeat(np.arange(B.shape[0], dtype=B.indices.dtype), np.diff(B.indptr))
    if np.abs(B.indices - owner).max(initial=0) <= negligible:
        return 0
    graph = sparse.csr_array((np.ones(B.nnz), B.indices, B.indptr), shape=B.shape)
    start = csgraph.breadth_first_order(graph, int(owner[B.nnz // 2]), False, False)[-1]
    levels = csgraph.dijkstra(graph, False, start, unweighted=True)
    return int(np.bincount(levels[np.isfinite(levels)].astype(int)).max())


def _memory() -> float:
    return total if (total := total_bytes()) < inf else ASSUMED_MEMORY


def _largest_front(pattern: sparse.csc_array, order: Indices) -> int:
    """About the order of the largest dense block in the factors.

    Eliminating a connected set of unknowns joins all of its neighbours in such a block. The
    sets are looked at a few times during the elimination.
    """
    size, largest, left = len(order), 0, 2 * NEGLIGIBLE_FRONT
    # An order may end with the unknowns that are coupled to none, such as fixed variables.
    counts = np.bincount(pattern.indices, minlength=size) + np.diff(pattern.indptr)
    is_coupled, place = counts[order] > 2, np.empty(size, np.intp)
    place[np.concatenate((order[~is_coupled], order[is_coupled]))] = np.arange(size)
    ends = place[pattern.indices], np.repeat(place, np.diff(pattern.indptr))
    early, late = np.minimum(*ends), np.maximum(*ends)
    while left < size:
        _clock.check()
        cut = size - left
        inside, across = late < cut, (late >= cut) & (early < cut)
        sets = csgraph.connected_components(_graph(early[inside], late[inside], size), False)[1]
        neighbours = _graph(sets[early[across]], late[across], size)
        largest = max(largest, int(np.diff(neighbours.indptr).max()))
        if largest < left / 2:  # earlier sets are smaller, and have fewer neighbours still
            break
        left *= 2
    return largest


def _graph(rows: Any, columns: Any, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
