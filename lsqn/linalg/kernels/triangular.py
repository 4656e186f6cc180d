"""Compiled solves with a sparse LDLᵀ. This module needs numba.

Neighbouring columns of L that have the same rows form a supernode. Its rows are looked up once,
and its entries are then read as dense vectors. That takes a third of the time of a solve by single
columns, and calls no BLAS, whose threads cost more than they gain on such short vectors.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lsqn.linalg.arrays import Array
from lsqn.linalg.kernels.loops import compile_loop, compile_sum

Indices = NDArray[np.integer[Any]]


class Factors:
    """LDLᵀ = A[`order`][:, `order`]. The rows of LD are sorted, and its diagonal is that of D."""

    def __init__(self, LD: sparse.csc_array, order: Indices) -> None:
        LD.eliminate_zeros()  # which a supernodal factorization has added, often a quarter of all
        self._values, self._order = LD.data.copy(), order.astype(np.uint32)
        self._pattern = _supernodes(LD.indptr, LD.indices)

    def solve(self, b: Array) -> Array:
        """A⁻¹b, for a vector or a block of columns."""
        if b.ndim == 2:
            return np.reshape([self.solve(column) for column in b.T], b.shape[::-1]).T
        if b.shape != self._order.shape:
            raise ValueError(f"b has shape {b.shape}, but must have shape {self._order.shape}")
        return _solve(self._values, *self._pattern, self._order, np.ascontiguousarray(b, float))


@compile_loop
def _supernodes(starts: Indices, indices: Indices) -> tuple[Indices, Indices, Indices]:
    """The number of columns and of rows of each, and all those rows."""
    n, count, filled = len(starts) - 1, 0, 0
    widths, heights = np.zeros(n, np.uint32), np.zeros(n, np.uint32)
    firsts = np.zeros(n, np.intp)
    for j in range(n):
        height = starts[j + 1] - starts[j]
        joins = j > 0 and starts[j] - starts[j - 1] == height + 1
        for k in range(height if joins else 0):
            joins &= indices[starts[j] + k] == indices[starts[j - 1] + 1 + k]
        if not joins:
            heights[count], firsts[count] = height, starts[j]
            count, filled = count + 1, filled + height
        widths[count - 1] += 1
    rows, filled = np.empty(filled, np.uint32), 0
    for node in range(count):
        for k in range(heights[node]):
            rows[filled] = indices[firsts[node] + k]
            filled += 1
    return widths[:count].copy(), heights[:count].copy(), rows


@compile_sum
def _solve(
    values: Array, widths: Indices, heights: Indices, rows: Indices, order: Indices, b: Array
) -> Array:
    one, x, part = np.uint64(1), np.empty(len(b)), np.empty(heights.max())
    for i in range(len(b)):
        x[i] = b[order[i]]
    at = row = np.uint64(0)  # the next of `values`, and of `rows`
    for node in range(len(widths)):  # x = (LD)⁻¹x
        width, height = np.uint64(widths[node]), np.uint64(heights[node])
        if width == 1:
            known = x[rows[row]]
            for k in range(one, height):
                x[rows[row + k]] -= values[at + k] * known
            x[rows[row]], at = known / values[at], at + height
        else:
            for k in range(height):
                part[k] = x[rows[row + k]]
            for j in range(width):
                known, base = part[j], at - j
                for k in range(j + one, height):
                    part[k] -= values[base + k] * known
                part[j], at = known / values[at], base + height
            for k in range(height):
                x[rows[row + k]] = part[k]
        row += height
    for node in range(len(widths) - 1, -1, -1):  # x = L⁻ᵀx
        width, height = np.uint64(widths[node]), np.uint64(heights[node])
        row -= height
        if width == 1:
            at, total = at - height, 0.0
            for k in range(one, height):
                total += values[at + k] * x[rows[row + k]]
            x[rows[row]] -= total
            continue
        for k in range(height):
            part[k] = x[rows[row + k]]
        for back in range(width):
            column, base, total = width - one - back, at - height, 0.0
            for k in range(one, height - column):  # downwards, as the columns go, for prefetching
                total += values[at - k] * part[height - k]
            x[rows[row + column]] = part[column] = part[column] - total
            at = base + column
    solution = np.empty(len(b))
    for i in range(len(b)):
        solution[order[i]] = x[i]
    return solution
