"""Conjugate gradients for the inner solves, which must survive a singular matrix."""

from collections.abc import Callable
from math import inf

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.linalg.communicator import SERIAL, Communicator

Map = Callable[[Array], Array]

# The residual has run away, on a contradictory system, once its square has grown by this factor.
RUNAWAY = 1e16


class ConvergenceError(ValueError):
    """An inner solver did not reach its tolerance."""


def conjugate_gradients(
    product: Map,
    right: Array,
    precondition: Map | None,
    tol: float,
    limit: int,
    comm: Communicator = SERIAL,
) -> tuple[Array, bool]:
    """The iterate with the least residual, and whether that is `tol` times the first.

    Residuals are measured in the preconditioner's norm, in which they follow the error.
    """

    def dot(a: Array, b: Array) -> float:
        return float(comm.sum(a @ b))

    size, x = comm.max(float(np.abs(right).max(initial=0.0))), np.zeros(len(right))
    if not 0 < size < inf:
        return right.copy(), True
    r = right / size
    t = r if precondition is None else precondition(r)
    p, rt = t.copy(), dot(r, t)
    best, least, goal = x, rt, tol * tol * rt
    for _ in range(limit):
        image = product(p)
        if not (rt > 0 and (curvature := dot(p, image)) > 0):
            break
        x, r = x + rt / curvature * p, r - rt / curvature * image
        t = r if precondition is None else precondition(r)
        previous, rt = rt, dot(r, t)
        if abs(rt) < least:
            best, least = x, abs(rt)
        if least <= goal or rt > RUNAWAY * least:
            break
        p *= rt / previous
        p += t
    return size * best, 0 <= least <= goal
