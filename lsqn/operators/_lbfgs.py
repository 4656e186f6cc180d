"""The limited-memory BFGS matrix in compact form.

Equation numbers are those of Brust, Marcia and Petra (2019). Ψ = [S Y] is Wᵀ of the store of
pairs, in the order of its ring.
"""

from collections.abc import Callable, Mapping
from functools import partial
from math import inf, sqrt
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, as_vector
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.kernels import small_dense
from lsqn.operators._curvature import Curvature
from lsqn.operators._pairs import S_ROWS, Y_ROWS, Pairs
from lsqn.operators._symmetric import Symmetric, as_shift

# A pair is stored only if the cosine of the angle between s and y is above this, so that
# sᵀy stands clear of its rounding error.
SMALLEST_COSINE = 1e-12


def has_curvature(ss: float, sy: float, yy: float) -> bool:
    """Whether a pair with these inner products keeps B safely positive definite."""
    return sy > SMALLEST_COSINE * sqrt(ss) * sqrt(yy) > 0


class LBFGS(Symmetric):
    """B = γI + Ψ Ξ Ψᵀ, the BFGS update of γI by the latest pairs Ψ = [S Y].

    The operators that `inverse` and `shifted` return follow later updates.

    Parameters
    ----------
    n : int
        The number of variables.
    memory : int
        l, the number of pairs kept.
    gamma : float
        γ while there are no pairs. Each update sets γ = yᵀy / yᵀs.

    Examples
    --------
    >>> import numpy as np
    >>> B = LBFGS(3, memory=2)
    >>> s, y = np.array([1.0, 2.0, 1.0]), np.array([2.0, 1.0, 4.0])
    >>> B.update(s, y)
    True
    >>> B @ s
    array([2., 1., 4.])
    >>> B.inverse() @ y
    array([1., 2., 1.])
    """

    SAVED: ClassVar[Mapping[str, str]] = {
        "lbfgs.rows": "_pairs.saved_rows",
        "lbfgs.gram": "_pairs.saved_gram",
        "lbfgs.added": "_pairs.added",
        "lbfgs.count": "_pairs.saved_count",
        "lbfgs.newest": "_pairs.newest",
        "lbfgs.gamma": "_gamma",
        "lbfgs.T_inverse": "_T_inverse",
        "lbfgs.D": "_D",
    }

    def __init__(self, n: int, memory: int = 5, gamma: float = 1.0) -> None:
        for name, value in (("n", n), ("memory", memory)):
            if not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a positive integer, but is {value!r}")
        self._prepare(n, memory, EUCLIDEAN)
        self.reset(gamma)

    @classmethod
    def _in(cls, inner: InnerProduct, n: int, memory: int) -> "LBFGS":
        """The same in another space, of which this process may hold nothing."""
        B = object.__new__(cls)
        B._prepare(n, memory, inner)
        B.reset()
        return B

    def _prepare(self, n: int, memory: int, inner: InnerProduct) -> None:
        super().__init__(n)
        self._pairs = Pairs(n, memory, inner)
        self._version = 0
        self._factored: tuple[int, Callable[[Array], Array]] | None = None
        self._T_inverse = np.zeros((memory, memory))
        gram = self._pairs.gram
        self._SY, self._YY = gram[S_ROWS, Y_ROWS], gram[Y_ROWS, Y_ROWS]
        self._D = np.zeros(memory)

    @property
    def gamma(self) -> float:
        """γ, the eigenvalue of B on everything orthogonal to the pairs."""
        return self._gamma

    @property
    def count(self) -> int:
        """The number of pairs stored."""
        return self._pairs.count

    def reset(self, gamma: float = 1.0) -> None:
        """Forget the pairs, so that B = γI."""
        if not 0 < gamma < inf:
            raise ValueError(f"gamma must be positive and finite, but is {gamma}")
        self._gamma = float(gamma)
        self._pairs.clear()
        self._T_inverse[:] = 0.0
        self._version += 1

    def update(self, s: Any, y: Any) -> bool:
        """Add a step s and its change of gradient y, in place of the oldest pair.

        Returns False, and leaves B as it is, unless sᵀy is safely positive.
        """
        s, y = as_vector(s, "s", self.shape[0]), as_vector(y, "y", self.shape[0])
        dot = self._pairs.inner.dot
        if not has_curvature(dot(s, s), dot(s, y), dot(y, y)):
            return False
        self._pairs.add(s, y)
        self._admit()
        return True

    def shifted(self, shift: float) -> LinearOperator:
        """B + σI, for σ = `shift` ≥ 0."""
        shift = as_shift(shift)
        return Symmetric(self.shape[0], lambda X: self._product(X) + shift * X)

    def inverse(self, shift: float = 0.0) -> LinearOperator:
        """H(σ) = (B + σI)⁻¹, for σ = `shift` ≥ 0."""
        shift = as_shift(shift)
        return Symmetric(self.shape[0], lambda X: self._solve(X, shift))

    def _curvature(self) -> Curvature:
        pairs = self._pairs
        slots, unit = (
            np.arange(pairs.added - pairs.count, pairs.added) % pairs.memory,
            np.eye(len(pairs.rows)),
        )
        return Curvature(pairs.rows, unit[S_ROWS][slots], unit[Y_ROWS][slots])

    def _admit(self, stiffness: float = 1.0) -> None:
        """Make the newest pair in the store a part of B, so that Bs = `stiffness` y."""
        slot = self._pairs.newest // 2
        # T is the upper triangle of SᵀY in order of age. Its inverse loses the row of the oldest
        # pair and gains the column of the newest, so the ring needs no sorting.
        sy = self._SY.item(slot, slot)
        self._D[slot] = sy / stiffness  # all that scaling y would change, apart from γ
        T_inverse = self._T_inverse
        T_inverse[slot] = 0.0
        T_inverse[:, slot] = T_inverse.dot(self._SY[:, slot]) / -sy
        T_inverse[slot, slot] = 1.0 / sy
        self._gamma = self._YY.item(slot, slot) / sy
        self._version += 1

    def _rescale(self, gamma: float) -> None:
        """Change γ, and keep the pairs."""
        if 0 < gamma < inf:
            self._gamma = gamma
            self._version += 1

    def _product(self, X: Array) -> Array:
        if self._factored is None or self._factored[0] != self._version:
            self._factored = (self._version, self._middle_solver(0.0))
        weights = self._factored[1](self._pairs.products(X))
        return self._gamma * X + self._pairs.combine(weights)  # (4)

    def _solve(self, X: Array, shift: float) -> Array:
        u = self._pairs.products(X)
        weights = self._shifted_weights(u, shift, self._pairs.gram) if shift else self._weights(u)
        return X / (self._gamma + shift) + self._pairs.combine(weights)  # (5)

    def _weights(self, u: Array) -> Array:
        """M̂u, by the explicit inverse of (6), for a vector or a block of columns."""
        delta = 1.0 / self._gamma
        p = self._T_inverse.dot(u[S_ROWS])
        inner = self._YY.dot(p)
        inner -= u[Y_ROWS]
        inner *= delta
        inner += (p.T * self._D).T
        result = np.zeros(u.shape)
        result[S_ROWS] = self._T_inverse.T.dot(inner)
        result[Y_ROWS] = -delta * p
        return result

    def _shifted_weights(self, u: Array, shift: float, gram: Array) -> Array:
        """M̂(σ)u = −τ²(Ξ⁻¹ + τ `gram`)⁻¹u, with τ = 1/(γ + σ), as in section 4.2."""
        tau = 1.0 / (self._gamma + shift)
        return -tau * tau * self._middle_solver(tau * gram)(u)

    def _middle_solver(self, addend: Array | float) -> Callable[[Array], Array]:
        """The product with (Ξ⁻¹ + `addend`)⁻¹, where Ξ⁻¹ = −[[SᵀS, L], [Lᵀ, −γD]] / γ."""
        pairs = self._pairs
        age = (np.arange(pairs.memory) - pairs.added) % pairs.memory
        L = np.where(age[:, None] > age, self._SY, 0.0)
        middle = np.zeros_like(pairs.gram)
        middle[S_ROWS, S_ROWS] = pairs.gram[S_ROWS, S_ROWS]
        middle[S_ROWS, Y_ROWS], middle[Y_ROWS, S_ROWS] = L, L.T
        middle *= -1.0 / self._gamma
        middle[Y_ROWS, Y_ROWS] = np.diag(self._D)
        middle += addend
        # The pairs can differ in length by many orders of magnitude.
        used = slice(1, 2 * pairs.count + 1)
        scale = 1.0 / np.sqrt(pairs.gram.diagonal()[used])
        return partial(
            _solve_used, small_dense.LU(middle[used, used] * scale * scale[:, None]), scale
        )


def _solve_used(balanced: small_dense.LU, scale: Array, u: Array) -> Array:
    result, used = np.zeros(u.shape), slice(1, len(scale) + 1)
    result[used] = (balanced.solve((u[used].T * scale).T).T * scale).T
    return result
