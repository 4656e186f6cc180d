"""Ways back to the central path, for a step that the bounds cut short."""

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.methods.interior.barrier_problem import (
    BarrierIterate,
    BarrierProblem,
    Direction,
    push_inside,
)

# A corrector aims at a step that is this many times as long, and this much longer still.
STRETCH = 1.5
EXTRA_STEP = 0.1

# It moves each product z · distance to within this factor of μ.
MAX_PRODUCT_RATIO = 10.0


def gondzio_correction(
    distances: Array, z: Array, direction: Direction, primal: float, dual: float, centre: Array
) -> Array:
    """What to add to the target of z · distance, so that a longer step fits (Gondzio, 1996).

    `primal` and `dual` are the longest steps along the direction, and `centre` is the weighted μ.
    """
    primal, dual = (min(1.0, STRETCH * alpha + EXTRA_STEP) for alpha in (primal, dual))
    products = (distances + primal * direction.distances) * (z + dual * direction.z)
    wanted = np.clip(products, centre / MAX_PRODUCT_RATIO, centre * MAX_PRODUCT_RATIO)
    return np.asarray(np.maximum(wanted - products, -MAX_PRODUCT_RATIO * centre))


def mehrotra_start(
    problem: BarrierProblem, point: BarrierIterate, affine: Direction
) -> BarrierIterate:
    """The end of the whole affine step, moved as far inside all bounds as it was outside any.

    This follows Mehrotra (1992). The distances then have the size of the moves still to come.
    """
    barrier, sizes = problem.barrier, problem.sizes(point)
    margins = np.zeros(len(point.w))
    margins[barrier.index] = sizes * np.max(-(point.distances + affine.distances) / sizes)
    w = push_inside(point.w + affine.w, barrier.box, 0.0, margins)
    return problem.point(w, barrier.distances(w), problem.constraints.values(w[: problem.n]))
