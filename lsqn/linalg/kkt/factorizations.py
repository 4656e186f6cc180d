"""Factorizations of symmetric indefinite matrices with one pattern, and which to use."""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cache, cached_property
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsqn.linalg.arrays import Array, Indices
from lsqn.linalg.backends import cholmod, superlu
from lsqn.linalg.backends.backend import FactorizationError
from lsqn.linalg.kkt.assembly import Pattern

# From a dense block of this order on, multifrontal factors are the quicker ones to make.
LARGE_FRONT = 450

# Dense blocks up to this order cost little, and are not looked for.
SMALL_FRONT = 200

# SuperLU keeps a diagonal pivot that is at least this part of the largest in its column.
PIVOT_THRESHOLD = 0.1


@cache
def feral() -> Any:
    """The module of the extra `ldl`, imported on first use, or None without it."""
    try:
        module = import_module("feral")
    except ImportError:
        return None
    return module if hasattr(module, "CscMatrix") else None  # another package has this name too


class Factorization(ABC):
    """Each call of `factor` replaces the factors."""

    @abstractmethod
    def factor(self, values: Array) -> int | None:
        """Return the number of negative eigenvalues, if known. Raises `FactorizationError`."""

    @abstractmethod
    def solve(self, b: Array) -> Array:
        """The product of the inverse with a vector or a block of columns."""


class Analysis:
    """A fill-reducing order for a pattern, and what follows from it. It holds no factors."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    @cached_property
    @cholmod.with_memory_errors
    def symbolic(self) -> Any:
        """CHOLMOD's analysis, or None without a CHOLMOD that has an LDLᵀ."""
        if cholmod.library() is None or cholmod.is_recent():
            return None
        settings = {"mode": "simplicial", "ordering_method": "amd"}
        return cholmod.library().analyze(self.pattern.lower(self.pattern.ones), **settings)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "symbolic"}

    @cached_property
    def order(self) -> Indices:
        """By minimum degree."""
        if self.symbolic is not None:
            return np.asarray(self.symbolic.P(), np.intp)
        return superlu.minimum_degree(sparse.csc_array(self.pattern.whole(self.pattern.ones).T))

    @cached_property
    def front(self) -> int:
        """About the order of the largest dense block in the factors. Its cube is their work.

        Eliminating a connected set of unknowns joins all of its neighbours in such a block. The
        sets are looked at a few times during the elimination.
        """
        size, largest, left = self.pattern.size, 0, 2 * SMALL_FRONT
        if size <= left:
            return size // 2
        place = np.argsort(self.order)
        ends = place[self.pattern.rows], place[self.pattern.columns]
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

    @property
    def has_large_front(self) -> bool:
        """Whether dense blocks make up most of the work."""
        return self.pattern.size > LARGE_FRONT and self.front >= LARGE_FRONT


class Factors:
    """The `fast` and the `stable` factorization of a pattern."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.stable_is_faster = feral() is not None and analysis.has_large_front

    @cached_property
    def fast(self) -> Factorization:
        """It may lose accuracy."""
        analysis = self.analysis
        if feral() is not None and analysis.symbolic is None:
            return self.stable
        if analysis.symbolic is not None:
            return Simplicial(analysis)
        return SuperLU(analysis.pattern, analysis.order, pivot=False)

    @cached_property
    def stable(self) -> Factorization:
        """It pivots."""
        if feral() is not None:
            return Multifrontal(self.analysis)
        return SuperLU(self.analysis.pattern, self.analysis.order, pivot=True)


def _graph(rows: Any, columns: Any, size: int) -> sparse.csr_array:
    # The constructor of `csr_array` keeps repeated entries in SciPy 1.13.0. `tocsr` sums them.
    return sparse.coo_array((np.ones(len(rows)), (rows, columns)), (size, size)).tocsr()


class Simplicial(Factorization):
    """CHOLMOD's LDLᵀ, which does not pivot."""

    @cholmod.with_memory_errors
    def __init__(self, analysis: Analysis) -> None:
        self._matrix = analysis.pattern.lower(analysis.pattern.ones)
        self._factors = analysis.symbolic.copy()

    @cholmod.with_memory_errors
    def factor(self, values: Array) -> int:
        self._matrix.data = values
        try:
            self._factors.cholesky_inplace(self._matrix)
        except cholmod.library().CholmodNotPositiveDefiniteError:
            raise FactorizationError("CHOLMOD met a zero pivot") from None
        return int(np.count_nonzero(self._factors.D() < 0))

    @cholmod.with_memory_errors
    def solve(self, b: Array) -> Array:
        return np.asarray(self._factors.solve_A(b))


class Multifrontal(Factorization):
    """The LDLᵀ of feral-solver, with the pivots of Bunch and Kaufman."""

    def __init__(self, analysis: Analysis) -> None:
        pattern, large = analysis.pattern, analysis.has_large_front
        self._matrix = feral().CscMatrix(pattern.size, pattern.starts, pattern.rows, pattern.ones)
        ordering = "amf" if large else "amd"  # minimum fill saves a fifth of the work on a mesh
        # Its threads would not survive a fork.
        self._solver = feral().Solver(parallel=False, scaling="identity", ordering=ordering)
        self._round_first = not large

    def factor(self, values: Array) -> int:
        try:
            if self._round_first:
                # The first call pairs the unknowns by a matching. Along a chain of entries that
                # differ slightly, that takes as long as 100 factorizations. Ties make it quick.
                self._round_first, rounded = False, np.ldexp(np.sign(values), np.frexp(values)[1])
                with suppress(feral().FeralError):
                    self._solver.factor(self._matrix.set_values(rounded))
            status, inertia = self._solver.factor(self._matrix.set_values(values))
        except feral().FeralError as error:
            raise FactorizationError(str(error)) from None
        if status != feral().FactorStatus.SUCCESS:
            raise FactorizationError("feral-solver met a zero pivot")
        return int(inertia.n_neg)

    def solve(self, b: Array) -> Array:
        return np.asarray(self._solver.solve(b))


class SuperLU(Factorization):
    """SciPy's LU. It tells the inertia only if all its pivots are from the diagonal."""

    def __init__(self, pattern: Pattern, order: Indices, pivot: bool) -> None:
        numbers = pattern.whole(np.arange(1.0, len(pattern.keys) + 1))
        self._matrix = sparse.csc_array(numbers[order][:, order])
        self._sources = self._matrix.data.astype(np.intp) - 1
        # Pivots off the diagonal can ruin a symmetric order, so SuperLU then chooses its own.
        self._order = order
        self._settings: dict[str, Any] = (
            {"diag_pivot_thresh": PIVOT_THRESHOLD}
            if pivot
            else {"permc_spec": "NATURAL", **superlu.SYMMETRIC}
        )

    def factor(self, values: Array) -> int | None:
        self._matrix.data = values[self._sources]
        self._factors = factors = superlu.lu(self._matrix, **self._settings)
        if (factors.perm_r != factors.perm_c).any():
            return None
        return int(np.count_nonzero(factors.U.diagonal() < 0))

    def solve(self, b: Array) -> Array:
        y = np.empty(b.shape)
        y[self._order] = self._factors.solve(b[self._order])
        return y
