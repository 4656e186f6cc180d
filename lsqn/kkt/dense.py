"""The form of `normal.py` for a small problem with L-BFGS, with each operator formed as a matrix.

At this size an operator's calls cost far more than its arithmetic.
"""

from functools import cached_property

import numpy as np

from lsqn.kkt.normal import diagonal_scaling, scaled_constraints
from lsqn.kkt.system import TOLERANCE, KKTMatrix, KKTSystem
from lsqn.linalg.arrays import Array, Indices, length
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels.small_dense import definite_inverse, identity_matrix
from lsqn.linalg.solvers.protocol import FactorizationError
from lsqn.linalg.solvers.refinement import Approximation, Limits, refine
from lsqn.subproblems._truncated_cg import IndefiniteError

# With no entry of (ÂÂᵀ)⁻¹ above this, a second projection leaves only rounding errors.
LARGEST_INVERSE = 1e6

# The first step of refinement is the direct solve itself, so no step is discarded.
REFINEMENT = Limits(steps=4, to_continue=0.5, to_keep=np.inf)


class DenseSystem(KKTSystem):
    """A solve for a dense J. Nearly dependent constraints raise `FactorizationError`."""

    def __init__(self, K: KKTMatrix, fixed: Indices) -> None:
        super().__init__(K)
        self._D = diagonal_scaling(K, fixed)
        self._A: Array = scaled_constraints(K, self._D)
        scale = Jacobian(self._A).scale[:, None]
        unit_rows = scale * self._A
        inverse = definite_inverse(unit_rows.dot(unit_rows.T))
        if inverse is None or not inverse.trace() <= LARGEST_INVERSE:
            raise FactorizationError("the constraints are nearly dependent")
        self._to_multipliers: Array = -scale * inverse.dot(unit_rows)  # −(A⁺)ᵀ

    @property
    def name(self) -> str:
        return "augmented system: dense"

    def solve(self, g: Array, c: Array, tol: float) -> tuple[Array, Array]:
        (H, inverse), g = self._matrices, self._D * g

        def measured(u: Array) -> Approximation:
            return Approximation(u, p := self._project(g + H.dot(u))[0], length(p))

        def corrected(at: Approximation) -> Approximation:
            return measured(at.x - self._project(inverse.dot(at.residual))[0])

        start = measured(self._normal_step(c))
        u = refine(start, corrected, lambda at: at.error <= tol * start.error, REFINEMENT).x
        return self._D * u, self._project(g + H.dot(u))[1]

    def approximate(self, g: Array, c: Array, tol: float = TOLERANCE) -> tuple[Array, Array]:
        u = self._normal_step(c)
        p, v = self._project(self._D * g + u)
        return self._D * (u - p), v

    def correction(self, c: Array) -> Array:
        return self._D * self._normal_step(c)

    def _project(self, g: Array) -> tuple[Array, Array]:
        """The projection g + Aᵀv, and v."""
        p = g + (v := self._to_multipliers.dot(g)).dot(self._A)
        return p + (w := self._to_multipliers.dot(p)).dot(self._A), v + w

    def _normal_step(self, c: Array) -> Array:
        u = c.dot(self._to_multipliers)
        return np.asarray(u + (self._A.dot(u) + c).dot(self._to_multipliers))

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        """DHD, and its inverse on the null space."""
        B, D, identity = self.K.W.compact, self._D, identity_matrix(len(self._D))
        assert B is not None
        H, n = identity * self.K.sigma, B.shape[0]
        H[:n, :n] += B.dense().T * B.inner.dual(np.ones(n))  # MB is symmetric, and M is diagonal
        H = H * D * D[:, None] + identity * (D == 0)  # with 1 for a fixed variable
        P = identity + self._A.T.dot(self._to_multipliers)
        if (inverse := definite_inverse(P.dot(H - identity).dot(P) + identity)) is None:
            raise IndefiniteError("the reduced Hessian is not positive definite")
        return H, inverse
