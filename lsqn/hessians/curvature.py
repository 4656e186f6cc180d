"""How an accepted step changes the L-BFGS matrix of a feasible method."""

from math import inf, sqrt

from lsqn.operators import LBFGS
from lsqn.operators._lbfgs import has_curvature
from lsqn.operators._pairs import Pairs
from lsqn.subproblems._model import ReducedStep

# Powell's rule: where f is not convex, the model's curvature along s falls to this part.
DAMPING = 0.2

# Values of f correct a pair only if its curvature is this large beside f, so that rounding has no
# say. They change it by at least the next part, or not at all, and by at most the last factor.
RESOLVED, NEARLY_QUADRATIC, MOST = 1e-9, 1e-3, 10.0


def start(B: LBFGS, radius: float) -> None:
    """Forget the pairs, and scale B so that the steepest-descent step has length `radius`."""
    gamma = sqrt(B._pairs.gram[0, 0]) / radius
    B.reset(gamma if 1e-300 < gamma < inf else 1.0)


def learn(B: LBFGS, step: ReducedStep, f: float, decrease: float) -> None:
    """Update B by the pair (s, Py) that `step` has just left in its store."""
    pairs = B._pairs
    i = pairs.newest
    if _usable(pairs):
        B._admit(stiffness(pairs.gram.item(i, i + 1), pairs.gram.item(0, i), f, decrease))
        return
    _damp(pairs, step)
    if _usable(pairs):
        B._admit()
    else:
        B.reset(B.gamma)


def _damp(pairs: Pairs, step: ReducedStep) -> None:
    """Move y towards the multiple u of the old gradient with sᵀu = sᵀBs.

    For a quasi-Newton step, u is Bs itself.
    """
    i, sBs = pairs.newest, -2 * (step.predicted + step.slope)
    sy, y = pairs.gram.item(i, i + 1), pairs.rows[i + 1]
    if sy < DAMPING * sBs and sBs > 0:
        theta = (1 - DAMPING) * sBs / (sBs - sy)
        weight = (1 - theta) * sBs / step.slope
        y *= theta - weight  # the old gradient is the new one less y
        y += weight * pairs.gradient
        pairs.measure(i + 1)


def stiffness(sy: float, new_slope: float, f: float, decrease: float) -> float:
    """The factor on y that makes the new model take the value of f at the old point too.

    It is one for a quadratic, and otherwise leans towards the curvature at the new point.
    """
    if sy <= RESOLVED * abs(f):
        return 1.0
    factor = 2 * (decrease + new_slope) / sy
    return 1.0 if abs(factor - 1) < NEARLY_QUADRATIC else min(max(factor, 1 / MOST), MOST)


def _usable(pairs: Pairs) -> bool:
    i, gram = pairs.newest, pairs.gram
    return has_curvature(gram.item(i, i), gram.item(i, i + 1), gram.item(i + 1, i + 1))
