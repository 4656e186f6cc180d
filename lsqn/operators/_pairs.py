"""The store of curvature pairs, and the inner products among them."""

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.kernels.choice import passes_for
from lsqn.linalg.kernels.vector import WHOLE

S_ROWS = slice(1, None, 2)
Y_ROWS = slice(2, None, 2)

# Inner products with y are taken as differences only while ‖y‖² is at least this part of ‖g‖².
SMALLEST_DIFFERENCE = 1e-5

# Inner products with s are taken from the Gram matrix only while it gives ‖s‖² this accurately.
GRAM_ACCURACY = 1e-10


class Pairs:
    """A ring of pairs (s, y) and the current gradient g, as the rows g, s, y, s, y, … of W.

    Every step is a combination of the rows. So one pass over W forms a step, and one more, the
    product with the next gradient, gives every new inner product. Small vectors and matrices
    always have an entry for each row, which is zero while the row is not in use.
    """

    ROUNDING = 0.0  # the relative error that storing adds to a vector

    def __init__(self, n: int, memory: int, inner: InnerProduct) -> None:
        self.inner, self.memory = inner, memory
        self._allocate(n)
        self.gram = np.zeros((2 * memory + 1, 2 * memory + 1))  # WWᵀ
        self.clear()

    def _allocate(self, n: int) -> None:
        self.rows = np.zeros((2 * self.memory + 1, n))
        self.gradient = self.rows[0]

    def row(self, i: int, columns: slice = WHOLE) -> Array:
        """Some columns of a row of W. Change them only through `set_row`."""
        return self.rows[i, columns]

    def set_row(self, i: int, values: Array) -> None:
        """Replace a row. Its inner products remain to be measured."""
        self.rows[i] = values

    def selection(self) -> Array:
        """The matrix whose product with `rows` has the rows of W, at least those of the pairs."""
        return np.eye(len(self.rows))

    def clear(self) -> None:
        """Forget the pairs, and keep the gradient."""
        self.added = 0  # the pairs since the ring was last empty, of which `count` are in use
        self.newest = 0  # the row of the latest s. Its y is in the next.
        self._use(0)
        self.gram[1:] = self.gram[:, 1:] = 0.0

    def products(self, v: Array) -> Array:
        """W v, for a vector or a block of columns."""
        return self._padded(self.inner.products(self._used, v))

    def _padded(self, used: Array) -> Array:
        if len(used) == len(self.gram):
            return used
        result = np.zeros((len(self.gram), *used.shape[1:]))
        result[: len(used)] = used
        return result

    def combine(self, coefficients: Array, out: Array | None = None) -> Array:
        """Wᵀc, for a vector or a block of columns."""
        result: Array = np.matmul(self._used.T, coefficients[: len(self._used)], out=out)
        return result

    def step(self, coefficients: Array, x: Array, s: Array) -> Array:
        """Write Wᵀc to s, and return x + s. This is the first pass of an iteration."""
        trial: Array = passes_for(len(x)).step(self.rows, coefficients[: len(self._used)], x, s)
        return trial

    def set_gradient(self, g: Array) -> None:
        """Replace g."""
        self.gradient[:] = g
        self.measure(0)

    def add(self, s: Array, y: Array) -> None:
        """Store a pair in place of the oldest. This takes two passes."""
        i = self._next_row()
        self.set_row(i, s)
        self.set_row(i + 1, y)
        self.measure(i, i + 1)

    def advance(self, coefficients: Array, s: Array, g: Array, gg: float, x: Array) -> float:
        """Take the step s = Wᵀc to the gradient g. This is the second pass of an iteration.

        It stores s, g and the change y of the gradient, adds s to x, and measures g.
        `gg` is ‖g‖².
        """
        used, i = len(self._used), self._next_row()
        j, Mg = i + 1, self.inner.dual(g)
        sums = passes_for(len(s)).advance(self.rows, used, i, s, g, Mg, x)
        Wg, ss, optimality = self.inner.finish(s, gg, *sums)
        Wg = self._padded(Wg)

        # Products with the rows as they were: those of y by difference, those of s by W Wᵀ.
        Ws, Wy = self.gram.dot(coefficients), Wg - self.gram[0]
        expected_ss = coefficients.dot(Ws)
        sg, yg = coefficients.dot(Wg), gg - Wg[0]
        sy, yy = sg - Ws[0], yg - Wy[0]
        Wg[0], Wg[i], Wg[j] = gg, sg, yg
        Ws[0], Ws[i], Ws[j] = sg, ss, sy
        Wy[0], Wy[i], Wy[j] = yg, sy, yy
        self._record(0, Wg)
        self._record(i, Ws)
        self._record(j, Wy)
        if abs(ss - expected_ss) > GRAM_ACCURACY * ss:
            self.measure(i)
        if yy < SMALLEST_DIFFERENCE * gg:
            self.measure(j)
        return optimality if self.inner.scales is None else self.inner.measure(self.gradient)

    def subtract(self, other: int, of_s: float, of_y: float) -> None:
        """Take multiples of the pair in the `other` row from the newest pair."""
        i, gram, inner = self.newest, self.gram, self.inner
        before = gram.item(i, i), gram.item(i + 1, i + 1)
        own = passes_for(len(self.gradient)).subtract_pair(self.rows, i, other, of_s, of_y)
        gram[i] -= of_s * gram[other]
        gram[i + 1] -= of_y * gram[other + 1]
        pair = slice(i, i + 2)
        gram[:, pair] = gram[pair].T
        # Inferred from those of the other pair, these would hand on and amplify their errors.
        if inner.metric is None:
            gram[pair, pair] = inner.comm.sum(own)
        else:
            gram[pair, pair] = inner.products(self.rows[pair], self.rows[pair].T)
        for row, square in enumerate(before, i):
            if gram.item(row, row) < SMALLEST_DIFFERENCE * square:
                self.measure(row)

    def measure(self, *rows: int) -> None:
        """Compute the inner products of these rows directly, in one pass each."""
        for row in rows:
            self._record(row, self.products(self.row(row)))

    # For checkpoints. Others hold views of the two arrays, so those are filled in place.
    saved_rows = property(lambda self: self.rows, lambda self, new: np.copyto(self.rows, new))
    saved_gram = property(lambda self: self.gram, lambda self, new: np.copyto(self.gram, new))
    saved_count = property(lambda self: self.count, lambda self, count: self._use(count))

    def _use(self, count: int) -> None:
        self.count, self._used = count, self.rows[: 2 * count + 1]

    def _next_row(self) -> int:
        self.newest = 2 * (self.added % self.memory) + 1
        self.added += 1
        if self.count < self.memory:
            self._use(self.count + 1)
        return self.newest

    def _record(self, row: int, products: Array) -> None:
        self.gram[row] = self.gram[:, row] = products
