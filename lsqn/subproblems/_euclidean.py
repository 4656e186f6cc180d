"""The step in the Euclidean norm: section 4 of Brust, Marcia and Petra (2019)."""

from typing import Any

from lsqn.operators import LBFGS, KKTInverse
from lsqn.subproblems._model import Model, ReducedStep, Step, solve_in_full
from lsqn.subproblems._secular import solve_diagonal

# A Newton iteration costs only O(l), so σ is found to nearly full accuracy.
TOLERANCE = 1e-12


def euclidean(V: KKTInverse | LBFGS, g: Any, radius: float) -> Step:
    """Minimize gᵀs + ½sᵀBs subject to As = 0 and ‖s‖₂ ≤ Δ.

    The solution is s = −V(σ)g. Newton's method on φ(σ) = 1/‖s‖ − 1/Δ rises monotonically from
    σ = 0 to the root (Theorem 1 of the paper).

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
        With σ as `shift`.

    Examples
    --------
    >>> solution = euclidean(LBFGS(2), [3.0, 4.0], radius=1.0)
    >>> solution.step, round(solution.shift, 9)
    (array([-0.6, -0.8]), 4.0)
    """
    return solve_in_full(euclidean_step, V, g, radius)


def euclidean_step(model: Model, radius: float) -> ReducedStep:
    """`euclidean` on a reduced model."""
    if model.newton.norm <= radius:
        return model.newton
    diagonal = model.diagonal()  # in which s is (19)
    return diagonal.step(*solve_diagonal(diagonal.curvature, diagonal.gradient, radius, TOLERANCE))
