"""c(x) = 0, as an equation that determines some of the variables."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from lsqn.linalg.selection import check_block_solver


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearEquality:
    """The constraint c(x) = 0, such as a nonlinear PDE, which determines the variables in `state`.

    The method runs in the other variables. At each point, Newton's method finds the state from the
    last one, and one adjoint solve gives the gradient. docs/how-to/pde.md has the details.

    Parameters
    ----------
    fun : callable
        ``fun(x)`` returns the m residuals.
    jac : callable
        ``jac(x)`` returns their m x n Jacobian, as a matrix or as a `LinearOperator`.
    state : m integers, a slice or a mask
        The columns of a nonsingular block B of the Jacobian.
    solver : {"auto", "cholmod", "splu", "amg", "lsqr"}, a function, or your own
        How to solve with B. ``solver(B)`` returns a solver of a form that `LinearEquality` takes.
        One of those given directly serves every B as a preconditioner.
    hess : callable, optional
        ``hess(x, v)`` returns Σ vᵢ∇²cᵢ(x), as an n x n matrix or operator. If `minimize` gets
        the Hessian of f and this is left out, the steps are those of Gauss–Newton.
    forward : callable, optional
        ``forward(x)`` returns the state that belongs to the other variables of x, in place of
        Newton's method. x holds the last state. None, NaN or a `RuntimeError` shortens the step.

    Examples
    --------
    >>> import lsqn
    >>> cubic = NonlinearEquality(
    ...     lambda x: x[0] ** 3 + x[0] - x[1], lambda x: [[3 * x[0] ** 2 + 1, -1]], state=[0]
    ... )
    >>> lsqn.minimize(lambda x: (x[0] - 2) ** 2, [0.0, 0.0], constraints=cubic).x.round(3)
    array([ 2., 10.])
    """

    fun: Callable[..., Any]
    jac: Callable[..., Any]
    _: KW_ONLY
    state: Any
    solver: Any = "auto"
    hess: Callable[..., Any] | None = None
    forward: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name in ("fun", "jac", "hess", "forward"):
            value = getattr(self, name)
            if not (callable(value) or (value is None and name in ("hess", "forward"))):
                kind = type(value).__name__
                raise TypeError(f"{name} of NonlinearEquality must be callable, but is {kind}")
        check_block_solver(self.solver, None)

    def __repr__(self) -> str:
        return f"NonlinearEquality({self.fun!r}, solver={self.solver!r})"
