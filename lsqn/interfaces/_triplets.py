"""A sparse matrix as IPOPT takes it: fixed places, and a vector of their values."""

from typing import Any

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Sparse, as_real


class TripletError(ValueError):
    """The structure or the values of a `callback` do not fit."""

    def __init__(self, callback: str, fault: str, is_of_structure: bool = True) -> None:
        super().__init__(f"{callback}{'structure' * is_of_structure} {fault}")
        self.callback, self.is_of_structure = callback, is_of_structure


class Triplets:
    """The places of the values of the callback `name`. Values in the same place add up.

    If the matrix is `symmetric`, a value off the diagonal stands for both of its places.
    """

    def __init__(self, name: str, places: Any, shape: tuple[int, int], symmetric: bool) -> None:
        rows, columns = (np.ravel(indices).astype(np.int64) for indices in places)
        if len(rows) != len(columns):
            raise TripletError(name, f"has {len(rows)} rows, but {len(columns)} columns")
        outside = (np.minimum(rows, columns) < 0) | (rows >= shape[0]) | (columns >= shape[1])
        for k in np.flatnonzero(outside)[:1]:
            place = int(rows[k]), int(columns[k])
            raise TripletError(name, f"has the place {place}, outside the shape {shape}")
        self._name, self._count, self._sources = name, len(rows), np.arange(len(rows))
        if symmetric:
            if (rows < columns).any() and (rows > columns).any():
                _require_one_triangle(rows, columns, shape[0])
            mirrored = np.flatnonzero(rows != columns)
            rows, columns = np.r_[rows, columns[mirrored]], np.r_[columns, rows[mirrored]]
            self._sources = np.r_[self._sources, mirrored]
        keys, self._targets = np.unique(rows * shape[1] + columns, return_inverse=True)
        self.pattern = sparse.csr_array((np.ones(len(keys)), np.divmod(keys, shape[1])), shape)

    def matrix(self, values: Any) -> Sparse:
        """The matrix with these values."""
        values, P = np.ravel(as_real(values, f"the result of {self._name}")), self.pattern
        if len(values) != self._count:
            fault = f"returned {len(values)} values, but its structure has {self._count}"
            raise TripletError(self._name, fault, is_of_structure=False)
        data = np.bincount(self._targets, values[self._sources], P.nnz).astype(float, copy=False)
        return sparse.csr_array((data, P.indices, P.indptr), P.shape)

    def undefined(self) -> Any:
        """Values that say that the callback has failed."""
        return np.full(self._count, np.nan)


def _require_one_triangle(rows: Any, columns: Any, n: int) -> None:
    above = rows < columns
    for k in np.flatnonzero(above & np.isin(columns * n + rows, rows * n + columns))[:1]:
        raise TripletError(
            "hessian",
            f"has both ({rows[k]}, {columns[k]}) and ({columns[k]}, {rows[k]}), "
            "but must have only the lower triangle",
        )
