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
from lsqn.kkt.augmented import CG_MIN_TOLERANCE
from lsqn.kkt.system import TOLERANCE, KKTMatrix, KKTSystem
from lsqn.linalg.arrays import Array, Indices, length, scale_columns, stack
from lsqn.linalg.operator import Map, SymmetricOperator
from lsqn.linalg.projection import Projector
from lsqn.subproblems._truncated_cg import truncated_cg

# A better back end is tried if a step leaves more than this part of a residual.
MAX_RESIDUAL_LEFT = 1e-2

# A dense J of more rows than this is made sparse, so that the columns of the slacks are too.
DENSE_MAX_ROWS = 500


class NormalSystem(KKTSystem):
    """`factor` makes the `projector` of AD. The `fixed` variables are zero in every solution."""

    _preconditioner: LinearOperator | None = None  # in the scaled unknowns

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
        return self._iterate(self.K.times, g, c, tol)

    def _iterate(self, times: Map, g: Array, c: Array, tol: float) -> tuple[Array, Array]:
        """`solve`, by conjugate gradients on the matrix that has this product."""
        D, P, u, M = self._D, self.projector, self._normal_step(c), self._preconditioner
        H, g = SymmetricOperator(len(g), lambda p: D * times(D * p)), D * g
        residual = g + H @ u if P.inner.comm.any(u.any()) else g
        found = truncated_cg(H, residual, inf, tol, projector=P, preconditioner=M, inner=P.inner)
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


class MetricSystem(NormalSystem):
    """G has γM in the place of W, for a coupled metric M whose entries are not all at hand.

    Solves with G then take conjugate gradients too. PETSc's matrices bring a preconditioner.
    """

    def __init__(self, K: KKTMatrix, fixed: Indices, factor: Callable[[Any], Projector]) -> None:
        super().__init__(K, fixed, factor)
        self._gamma, n, metric = K.W.multiple_of_metric(), K.W.shape[0], K.inner.metric
        if metric is None or metric.preconditioner is None:
            return
        inverse, D = metric.preconditioner(self._gamma, K.sigma[:n]), self._D[:n]
        unscaled = np.divide(1.0, D, out=np.zeros(n), where=D > 0)

        def precondition(r: Array) -> Array:
            return np.concatenate([unscaled * inverse(unscaled * r[:n]), r[n:]])

        self._preconditioner = SymmetricOperator(len(self._D), precondition)

    def approximate(self, g: Array, c: Array, tol: float = TOLERANCE) -> tuple[Array, Array]:
        K, n = self.K, self.K.W.shape[0]

        def times(d: Array) -> Array:
            image = K.sigma * d
            image[:n] += self._gamma * K.inner.dual(d[:n])
            return image

        if self.is_direct:
            return super().approximate(g, c, tol)
        return self._iterate(times, g, c, max(tol, CG_MIN_TOLERANCE))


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
