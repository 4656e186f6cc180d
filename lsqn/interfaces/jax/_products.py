"""A sparse derivative from its products with vectors alone."""

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import EPS, Array, Indices, Sparse
from lsqn.linalg.operator import Map
from lsqn.problem.differences.sparsity import Pattern

# In a product, an entry below this part of the terms of its row is put down to rounding.
ROUNDING = 1e-11

# So many of the rows that a product disagrees with are looked at, from the worst on.
MAX_CHECKED_ROWS = 16


def lacks_entries(A: Sparse, times: Map, transpose_times: Map) -> bool:
    """Whether the matrix with these products has an entry outside the pattern of A.

    A random product points to the rows. Rounding can do that too, so each is then taken whole.
    """
    m, n = A.shape
    weights = _weights(n, 0)
    errors, terms = np.abs(A @ weights - times(weights)), abs(A) @ weights
    noise = ROUNDING * terms + EPS * terms.max(initial=0.0, where=np.isfinite(terms))
    rows = np.flatnonzero(errors > noise)
    for row in rows[np.argsort(-errors[rows])[:MAX_CHECKED_ROWS]]:
        columns = A.indices[A.indptr[row] : A.indptr[row + 1]]
        if np.delete(transpose_times(_only(row, 1.0, m)), columns).any():
            return True
    return False


class FromProducts:
    """A derivative on a pattern that grows whenever it fails to explain a random product."""

    def __init__(self, shape: tuple[int, int], most_entries: float) -> None:
        self._shape, self._most_entries = shape, most_entries
        self._pattern = Pattern(np.arange(shape[1]), sparse.csc_array(shape, dtype=bool))
        self._dense: Indices = np.zeros(0, np.intp)  # rows that come from the transpose

    def __call__(self, times: Map, transpose_times: Map | None) -> Sparse | None:
        """The matrix that has these products, or None if it has too many entries."""
        return self._pattern.checked(
            lambda: self._entries(times, transpose_times),
            lambda A: self._unexplained(times, A),
            lambda rows: self._grow(times, rows, transpose_times is not None),
        )

    def _entries(self, times: Map, transpose_times: Map | None) -> Sparse | None:
        if self._pattern.matrix is None:
            return None
        (m, n), parts = self._shape, [(self._dense[:0], self._dense[:0], np.zeros(0))]
        for group in self._pattern.groups if self._pattern.matrix.nnz else ():
            rows, columns = self._pattern.places(group)
            parts.append((rows, columns, times(_only(group, 1.0, n))[rows]))
        for row in self._dense:
            assert transpose_times is not None
            parts.append((np.full(n, row), np.arange(n), transpose_times(_only(row, 1.0, m))))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), self._shape)

    def _unexplained(self, times: Map, A: Sparse) -> Indices:
        weights = _weights(self._shape[1], 1)
        return np.flatnonzero(np.abs(A @ weights - times(weights)) > ROUNDING * (abs(A) @ weights))

    def _grow(self, times: Map, rows: Indices, has_transpose: bool) -> None:
        (m, n), pattern = self._shape, self._pattern
        weights = _weights(n, 0)
        noise = ROUNDING * np.abs(np.nan_to_num(times(weights)))
        dense, columns = pattern.search(
            rows, lambda some: times(_only(some, weights[some], n)), noise
        )
        if (len(dense) + len(self._dense)) * n > self._most_entries:
            pattern.replace(None)
        elif has_transpose:
            self._dense = np.union1d(self._dense, dense)
            pattern.replace(pattern.matrix.multiply(~np.isin(np.arange(m), self._dense)[:, None]))
            pattern.matrix.eliminate_zeros()
        else:
            pattern.add(np.repeat(dense, len(columns)), np.tile(columns, len(dense)))


def _only(places: Indices | int, values: Array | float, n: int) -> Array:
    vector = np.zeros(n)
    vector[places] = values
    return vector


def _weights(n: int, seed: int) -> Array:
    return np.random.default_rng(seed).uniform(1, 2, n)
