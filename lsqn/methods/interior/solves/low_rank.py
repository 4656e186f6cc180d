"""The direct solve of the scaled primal-dual equations, where W is an L-BFGS matrix.

With a diagonal metric M, W = γM + MΨΞΨᵀM. The scaling D turns γM + Σ into the identity, which
leaves I + UΞUᵀ with U = DMΨ. The Sherman–Morrison–Woodbury formula inverts that on the null space
of J, and needs only UᵀPU for the projector P.
"""

from math import sqrt

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projector
from lsqn.operators import LBFGS


class LowRankInverse(SymmetricOperator):
    """For a p in the null space, the projection of the product with p solves the equations.

    `scaling` is the diagonal of DM, for the variables that B acts on. They come first.
    """

    def __init__(self, B: LBFGS, scaling: Array, projector: Projector) -> None:
        super().__init__(projector.shape[0])
        rows = B.curvature().rows
        self._B, self._U = B, np.zeros((len(rows), self.shape[0]))
        np.multiply(rows[1:], sqrt(B.gamma) * scaling, out=self._U[1:, : len(scaling)])
        self._gram = projector.gram(self._U)

    def _product(self, X: Array) -> Array:
        weights = self._B.inverse_weights(self._U @ X, 0.0, self._gram)
        return np.asarray(X + self._B.gamma * weights @ self._U)
