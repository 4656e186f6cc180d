"""Algebraic multigrid by pyamg, and when to prefer it to a factorization."""

from importlib import import_module
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsqn.linalg.arrays import Array, Sparse
from lsqn.linalg.memory import total_bytes
from lsqn.linalg.operator import Map

# Nested dissection fills about this many entries per squared node of the largest separator.
FILL = 14.0

# A factorization may have this many such entries,
MOST_ENTRIES = 3e7
# or one for every so many bytes of memory.
BYTES_PER_ENTRY = 64

COARSEST_MAX_SIZE = 300


def installed() -> bool:
    """Whether pyamg is there."""
    return find_spec("pyamg") is not None


def would_not_fit(B: Sparse) -> bool:
    """Whether the factors of a square matrix would be too large, as those of 3D meshes are."""
    widest = (min(MOST_ENTRIES, total_bytes() / BYTES_PER_ENTRY) / FILL) ** 0.5
    # A cube with such a separator has more nodes than this.
    return B.shape[0] > widest**1.5 and has_separator_above(B, widest)


def has_separator_above(B: Sparse, size: float) -> bool:
    """The widest level of a breadth-first search stands in for the largest separator of B."""
    owner = np.repeat(np.arange(B.shape[0], dtype=B.indices.dtype), np.diff(B.indptr))
    if np.abs(B.indices - owner).max(initial=0) <= size:
        return False
    graph = sparse.csr_array((np.ones(B.nnz), B.indices, B.indptr), shape=B.shape)
    start = csgraph.breadth_first_order(graph, int(owner[B.nnz // 2]), False, False)[-1]
    levels = csgraph.dijkstra(graph, False, start, unweighted=True)
    return bool(np.bincount(levels[np.isfinite(levels)].astype(int)).max() > size)


def cycle(B: Sparse) -> Map:
    """One V-cycle: an approximate inverse of a matrix with a positive diagonal."""
    pyamg = import_module("pyamg")
    indices, starts = B.indices.astype(np.int32), B.indptr.astype(np.int32)
    with np.errstate(all="ignore"):  # the caller measures the convergence
        # Only negative couplings count as strong, which copes with stretched cells and quadratic
        # elements. A sweep each way keeps the cycle symmetric.
        levels = pyamg.ruge_stuben_solver(
            sparse.csr_array((B.data, indices, starts), B.shape),
            strength=("classical", {"theta": 0.3, "norm": "min"}),
            interpolation="direct",
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            max_coarse=COARSEST_MAX_SIZE,
            max_levels=30,
        )
    if not np.isfinite(levels.levels[-1].A.data).all():
        return np.copy
    if levels.levels[-1].A.shape[0] > 10 * COARSEST_MAX_SIZE:  # too weakly coupled to be coarsened
        levels.coarse_solver = pyamg.coarse_grid_solver(("gauss_seidel", {"sweep": "symmetric"}))
    apply: Map = levels.aspreconditioner().matvec
    return apply


def is_incidence(A: Sparse) -> bool:
    """Whether AAᵀ is a graph Laplacian: each column has one entry, or two that cancel."""
    if A.nnz > 2 * A.shape[1] or (counts := np.bincount(A.indices)).max(initial=0) > 2:
        return False
    return not np.bincount(A.indices, A.data)[counts == 2].any()


def laplacian_cycle(N: Sparse) -> tuple[Map, Map]:
    """`cycle` for a matrix that may have constant null vectors, and the map that removes those."""
    count, part = csgraph.connected_components(N, directed=False)
    diagonal, sizes = N.diagonal(), np.bincount(part)
    grounded = np.bincount(part, np.abs(N.sum(axis=1))) > 1e-13 * np.bincount(part, diagonal)
    ties = np.zeros(len(part))  # one node of each floating part is tied to the ground
    first = np.unique(part, return_index=True)[1][~grounded]
    ties[first] = np.where(diagonal[first] > 0, diagonal[first], 1.0)

    def deflate(r: Array) -> Array:
        means = np.where(grounded, 0.0, np.bincount(part, r, count) / sizes)
        return np.asarray(r - means[part])

    return cycle(sparse.csr_array(N + sparse.diags_array(ties))), deflate
