"""The primal-dual equations under a metric M that is far from its diagonal, as that of H¹ is.

W is then near a multiple γM, up to a part of low rank. Factors of the equations with γM in the
place of W precondition conjugate gradients, whose number thus does not depend on the mesh. This is
the constraint preconditioner of Keller, Gould and Wathen (2000).
"""

from collections.abc import Callable
from math import inf

import numpy as np

from lsqn.hessians.protocol import HessianOperator
from lsqn.linalg.arrays import Array, Sparse
from lsqn.linalg.kkt.inverse import SparseKKTInverse
from lsqn.linalg.operator import SymmetricOperator
from lsqn.methods.interior.barrier_problem import BarrierIterate, BarrierProblem
from lsqn.methods.interior.solves.kkt_ldl import DirectSolve
from lsqn.subproblems._truncated_cg import truncated_cg

# The factors are regularized, and allow no more accuracy than this.
LEAST_TOLERANCE = 1e-6


class MetricSolve(DirectSolve):
    """`matrix` is M, or None if W has γM as its `diagonal`. Of W, it needs only products."""

    DIRECT = False

    def __init__(
        self,
        problem: BarrierProblem,
        point: BarrierIterate,
        z: Array,
        W: HessianOperator,
        inverse: SparseKKTInverse,
        matrix: Sparse | None = None,
    ) -> None:
        super().__init__(problem, point, z, W, inverse)
        self._matrix, self._zero = matrix, np.zeros(len(point.c))
        self._gamma = 0.0  # that of the factors, once there are some

    def solve(self, g: Array, normal: Array, tol: float) -> tuple[Array, Array]:
        self._require_factors()
        H, inverse = (SymmetricOperator(len(g), f) for f in (self._times, self._precondition))
        d = self.correction(normal) if normal.any() else np.zeros(len(g))
        residual = g + H @ d if normal.any() else g
        found = truncated_cg(H, residual, inf, max(tol, LEAST_TOLERANCE), preconditioner=inverse)
        self._problem.cg_iterations += found.iterations
        d += found.step
        return d, self._solve(g + H @ d, self._zero)[1] if len(normal) else self._zero

    def fit_multipliers(self, gradient: Array, of_bounds: Array) -> tuple[Array, Array]:
        self._require_factors()
        d, v = self._solve(gradient + of_bounds, self._zero)
        return v, of_bounds + self._sigma * d

    @property
    def tangential_square(self) -> Callable[[Array], float]:
        return self._tangential_square

    def _tangential_square(self, y: Array) -> float:
        inner, g = self._problem.problem.inner, np.zeros(len(self._sigma))
        g[: len(y)] = self._gamma * inner.dual(y)
        free = self._solve(g, self._zero)[0][: len(y)]
        return inner.dot(free, free)

    def _require_factors(self) -> None:
        if not self._gamma:
            self._gamma = self._W.multiple_of_metric()
            if self._matrix is None:
                self._factor([], self._W.diagonal())
            else:
                self._factor([self._gamma * self._matrix], 0.0)

    def _times(self, d: Array) -> Array:
        """(W + Σ)d."""
        image, n = self._sigma * d, self._problem.n
        image[:n] += self._W @ d[:n]
        return image

    def _precondition(self, r: Array) -> Array:
        """It also takes the part in the range of Jᵀ off r, whose rounding would swamp the rest."""
        d, v = self._solve(r, self._zero)
        rows, entries = self._problem.further_columns
        r += np.concatenate([self._point.J.T @ v, entries * v[rows]])
        return -d if r @ d < 0 else 0.0 * d  # otherwise nothing but rounding is left
