"""How far the stored vectors point out of the null space, known without a product with A.

A step inherits the errors of the vectors that it combines, and hands them on to later steps.
Usually they cancel as the vectors do. Where they do not, they grow until they are the whole step.
A bound on their size cannot tell the two cases apart. So each error gets a stand-in, a short
vector of the same size in an arbitrary direction, which goes through the same combinations.
"""

from math import sqrt

import numpy as np

from lsqn.linalg.arrays import Array

# Enough dimensions that stand-ins do not cancel by chance, and more directions than stored pairs.
DIRECTIONS = np.random.default_rng(0).standard_normal((1009, 6)) / sqrt(6)
NONE = np.zeros(6)


def nothing(rows: int) -> Array:
    """The stand-ins of a store without errors."""
    return np.zeros((rows, len(NONE)))


def fresh(size: float, count: int) -> Array:
    """The stand-in for a new error. Each `count` has its own direction."""
    error: Array = size * DIRECTIONS[count % len(DIRECTIONS)]
    return error
