"""The point that a contradictory Ax = b is left at."""

import numpy as np
from scipy.sparse.linalg import lsmr

from lsqn.linalg.arrays import Array
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.selection import DENSE_LIMIT

# Bounds the time spent on a problem that has already failed.
MAX_ITERATIONS = 500


def least_squares(rows: Jacobian, b: Array, start: Array, near: Array) -> Array:
    """Minimize ‖Ax − b‖ in the user's units.

    A small system gets the exact minimizer nearest to `start`. A large one gets LSMR from `near`,
    which should be close to a minimizer already.
    """
    m, n = rows.shape
    if rows.comm.size > 1:  # `near` minimizes the residual of the scaled rows
        return near
    if m * n <= DENSE_LIMIT:
        x: Array = start - np.linalg.lstsq(rows.dense(), rows.residual(start, b), rcond=None)[0]
        return x
    residual = rows.residual(near, b)
    x = near - lsmr(rows.A, residual, atol=1e-12, btol=1e-12, maxiter=MAX_ITERATIONS)[0]
    return x
