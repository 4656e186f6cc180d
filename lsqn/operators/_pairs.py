"""The store of curvature pairs, and the inner products among them."""

from typing import NamedTuple

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.linalg.space import Space

S_ROWS, Y_ROWS = slice(1, None, 2), slice(2, None, 2)

# Inner products with y are taken as differences only while ‖y‖² is at least this part of ‖g‖².
SMALLEST_DIFFERENCE = 1e-8

# Inner products with s are taken from the Gram matrix only while it gives ‖s‖² this accurately.
GRAM_ACCURACY = 1e-10


class Inferred(NamedTuple):
    """Inner products among the rows W, a new pair (s, y) and the new gradient g."""

    Ws: Array
    Wy: Array
    Wg: Array
    ss: float
    sy: float
    yy: float
    sg: float
    yg: float
    gg: float


class Pairs:
    """A ring of pairs (s, y) and the current gradient g, as the rows g, s, y, s, y, … of W.

    Every step is a combination of the rows. So one pass over W forms a step, and one more, the
    product with the next gradient, gives every new inner product. Small vectors and matrices
    always have an entry for each row, which is zero while the row is not in use.

    Attributes
    ----------
    gram
        W Wᵀ.
    count
        How many pairs are in use.
    added
        How many pairs were added since the ring was last empty.
    """

    def __init__(self, n: int, memory: int, space: Space) -> None:
        self.space, self.memory = space, memory
        self.rows = np.zeros((2 * memory + 1, n))
        self.gradient = self.rows[0]
        self.gram = np.zeros((2 * memory + 1, 2 * memory + 1))
        self.clear()

    def clear(self) -> None:
        """Forget the pairs, and keep the gradient."""
        self.added = self.count = 0
        self._used = self.rows[:1]
        self.gram[1:] = self.gram[:, 1:] = 0.0

    def products(self, v: Array) -> Array:
        """W v, for a vector or a block of columns."""
        used = self.space.products(self._used, v)
        if self.count == self.memory:
            return used
        result = np.zeros((len(self.rows), *v.shape[1:]))
        result[: len(used)] = used
        return result

    def combine(self, coefficients: Array, out: Array | None = None) -> Array:
        """Wᵀc, for a vector or a block of columns."""
        result: Array = np.matmul(self._used.T, coefficients[: len(self._used)], out=out)
        return result

    def set_gradient(self, g: Array) -> None:
        """Replace g."""
        self.gradient[:] = g
        self._record(0, self.products(self.gradient))

    def add(self, s: Array, y: Array) -> int:
        """Store a pair in place of the oldest, and return its slot. This takes two passes."""
        slot = self._next_slot()
        self.rows[2 * slot + 1], self.rows[2 * slot + 2] = s, y
        for row in (2 * slot + 1, 2 * slot + 2):
            self._record(row, self.products(self.rows[row]))
        return slot

    def infer(self, c: Array, s: Array, g: Array, Wg: Array, gg: float) -> Inferred | None:
        """The inner products of the pair that a step s = Wᵀc to the new gradient g makes.

        `Wg` and `gg` are W g and ‖g‖². Returns None if cancellation would spoil the result.
        """
        Ws, Wy = self.gram.dot(c), Wg - self.gram[0]
        ss, yg = self.space.dot(s, s), gg - float(Wg[0])
        yy = yg - float(Wy[0])
        if yy < SMALLEST_DIFFERENCE * gg or abs(ss - c.dot(Ws)) > GRAM_ACCURACY * ss:
            return None
        return Inferred(Ws, Wy, Wg, ss, float(c.dot(Wy)), yy, float(c.dot(Wg)), yg, gg)

    def advance(self, s: Array, g: Array, known: Inferred) -> int:
        """Store the pair of `infer` and the new gradient, and return the slot of the pair."""
        slot = self._next_slot()
        i, j = 2 * slot + 1, 2 * slot + 2
        np.subtract(g, self.gradient, out=self.rows[j])
        self.gradient[:] = g
        self.rows[i] = s
        Ws, Wy, Wg = known.Ws, known.Wy, known.Wg
        Wg[0], Wg[i], Wg[j] = known.gg, known.sg, known.yg
        Ws[0], Ws[i], Ws[j] = known.sg, known.ss, known.sy
        Wy[0], Wy[i], Wy[j] = known.yg, known.sy, known.yy
        self._record(0, Wg)
        self._record(i, Ws)
        self._record(j, Wy)
        return slot

    def _next_slot(self) -> int:
        slot = self.added % self.memory
        self.added += 1
        if self.count < self.memory:
            self.count += 1
            self._used = self.rows[: 2 * self.count + 1]
        return slot

    def _record(self, row: int, products: Array) -> None:
        self.gram[row] = self.gram[:, row] = products
