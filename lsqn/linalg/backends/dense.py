"""Back ends for a dense A. Both drop dependent rows by pivoting, and need no regularization."""

import numpy as np
from scipy import linalg

from lsqn import _clock
from lsqn.linalg.arrays import Array
from lsqn.linalg.backends.backend import Backend
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels import small_dense

# Entries in one block of columns: enough for BLAS to run at speed, few enough to stay in cache.
BLOCK_ENTRIES = 2**17

# A pivot below this is rounding noise, in ÂÂᵀ and in Â alike.
NOISE = 1e-14


def cholesky(jacobian: Jacobian) -> Backend:
    """Pivoted Cholesky factorization of ÂÂᵀ, good up to a condition number of about 1e6.

    A is read in blocks, and not copied.
    """
    m, n = jacobian.shape
    normal, width = np.zeros((m, m)), max(BLOCK_ENTRIES // m, m)
    for start in range(0, n, width):
        _clock.check()
        block = jacobian.A[:, start : start + width] * jacobian.scale[:, None]
        normal += block @ block.T
    K = small_dense.inverse_root(jacobian.comm.sum(normal), NOISE)
    transpose = K.T
    return Backend("dense", lambda r: transpose.dot(K.dot(r)), 0.0)


def qr(jacobian: Jacobian) -> Backend:
    """Pivoted QR factorization of Âᵀ. It does not square the condition number, but copies A."""
    scaled = jacobian.dense() * jacobian.scale[:, None]
    Q, R, pivots = linalg.qr(scaled.T, overwrite_a=True, mode="economic", pivoting=True)
    rank = int(np.count_nonzero(np.abs(R.diagonal()) > NOISE))
    Q, R, kept = Q[:, :rank], np.asfortranarray(R[:rank, :rank]), pivots[:rank]

    def divide(r: Array, trans: str) -> Array:
        t: Array = linalg.solve_triangular(R, r, trans=trans, check_finite=False) if rank else r
        return t

    def solve(r: Array) -> Array:
        w = np.zeros(len(r))
        w[kept] = divide(divide(r[kept], "T"), "N")
        return w

    return Backend("dense", solve, 0.0, lambda r: Q @ divide(r[kept], "T"))
