"""The rows of A as a map from a `Space` that has a metric, or is held in slices."""

import numpy as np

from lsqn.linalg.arrays import Array, Indices
from lsqn.linalg.rows import Rows
from lsqn.linalg.space import Space


class SpaceRows(Rows):
    """Products are summed over the team's `local` columns, and the transpose is M⁻¹Aᵀ."""

    def __init__(self, local: Rows, space: Space) -> None:
        self._local, self._space, self.team = local, space, space.team
        self.A, self.shape = local.A, local.shape
        self.counts = self.team.total(local.counts)
        alone = self.team.size == 1
        self._set_lengths(local.lengths if alone else np.sqrt(self.team.total(local.lengths**2)))

    def times(self, x: Array) -> Array:
        return np.asarray(self.team.total(self._local.times(x)))

    def plus_transpose_times(self, g: Array, w: Array, overwrite: bool = False) -> Array:
        if self._space.metric is None:
            return self._local.plus_transpose_times(g, w, overwrite)
        return g + self._space.riesz(self._local.plus_transpose_times(np.zeros(len(g)), w, True))

    def stationarity(self, g: Array, v: Array) -> Array:
        if self._space.metric is None:
            return self._local.stationarity(g, v)
        return self.plus_transpose_times(g, v)

    def residual(self, x: Array, b: Array) -> Array:
        return np.asarray(self.team.total(self._local.residual(x, np.zeros(len(b)))) - b)

    def terms(self, which: Indices | slice, x: Array) -> Array:
        return np.asarray(self.team.total(self._local.terms(which, x)))

    def columns(self, which: Indices) -> Indices:
        return self._local.columns(which)

    def dense(self) -> Array:
        return self._local.dense()
