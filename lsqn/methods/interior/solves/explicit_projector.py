"""The projector of a small, well-conditioned matrix, through its pseudoinverse."""

from functools import cached_property
from math import sqrt
from typing import Self

import numpy as np

from lsqn.linalg.arrays import EPS, Array
from lsqn.linalg.backends.backend import Backend
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels import small_dense
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projection, Projector, Rating

# With no entry of (ÂÂᵀ)⁻¹ above this, one sweep of refinement leaves only rounding errors.
LARGEST_INVERSE = 1e6


class ExplicitProjector(Projector):
    """Its accuracy is known beforehand, so it needs neither a test nor a choice of back end."""

    def __init__(self, jacobian: Jacobian, scaled: Array, inverse: Array) -> None:
        SymmetricOperator.__init__(self, jacobian.shape[1])
        self.jacobian, self.inner, self._untried = jacobian, EUCLIDEAN, []
        self._minus_scale = -jacobian.scale
        self.backend, self.rating = Backend("dense", inverse.dot, 0.0), Rating(0.0, EPS)
        self._to_multipliers = self._minus_scale[:, None] * inverse.dot(scaled)  # −(A⁺)ᵀ

    @classmethod
    def of(cls, A: Array) -> Self | None:
        """That of A, or None if its rows are nearly dependent."""
        jacobian = Jacobian(A)
        scaled = A * jacobian.scale[:, None]
        inverse = small_dense.definite_inverse(scaled.dot(scaled.T))
        if inverse is not None and inverse.trace() <= LARGEST_INVERSE:
            return cls(jacobian, scaled, inverse)
        return None

    @cached_property
    def matrix(self) -> Array:
        """P."""
        return np.asarray(np.eye(self.shape[0]) + self.jacobian.A.T.dot(self._to_multipliers))

    def project(self, g: Array, guess: Array | None = None, tolerance: float = EPS) -> Projection:
        A, v = self.jacobian.A, self._to_multipliers.dot(g)
        p = g + v.dot(A)
        w = self._to_multipliers.dot(p)
        p += w.dot(A)
        square = float(p.dot(p))
        return Projection(p, v + w, square, EPS * sqrt(square))

    def correct(self, x: Array, residual: Array) -> Array:
        return np.asarray(x + residual.dot(self._to_multipliers))
