"""The form that factors the normal equations AG⁻¹Aᵀ, for a diagonal G.

Scaling the unknowns by D = G^(-1/2) turns G into the identity, and so removes the ill-conditioning
of Σ. A solve with G is then a projection onto the null space of AD, and one with H takes projected
conjugate gradients. They need only products with W.
If W is diagonal, G is H, and needs no iteration.
"""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn import _clock
from lsqn.kkt.system import TOLERANCE, KKTMatrix, KKTSystem
from lsqn.linalg.arrays import Array, Indices, length, scale_columns, stack
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projector
from lsqn.subproblems._truncated_cg import truncated_cg

# A better back end is tried if a step leaves more than this part of a residual.
MAX_RESIDUAL_LEFT = 1e-2

# A dense J of more rows than this is made sparse, so that the columns of the slacks are too.
DENSE_MAX_ROWS = 500


class NormalSystem(KKTSystem):
    """`factor` makes the `projector` of AD. The `fixed` variables are zero in every solution."""

    def __init__(self, K: KKTMatrix, fixed: Indices, factor: Callable[[Any], Projector]) -> None:
        super().__init__(K)
        self._D, self.is_direct = diagonal_scaling(K, fixed), K.W.is_diagonal
        self.is_inexact = False  # whether a step has missed the constraints, for want of factors
        self.projector = factor(scaled_constraints(K, self._D))
        self._latest = np.zeros(K.J.shape[0]), np.zeros(len(self._D))  # a c, and its normal step

    @property
    def name(self) -> str:
        return self.projector.name

    def solve(self, g: Array, c: Array, tol: float) -> tuple[Array, Array]:
        if self.is_direct:
            return self.approximate(g, c, max(tol * tol, TOLERANCE))
        D, P, u = self._D, self.projector, self._normal_step(c)
        H, g = SymmetricOperator(len(g), lambda p: D * self.K.times(D * p)), D * g
        found = truncated_cg(H, g + H @ u if u.any() else g, inf, tol, projector=P)
        self.iterations += found.iterations
        u = u + found.step
        return D * u, P.project(g + H @ u, None, TOLERANCE).multipliers

    def approximate(self, g: Array, c: Array, tol: float = TOLERANCE) -> tuple[Array, Array]:
        u, g = self._normal_step(c) if c.any() else 0.0, self._D * g
        found = self.projector.project(g + u, None, tol)
        return self._D * (u - found.vector), found.multipliers

    def correction(self, c: Array) -> Array:
        return self._D * self._normal_step(c)

    def gram(self, U: Array, scale: Array | float) -> Array:
        """(US)V(US)ᵀ, for S = diag(`scale`) and the block V of x in the inverse with G."""
        scaled, n = np.zeros((len(U), len(self._D))), U.shape[1]
        np.multiply(U, scale * self._D[:n], out=scaled[:, :n])
        return self.projector.gram(scaled)

    def _normal_step(self, c: Array) -> Array:
        """The shortest u with ADu = −c. Several solves with one c share it."""
        if np.array_equal(c, self._latest[0]):
            return self._latest[1]
        P, weights, negligible = self.projector, self.K.weights, self.K.negligible
        target = MAX_RESIDUAL_LEFT * negligible + TOLERANCE * abs(c)
        enough = length(weights * (MAX_RESIDUAL_LEFT * abs(c) + negligible))
        while True:
            _clock.check()
            u, left = P.restore(np.zeros(len(self._D)), -c, target)
            is_met = length(weights * left) <= enough or P.accurate
            if is_met or not P.improve():
                self.is_inexact |= not is_met
                self._latest = c.copy(), u
                return u


def diagonal_scaling(K: KKTMatrix, fixed: Indices) -> Array:
    """D, with zeros for the `fixed` variables."""
    G = K.sigma.copy()
    G[: K.W.shape[0]] += K.W.diagonal()
    D: Array = np.maximum(G, 1e-300) ** -0.5
    D[fixed] = 0.0
    if K.held is not None:
        D[: len(K.held)][K.held] = 0.0
    return D


def scaled_constraints(K: KKTMatrix, D: Array) -> Any:
    """AD, which is dense, sparse or an operator as J is."""
    (m, n), rows = K.J.shape, K.slack_rows
    J, values = scale_columns(K.J, D[:n]), K.slack_entries * D[n:]
    if not len(rows):
        return J
    if isinstance(J, np.ndarray) and m <= DENSE_MAX_ROWS:
        E = np.zeros((m, len(rows)))
        E[rows, np.arange(len(rows))] = values
        return np.concatenate([J, E], axis=1)
    E = sparse.csr_array((values, (rows, np.arange(len(rows)))), shape=(m, len(rows)))
    if isinstance(J, LinearOperator):
        return stack([J.T, E.T], m).T
    return sparse.hstack([sparse.csr_array(J), E], format="csr")
