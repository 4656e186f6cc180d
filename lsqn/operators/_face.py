"""The L-BFGS matrix, with its inverse V on a face of a box.

Active bounds are constraints eᵢᵀs = 0, so their projector P only sets entries to zero. As in
`_kkt_inverse.py`, V = P/γ + PWᵀM̂WP, and M̂ needs only the Gram matrix of the projected pairs.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.kernels import small_dense
from lsqn.linalg.kernels.choice import passes_for
from lsqn.operators._face_pairs import FacePairs
from lsqn.operators._lbfgs import LBFGS, Conjugation
from lsqn.operators._pairs import S_ROWS, Y_ROWS


class FaceLBFGS(LBFGS):
    """B acts on all variables, and its `inverse` on those that are free in `pairs`.

    So `gram` is over the free variables. Of the products over all, B needs only those of each s
    with itself and with the older rows, which are known from the step without a pass over W.
    """

    SAVED: ClassVar[Mapping[str, str]] = {
        **LBFGS.SAVED,
        "face.free": "pairs.free",
        "face.terms": "pairs.terms",
        "face.middle": "_middle",
        "face.sy": "_sy",
    }
    _STORE = FacePairs

    def _prepare(self, n: int, memory: int, inner: InnerProduct) -> None:
        super()._prepare(n, memory, inner)
        assert isinstance(self._pairs, FacePairs)
        self.pairs = self._pairs
        self._middle = np.zeros_like(self.gram)  # [[SᵀS, L], [Lᵀ, 0]], in the order of the ring
        self._sy = np.ones(memory)

    def include(self, Ws: Array, ss: float, sy: float, factor: float = 1.0) -> None:
        """Update B by the newest pair, so that Bs = `factor` y. Ws is over all variables."""
        i, middle = self.newest, self._middle
        middle[i] = middle[:, i] = Ws
        middle[i + 1] = middle[:, i + 1] = 0.0
        middle[i, i], self._sy[i // 2], self._D[i // 2] = ss, sy, sy / factor
        self.version += 1

    def include_conjugate(self, Ws: Array, ss: float, sy: float) -> None:
        """`include`, after making the pair conjugate to the one before, where that is possible."""
        if self.count > 1:
            rows, i, k = self.pairs.rows, self.newest, self._previous
            b = self._sy.item(k // 2)
            crossed = Ws.item(k + 1), self.inner.dot(rows[k], rows[i + 1])
            if change := Conjugation.of(k, sy, b, *crossed):
                self.pairs.subtract(k, change.of_s, change.of_y)
                along, Ws = Ws.item(k), Ws - change.of_s * self._middle[k]
                ss, sy, Ws[k + 1] = ss - change.of_s * (along + Ws.item(k)), change.sy, 0.0
        self.include(Ws, ss, sy)

    def times(self, v: Array, Wv: Array) -> Array:
        """Bv, if Wv is known."""
        product = self.combine(self._weights(Wv))
        passes_for(len(v)).subtract_multiple(product, -self.gamma, v)
        return product

    def curvature_along(self, vv: float, Wv: Array) -> float:
        """vᵀBv, from vᵀv and Wv."""
        return self.gamma * vv + float(Wv.dot(self._weights(Wv)))

    def positive_part(self, Wv: Array) -> float:
        """Σ (yᵀv)² / sᵀy, which bounds what the pairs add to vᵀBv. It needs no solve."""
        Yv = Wv[Y_ROWS][: self.count]
        return float(Yv.dot(Yv / self._D[: self.count]))

    def inverse_weights(self, u: Array, shift: float = 0.0, gram: Array | None = None) -> Array:
        return super().inverse_weights(u, shift, self.gram if gram is None else gram)

    def convert(self, function: Callable[[Array], Array]) -> None:
        super().convert(function)
        for i in range(1, 2 * self.count, 2):
            self._middle[i, S_ROWS] = self.products(self.pairs.rows[i])[S_ROWS]
        if self.count:
            self._estimate_gamma()

    def latest(self, count: int, columns: slice) -> tuple[Array, Array]:
        S, Y = super().latest(count, columns)
        return S * self.pairs.free[columns], Y * self.pairs.free[columns]

    def _products_sy(self) -> Array:
        return self._sy

    def _include_newest(self, factor: float) -> None:
        i = self.newest
        Ws = self.products(self.pairs.rows[i])
        self.include(Ws, Ws.item(i), Ws.item(i + 1), factor)
        self._estimate_gamma()

    def _estimate_gamma(self) -> None:
        i, sy = self.newest, self._sy[self.newest // 2]
        self.rescale(float(max(self.gram[i + 1, i + 1] / sy, sy / self._middle[i, i])))

    def _solve(self, X: Array, shift: float) -> Array:
        free = self.pairs.free
        return np.asarray((super()._solve((X.T * free).T, shift).T * free).T)

    def _middle_solver(self, addend: Any) -> Callable[[Array], Array]:
        used, count = slice(1, 2 * self.count + 1), self.count
        own, D = self._middle[used, used], self._D[:count]
        middle = own * (-1.0 / self._gamma)
        if isinstance(addend, np.ndarray):
            middle += addend[used, used]
        middle.ravel()[2 * count + 1 :: 4 * count + 2] += D  # the diagonal for Y
        # The pairs can differ in length by many orders of magnitude.
        sizes = own.diagonal().copy()
        sizes[1::2] = self._gamma * D
        scale = 1.0 / np.sqrt(sizes)
        factors = small_dense.LU(middle * scale[:, None])

        def solve(u: Array) -> Array:
            result = np.zeros(u.shape)
            result[used] = factors.solve((u[used].T * scale).T)
            return result

        return solve
