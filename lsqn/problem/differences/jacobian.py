"""A Jacobian by differences, in groups of columns."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Array, Indices, Sparse
from lsqn.problem.bounds import Box
from lsqn.problem.differences.schemes import REDUCTION, along, slope, steps

# Extrapolation stops at this error in an entry of a Jacobian, if rounding lets it get there.
JACOBIAN_ERROR = 1e-10


class JacobianDifferences:
    """Groups of columns that share no row. Without a `pattern`, each column is its own group."""

    def __init__(self, n: int, box: Box, pattern: Sparse | None) -> None:
        free, self._box = np.delete(np.arange(n), box.fixed), box
        self._pattern = None if pattern is None else sparse.csc_array(pattern)
        self._groups = free[:, None] if self._pattern is None else _group(self._pattern, free)

    def __call__(
        self, scheme: str, fun: Any, x: Array, c: Array, noise: Array, precision: float
    ) -> tuple[Sparse, Sparse]:
        """J at x, where fun(x) = c ± `noise`; and each entry's error, if the scheme knows it."""
        h, none = steps(scheme, x, 1.0, precision), np.zeros(0, np.intp)
        h = self._box.inward(x, h, REDUCTION**2)
        entries: list[tuple[Any, ...]] = [(none, none, none, none)]
        for group in self._groups:
            line = partial(along, fun, x, group, h[group], self._box)
            slopes, error = slope(scheme, line, c, noise, JACOBIAN_ERROR * abs(h[group]).min())
            if self._pattern is None:
                rows = np.flatnonzero(slopes)
                columns = np.full(len(rows), group[0])
            else:
                rows, within = self._pattern[:, group].tocoo().coords
                columns = group[within]
            error = np.broadcast_to(error, c.shape)
            step = h[columns]
            entries.append((rows, columns, slopes[rows] / step, error[rows] / abs(step)))
        rows, columns, *values = map(np.concatenate, zip(*entries, strict=True))
        shape = len(c), len(x)
        J, errors = (sparse.csr_array((v, (rows, columns)), shape, float) for v in values)
        return J, errors


def _group(pattern: sparse.csc_array, columns: Indices) -> list[Indices]:
    """Give each column the first group that none of its rows is in yet."""
    taken = [0] * pattern.shape[0]  # for each row, its groups as bits
    indices, starts = pattern.indices.tolist(), pattern.indptr.tolist()
    groups: dict[int, list[int]] = {}
    for j in columns.tolist():
        rows, busy = indices[starts[j] : starts[j + 1]], 0
        for i in rows:
            busy |= taken[i]
        bit = ~busy & (busy + 1)
        for i in rows:
            taken[i] |= bit
        groups.setdefault(bit.bit_length(), []).append(j)
    return [np.array(group) for group in groups.values()]
