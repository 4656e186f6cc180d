"""The store of pairs, with their inner products over only the variables that no bound holds."""

from functools import reduce
from operator import add

import numpy as np

from lsqn.linalg.arrays import Array, Indices, Mask
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.kernels.choice import passes_for
from lsqn.linalg.kernels.vector import each_block, mask
from lsqn.operators._pairs import SMALLEST_DIFFERENCE, Pairs

# The columns that are copied at a time. BLAS multiplies that many on one thread.
COLUMNS = 2048


class FacePairs(Pairs):
    """`gram` is WPWᵀ, where P keeps the `free` variables. The metric must be diagonal.

    When the free set changes, only the columns of W that enter or leave it are read.
    """

    def __init__(self, n: int, memory: int, inner: InnerProduct) -> None:
        self.free: Mask = np.ones(n, bool)  # it is replaced, and never changed in place
        self.terms = np.zeros(2 * memory + 1)  # the largest in the sums for each diagonal entry
        super().__init__(n, memory, inner)

    # A subproblem changes `gram` while a checkpoint still holds it.
    saved_gram = property(
        lambda self: self.gram.copy(), lambda self, new: np.copyto(self.gram, new)
    )

    def clear(self) -> None:
        super().clear()
        self.terms[1:] = 0.0

    def measure(self, *rows: int) -> None:
        for row in rows:
            self._record(
                row, self.products(mask(self.rows[row], self.free, np.empty(len(self.free))))
            )
            self.terms[row] = self.gram[row, row]

    def sparse_products(self, where: Indices, values: Array) -> Array:
        """Wv, for a v that has these `values` at the ascending `where`, and zeros elsewhere."""
        weighted, passes = self.inner.weighted(values, where), passes_for(len(self.free))

        def share(block: slice) -> Array:
            own = (
                block
                if block.stop is None
                else slice(*where.searchsorted([block.start, block.stop]))
            )
            return np.asarray(passes.sparse_products(self._used, where[own], weighted[own]))

        return self._padded(self.inner.comm.sum(reduce(add, each_block(share, len(self.free)))))

    def combine_free(self, coefficients: Array, out: Array) -> Array:
        """PWᵀc."""
        passes, c = passes_for(len(out)), coefficients[: len(self._used)]
        return np.asarray(passes.masked_combination(self.rows, c, self.free, out))

    def restrict(self, free: Mask) -> None:
        """Change the free variables."""
        if free is not self.free and (change := self._change_to(free)) is not None:
            self.gram += change
            self._repair()

    def store(self, s: Array, Ws: Array, ss: float, g: Array, free: Mask, Pg: Array) -> None:
        """Store a step s that moved only free variables, the gradient g after it, and its change y.

        Then change to the `free` variables there, on which Pg is g. Ws and `ss` = ‖s‖² are known.
        The product with Pg is the only pass over W.
        """
        rows, gram, i = self.rows, self.gram, self._next_row()
        j, v = i + 1, self.inner.dual(Pg)
        shares = passes_for(len(s)).store(rows, len(self._used), i, s, g, v)
        change = self._change_to(free)

        # The products over the variables that were free, with those of y by difference.
        Wg = self._padded(self.inner.comm.sum(shares))
        if change is not None:
            Wg -= change[0]
        Wy, gg, old_gg = Wg - gram[0], Wg.item(0), gram.item(0, 0)
        sg, yg = Wg.item(i), Wg.item(j)
        sy = sg - Ws.item(0)
        Wy[0], Wy[i], Wy[j] = yg, sy, 2 * yg - gg + old_gg
        self._record(i, Ws)
        self._record(j, Wy)
        self._record(0, Wg)
        gram[i, i] = ss
        if change is not None:
            gram += change
        largest = max(gg, gram.item(0, 0))
        self.terms[j], self.terms[0], self.terms[i] = max(largest, self.terms.item(0)), largest, ss
        self._repair()

    def subtract(self, other: int, of_s: float, of_y: float) -> None:
        i, gram, terms = self.newest, self.gram, self.terms
        passes_for(len(self.free)).subtract_pair(self.rows, i, other, of_s, of_y)
        changes = (i, other, of_s), (i + 1, other + 1, of_y)
        for row, k, part in changes:
            products = gram[row] - part * gram[k]
            products[row] -= part * products.item(k)
            self._record(row, products)
            terms[row] = terms.item(row) + part * part * terms.item(k)
        for row in (i, i + 1):
            if gram.item(row, row) < SMALLEST_DIFFERENCE * terms.item(row):
                self.measure(row)

    def _change_to(self, free: Mask) -> Array | None:
        """Set `free`, and return what that adds to `gram`, or None if it is the same."""
        differs, self.free, count = free != self.free, free, len(self._used)
        if not self.inner.comm.any(bool(np.count_nonzero(differs))):
            return None

        def share(block: slice) -> Array:
            total = np.zeros(self.gram.shape)
            changed = differs[block].nonzero()[0] + block.start
            for start in range(0, len(changed), COLUMNS):
                where = changed[start : start + COLUMNS]
                columns = self._used.take(where, axis=1)
                signs = self.inner.weighted(free[where] * 2.0 - 1.0, where)
                total[:count, :count] += (columns * signs).dot(columns.T)
            return total

        return np.asarray(self.inner.comm.sum(reduce(add, each_block(share, len(free)))))

    def _repair(self) -> None:
        """Measure again the rows in which differences have lost their accuracy."""
        diagonal = self.gram.diagonal()
        self.terms = np.maximum(self.terms, diagonal)
        self.measure(*(diagonal < SMALLEST_DIFFERENCE * self.terms).nonzero()[0].tolist())
