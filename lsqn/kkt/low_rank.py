"""The form for an L-BFGS matrix, over either form whose G has γM in the place of W.

With the metric M, W = γM + MΨΞΨᵀM. The Sherman–Morrison–Woodbury formula adds the second term to
the solves with G. It needs only ΨᵀMVMΨ, where V is the block of x in their inverse.
"""

from functools import cached_property

import numpy as np

from lsqn.kkt.augmented import PreconditionedSystem
from lsqn.kkt.normal import NormalSystem
from lsqn.kkt.system import TOLERANCE, KKTSystem
from lsqn.linalg.arrays import Array
from lsqn.operators import LBFGS

# The base takes over if the formula misses the curvature along its step by this part.
MAX_CURVATURE_ERROR = 1e-2


class LowRankSystem(KKTSystem):
    """W = MB. A solve takes two with the factors of `base`, after one for each stored vector."""

    def __init__(self, base: NormalSystem | PreconditionedSystem, B: LBFGS) -> None:
        super().__init__(base.K)
        self._base, self._B = base, B

    @property
    def name(self) -> str:
        return self._base.name

    def solve(self, g: Array, c: Array, tol: float) -> tuple[Array, Array]:
        B, gamma, n = self._B, self._B.gamma, self._B.shape[0]
        d, v = self.approximate(g, c)
        if not B.count:
            return d, v
        weights = gamma * B.inverse_weights(B.products(d[:n]), 0.0, self._gram)
        of_pairs = np.zeros(len(g))  # (W − γM)d, for the d that solves the whole equations
        of_pairs[:n] = B.inner.dual(B.combine(-gamma * weights))
        d, v = self.approximate(g + of_pairs, c)
        curvature = B.inner.comm.dot(d, self.K.times(d))
        assumed = B.inner.comm.dot(d, self.K.sigma * d + of_pairs) + gamma * B.inner.dot(
            d[:n], d[:n]
        )
        if not abs(curvature - assumed) <= MAX_CURVATURE_ERROR * curvature:
            d, v = self._base.solve(g, c, tol)
            self.iterations = self._base.iterations
        return d, v

    def approximate(self, g: Array, c: Array, tol: float = TOLERANCE) -> tuple[Array, Array]:
        return self._base.approximate(g, c, tol)

    def correction(self, c: Array) -> Array:
        return self._base.correction(c)

    @cached_property
    def _gram(self) -> Array:
        """γΨᵀMVMΨ, in the rows of B."""
        B, root = self._B, self._B.gamma**0.5
        used, gram = slice(1, 2 * B.count + 1), np.zeros(B.gram.shape)
        rows = B.curvature().rows[used]
        if B.inner.coupled_matrix is None:
            gram[used, used] = self._base.gram(rows, B.inner.dual(np.full(B.shape[0], root)))
        else:
            gram[used, used] = self._base.gram(np.array([*map(B.inner.dual, rows)]), root)
        return gram
