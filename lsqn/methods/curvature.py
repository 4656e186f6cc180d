"""How an accepted step changes the L-BFGS matrix of a feasible method."""

from math import inf, sqrt

from lsqn.operators import LBFGS
from lsqn.operators._lbfgs import has_curvature
from lsqn.operators._pairs import Pairs
from lsqn.subproblems._model import ReducedStep

# Powell's rule: where f is not convex, the model's curvature along s falls to this part.
DAMPING = 0.2


def start(B: LBFGS, radius: float) -> None:
    """Forget the pairs, and scale B so that the steepest-descent step has length `radius`."""
    gamma = sqrt(B._pairs.gram[0, 0]) / radius
    B.reset(gamma if 1e-300 < gamma < inf else 1.0)


def learn(B: LBFGS, step: ReducedStep) -> None:
    """Update B by the pair (s, Py) that `step` has just left in its store."""
    pairs = B._pairs
    if not _usable(pairs):
        # Move y towards a vector u with sᵀu = sᵀBs. For a quasi-Newton step, u is Bs itself.
        i, sBs = pairs.newest, -2 * (step.predicted + step.slope)
        sy, y = float(pairs.gram[i, i + 1]), pairs.rows[i + 1]
        if sy < DAMPING * sBs and sBs > 0:
            theta = (1 - DAMPING) * sBs / (sBs - sy)
            u_from_old_gradient = (1 - theta) * sBs / step.slope
            y *= theta - u_from_old_gradient
            y += u_from_old_gradient * pairs.gradient
            pairs.measure(i + 1)
        if not _usable(pairs):
            B.reset(B.gamma)
            return
    B._admit()


def _usable(pairs: Pairs) -> bool:
    i, gram = pairs.newest, pairs.gram
    return has_curvature(gram.item(i, i), gram.item(i, i + 1), gram.item(i + 1, i + 1))
