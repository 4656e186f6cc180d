"""The limited-memory BFGS matrix in compact form.

Equation numbers are those of Brust, Marcia and Petra (2019). Ψ = [S Y] is Wᵀ of the store of
pairs, in the order of its ring.
"""

from collections.abc import Callable, Mapping
from functools import partial
from math import inf, sqrt
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, as_vector
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.kernels import small_dense
from lsqn.linalg.operator import SymmetricOperator
from lsqn.operators._curvature import Curvature
from lsqn.operators._pairs import S_ROWS, Y_ROWS, Pairs

# A pair is stored only if the cosine of the angle between s and y is above this, so that
# sᵀy stands clear of its rounding error.
SMALLEST_COSINE = 1e-12

# A projection that keeps less than this part of a vector's length holds only rounding errors.
NOISE_RATIO = 1e-13

# Two pairs are made conjugate if they agree on their mutual curvature to this part,
MAX_ASYMMETRY = 1e-2
# and the new one keeps this part of its own.
KEPT_CURVATURE = 1e-4

# This many pairs still hold most of a Hessian of low rank after some have been dropped.
LONG_MEMORY = 40


class Conjugation(NamedTuple):
    """The multiples of the pair in row k that make the newest one conjugate to it, and its sᵀy.

    BFGS then keeps the earlier secant equations too, as if its line searches were exact. The idea
    is that of Vlček and Lukšan (2013).
    """

    k: int
    of_s: float
    of_y: float
    sy: float

    @classmethod
    def of(cls, k: int, ii: float, kk: float, ik: float, ki: float) -> Self | None:
        """From the products sᵢᵀyᵢ, sₖᵀyₖ, sᵢᵀyₖ and sₖᵀyᵢ. None unless f is nearly quadratic."""
        kept = ii - ik * (ki / kk)
        suits = (ik - ki) * ((ik - ki) / kk) < MAX_ASYMMETRY * ii and kept > KEPT_CURVATURE * ii
        return cls(k, ik / kk, ki / kk, kept) if suits else None


def has_curvature(ss: float, sy: float, yy: float) -> bool:
    """Whether a pair with these inner products keeps B safely positive definite."""
    return sy > SMALLEST_COSINE * sqrt(ss) * sqrt(yy) > 0


def as_shift(shift: float) -> float:
    """Check σ of B + σI."""
    if not 0 <= shift < inf:
        raise ValueError(f"shift must be finite and not negative, but is {shift}")
    return float(shift)


