"""How an accepted step changes the L-BFGS matrix of a feasible method."""

from math import inf, sqrt

from lsqn.linalg.arrays import Array
from lsqn.linalg.factorization import Projection
from lsqn.operators import LBFGS
from lsqn.operators._lbfgs import has_curvature
from lsqn.subproblems._model import ReducedStep

# Powell's rule: where f is not convex, the model's curvature along s falls to this part.
DAMPING = 0.2


def start(B: LBFGS, radius: float) -> None:
    """Forget the pairs, and scale B so that the steepest-descent step has length `radius`."""
    gamma = sqrt(B._pairs.gram[0, 0]) / radius
    B.reset(gamma if 1e-300 < gamma < inf else 1.0)


def learn(B: LBFGS, step: ReducedStep, s: Array, new: Projection, products: Array) -> bool:
    """Store the pair (s, Py), and the new projected gradient, whose `products` are known.

    Returns whether the pair could be used.
    """
    pairs = B._pairs
    known = pairs.infer(step.coefficients, s, new.vector, products, new.square)
    if known is not None and has_curvature(known.ss, known.sy, known.yy):
        B._advance(s, new.vector, known)
        return True
    y = new.vector - pairs.gradient
    if not (stored := B.update(s, y)):
        sy, sBs = pairs.space.dot(s, y), -2 * (step.predicted + step.slope)
        if sy < DAMPING * sBs:
            theta = (1 - DAMPING) * sBs / (sBs - sy)
            stored = B.update(s, theta * y + (1 - theta) * (B @ s))
    pairs.set_gradient(new.vector)
    return stored
