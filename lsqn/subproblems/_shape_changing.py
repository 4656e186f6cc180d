"""The step in the shape-changing norm: section 5 of Brust, Marcia and Petra (2019)."""

from typing import Any

import numpy as np

from lsqn.operators import LBFGS, KKTInverse
from lsqn.subproblems._model import Model, ReducedStep, Step, solve_in_full


def shape_changing(V: KKTInverse | LBFGS, g: Any, radius: float) -> Step:
    """Minimize gᵀs + ½sᵀBs subject to As = 0 and max(‖Q₂ᵀs‖∞, ‖Q₃ᵀs‖₂) ≤ Δ.

    Q₂ holds the eigenvectors of ``V.eigen()``, and Q₃ spans the rest of the null space. In this
    norm the problem separates, and has a solution in closed form.

    Parameters
    ----------
    V : KKTInverse or LBFGS
        ``KKTInverse(B, projector)``, or B itself when there are no constraints.
    g : array_like, shape (n,)
        The gradient. It need not be projected.
    radius : float
        Δ > 0.

    Returns
    -------
    Step

    Examples
    --------
    >>> B = LBFGS(2)
    >>> B.update([1.0, 0.0], [2.0, 0.0])
    True
    >>> shape_changing(B, [6.0, 1.0], radius=1.0).step
    array([-1. , -0.5])
    """
    return solve_in_full(shape_changing_step, V, g, radius)


def shape_changing_step(model: Model, radius: float) -> ReducedStep:
    """`shape_changing` on a reduced model."""
    diagonal = model.diagonal()
    unbounded = -diagonal.gradient / diagonal.curvature
    z = np.minimum(np.maximum(unbounded, -radius), radius)  # (35), (36)
    return diagonal.step(z, float(np.abs(z).max()))
