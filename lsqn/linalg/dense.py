"""Back ends for a dense A. They read it in blocks, and drop dependent rows by pivoting."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from lsqn.linalg import small
from lsqn.linalg.arrays import Array
from lsqn.linalg.backend import Backend
from lsqn.linalg.rows import Rows

# Entries in one block of columns: enough for BLAS to run at speed, few enough to stay in cache.
BLOCK_ENTRIES = 2**17

# A pivot below this is rounding noise, in ÂÂᵀ and in Â alike.
NOISE = 1e-13


def cholesky(rows: Rows) -> Backend:
    """Pivoted Cholesky factorization of ÂÂᵀ. Fast, and good up to a condition number of 1e6."""
    normal = np.zeros((rows.shape[0], rows.shape[0]))
    for block in _scaled_blocks(rows):
        normal += block @ block.T
    K, _ = small.orthonormalize(normal, NOISE)
    transpose = K.T
    return Backend("dense", lambda r: transpose.dot(K.dot(r)), 0.0)


def qr(rows: Rows) -> Backend:
    """Pivoted QR factorization of Âᵀ, which does not square the condition number."""
    m = rows.shape[0]
    R = np.zeros((0, m))
    for block in _scaled_blocks(rows):
        R = np.asarray(np.linalg.qr(np.vstack([R, block.T]), mode="r"))
    R, pivots = linalg.qr(R, mode="r", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(np.abs(R.diagonal()) > NOISE))
    triangle, kept = np.asfortranarray(R[:rank, :rank]), pivots[:rank]

    def solve(r: Array) -> Array:
        w = np.zeros(m)
        if rank:
            w[kept] = linalg.cho_solve((triangle, False), r[kept], check_finite=False)
        return w

    return Backend("dense", solve, 0.0)


def _scaled_blocks(rows: Rows) -> Iterator[Array]:
    m, n = rows.shape
    A = rows.A if isinstance(rows.A, np.ndarray) else rows.A.toarray()
    width = max(BLOCK_ENTRIES // m, 2 * m)
    for start in range(0, n, width):
        yield A[:, start : start + width] * rows.scale[:, None]
