"""L-BFGS with its pairs in single precision, which halves their memory and their passes.

The gradient stays in double precision, and so does all arithmetic. The Gram matrix is measured
from the pairs as they are stored. So B is an exact BFGS matrix, of pairs with errors near 3e-8.
"""

from collections.abc import Mapping
from math import frexp, ldexp, sqrt
from typing import Any, ClassVar

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.linalg.kernels.choice import passes_for
from lsqn.linalg.kernels.vector import WHOLE
from lsqn.operators._lbfgs import LBFGS
from lsqn.operators._pairs import Pairs


class SinglePairs(Pairs):
    """`rows` has no gradient, so row i of W is `sizes`[i − 1] times `rows`[i − 1].

    The sizes keep vectors in any units within the range of single precision.
    """

    ROUNDING = 2.0**-25

    def _allocate(self, n: int) -> None:
        self.rows: Any = np.zeros((2 * self.memory, n), np.float32)
        self.gradient, self.sizes = np.zeros(n), np.ones(2 * self.memory)

    def row(self, i: int, columns: slice = WHOLE) -> Array:
        return np.asarray(
            self.sizes[i - 1] * self.rows[i - 1, columns] if i else self.gradient[columns]
        )

    def set_row(self, i: int, values: Array) -> None:
        self.sizes[i - 1] = size = _power_of_two(self.inner.max_norm(values))
        np.multiply(values, 1 / size, out=self.rows[i - 1], casting="same_kind")

    def selection(self) -> Array:
        return np.vstack([0.0 * self.sizes, np.diag(self.sizes)])

    def products(self, v: Array) -> Array:
        passes, Mv = passes_for(len(v)), self.inner.dual(v)
        of_pairs = passes.products(self._used, Mv) * self.sizes[: len(self._used)]
        return self._padded(self.inner.comm.sum(np.append(passes.dot(self.gradient, Mv), of_pairs)))

    def combine(self, coefficients: Array, out: Array | None = None) -> Array:
        out = np.empty(len(self.gradient)) if out is None else out
        self.step(coefficients, self.gradient, out)
        return out

    def step(self, coefficients: Array, x: Array, s: Array) -> Array:
        c = (coefficients[1:] * self.sizes)[: len(self._used)]
        given = float(coefficients[0]), self.gradient, self._used, c, x, s
        return np.asarray(passes_for(len(x)).single_step(*given))

    def advance(self, coefficients: Array, s: Array, g: Array, gg: float, x: Array) -> float:
        lengths = np.sqrt(self.gram.diagonal())
        bounds = np.abs(coefficients).dot(lengths), sqrt(gg) + lengths[0]  # on ‖s‖ and ‖y‖
        i = self._next_row()
        self.sizes[i - 1 : i + 1] = sizes = [_power_of_two(bound) for bound in bounds]
        given = self._used, i - 1, 1 / sizes[0], 1 / sizes[1], s, g, self.gradient, x
        products, peak = passes_for(len(x)).single_advance(*given)
        self._record_newest(products, gg)
        return self.inner.comm.max(peak) if self.inner.metric is None else self.inner.measure(g)

    def subtract(self, other: int, of_s: float, of_y: float) -> None:
        i, k, sizes, passes = self.newest - 1, other - 1, self.sizes, passes_for(len(self.gradient))
        parts = of_s * sizes.item(k) / sizes.item(i), of_y * sizes.item(k + 1) / sizes.item(i + 1)
        passes.subtract_pair(self.rows, i, k, *parts)
        products = passes.single_products(self._used, i, self.gradient)
        self._record_newest(products, self.gram.item(0, 0))

    def _record_newest(self, products: Array, gg: float) -> None:
        """From the `products` of `rows` with g and with the newest two of them."""
        i = self.newest
        if self.inner.metric is not None:
            self.measure(0, i, i + 1)
            return
        products = self.inner.comm.sum(products) * self.sizes[: len(self._used)]
        products[1:] *= self.sizes[i - 1 : i + 1, None]
        with_g = gg, products[0, i - 1], products[0, i]
        for row, first, others in zip((0, i, i + 1), with_g, products, strict=True):
            self._record(row, self._padded(np.append(first, others)))

    def _use(self, count: int) -> None:
        self.count, self._used = count, self.rows[: 2 * count]

    saved_gradient = property(
        lambda self: self.gradient, lambda self, new: np.copyto(self.gradient, new)
    )


class SingleLBFGS(LBFGS):
    """An L-BFGS matrix with pairs in single precision. It multiplies no blocks of columns."""

    SAVED: ClassVar[Mapping[str, str]] = {
        **LBFGS.SAVED,
        "single.gradient": "_pairs.saved_gradient",
        "single.sizes": "_pairs.sizes",
    }
    _STORE = SinglePairs


def _power_of_two(size: float) -> float:
    """A power of two near the size, so that scaling by it is exact."""
    return ldexp(1.0, min(max(frexp(size)[1], -1000), 1000))
