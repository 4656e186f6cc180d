"""Algebraic multigrid by pyamg."""

from importlib import import_module
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lsqn.linalg.arrays import Array, Sparse
from lsqn.linalg.operator import Map

COARSEST_MAX_SIZE = 300


def installed() -> bool:
    """Whether pyamg is there."""
    return find_spec("pyamg") is not None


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
