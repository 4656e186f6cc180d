"""The multifrontal LDLᵀ of feral-solver, with the pivots of Bunch and Kaufman."""

from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, Indices
from lsqn.linalg.kernels.vector import thread_count
from lsqn.linalg.solvers import superlu
from lsqn.linalg.solvers.cost import LARGE_FRONT, Cost
from lsqn.linalg.solvers.protocol import FactorizationError, Kind, LinearSolver

# Minimum fill saves a fifth of the work on a mesh.
ORDERING = "amf"


@cache
def library() -> Any:
    """The module of the extra `ldl`, imported on first use, or None without it."""
    try:
        module = import_module("feral")
    except ImportError:
        return None
    return module if hasattr(module, "CscMatrix") else None  # another package has this name too


class Feral(LinearSolver):
    """A solver that always pivots. The thread that made its factors must also free them."""

    NAME, KINDS, MULTIFRONTAL = "feral", (Kind.INDEFINITE,), True

    _solver: Any = None

    @classmethod
    def takes(cls, kind: Kind) -> bool:
        return kind in cls.KINDS and library() is not None

    def has_room(self) -> bool:
        """Many dense blocks can wait for their parent at once, as those of a transport plan do."""
        front = self.analyse().front
        if Cost(front, 8.0 * self.pattern.shape[0] * front, 0.0).fits:
            return True
        if self.NAME not in self.analysis.symbolic:
            found = library().analyze(self._new_matrix(), ordering=ORDERING)
            self.analysis.symbolic[self.NAME] = found.peak_contrib_bytes
        return Cost(front, self.analysis.symbolic[self.NAME], 0.0).fits

    def factor(self, values: Array) -> None:
        try:
            if self._solver is None:
                self._set_up(values)
            status, self._inertia = self._solver.factor(self._matrix.set_values(values))
        except library().FeralError as error:
            raise FactorizationError(str(error)) from None
        if status != library().FactorStatus.SUCCESS:
            raise FactorizationError("feral-solver met a zero pivot")

    def inertia(self) -> int:
        return int(self._inertia.n_neg)

    def solve(self, b: Array) -> Array:
        return np.asarray(self._solver.solve(b))

    def _find_order(self) -> Indices:
        return superlu.minimum_degree(self._numbered())

    def _new_matrix(self) -> Any:
        starts, rows = self.pattern.indptr.astype(np.intp), self.pattern.indices.astype(np.intp)
        return library().CscMatrix(self.pattern.shape[0], starts, rows, np.ones(len(rows)))

    def _set_up(self, values: Array) -> None:
        self._matrix, large = self._new_matrix(), self.analyse().front >= LARGE_FRONT
        # Each solver has its own threads, so a forked child never waits for those of its parent.
        threaded = large and thread_count() > 1
        self._solver = library().Solver(parallel=threaded, scaling="identity", ordering=ORDERING)
        if not large:
            # The first call pairs the unknowns by a matching. Along a chain of entries that
            # differ slightly, that takes as long as 100 factorizations. Ties make it quick.
            rounded = np.ldexp(np.sign(values), np.frexp(values)[1])
            with suppress(library().FeralError):
                self._solver.factor(self._matrix.set_values(rounded))
