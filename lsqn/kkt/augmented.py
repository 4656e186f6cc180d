"""The forms that factor the augmented matrix. They never form JJᵀ, which can be far denser than J.

The slacks are eliminated beforehand. That leaves [[W + Σx, Jᵀ], [J, −EΣs⁻¹Eᵀ]], whose last block is
diagonal.
"""

from math import inf

import numpy as np

from lsqn.kkt.inverse import REFINED_TOLERANCE, RefinedInverse
from lsqn.kkt.system import TOLERANCE, KKTMatrix, KKTSystem
from lsqn.linalg.arrays import TINY, Array, Matrix
from lsqn.linalg.kernels import csr
from lsqn.linalg.operator import SymmetricOperator
from lsqn.subproblems._truncated_cg import IndefiniteError, truncated_cg

# The factors are regularized, and allow conjugate gradients no more accuracy than this.
CG_MIN_TOLERANCE = 1e-6


class AugmentedSystem(KKTSystem):
    """A direct solve, for a W that is a sum of matrices. G has a diagonal in the place of W.

    `inverse` is factored in place, with H or with G, when a solve first needs that.
    """

    is_direct = True

    def __init__(self, K: KKTMatrix, inverse: RefinedInverse) -> None:
        super().__init__(K)
        self._inverse, self._n = inverse, K.W.shape[0]
        if len(K.slack_rows):
            self._of_slacks = np.maximum(K.sigma[self._n :], TINY**0.5)  # Σs
            self._ratios = K.slack_entries / self._of_slacks  # EΣs⁻¹
        self._has_W: bool | None = None  # whether the factors are of H, once there are some
        self._is_convex: bool | None = None  # what their inertia says

    @property
    def name(self) -> str:
        return self._inverse.name

    def solve(self, g: Array, c: Array, tol: float) -> tuple[Array, Array]:
        """The solution is refined to the square of `tol`, which costs little."""
        if not self._has_W:
            self._factor(with_W=True)
        convex = self._is_convex
        if convex is None:  # the curvature along the tangential step stands in for the inertia
            convex = bool(g @ self._by_factors(g, 0.0 * c)[0] <= 0)
        if not convex:
            raise IndefiniteError("the KKT matrix has the wrong inertia")
        return self._by_factors(g, c, tol * tol, self.K.allowed)

    def approximate(self, g: Array, c: Array, tol: float = TOLERANCE) -> tuple[Array, Array]:
        self._factor(with_W=False)
        return self._by_factors(g, c, tol)

    def correction(self, c: Array) -> Array:
        self._factor(with_W=self.is_direct)
        return self._by_factors(np.zeros(len(self.K.sigma)), c)[0]

    def _stand_in(self) -> tuple[list[Matrix], Array | float]:
        """The terms and the diagonal that take the place of W in G. Zeros keep the pattern."""
        return [csr.zeros_like(term) for term in self.K.W.terms or []], self.K.W.diagonal()

    def _factor(self, with_W: bool) -> None:
        if self._has_W is with_W:
            return
        K, self._has_W = self.K, None
        terms, shift = (K.W.terms or [], K.W.shift) if with_W else self._stand_in()
        n, diagonal = self._n, np.zeros(self._inverse.shape[0])
        np.add(K.sigma[:n], shift, out=diagonal[:n])
        if len(K.slack_rows):
            corner = np.bincount(K.slack_rows, K.slack_entries * self._ratios, len(diagonal) - n)
            np.negative(corner, out=diagonal[n:])
        self._is_convex, self._has_W = self._inverse.factor(terms, K.J, diagonal, K.units()), with_W

    def _by_factors(
        self, g: Array, c: Array, tol: float = 0.0, allowed: Array | None = None
    ) -> tuple[Array, Array]:
        n, rows, tol = self._n, self.K.slack_rows, max(tol, REFINED_TOLERANCE)
        if not len(rows):
            y = -self._inverse.solve(np.concatenate((g, c)), tol, allowed)
            return y[:n], y[n:]
        of_slacks = g[n:]
        c = c - np.bincount(rows, self._ratios * of_slacks, len(c))
        y = -self._inverse.solve(np.concatenate((g[:n], c)), tol, allowed)
        v = y[n:]
        slacks = (of_slacks + self.K.slack_entries * v[rows]) / self._of_slacks
        return np.concatenate((y[:n], -slacks)), v


class PreconditionedSystem(AugmentedSystem):
    """Conjugate gradients, which need only products with W. G has γM in the place of W.

    Under a metric M that is far from its diagonal, as that of H¹ is, W is near γM up to a part of
    low rank. The number of iterations then does not depend on the mesh. This is the constraint
    preconditioner of Keller, Gould and Wathen (2000).
    """

    is_direct = False

    def solve(self, g: Array, c: Array, tol: float) -> tuple[Array, Array]:
        H, inverse = (SymmetricOperator(len(g), f) for f in (self.K.times, self._precondition))
        d = self.correction(c) if c.any() else np.zeros(len(g))
        residual = g + H @ d if c.any() else g
        found = truncated_cg(H, residual, inf, max(tol, CG_MIN_TOLERANCE), preconditioner=inverse)
        self.iterations += found.iterations
        d += found.step
        return d, self.approximate(g + H @ d, 0.0 * c)[1] if len(c) else np.zeros(0)

    def gram(self, U: Array, scale: Array | float) -> Array:
        """(US)V(US)ᵀ, for S = diag(`scale`) and the block V of x in the inverse with G."""
        self._factor(with_W=False)
        return self._inverse.gram(U, scale)

    def _stand_in(self) -> tuple[list[Matrix], Array | float]:
        W, M = self.K.W, self.K.inner.coupled_matrix
        return ([], W.diagonal()) if M is None else ([W.multiple_of_metric() * M], 0.0)

    def _precondition(self, r: Array) -> Array:
        """Also take the part in the range of Aᵀ off r, whose rounding would swamp the rest."""
        K = self.K
        d, v = self.approximate(r, np.zeros(K.J.shape[0]))
        r += np.concatenate([K.J.T @ v, K.slack_entries * v[K.slack_rows]])
        return -d if r @ d < 0 else 0.0 * d  # otherwise nothing but rounding is left
