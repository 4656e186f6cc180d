"""Solves with a block triangular matrix, such as every scheme of time stepping gives.

The diagonal blocks are the strongly connected components of the matrix's graph (Duff and Reid,
1978). Those that do not depend on each other form one stage, which is usually one step in time.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsqn import _clock
from lsqn.linalg.arrays import Array, Indices, Sparse
from lsqn.linalg.backends.backend import Solve
from lsqn.linalg.kernels import csr

# With fewer unknowns than this in the average stage, as in an ODE, LU factors of the whole matrix
# fill in little, and take less time than a loop in Python.
LEAST_STAGE_SIZE = 40


class Stage(NamedTuple):
    """Some consecutive rows: their entries in earlier columns, and the solves with their block."""

    span: slice
    earlier: Sparse
    solve: Solve
    adjoint: Solve


class Marching(NamedTuple):
    """B[`rows`][:, `columns`] is block lower triangular, with these `stages`."""

    rows: Indices
    columns: Indices
    stages: list[Stage]

    def solve(self, r: Array, tol: float) -> Array:
        """B⁻¹r, forward in time."""
        y = r[self.rows]
        for span, earlier, solve, _ in self.stages:
            _clock.check()
            y[span] = solve(y[span] - csr.times(earlier, y), tol)
        return _placed(y, self.columns)

    def adjoint(self, r: Array, tol: float) -> Array:
        """B⁻ᵀr, backward in time."""
        y = r[self.columns]
        for span, earlier, _, adjoint in reversed(self.stages):
            _clock.check()
            y[span] = adjoint(y[span], tol)
            csr.add_transpose_times(earlier, -y[span], y)
        return _placed(y, self.rows)


def find(B: Sparse, factor: Callable[[Sparse], tuple[Solve, Solve]]) -> Marching | None:
    """The stages of B, unless it has one or very many. Equal blocks share what `factor` returns."""
    B, rows = B.copy(), np.arange(B.shape[0])
    B.eliminate_zeros()
    if not B.diagonal().all():
        if (rows := csgraph.maximum_bipartite_matching(B)).min() < 0:
            return None
        B = B[rows]
    if (stage_of := _stages(B)) is None:
        return None
    order = np.argsort(stage_of, kind="stable")
    B, stages = B[order][:, order].sorted_indices(), []
    factors: dict[Any, tuple[Solve, Solve]] = {}
    for start, stop in pairwise([0, *np.cumsum(np.bincount(stage_of)).tolist()]):
        _clock.check()
        block, earlier = B[start:stop, start:stop], B[start:stop]
        earlier.data[earlier.indices >= start] = 0.0
        earlier.eliminate_zeros()
        key = block.data.tobytes(), block.indices.tobytes(), block.indptr.tobytes()
        if key not in factors:
            factors[key] = _by_division(block.data) if block.nnz == stop - start else factor(block)
        stages.append(Stage(slice(start, stop), earlier, *factors[key]))
    return Marching(rows[order], order, stages)


def _stages(B: Sparse) -> Indices | None:
    """For each unknown, the longest chain of components that it waits for (Kahn, 1962)."""
    count, component = csgraph.connected_components(B, connection="strong")
    ends = component[B.indices], np.repeat(component, np.diff(B.indptr))
    across = ends[0] != ends[1]
    if not across.any():
        return None
    edges = np.ones(np.count_nonzero(across), bool), (ends[0][across], ends[1][across])
    followers = sparse.csr_array(edges, (count, count))
    waiting, stage = np.bincount(followers.indices, minlength=count), np.zeros(count, np.intp)
    ready = np.flatnonzero(waiting == 0)
    for number in range(B.shape[0] // LEAST_STAGE_SIZE):
        _clock.check()
        stage[ready] = number
        reached, times = np.unique(followers[ready].indices, return_counts=True)
        waiting[reached] -= times
        if not len(ready := reached[waiting[reached] == 0]):
            return np.asarray(stage[component])
    return None


def _by_division(diagonal: Array) -> tuple[Solve, Solve]:
    def solve(r: Array, tol: float) -> Array:
        return r / diagonal

    return solve, solve


def _placed(values: Array, places: Indices) -> Array:
    result = np.empty(len(values))
    result[places] = values
    return result
