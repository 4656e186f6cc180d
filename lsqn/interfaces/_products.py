"""A sparse derivative from its products with vectors alone."""

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import EPS, Array, Indices, Mask, Sparse
from lsqn.linalg.operator import Map
from lsqn.problem.differences.sparsity import colour, probe

# In a product, an entry below this part of the terms of its row is put down to rounding.
ROUNDING = 1e-11

# So many of the rows that a product disagrees with are looked at, from the worst on.
SUSPECTS = 16


def lacks_entries(A: Sparse, times: Map, transpose_times: Map) -> bool:
    """Whether the matrix with these products has an entry outside the pattern of A.

    A random product points to the rows. Rounding can do that too, so each is then taken whole.
    """
    m, n = A.shape
    weights = np.random.default_rng(0).uniform(1, 2, n)
    errors, terms = np.abs(A @ weights - times(weights)), abs(A) @ weights
    noise = ROUNDING * terms + EPS * terms.max(initial=0.0, where=np.isfinite(terms))
    rows = np.flatnonzero(errors > noise)
    for row in rows[np.argsort(-errors[rows])[:SUSPECTS]]:
        columns = A.indices[A.indptr[row] : A.indptr[row + 1]]
        if np.delete(transpose_times(np.eye(1, m, row)[0]), columns).any():
            return True
    return False


class FromProducts:
    """The pattern is found by probing, and grows whenever it fails to explain a random product."""

    def __init__(self, shape: tuple[int, int], most_entries: float) -> None:
        self._shape, self._most_entries = shape, most_entries
        self._pattern: sparse.csc_array | None = sparse.csc_array(shape, dtype=bool)
        self._dense: Indices = np.zeros(0, np.intp)  # rows that come from the transpose
        self._groups: list[Indices] = []

    def __call__(self, times: Map, transpose_times: Map | None) -> Sparse | None:
        """The matrix that has these products, or None if it has too many entries."""
        if self._pattern is None:
            return None
        A, weights = self._entries(times, transpose_times), self._weights(1)
        missed = np.abs(A @ weights - times(weights)) > ROUNDING * (abs(A) @ weights)
        if not missed.any():
            return A
        self._grow(times, np.flatnonzero(missed), transpose_times is not None)
        return None if self._pattern is None else self._entries(times, transpose_times)

    def _entries(self, times: Map, transpose_times: Map | None) -> Sparse:
        assert self._pattern is not None
        (m, n), parts = self._shape, [(self._dense[:0], self._dense[:0], np.zeros(0))]
        for group in self._groups:
            rows, within = self._pattern[:, group].tocoo().coords
            parts.append(
                (rows, group[within], times(np.bincount(group, minlength=n).astype(float))[rows])
            )
        for row in self._dense:
            assert transpose_times is not None
            parts.append((np.full(n, row), np.arange(n), transpose_times(np.eye(1, m, row)[0])))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), self._shape)

    def _grow(self, times: Map, rows: Indices, has_transpose: bool) -> None:
        (m, n), weights = self._shape, self._weights(0)
        noise = ROUNDING * np.abs(np.nan_to_num(times(weights)))

        def responds(columns: Indices) -> Mask:
            d = np.zeros(n)
            d[columns] = weights[columns]
            return ~(np.abs(times(d)) <= noise)

        found, dense, columns = probe(responds, self._shape, rows, np.arange(n))
        if (len(dense) + len(self._dense)) * n > self._most_entries:
            self._pattern = None
            return
        pattern = self._pattern + found
        if has_transpose:
            self._dense = np.union1d(self._dense, dense)
            pattern = pattern.multiply(~np.isin(np.arange(m), self._dense)[:, None])
        else:
            places = np.repeat(dense, len(columns)), np.tile(columns, len(dense))
            pattern += sparse.csr_array((places[0] >= 0, places), self._shape)
        self._pattern = sparse.csc_array(pattern)
        self._pattern.eliminate_zeros()
        self._groups = colour(self._pattern, np.flatnonzero(np.diff(self._pattern.indptr)))

    def _weights(self, seed: int) -> Array:
        return np.random.default_rng(seed).uniform(1, 2, self._shape[1])
