"""The record that every problem of the gallery is."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from scipy.optimize import OptimizeResult

from lsqn import LinearEquality, minimize
from lsqn.linalg.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize f(x) subject to Ax = b.

    Attributes
    ----------
    name : str
    fun : callable
        Returns (f, ∇f), as `minimize` expects with ``jac=True``.
    x0 : ndarray
    A, b
        A has no rows if there are no constraints.
    solution : callable or None
        Computes the exact minimizer, where one is known.
    state, metric
        The state variables and the metric of a PDE-constrained problem, or None.

    Examples
    --------
    >>> from lsqn import gallery
    >>> gallery.network_flow(1000).solve(method="ltr-l2").success
    True
    """

    name: str
    fun: Callable[[Array], tuple[float, Array]]
    x0: Array
    A: Matrix
    b: Array
    solution: Callable[[], Array] | None = None
    state: Any = None
    metric: Any = None

    def solve(self, *, solver: str = "auto", **arguments: Any) -> OptimizeResult:
        """Factor A with `solver`, and call `lsqn.minimize` with the further `arguments`."""
        constraints = LinearEquality(self.A, self.b, solver=solver, state=self.state)
        arguments["options"] = {"metric": self.metric, **(arguments.get("options") or {})}
        return minimize(self.fun, self.x0, jac=True, constraints=constraints, **arguments)


def check_size(n: int, least: int) -> None:
    """Refuse a number of variables that a generator cannot use."""
    if not isinstance(n, Integral) or n < least:
        raise ValueError(f"the size must be an integer of at least {least}, but is {n!r}")
