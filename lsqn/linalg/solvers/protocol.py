"""`LinearSolver`, the contract of a library that factors sparse symmetric matrices."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from functools import cached_property
from math import isqrt
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsqn.linalg.arrays import Array, Indices
from lsqn.linalg.kernels import csr
from lsqn.linalg.memory import total_bytes
from lsqn.linalg.operator import Map

# From a dense block of this order on, multifrontal factors are the quicker ones to make.
LARGE_FRONT = 300

# Dense blocks up to this order cost little, and are not looked for.
NEGLIGIBLE_FRONT = 200

# The factors of a mesh hold about this many entries for each one of their largest dense block.
FILL_PER_FRONT = 3

# A factorization takes up to this many times the memory of its factors.
WORKSPACE_FACTOR = 2.0


class FactorizationError(ArithmeticError):
    """A factorization met a zero pivot."""


class Kind(Enum):
    """The pivots that the caller expects of a matrix. Only `INDEFINITE` asks for pivoting."""

    DEFINITE = auto()  # a negative pivot may end the factorization
    SEMIDEFINITE = auto()  # normal equations, with negative pivots from rounding or a border
    QUASI_DEFINITE = auto()  # a regularized KKT matrix
    INDEFINITE = auto()

    @property
    def is_triangle(self) -> bool:
        """Whether only the lower triangle is stored, as it is of a KKT matrix."""
        return self in (Kind.QUASI_DEFINITE, Kind.INDEFINITE)


class Cost(NamedTuple):
    """Rough predictions for one factorization."""

    front: int  # the order of the largest dense block
    memory: float  # in bytes
    work: float  # in operations

    @property
    def fits(self) -> bool:
        """Whether the memory suffices, with room for the workspace of a multifrontal method."""
        return WORKSPACE_FACTOR * self.memory <= total_bytes()


class Analysis:
    """The symbolic work on one pattern. It holds no factors, so solvers and runs can share it."""

    order: Indices | None = None  # the fill-reducing order of the first library that found one
    front: int | None = None

    @cached_property
    def symbolic(self) -> dict[Any, Any]:
        """The analysis of each library, under keys of its own. A pickle leaves them out."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "symbolic"}


class LinearSolver(ABC):
    """A solver for matrices with the stored entries of `pattern`, whose values do not count."""

    NAME: ClassVar[str]  # if it takes `SEMIDEFINITE`, the value of `solver` that selects it
    KINDS: ClassVar[tuple[Kind, ...]]
    MULTIFRONTAL: ClassVar[bool] = False

    def __init__(
        self, pattern: sparse.csc_array, kind: Kind, analysis: Analysis | None = None
    ) -> None:
        self.pattern, self.kind, self.analysis = pattern, kind, analysis or Analysis()

    @classmethod
    def takes(cls, kind: Kind) -> bool:
        """Whether the library is installed, and factors this kind of matrix."""
        return kind in cls.KINDS

    def analyse(self) -> Cost:
        """Predict the cost. `factor` does not need this call."""
        size, front = self.pattern.shape[0], self.analysis.front
        if front is None:
            small = size <= 2 * NEGLIGIBLE_FRONT
            front = isqrt(self.pattern.nnz) if small else _largest_front(self.pattern, self.order)
            self.analysis.front = front
        entries = min(self.pattern.nnz + FILL_PER_FRONT * front**2, size * (size + 1) / 2)
        return Cost(front, 12.0 * entries, float(front) ** 3)  # a value and an index for each

    @abstractmethod
    def factor(self, values: Array) -> None:
        """Replace the factors. `values` stand for `pattern.data`. Raises `FactorizationError`."""

    @abstractmethod
    def inertia(self) -> int | None:
        """The number of negative eigenvalues, if the factors tell. That can cost a copy of them."""

    @abstractmethod
    def solve(self, b: Array) -> Array:
        """The product of the inverse with a vector or a block of columns."""

    def final_solve(self, length: int) -> Map:
        """`solve`, tuned for many calls beside vectors this long. No `factor` may follow."""
        return self.solve

    @property
    def order(self) -> Indices:
        """A fill-reducing order."""
        if self.analysis.order is None:
            self.analysis.order = self._find_order()
        return self.analysis.order

    @abstractmethod
    def _find_order(self) -> Indices: ...

    def _numbered(self) -> sparse.csc_array:
        """The whole matrix, in which each entry is its place in `values`, counted from one."""
        numbers = csr.with_values(self.pattern, np.arange(1.0, self.pattern.nnz + 1))
        return sparse.csc_array(numbers.maximum(numbers.T) if self.kind.is_triangle else numbers)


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
