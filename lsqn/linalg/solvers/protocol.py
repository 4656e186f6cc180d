"""`LinearSolver`, the contract of a library that factors sparse symmetric matrices."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Array, Indices
from lsqn.linalg.kernels import csr
from lsqn.linalg.operator import Map
from lsqn.linalg.solvers import cost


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


class Analysis:
    """The symbolic work on one pattern. It holds no factors, so solvers and runs can share it."""

    order: Indices | None = None  # the fill-reducing order of the first library that found one
    front: int | None = None
    separator: int | None = None  # as a breadth-first search estimates it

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

    def analyse(self) -> cost.Cost:
        """Predict the cost. `factor` does not need this call."""
        if self.analysis.front is None:
            self.analysis.front = cost.front_of(self.pattern, lambda: self.order)
        return cost.of_front(self.pattern, self.analysis.front)

    def has_room(self) -> bool:
        """Whether the workspace fits too, where that can be far larger than the factors."""
        return True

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
