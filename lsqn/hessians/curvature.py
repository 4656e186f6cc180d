"""How an accepted step changes the L-BFGS matrix of a feasible method."""

from math import inf, sqrt

from lsqn.operators import LBFGS
from lsqn.subproblems._model import ReducedStep

# Powell's rule: where f is not convex, the model's curvature along s falls to this part.
DAMPING = 0.2

# Values of f correct a pair only if its curvature is this large beside f, so that rounding has no
# say. They change it by at least the next part, or not at all, and by at most the last factor.
RESOLVED, NEARLY_QUADRATIC, MOST = 1e-9, 1e-3, 10.0


def start(B: LBFGS, radius: float) -> None:
    """Forget the pairs, and scale B so that the steepest-descent step has length `radius`."""
    gamma = sqrt(B.gram[0, 0]) / radius
    B.reset(gamma if 1e-300 < gamma < inf else 1.0)


def learn(B: LBFGS, step: ReducedStep, f: float, decrease: float) -> None:
    """Update B by the pair (s, Py) that `step` has just left in its store."""
    i = B.newest
    if not B.admit(stiffness(B.gram.item(i, i + 1), B.gram.item(0, i), f, decrease)):
        _damp(B, step)
        if not B.admit():
            B.reset(B.gamma)


def _damp(B: LBFGS, step: ReducedStep) -> None:
    """Move y towards the multiple u of the old gradient with sᵀu = sᵀBs.

    For a quasi-Newton step, u is Bs itself.
    """
    i, sBs = B.newest, -2 * (step.predicted + step.slope)
    sy = B.gram.item(i, i + 1)
    if sy < DAMPING * sBs and sBs > 0:
        theta = (1 - DAMPING) * sBs / (sBs - sy)
        weight = (1 - theta) * sBs / step.slope
        B.mix(theta - weight, weight)  # the old gradient is the new one less y


def stiffness(sy: float, new_slope: float, f: float, decrease: float) -> float:
    """The factor on y that makes the new model take the value of f at the old point too.

    It is one for a quadratic, and otherwise leans towards the curvature at the new point.
    """
    if sy <= RESOLVED * abs(f):
        return 1.0
    factor = 2 * (decrease + new_slope) / sy
    return 1.0 if abs(factor - 1) < NEARLY_QUADRATIC else min(max(factor, 1 / MOST), MOST)