class LBFGS(SymmetricOperator):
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

    Notes
    -----
    A quasi-Newton iteration can also work in place. B then holds the gradient g too, and W is the
    matrix with the rows g, s, y, s, y, …. `step` forms a step from the rows, `advance` stores
    its pair, and `admit` makes that pair a part of B. These methods check and copy nothing.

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
    _STORE: ClassVar[type[Pairs]] = Pairs

    low_rank = False  # see `scale_for`

    def __init__(self, n: int, memory: int = 5, gamma: float = 1.0) -> None:
        for name, value in (("n", n), ("memory", memory)):
            if not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a positive integer, but is {value!r}")
        self._prepare(n, memory, EUCLIDEAN)
        self.reset(gamma)

    @classmethod
    def under(cls, inner: InnerProduct, n: int, memory: int) -> Self:
        """The matrix for a metric, or for a rank's slice of n variables, which may be empty."""
        B = object.__new__(cls)
        B._prepare(n, memory, inner)
        return B

    def _prepare(self, n: int, memory: int, inner: InnerProduct) -> None:
        super().__init__(n, blocks=True)
        self._pairs = self._STORE(n, memory, inner)
        self.memory, self.rounding = memory, self._STORE.ROUNDING
        self.gradient = self._pairs.gradient  # g, the first row of W
        self.gram = self._pairs.gram  # WWᵀ, with zeros for the rows that are not in use
        self.version = 0  # counts the changes of B
        self._factored: tuple[int, Callable[[Array], Array]] | None = None
        self._T_inverse = np.zeros((memory, memory))
        self._SY, self._YY = self.gram[S_ROWS, Y_ROWS], self.gram[Y_ROWS, Y_ROWS]
        self._D = np.zeros(memory)
        self._gamma = 1.0

    @property
    def inner(self) -> InnerProduct:
        """The inner product. Assigning another leaves `gram` as it is."""
        return self._pairs.inner

    @inner.setter
    def inner(self, inner: InnerProduct) -> None:
        self._pairs.inner = inner

    @property
    def gamma(self) -> float:
        """γ, the eigenvalue of B on everything orthogonal to the pairs."""
        return self._gamma

    @property
    def count(self) -> int:
        """The number of pairs stored."""
        return self._pairs.count

    @property
    def newest(self) -> int:
        """The row of W that holds the latest s. Its y is in the next."""
        return self._pairs.newest

    def reset(self, gamma: float = 1.0) -> None:
        """Forget the pairs, so that B = γI."""
        if not 0 < gamma < inf:
            raise ValueError(f"gamma must be positive and finite, but is {gamma}")
        self._gamma = float(gamma)
        self._pairs.clear()
        self._T_inverse[:] = 0.0
        self.version += 1

    def update(self, s: Any, y: Any) -> bool:
        """Add a step s and its change of gradient y, in place of the oldest pair.

        Returns False, and leaves B as it is, unless sᵀy is safely positive.
        """
        s, y = as_vector(s, "s", self.shape[0]), as_vector(y, "y", self.shape[0])
        dot = self.inner.dot
        if not has_curvature(dot(s, s), dot(s, y), dot(y, y)):
            return False
        self._pairs.add(s, y)
        self._include_newest(1.0)
        return True

    def shifted(self, shift: float) -> LinearOperator:
        """B + σI, for σ = `shift` ≥ 0."""
        shift = as_shift(shift)
        return SymmetricOperator(self.shape[0], lambda X: self._product(X) + shift * X, blocks=True)

    def inverse(self, shift: float = 0.0) -> LinearOperator:
        """H(σ) = (B + σI)⁻¹, for σ = `shift` ≥ 0."""
        shift = as_shift(shift)
        return SymmetricOperator(self.shape[0], lambda X: self._solve(X, shift), blocks=True)

    def dense(self) -> Array:
        """B as an n x n array."""
        return self._product(np.eye(self.shape[0]))

    def rescale(self, gamma: float) -> None:
        """Change γ, and keep the pairs. A γ that is not positive and finite is ignored."""
        if 0 < gamma < inf:
            self._gamma = gamma
            self.version += 1

    def curvature(self) -> Curvature:
        """The pairs (s, y), oldest first. They are not copied, so a later update changes them."""
        pairs = self._pairs
        slots = np.arange(pairs.added - pairs.count, pairs.added) % pairs.memory
        unit = pairs.selection()
        return Curvature(pairs.rows, unit[S_ROWS][slots], unit[Y_ROWS][slots], self.inner.scales)

    def latest(self, count: int, columns: slice) -> tuple[Array, Array]:
        """Some columns of the latest s and y, oldest first, each pair divided by √(sᵀy)."""
        pairs = self._pairs
        rows = (
            2 * (np.arange(pairs.added - min(count, pairs.count), pairs.added) % pairs.memory) + 1
        )
        shape, sizes = (len(rows), len(self.gradient[columns])), self._products_sy()[rows // 2]
        S, Y = (
            np.reshape([pairs.row(i + k, columns) for i in rows.tolist()], shape) for k in (0, 1)
        )
        sizes = np.sqrt(np.abs(sizes))[:, None]
        return S / sizes, Y / sizes

    def scale_for(self, ss: float, sy: float, yy: float) -> float:
        """γ, from the products of the newest pair.

        If the Hessian is a multiple of I plus a `low_rank` part, γ should be that multiple. The
        usual yᵀy / sᵀy is far above it, and sᵀy / sᵀs is nearer. Once pairs are dropped, γ also
        stands for what they held. For a long memory, the geometric mean of the two is enough.
        """
        if self.low_rank and ss > 0 and self.count < self.memory:
            return sy / ss
        if self.low_rank and ss > 0 and self.memory >= LONG_MEMORY:
            return sqrt(yy / ss)
        return yy / sy

    def convert(self, function: Callable[[Array], Array]) -> None:
        """After a change of `inner`, replace each y by a `function` of it that keeps SᵀY."""
        pairs, i = self._pairs, self.newest
        for j in range(2, 2 * self.count + 1, 2):
            pairs.set_row(j, function(pairs.row(j)))
        pairs.measure(*range(2 * self.count + 1))
        if self.count:
            self.rescale(self.gram.item(i + 1, i + 1) / (self.gram.item(i, i + 1) or inf))

    def set_gradient(self, g: Array) -> None:
        """Replace g. This takes one pass over W."""
        self._pairs.set_gradient(g)

    def products(self, X: Array) -> Array:
        """WX, for a vector or a block of columns."""
        return self._pairs.products(X)

    def combine(self, coefficients: Array, out: Array | None = None) -> Array:
        """Wᵀc, for a vector or a block of columns. It is written to `out`, if that is given."""
        return self._pairs.combine(coefficients, out)

    def step(self, coefficients: Array, x: Array, s: Array) -> Array:
        """Write the step Wᵀc to s, and return x + s as a new array."""
        return self._pairs.step(coefficients, x, s)

    def advance(self, coefficients: Array, s: Array, g: Array, gg: float, x: Array) -> float:
        """Add the step s = Wᵀc to x, and store s, the new gradient g and its change y.

        `gg` is ‖g‖². Returns ‖g‖∞, or ‖g‖ under a metric. All this takes one pass over W.
        Call `admit` or `reset` next.
        """
        return self._pairs.advance(coefficients, s, g, gg, x)

    def mix(self, of_y: float, of_gradient: float) -> None:
        """Replace the y that `advance` has stored by a combination of itself and g."""
        y = self._pairs.row(self.newest + 1)
        y *= of_y
        y += of_gradient * self.gradient
        self._pairs.set_row(self.newest + 1, y)
        self._pairs.measure(self.newest + 1)

    def admit(self, factor: float = 1.0) -> bool:
        """Update B by the pair that `advance` has stored, so that Bs = `factor` y.

        Returns False, and does not update, unless sᵀy is safely positive.
        """
        i, entry = self._pairs.newest, self.gram.item
        if usable := has_curvature(entry(i, i), entry(i, i + 1), entry(i + 1, i + 1)):
            self._include_newest(factor)
        return usable

    def admit_conjugate(self) -> Conjugation | None:
        """`admit`, after making the pair conjugate to the one before. None if neither was done."""
        i, k, entry = self.newest, self._previous, self.gram.item
        sy = entry(i, i + 1)
        if self.count < 2 or not has_curvature(entry(i, i), sy, entry(i + 1, i + 1)):
            return None
        change = Conjugation.of(k, sy, entry(k, k + 1), entry(i, k + 1), entry(k, i + 1))
        if change is not None:
            self._pairs.subtract(k, change.of_s, change.of_y)
            if not self.admit():
                self.reset(self._gamma)
        return change

    @property
    def _previous(self) -> int:
        """The row of the s before the latest."""
        return self.newest - 2 if self.newest > 1 else 2 * self.memory - 1

    def inverse_weights(self, u: Array, shift: float = 0.0, gram: Array | None = None) -> Array:
        """M̂(σ)u, where (B + σI)⁻¹ = I / (γ + σ) + WᵀM̂(σ)W, for a vector or a block of columns.

        With the `gram` of projected pairs, it is M̂(σ) of B on that subspace.
        """
        if gram is None and not shift:
            return self._unshifted_weights(u)
        tau = 1.0 / (self._gamma + shift)  # section 4.2
        return -tau * tau * self._middle_solver(tau * (self.gram if gram is None else gram))(u)

    def projected_pairs(self, projector: LinearOperator) -> Pairs:
        """A copy of the pairs, each vector multiplied by the projector."""

        def projected(row: int) -> Array:
            p: Array = projector @ self._pairs.row(row)
            return p if self.inner.dot(p, p) > NOISE_RATIO**2 * self.gram[row, row] else 0.0 * p

        copy = Pairs(self.shape[0], self.memory, self.inner)
        for slot in range(self.count):
            copy.add(projected(2 * slot + 1), projected(2 * slot + 2))
        return copy

    def _products_sy(self) -> Array:
        return self._SY.diagonal()

    def _include_newest(self, factor: float) -> None:
        slot = self._pairs.newest // 2
        # T is the upper triangle of SᵀY in order of age. Its inverse loses the row of the oldest
        # pair and gains the column of the newest, so the ring needs no sorting.
        sy = self._SY.item(slot, slot)
        self._D[slot] = sy / factor  # all that scaling y would change, apart from γ
        T_inverse = self._T_inverse
        T_inverse[slot] = 0.0
        T_inverse[:, slot] = T_inverse.dot(self._SY[:, slot]) / -sy
        T_inverse[slot, slot] = 1.0 / sy
        self._gamma = self.scale_for(
            self.gram.item(i := self.newest, i), sy, self._YY.item(slot, slot)
        )
        self.version += 1

    def _product(self, X: Array) -> Array:
        return self._gamma * X + self._pairs.combine(self._weights(self._pairs.products(X)))  # (4)

    def _weights(self, u: Array) -> Array:
        """Ξu."""
        if self._factored is None or self._factored[0] != self.version:
            self._factored = (self.version, self._middle_solver(0.0))
        return self._factored[1](u)

    def _solve(self, X: Array, shift: float) -> Array:
        weights = self.inverse_weights(self._pairs.products(X), shift)
        return X / (self._gamma + shift) + self._pairs.combine(weights)  # (5)

    def _unshifted_weights(self, u: Array) -> Array:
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

    def _middle_solver(self, addend: Array | float) -> Callable[[Array], Array]:
        """The product with (Ξ⁻¹ + `addend`)⁻¹, where Ξ⁻¹ = −[[SᵀS, L], [Lᵀ, −γD]] / γ."""
        count, used = self.count, slice(1, 2 * self.count + 1)
        gram, age = self.gram[used, used], (np.arange(count) - self._pairs.added) % self.memory
        middle = np.zeros(gram.shape)
        middle[::2, ::2] = gram[::2, ::2]
        middle[::2, 1::2] = L = gram[::2, 1::2] * (age[:, None] > age)
        middle[1::2, ::2] = L.T
        middle *= -1.0 / self._gamma
        middle.ravel()[2 * count + 1 :: 4 * count + 2] = self._D[:count]  # the diagonal for Y
        if isinstance(addend, np.ndarray):
            middle += addend[used, used]
        # The pairs can differ in length by many orders of magnitude.
        scale = gram.diagonal() ** -0.5
        balanced = small_dense.LU(middle * scale * scale[:, None])
        return partial(_solve_used, balanced, scale)


def _solve_used(balanced: small_dense.LU, scale: Array, u: Array) -> Array:
    result, used = np.zeros(u.shape), slice(1, len(scale) + 1)
    result[used] = (balanced.solve((u[used].T * scale).T).T * scale).T
    return result
