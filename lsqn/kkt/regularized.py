"""Any form of the KKT solve, with a negative diagonal −δ in the block of the constraints.

The equations Ad − δv = −c are those of one more slack for each constraint, whose curvature is 1/δ
(Friedlander and Orban, 2012). Every form takes slacks, and so none needs to know of δ.
"""

from collections.abc import Callable

import numpy as np

from lsqn.kkt.system import TOLERANCE, KKTMatrix, KKTSystem
from lsqn.linalg.arrays import Array


class RegularizedSystem(KKTSystem):
    """`form` makes the system of the matrix with these slacks, which is the `base`."""

    def __init__(self, K: KKTMatrix, form: Callable[[KKTMatrix], KKTSystem]) -> None:
        super().__init__(K)
        assert K.dual_shift is not None
        m = 0 if K.inner.comm.rank else K.J.shape[0]  # the first rank holds all slacks
        wider = K._replace(
            sigma=np.concatenate((K.sigma, 1 / K.dual_shift[:m])),
            slack_rows=np.concatenate((K.slack_rows, np.arange(m))),
            slack_entries=np.concatenate((K.slack_entries, np.full(m, -1.0))),
            dual_shift=None,
        )
        self.base, self._size, self._zeros = form(wider), len(K.sigma), np.zeros(m)
        self.is_direct = self.base.is_direct

    @property
    def name(self) -> str:
        return self.base.name

    def solve(self, g: Array, c: Array, tol: float) -> tuple[Array, Array]:
        d, v = self.base.solve(np.concatenate([g, self._zeros]), c, tol)
        self.iterations = self.base.iterations
        return d[: self._size], v

    def approximate(self, g: Array, c: Array, tol: float = TOLERANCE) -> tuple[Array, Array]:
        d, v = self.base.approximate(np.concatenate([g, self._zeros]), c, tol)
        return d[: self._size], v

    def correction(self, c: Array) -> Array:
        return self.base.correction(c)[: self._size]
