"""The record of a problem with general constraints, and a way to write sparse derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from lsqn import minimize
from lsqn.linalg.arrays import Array, Sparse


@dataclass(frozen=True, eq=False)
class NonlinearProblem:
    """Minimize f(x) subject to one of SciPy's constraint objects, and to bounds.

    Attributes
    ----------
    name : str
    fun : callable
        Returns (f, ∇f), as `minimize` expects with ``jac=True``.
    x0 : ndarray
    constraints : NonlinearConstraint or LinearConstraint
        Its Jacobian is sparse, and always has the same pattern.
    hess : callable or None
        The sparse Hessian of f. If it is there, so is that of the constraints.
    bounds : Bounds or None

    Examples
    --------
    >>> from lsqn import gallery
    >>> round(gallery.genhs28(300).solve().fun, 4)
    33.1481
    """

    name: str
    fun: Callable[[Array], tuple[float, Array]]
    x0: Array
    constraints: NonlinearConstraint | LinearConstraint
    hess: Callable[[Array], Sparse] | None = None
    bounds: Bounds | None = None

    def solve(self, *, exact: bool = False, **arguments: Any) -> OptimizeResult:
        """Call `lsqn.minimize` with the further `arguments`, and with Hessians if `exact`."""
        given = {"constraints": self.constraints, "bounds": self.bounds, **arguments}
        return minimize(self.fun, self.x0, jac=True, hess=self.hess if exact else None, **given)


# Rows, columns and values of some entries. Each is an array, or one number for all.
Entries = tuple[Any, Any, Any]


def assemble(shape: tuple[int, int], *entries: Entries) -> Sparse:
    """The sum of the entries. Zeros stay in the pattern."""
    pieces = [np.broadcast_arrays(*map(np.atleast_1d, part)) for part in entries]
    rows, columns, values = (np.concatenate(p, None) for p in zip(*pieces, strict=True))
    places = rows.astype(np.int32), columns.astype(np.int32)
    return sparse.coo_array((values.astype(float), places), shape=shape).tocsr()


def symmetric(n: int, *entries: Entries) -> Sparse:
    """`assemble`, with each entry off the diagonal given only once."""
    half = assemble((n, n), *entries)
    return half + half.T - sparse.diags_array(half.diagonal())


def quadratic(H: Sparse) -> Callable[[Array], tuple[float, Array]]:
    """½xᵀHx, and its gradient."""

    def fun(x: Array) -> tuple[float, Array]:
        gradient = H @ x
        return 0.5 * float(x @ gradient), gradient

    return fun


def holding(x0: Array, which: Any) -> Bounds:
    """Equal bounds that hold these variables at their start."""
    lower, upper = np.full(len(x0), -np.inf), np.full(len(x0), np.inf)
    lower[which] = upper[which] = x0[which]
    return Bounds(lower, upper)
