"""The inverse of a KKT matrix that is stored in a sparse pattern."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from lsqn.kkt.assembly import Assembly
from lsqn.kkt.inverse import RefinedInverse
from lsqn.linalg.arrays import Array, Indices, Matrix
from lsqn.linalg.kernels import csr
from lsqn.linalg.operator import Map
from lsqn.linalg.solvers.cost import LARGE_FRONT, Cost, of_ordering
from lsqn.linalg.solvers.protocol import Analysis, FactorizationError, Kind, LinearSolver
from lsqn.linalg.solvers.table import library_for


class Structure(NamedTuple):
    """All that depends on the pattern alone. Several runs can share it."""

    assembly: Assembly
    analysis: Analysis


class SparseKKTInverse(RefinedInverse):
    """All matrices share one symbolic analysis, unless a later one has an entry in a new place."""

    def __init__(
        self, n: int, m: int, fixed: Indices, failures: int = 0, earlier: Structure | None = None
    ) -> None:
        super().__init__(n, m, fixed, failures)
        self._assembly = Assembly(n + m, fixed)
        self._solvers: dict[bool, LinearSolver] = {}  # the fast and the stable one for the pattern
        alike = earlier is not None and earlier.assembly.is_for(n + m, fixed)
        self._earlier = earlier if alike else None

    @property
    def structure(self) -> Structure | None:
        """The assembly and the analysis of the last matrix."""
        return Structure(copy(self._assembly), self._analysis) if self._solvers else None

    def costs_less(self, terms: Sequence[Matrix], J: Matrix, work: float) -> bool:
        """The analysis is held to the same limit as the factors."""
        self._include(terms, J)
        pattern = self._assembly.pattern
        work *= len(pattern.keys)
        if self._analysis.front is None and not of_ordering(pattern.counts).is_below(work):
            return False
        if not self._analyse().is_below(work):
            return False
        return self._has_fast_factors() or self._solver(stable=True).has_room()

    def _include(self, terms: Sequence[Matrix], J: Matrix) -> None:
        """Make room for these blocks in the pattern."""
        earlier, self._earlier = self._earlier, None
        if earlier is not None and not (assembly := copy(earlier.assembly)).include([*terms, J]):
            self._assembly, self._analysis = assembly, earlier.analysis
        if self._assembly.include([*terms, J]):
            self._solvers, self._analysis = {}, Analysis()

    def _analyse(self) -> Cost:
        if not self._solvers:
            solver = self._solver(stable=False)
            self._cost, self._library = solver.analyse(), solver.NAME
        return self._cost

    def _assemble(self, terms: Sequence[Matrix], J: Matrix, diagonal: Array) -> Map:
        self._include(terms, J)
        self._analyse()
        self._values = self._assembly.values([*terms, J], diagonal)
        return self._product_with(np.abs(self._values))

    def _scale(self, d: Array, diagonal: Array | None) -> None:
        pattern = self._assembly.pattern
        self._values *= d.take(pattern.rows)
        self._values *= d.take(pattern.columns)
        if diagonal is not None:
            self._values[pattern.diagonal] += diagonal
        self._times = self._product_with(self._values)

    def _product_with(self, values: Array) -> Map:
        return partial(csr.times, self._assembly.pattern.whole(values))

    def _diagonal(self) -> Array:
        return self._values[self._assembly.pattern.diagonal]

    def _has_fast_factors(self) -> bool:
        return self._cost.front < LARGE_FRONT or not library_for(Kind.INDEFINITE).MULTIFRONTAL

    def _decompose(self, diagonal: Array, stable: bool) -> int | None:
        solver, values = self._solver(stable), self._values.copy()
        values[self._assembly.pattern.diagonal] += diagonal
        try:
            solver.factor(values)
        except FactorizationError:
            return None
        self._solve, self._library = solver.solve, solver.NAME
        return solver.inertia()

    def _solver(self, stable: bool) -> LinearSolver:
        if stable not in self._solvers:
            kind, pattern = (
                Kind.INDEFINITE if stable else Kind.QUASI_DEFINITE,
                self._assembly.pattern,
            )
            self._solvers[stable] = library_for(kind)(pattern.lower(), kind, self._analysis)
        return self._solvers[stable]
