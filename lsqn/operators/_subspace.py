"""A quasi-Newton matrix that differs from a multiple of I only on a small subspace.

Lemmas 2.3 and 2.4 of Wang and Yuan (2006): an update of such a matrix by a pair from the subspace
is the same update of its reduced matrix.
"""

from collections.abc import Callable, Mapping
from math import inf, isfinite, sqrt
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from lsqn.linalg.arrays import Array, as_matrix, as_vector
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.operator import SymmetricOperator
from lsqn.operators._curvature import Curvature
from lsqn.operators._updates import UPDATES, apply_update

# ν: a vector adds a direction if more than this part of its length is outside the subspace.
MIN_OUTSIDE = 1e-8

# A vector that orthogonalization shortens to less than this part is orthogonalized again.
MIN_KEPT = 0.7

# Columns of the basis that are rotated at a time, so that no second basis is ever stored.
BLOCK = 8192


class SubspaceMatrix(SymmetricOperator):
    """B = σI + Z(B̄ − σI)Zᵀ, with an orthonormal n x r basis Z and a dense r x r matrix B̄.

    Until the basis is full, B is exactly the matrix that the updates would make of σI. Then it is
    compressed to half, onto the span of the latest steps.

    Parameters
    ----------
    n : int
        The number of variables.
    memory : int
        The largest r, at least 4. The basis takes this many vectors of length n.
    sigma : float
        σ > 0. It can be assigned later, and then changes B outside the subspace only.
    update : {"bfgs", "sr1", "psb", "broyden"}
    theta : float
        The parameter of the Broyden family, in which 0 is BFGS and 1 is DFP.

    Notes
    -----
    A subspace method works with the coordinates of its vectors in Z, through the methods from
    `coordinates` on. These check nothing. For a metric, assign `inner` before the first update.

    Examples
    --------
    >>> B = SubspaceMatrix(1000, update="sr1")
    >>> s = np.ones(1000)
    >>> B.update(s, -2 * s)
    True
    >>> B.dimension, B.reduced.round(6)
    (1, array([[-2.]]))
    """

    SAVED: ClassVar[Mapping[str, str]] = {
        "subspace.sigma": "_sigma",
        "subspace.reduced": "_reduced",
        "subspace.steps": "_steps",
        "subspace.rows": "_rows",
    }

    def __init__(
        self, n: int, memory: int = 40, sigma: float = 1.0, update: str = "bfgs", theta: float = 0.5
    ) -> None:
        for name, value, least in (("n", n, 1), ("memory", memory, 4)):
            if not isinstance(value, Integral) or value < least:
                raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}")
        if update not in UPDATES:
            raise ValueError(f"update must be one of {UPDATES}, but is {update!r}")
        if not (isinstance(theta, Real) and isfinite(theta)):
            raise ValueError(f"theta must be a finite number, but is {theta!r}")
        super().__init__(n, blocks=True)
        self.inner: InnerProduct = EUCLIDEAN
        self._formula: str = update
        self._theta: float = theta
        self.memory: int = memory
        self._reduced: Array
        self._store: Array = np.empty((0, n))  # the rows of Zᵀ, and room for more
        self.reset(sigma)

    @property
    def sigma(self) -> float:
        """σ, the eigenvalue of B on everything orthogonal to the basis."""
        return self._sigma

    @sigma.setter
    def sigma(self, sigma: float) -> None:
        if not 0 < sigma < inf:
            raise ValueError(f"sigma must be positive and finite, but is {sigma}")
        self._sigma = float(sigma)

    @property
    def dimension(self) -> int:
        """r."""
        return len(self._reduced)

    @property
    def basis(self) -> Array:
        """A copy of Z."""
        return self._rows.T.copy()

    @property
    def reduced(self) -> Array:
        """A copy of B̄ = ZᵀBZ. Assigning another changes B on the subspace."""
        return self._reduced.copy()

    @reduced.setter
    def reduced(self, reduced: Array) -> None:
        if np.shape(reduced) != self._reduced.shape:
            shapes = f"{np.shape(reduced)}, but must have shape {self._reduced.shape}"
            raise ValueError(f"reduced has shape {shapes}")
        self._reduced = np.array(reduced, dtype=float)

    @property
    def newest_direction(self) -> Array:
        """The last column of Z, which is not copied."""
        direction: Array = self._rows[-1]
        return direction

    def reset(self, sigma: float = 1.0) -> None:
        """Forget everything, so that B = σI."""
        self.sigma = sigma
        self._reduced, self._steps = np.zeros((0, 0)), np.zeros((0, 0))

    def extend(self, vectors: Any) -> None:
        """Make a vector, or each row of a matrix, a part of the subspace.

        That leaves B as it is, unless it has to be compressed first.
        """
        V = as_matrix(vectors, "vectors")
        if V.shape[1] != self.shape[0] or min(V.shape) > self.memory:
            expected = f"at most {self.memory} rows of length {self.shape[0]}"
            raise ValueError(f"vectors has shape {V.shape}, but must have {expected}")
        self.make_room(len(V := V if isinstance(V, np.ndarray) else V.toarray()))
        self.append_rows(V)

    def update(self, s: Any, y: Any) -> bool:
        """Add a step s and its change of gradient y to the subspace, and make Bs = y.

        Returns False, and does not update, where the formula would break down: for SR1 if
        (y − Bs)ᵀs is tiny, and for the Broyden family unless sᵀy and sᵀBs are safely positive.
        """
        s, y = as_vector(s, "s", self.shape[0]), as_vector(y, "y", self.shape[0])
        self.make_room(2)
        self.append(s)
        self.append(y)
        return self.update_reduced(self.coordinates(s), self.coordinates(y))

    def curvature(self) -> Curvature:
        """Pairs (s, y) from which BFGS would make the positive part of B̄ again."""
        rows = self._rows if len(self._store) else np.eye(self.dimension, self.shape[0])
        return Curvature(rows, None, self._reduced, self.inner.scales)

    def latest(self, count: int, columns: slice) -> tuple[Array, Array]:
        """Some columns of the latest steps s and of Bs, oldest first, divided by √(sᵀBs)."""
        steps = self._steps[:count][::-1]
        changes, Z = steps @ self._reduced, self._rows[:, columns]
        sizes = np.sqrt(np.abs(np.sum(steps * changes, axis=1)))[:, None]
        return steps / sizes @ Z, changes / sizes @ Z

    def coordinates(self, X: Array) -> Array:
        """ZᵀX."""
        return self.inner.products(self._rows, X)

    def expand(self, U: Array) -> Array:
        """ZU."""
        return self._rows.T @ U

    def restrict(self, J: Any) -> Array:
        """JZ."""
        return np.asarray(J @ self._rows.T)

    def rescale(self, sigma: float) -> None:
        """Make B = σI, and keep the basis."""
        self.sigma = sigma
        self._reduced = sigma * np.eye(self.dimension)

    def update_reduced(self, s: Array, y: Array) -> bool:
        """`update`, by coordinates."""
        self._steps = np.vstack([s, self._steps[: self.memory // 2]])
        return apply_update(self._reduced, s, y, self._formula, self._theta)

    def append(self, g: Array, reproject: Callable[[Array], Array] | None = None) -> Array:
        """Add the new part of g to the basis, by (25), and return the coordinates of g.

        That part magnifies the errors of g. `reproject` can remove them.
        """
        dot, u = self.inner.dot, self.coordinates(g)
        z = self.expand(-u)
        z += g
        size, rho = sqrt(dot(g, g)), sqrt(dot(z, z))
        if not rho > MIN_OUTSIDE * size or self.dimension == self.memory:
            return u
        if rho < MIN_KEPT * size:
            z = z if reproject is None else reproject(z)
            z -= self.expand(self.coordinates(z))
            if not (rho := sqrt(dot(z, z))) > MIN_OUTSIDE * size:
                return u
        np.divide(z, rho, out=self._grow(1)[0])
        return np.append(u, rho)

    def append_rows(self, V: Array) -> None:
        """`append` for all rows of V: (3.2) to (3.6) of Grapiglia, Yuan and Yuan (2013)."""
        if self.dimension == self.shape[0]:
            return
        d = 1.0 if self.inner.scales is None else self.inner.scales[:, None]
        V = V * np.transpose(
            d
        )  # the rows are derivatives, and W holds them in the scaled variables
        lengths = np.hypot.reduce(V, axis=1, initial=0.0)
        W = (V / np.where(lengths > 0, lengths, 1.0)[:, None]).T
        for least in (MIN_OUTSIDE, MIN_KEPT):  # the second round only restores orthogonality
            W = W - self.expand(self.coordinates(d * W)) / d
            W = W[:, np.linalg.norm(W, axis=0) > least]
            if W.size == 0:
                return
            Q, R, _ = linalg.qr(W, mode="economic", pivoting=True, check_finite=False)
            W = Q[:, : np.count_nonzero(np.abs(R.diagonal()) > least)]
        self._grow(W.shape[1])[:] = (d * W).T

    def discard_newest(self) -> None:
        """Remove the last column of Z."""
        self._reduced, self._steps = self._reduced[:-1, :-1].copy(), self._steps[:, :-1]

    def make_room(self, count: int, keep: Array | None = None) -> Array | None:
        """Compress if `count` more vectors would not fit. The rows of `keep` stay in the subspace.

        Returns the matrix that maps old coordinates to new ones, if they have changed.
        """
        if min(self.dimension + count, self.shape[0]) <= self.memory:
            return None
        wanted = self._steps if keep is None else np.vstack([keep, self._steps])
        size = max(min(self.memory // 2, self.memory - count), 0)
        Q: Array = np.linalg.qr(wanted[:size].T)[0].T
        for start in range(0, self.shape[0], BLOCK):
            columns = slice(start, start + BLOCK)
            self._store[: len(Q), columns] = Q @ self._rows[:, columns]
        reduced = Q @ self._reduced @ Q.T
        self._reduced, self._steps = 0.5 * (reduced + reduced.T), self._steps @ Q.T
        return Q

    def _product(self, X: Array) -> Array:
        U = self.coordinates(X)
        return self._sigma * X + self.expand(self._reduced @ U - self._sigma * U)

    def _grow(self, count: int) -> Array:
        """(28). Returns the new rows of Zᵀ, to be filled."""
        r, n = self.dimension, self.shape[0]
        if not len(self._store):
            self._store = np.empty((self.memory, n))
        reduced = self._sigma * np.eye(r + count)
        reduced[:r, :r] = self._reduced
        steps = np.zeros((len(self._steps), r + count))
        steps[:, :r] = self._steps
        self._reduced, self._steps = reduced, steps
        return self._store[r : r + count]

    @property
    def _rows(self) -> Array:
        return self._store[: self.dimension]

    @_rows.setter
    def _rows(self, rows: Array) -> None:
        self._store = np.empty((self.memory if len(rows) else 0, self.shape[0]))
        self._store[: len(rows)] = rows


class FullMatrix(SubspaceMatrix):
    """A `SubspaceMatrix` with Z = I, which is not stored: the matrix of a full-space method."""

    def reset(self, sigma: float = 1.0) -> None:
        self.sigma = sigma
        self._reduced, self._steps = sigma * np.eye(self.shape[0]), np.zeros((0, 0))

    def coordinates(self, X: Array) -> Array:
        return X

    def expand(self, U: Array) -> Array:
        return U.copy()

    def restrict(self, J: Any) -> Array:
        return np.asarray(J.toarray() if hasattr(J, "toarray") else J)

    def update_reduced(self, s: Array, y: Array) -> bool:
        return apply_update(self._reduced, s, y, self._formula, self._theta)

    def append(self, g: Array, reproject: Callable[[Array], Array] | None = None) -> Array:
        return g

    def make_room(self, count: int, keep: Array | None = None) -> None:
        return None
