"""Steihaug's method: Algorithms 3.1 and 3.2 of Lalee, Nocedal and Plantenga (1998)."""

from typing import Any

from scipy.sparse.linalg import LinearOperator, cg

from lsqn.linalg.arrays import Array, as_operator, as_square, as_vector
from lsqn.linalg.space import EUCLIDEAN
from lsqn.subproblems._model import Step, check_radius
from lsqn.subproblems._truncated_cg import check_limits, truncated_cg

# Solves with CᵀC are this much more accurate than the iteration around them, within these limits.
INNER_SHARE, INNER_TOLERANCES = 1e-2, (1e-14, 1e-6)


def steihaug(
    B: Any,
    g: Any,
    radius: float,
    *,
    scale: Any = None,
    preconditioner: Any = None,
    tol: float = 1e-8,
    maxiter: int | None = None,
) -> Step:
    """Approximately minimize gᵀs + ½sᵀBs subject to ‖Cs‖₂ ≤ Δ, by conjugate gradients.

    The iteration ends at the minimizer, or on the boundary if it gets there or meets negative
    curvature.

    Parameters
    ----------
    B : matrix or LinearOperator, shape (n, n)
        Symmetric. It may be indefinite.
    g : array_like, shape (n,)
    radius : float
        Δ > 0.
    scale : matrix or LinearOperator, shape (p, n), optional
        C, of full column rank. The default is I.
    preconditioner : matrix or LinearOperator, shape (n, n), optional
        A positive definite approximation of B⁻¹. It does not change the trust region. The default
        is (CᵀC)⁻¹, by an inner iteration: only with it do the iterates move steadily outwards.
    tol : float
        The part of the first residual at which to stop.
    maxiter : int, optional
        The default is 2n + 10.

    Returns
    -------
    Step
        With ‖Cs‖₂ as `norm`.

    Examples
    --------
    >>> steihaug([[2.0, 0.0], [0.0, 4.0]], [2.0, 4.0], radius=5.0).step
    array([-1., -1.])
    >>> steihaug([[-1.0, 0.0], [0.0, -1.0]], [3.0, 4.0], radius=10.0).step
    array([-6., -8.])
    """
    g = as_vector(g, "g")
    n, B = len(g), as_square(B, "B", len(g))
    check_radius(radius)
    check_limits(tol, maxiter)
    C = None if scale is None else as_operator(scale, "scale")
    if C is not None and C.shape[1] != n:
        raise ValueError(f"scale has shape {C.shape}, but g has shape {g.shape}")
    M = None if preconditioner is None else as_square(preconditioner, "preconditioner", n)
    if M is None and C is not None:
        M = inverse_gram(C, tol)

    def precondition(r: Array) -> tuple[Array, Array]:
        return r, r if M is None else M @ r

    image = None if C is None else C.matvec
    return truncated_cg(B.dot, g, radius, precondition, image, tol, maxiter, EUCLIDEAN)


def inverse_gram(C: LinearOperator, tol: float) -> LinearOperator:
    """(CᵀC)⁻¹, accurate enough for an outer iteration that stops at `tol`."""
    gram, (least, most) = C.T @ C, INNER_TOLERANCES
    rtol = min(max(INNER_SHARE * tol, least), most)
    return LinearOperator(gram.shape, lambda r: cg(gram, r, rtol=rtol)[0], dtype=float)
