"""Assembling K = [[W, Jᵀ], [J, 0]] + a diagonal into a pattern that stays the same."""

from collections.abc import Sequence
from itertools import chain
from operator import is_
from typing import Any

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Array, Indices, Matrix, Sparse
from lsqn.linalg.kernels import csr


class Pattern:
    """A symmetric pattern with a full diagonal. `keys` are column · size + row, for row ≥ column.

    Values are held in the order of the keys, which is that of the lower triangle by columns.
    """

    def __init__(self, keys: Indices, size: int) -> None:
        self.keys, self.size = keys, size
        self.columns, self.rows = np.divmod(keys, size)
        self.starts = np.searchsorted(self.columns, np.arange(size + 1))
        self.diagonal = self.starts[:-1]
        index = np.int32 if 2 * len(keys) < 2**31 else np.int64
        self._lower = self.rows.astype(index), self.starts.astype(index)
        numbers = np.arange(1.0, len(keys) + 1)
        upper = sparse.csr_array((numbers, *self._lower), (size, size))
        self._whole = upper.maximum(upper.T.tocsr())
        self._sources = self._whole.data.astype(np.intp) - 1

    @property
    def counts(self) -> Indices:
        """The entries of each row, in both triangles."""
        return np.asarray(np.diff(self._whole.indptr))

    def lower(self) -> sparse.csc_array:
        """The lower triangle, filled with ones."""
        return sparse.csc_array((np.ones(len(self.keys)), *self._lower), (self.size, self.size))

    def whole(self, values: Array) -> Sparse:
        """The matrix with both triangles."""
        return csr.with_values(self._whole, values.take(self._sources))


class Assembly:
    """The place in K of each entry of each block. `pattern` grows if a new entry appears.

    The rows and columns of `fixed` variables are left empty, so that they cause no fill.
    """

    pattern: Pattern

    def __init__(self, size: int, fixed: Indices) -> None:
        self.size, self.fixed, self._keys = size, fixed, np.arange(size) * (size + 1)
        self._layout: list[Any] | None = None
        self._places, self._weights = np.zeros(0, np.intp), np.zeros(0)

    def is_for(self, size: int, fixed: Indices) -> bool:
        """Whether K has this size, and these fixed variables."""
        return size == self.size and np.array_equal(fixed, self.fixed)

    def include(self, blocks: Sequence[Matrix]) -> bool:
        """Make room for the terms whose sum is W, and then J. Return whether `pattern` is new."""
        layout, keys = [*chain.from_iterable(map(_layout, blocks))], self._keys
        if self._layout is None or not _same(layout, self._layout):
            self._locate(blocks)
        self._layout = layout
        return self._keys is not keys

    def values(self, blocks: Sequence[Matrix], diagonal: Array) -> Array:
        """The values of K, for the blocks that were last included. W is made symmetric."""
        data = np.concatenate([B if isinstance(B, np.ndarray) else B.data for B in blocks], None)
        data *= self._weights
        values = np.bincount(self._places, data, len(self.pattern.keys)).astype(float, copy=False)
        values[self.pattern.diagonal] += diagonal
        return values

    def _locate(self, blocks: Sequence[Matrix]) -> None:
        size, n = self.size, blocks[-1].shape[1]
        each = [_coordinates(B) for B in blocks]
        each[-1] = each[-1][0] + n, each[-1][1]
        rows, columns = map(np.concatenate, zip(*each, strict=True))
        self._weights = np.where((rows < n) & (rows != columns), 0.5, 1.0)
        keys = np.minimum(rows, columns) * size + np.maximum(rows, columns)
        if len(self.fixed):
            left_out = np.isin(rows, self.fixed) | np.isin(columns, self.fixed)
            keys[left_out], self._weights[left_out] = 0, 0.0
        # Asking for the first places makes the sort a stable one, which is quick on sorted runs.
        union, _, places = np.unique(np.concatenate([keys, self._keys]), True, True)
        self._places = places[: len(keys)]
        if self._layout is None or len(union) > len(self._keys):
            self.pattern, self._keys = Pattern(union, size), union


def _layout(B: Matrix) -> tuple[Any, ...]:
    return (np.array(B.shape),) if isinstance(B, np.ndarray) else (B.indptr, B.indices)


def _same(a: list[Any], b: list[Any]) -> bool:
    return len(a) == len(b) and (all(map(is_, a, b)) or all(map(np.array_equal, a, b)))


def _coordinates(B: Matrix) -> tuple[Indices, Indices]:
    if isinstance(B, np.ndarray):
        return np.divmod(np.arange(B.size), B.shape[1])
    return np.repeat(np.arange(B.shape[0]), np.diff(B.indptr)), B.indices.astype(np.intp)
