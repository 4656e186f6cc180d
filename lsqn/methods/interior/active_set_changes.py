"""Newton's direction beside a solution, amended for the limits that become active or inactive.

Each bound gets an input u ≥ 0: a multiplier if it is inactive, and a distance if it is active. Its
other quantity is then an output w = q + Mu, where q is from Newton's direction and each column of M
takes one solve. The linear complementarity problem w ≥ 0, uᵀw = 0 gives the step of sequential
quadratic programming, without new factors. sIPOPT follows changes in the same way (Pirnay,
López-Negrete and Biegler, 2012).
"""

import numpy as np

from lsqn import _clock
from lsqn.linalg.arrays import EPS, Array, Indices
from lsqn.methods.interior.newton import TOLERANCE, Direction, NewtonEquations

# More changes than this are not followed. Their solves would cost as much as several steps.
MOST_CHANGES = 100


def with_changes(equations: NewtonEquations, direction: Direction, kappa: Array) -> Direction:
    """The amended direction, or the given one if no limit changes or too many do.

    `kappa` is the ratio of each typical z to its typical distance, by which w and u are lengths.
    """
    distances, z = equations.point.distances, equations.z
    is_active = z > kappa * distances
    forces = np.where(is_active, z / distances, kappa)  # that give each bound the input one
    q = np.where(is_active, (z + direction.z) / kappa, distances + direction.distances)

    def response(bounds: Indices, u: Array) -> Direction:
        """What these inputs add to the direction."""
        barrier, kkt, n = equations.problem.barrier, equations.kkt, equations.problem.n
        pushes = np.zeros(len(z))
        pushes[bounds] = forces[bounds] * u
        d, v = kkt.solve(barrier.multipliers(pushes), 0.0 * equations.v, TOLERANCE)
        changes = barrier.distance_changes(d)
        z_change = pushes - z * changes / distances
        # For an active bound those two terms cancel, so its z is taken from the stationarity.
        of_x = equations.point.jacobian.plus_transpose_times(kkt.K.W @ d[:n], v)
        balanced = barrier.distance_changes(np.concatenate([of_x, -v[kkt.K.slack_rows]]))
        released = bounds[is_active[bounds]]
        z_change[released] = balanced[released]
        return Direction(d, changes, z_change, v, direction.removed)

    bounds, u, w, columns = np.zeros(0, np.intp), np.zeros(0), q, np.zeros((0, len(z)))
    while len(new := np.setdiff1d(np.flatnonzero(w < 0), bounds)):
        if len(bounds) + len(new) > MOST_CHANGES:
            return direction
        found = (response(bound, np.ones(1)) for bound in new[:, None])
        outputs = [np.where(is_active, each.z / kappa, each.distances) for each in found]
        bounds, columns = np.concatenate([bounds, new]), np.concatenate([columns, outputs])
        if (solution := complementary(columns[:, bounds].T, q[bounds])) is None:
            return direction
        w = q + (u := solution) @ columns
    if not u.any():
        return direction
    added = response(bounds[u > 0], u[u > 0])
    d, changes, z_change, v = (a + b for a, b in zip(direction[:4], added[:4], strict=True))
    longest = equations.problem.barrier.longest
    lengths = longest(changes / distances), longest(z_change / z)
    return Direction(d, changes, z_change, v, direction.removed, *lengths)


def complementary(M: Array, q: Array) -> Array | None:
    """u ≥ 0 with w = q + Mu ≥ 0 and uᵀw = 0, for a monotone M, or None if none is found.

    This is the block principal pivoting of Júdice and Pires (1994). A small diagonal makes M a
    P-matrix, for which their single pivots of the least index must end.
    """
    size, M = len(q), M + EPS**0.5 * np.eye(len(q))
    basic, fewest = q < 0, len(q) + 1
    for _ in range(MOST_CHANGES):
        _clock.check()
        u = np.zeros(size)
        try:
            u[basic] = np.linalg.solve(M[np.ix_(basic, basic)], -q[basic])
        except np.linalg.LinAlgError:
            return None
        if not len(wrong := np.flatnonzero(np.where(basic, u, q + M @ u) < 0)):
            return u
        basic[wrong if len(wrong) < fewest else wrong[0]] ^= True
        fewest = min(fewest, len(wrong))
    return None
