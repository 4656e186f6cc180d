"""CHOLMOD, through scikit-sparse 0.4 or 0.5. It does not pivot."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import EPS, Array, Indices
from lsqn.linalg.kernels import choice
from lsqn.linalg.operator import Map
from lsqn.linalg.solvers import feral, superlu, thread_pools
from lsqn.linalg.solvers.protocol import Analysis, FactorizationError, Kind, LinearSolver

P = ParamSpec("P")
T = TypeVar("T")

# Supernodal factors are quicker to make, and simplicial ones to solve with: they call no BLAS.
# Above this size the difference pays for converting them.
SIMPLICIAL_MIN_SIZE = 200

# Compiling saves as much time on this many entries of the factors as on one variable.
ENTRIES_PER_VARIABLE = 3
# They are counted above this size, which takes a copy.
COUNTED_MIN_SIZE = 20_000

# The errors of both versions when the factors exceed the memory, or the range of their indices.
NO_ROOM = ("CholmodOutOfMemoryError", "CholmodTooLargeError", "CholmodOverflowError")


@cache
def library() -> Any:
    """The module `sksparse.cholmod`, imported on first use, or None without it."""
    try:
        return import_module("sksparse.cholmod")
    except (ImportError, ValueError):  # ValueError: built against another NumPy
        return None


def is_recent() -> bool:
    """Whether scikit-sparse has the interface of version 0.5."""
    return hasattr(library(), "cho_factor")


def with_memory_errors(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with a `MemoryError` in place of CHOLMOD's own errors for a lack of room."""

    @wraps(function)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except Exception as error:
            if type(error).__name__ not in NO_ROOM:
                raise
            raise MemoryError(f"CHOLMOD has no room for its factors: {error}") from None

    return guarded


class Cholmod(LinearSolver):
    """The supernodal LLᵀ for a definite matrix with much fill, and else the simplicial LDLᵀ."""

    NAME, KINDS = "cholmod", (Kind.DEFINITE, Kind.SEMIDEFINITE, Kind.QUASI_DEFINITE)

    _factors: Any = None

    @classmethod
    def takes(cls, kind: Kind) -> bool:
        unsuited = kind.is_triangle and is_recent()  # a KKT matrix needs the LDLᵀ of version 0.4
        return kind in cls.KINDS and library() is not None and not unsuited

    @with_memory_errors
    def __init__(
        self, pattern: sparse.csc_array, kind: Kind, analysis: Analysis | None = None
    ) -> None:
        super().__init__(pattern, kind, analysis)
        self._is_recent = is_recent()
        self._matrix = sparse.csc_array(pattern) if self._is_recent else _old_matrix(pattern)
        key = self.NAME, kind, self._matrix.indices.dtype  # an analysis serves one type of indices
        if key not in self.analysis.symbolic:
            self.analysis.symbolic[key] = self._find_symbolic()
        self._symbolic = self.analysis.symbolic[key]
        if self.analysis.order is None and not self._is_recent:
            self.analysis.order = np.array(self._symbolic.P(), np.intp)

    @with_memory_errors
    def factor(self, values: Array) -> None:
        self._matrix.data, definite = values, self.kind is Kind.DEFINITE
        if self._factors is None:
            self._factors = self._symbolic.copy()
        try:
            with thread_pools.serial(len(values)) if definite else nullcontext():
                if self._is_recent:
                    self._factors.factorize(self._matrix, ldl=not definite)
                else:
                    self._factors.cholesky_inplace(self._matrix)
        except library().CholmodNotPositiveDefiniteError:
            raise FactorizationError("CHOLMOD met a zero pivot") from None

    @with_memory_errors
    def inertia(self) -> int | None:
        if self._is_recent:
            return 0 if self.kind is Kind.DEFINITE else None
        return int(np.count_nonzero(self._factors.D() < 0))

    @with_memory_errors
    def solve(self, b: Array) -> Array:
        return self.final_solve(0)(b) if self._is_recent else np.asarray(self._factors.solve_A(b))

    @with_memory_errors
    def final_solve(self, length: int) -> Map:
        factors, size = self._factors, self.pattern.shape[0]
        if self._is_recent:
            return _quiet_solve(factors, size)
        if size > COUNTED_MIN_SIZE or choice.is_compiled(length):
            LD = factors.LD()
            if choice.is_compiled(max(length, LD.nnz // ENTRIES_PER_VARIABLE)):
                compiled = import_module("lsqn.linalg.kernels.triangular").Factors(LD, factors.P())
                return cast(Map, compiled.solve)
        if size > SIMPLICIAL_MIN_SIZE:  # an update by nothing is the only way to convert in place
            nothing = sparse.csc_array((size, 1))
            factors.update_inplace(_old_matrix(nothing, self._matrix.indices.dtype))
        return with_memory_errors(factors.solve_A)

    def _find_symbolic(self) -> Any:
        mode = "auto" if self.kind is Kind.DEFINITE else "simplicial"
        if self._is_recent:
            return library().CholeskyFactor(self._matrix, supernodal_mode=mode)
        # The default also tries nested dissection if minimum degree leaves much fill. That is
        # wasted on a KKT matrix which feral-solver will then factor, in an order of its own.
        ordering = "amd" if self.kind.is_triangle and feral.library() else "default"
        return library().analyze(self._matrix, mode=mode, ordering_method=ordering)

    def _find_order(self) -> Indices:
        return superlu.minimum_degree(self._numbered())  # that of version 0.4 is known already


def _old_matrix(N: sparse.csc_array, indices: Any = None) -> sparse.csc_matrix:
    """N for version 0.4, which warns if the type of the `indices` is not that of the analysis."""
    matrix, indices = sparse.csc_matrix(N), indices or N.indices.dtype
    matrix.indices = matrix.indices.astype(indices, copy=False)
    matrix.indptr = matrix.indptr.astype(indices, copy=False)
    return matrix


def _quiet_solve(factors: Any, size: int) -> Map:
    """Version 0.5 warns of small pivots in every solve, or refuses it. Dependent rows have them."""
    if getattr(factors, "rcond", 0.0) > 2 * size * EPS:  # it warns below half of this
        quiet: Map = thread_pools.serial()(with_memory_errors(factors.solve))
        return quiet
    L, D = factors.get_factor(kind="LDL", lower=True)
    triangle, pivots = superlu.lu(L, **superlu.SuperLU.SETTINGS), D.diagonal()

    def solve(r: Array) -> Array:
        return np.asarray(triangle.solve((triangle.solve(r).T / pivots).T, "T"))

    return partial(superlu.solve_in_order, solve, factors.get_perm())
