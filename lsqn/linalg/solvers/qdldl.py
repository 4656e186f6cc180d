"""QDLDL, the simplicial LDLᵀ of OSQP. It has wheels, and does not pivot."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from lsqn.linalg.arrays import Array, Indices
from lsqn.linalg.kernels import csr
from lsqn.linalg.solvers import superlu
from lsqn.linalg.solvers.protocol import FactorizationError, Kind, LinearSolver


class QDLDL(LinearSolver):
    """The library orders and factors in one call, so another one has to predict the fill."""

    NAME, KINDS = "qdldl", (Kind.QUASI_DEFINITE,)

    _solver: Any = None

    def factor(self, values: Array) -> None:
        if self.NAME not in self.analysis.symbolic:
            numbers = csr.with_values(self.pattern, np.arange(self.pattern.nnz))
            self.analysis.symbolic[self.NAME] = sparse.csc_matrix(numbers.T)
        upper = self.analysis.symbolic[self.NAME]
        upper = csr.with_values(upper, values[upper.data])
        if self._solver is not None:
            self._solver.update(upper, True)
        else:
            try:
                self._solver = qdldl.Solver(upper, True)
            except RuntimeError:
                raise FactorizationError("QDLDL met a zero pivot") from None
        self._pivots = self._solver.factors()[1]
        if np.count_nonzero(self._pivots) < len(self._pivots):  # `update` stops there in silence
            raise FactorizationError("QDLDL met a zero pivot")

    def inertia(self) -> int:
        return int(np.count_nonzero(self._pivots < 0))

    def solve(self, b: Array) -> Array:
        solve = self._solver.solve
        x: Array = solve(b) if b.ndim == 1 else np.array([*map(solve, b.T)]).T
        return x

    def _find_order(self) -> Indices:
        return superlu.minimum_degree(self._numbered())
