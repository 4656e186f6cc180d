"""The form of `normal.py` for a small problem with L-BFGS, with each operator formed as a matrix.

At this size an operator's calls cost far more than its arithmetic.
"""

from collections.abc import Callable
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
from scipy import sparse

from lsqn.kkt.normal import NormalSystem
from lsqn.kkt.system import TOLERANCE, KKTMatrix
from lsqn.linalg.arrays import EPS, Array, Indices
from lsqn.linalg.backends.backend import Backend
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels import small_dense
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projection, Projector, Rating

# With no entry of (ÂÂᵀ)⁻¹ above this, one sweep of refinement leaves only rounding errors.
LARGEST_INVERSE = 1e6


class DenseSystem(NormalSystem):
    """A direct solve on the null space. Conjugate gradients remove whatever error it leaves.

    Nearly dependent constraints are left to the projector that `factor` makes.
    """

    def __init__(self, K: KKTMatrix, fixed: Indices, factor: Callable[[Any], Projector]) -> None:
        K = K._replace(J=K.J.toarray()) if sparse.issparse(K.J) else K
        super().__init__(K, fixed, lambda A: explicit_projector(A) or factor(A))

    def solve(self, g: Array, c: Array, tol: float) -> tuple[Array, Array]:
        (H, inverse), project = self._matrices, self.projector.project
        g, u = self._D * g, self._normal_step(c)
        if inverse is not None:
            before = project(g + H.dot(u), None, TOLERANCE)
            step = u - project(inverse.dot(before.vector), None, TOLERANCE).vector
            after = project(g + H.dot(step), None, TOLERANCE)
            if after.square <= tol * tol * before.square:
                return self._D * step, after.multipliers
            if after.square < before.square:
                u, tol = step, tol * sqrt(before.square / after.square)
        return self._iterate(SymmetricOperator(len(g), H.dot), g, u, tol)

    @cached_property
    def _matrices(self) -> tuple[Array, Array | None]:
        """DHD, and its inverse on the null space if that is definite."""
        B, D, P, identity = self.K.W.compact, self._D, self.projector, np.eye(len(self._D))
        assert B is not None
        H, n = np.diag(self.K.sigma), B.shape[0]
        H[:n, :n] += B.inner.dual(np.ones(n))[:, None] * B.dense()
        H = H * D * D[:, None]
        if not isinstance(P, ExplicitProjector):
            return H, None
        beyond_identity = H + np.diag(D == 0) - identity  # H has 1 for a fixed variable
        null = P.matrix()
        return H, small_dense.definite_inverse(null.dot(beyond_identity).dot(null) + identity)


def explicit_projector(A: Array) -> Projector | None:
    """The projector of A through its pseudoinverse, or None if its rows are nearly dependent."""
    jacobian = Jacobian(A)
    scaled = A * jacobian.scale[:, None]
    inverse = small_dense.definite_inverse(scaled.dot(scaled.T))
    if inverse is not None and inverse.trace() <= LARGEST_INVERSE:
        return ExplicitProjector(jacobian, scaled, inverse)
    return None


class ExplicitProjector(Projector):
    """A projector whose accuracy is known, so that it needs neither a test nor a back end."""

    def __init__(self, jacobian: Jacobian, scaled: Array, inverse: Array) -> None:
        SymmetricOperator.__init__(self, jacobian.shape[1])
        self.jacobian, self.inner, self._untried = jacobian, EUCLIDEAN, []
        self._minus_scale = -jacobian.scale
        self.backend, self.rating = Backend("dense", inverse.dot, 0.0), Rating(0.0, EPS)
        self._to_multipliers = self._minus_scale[:, None] * inverse.dot(scaled)  # −(A⁺)ᵀ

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
