"""The public `Solver`, which solves one model again and again."""

from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from dataclasses import replace
from math import isfinite
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from lsqn._status import FAILURES
from lsqn.driver.options import Setup
from lsqn.linalg.arrays import Array, NotFiniteError, as_vector
from lsqn.model.model import Model
from lsqn.model.scipy_objects import as_args, from_scipy, labelled, with_bounds, with_limits
from lsqn.model.space import Space
from lsqn.sensitivity.active_set import NoDerivativeError, sensitivity
from lsqn.solver.request import Request
from lsqn.solver.solve import solve


class Solver:
    """A problem that is solved several times, with other parameters, bounds or limits.

    It takes the arguments of `minimize`. Between solves it keeps the factors of linear constraints
    and of a metric, the analysis of the KKT matrix, the scales, the curvature pairs and the last
    solution with its multipliers.

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint
    >>> def distance(x, target):
    ...     return (x - target) @ (x - target), 2 * (x - target)
    >>> total = LinearConstraint([[1, 1]], 1, 1)
    >>> solver = Solver(distance, [0, 0], args=([2, 1],), jac=True, constraints=total)
    >>> solver.solve().x.round(6) + 0
    array([1., 0.])
    >>> solver.solve(args=([2, 2],), limits=[(3, 3)]).x.round(6)
    array([1.5, 1.5])
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: ArrayLike,
        args: Any = (),
        method: str | None = None,
        jac: Callable[..., Any] | bool | str | None = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        tol: float | None = None,
        callback: Callable[..., Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        own = [_with_own_matrix(given) for _, given in labelled(constraints)]
        given = fun, x0, args, method, jac, hess, hessp, bounds, own, tol, callback, options
        self._model, x, self._request = checked(*given)
        self._x, self._has_moved = x.copy(), False
        self._setup: Setup | None = None
        self._solution: OptimizeResult | None = None  # of the last solve
        self._sensitivity: LinearOperator | None = None

    def solve(
        self,
        x0: ArrayLike | None = None,
        *,
        args: Any = None,
        bounds: Any = None,
        limits: Any = None,
    ) -> OptimizeResult:
        """Solve, by default from the last solution and its multipliers.

        New `args`, `bounds` and `limits` also hold for later solves, unless this one raises an
        exception. A solve that stalls, or finds the problem infeasible or unbounded, leaves the
        start of the next as it was.

        Parameters
        ----------
        x0 : array_like, optional
            Another start. The earlier multipliers and curvature pairs are then not used.
        args : tuple, optional
            Further arguments of `fun` and its derivatives.
        bounds : optional
            As for `minimize`. ``(None, None)`` lifts all bounds.
        limits : list, optional
            A pair (lb, ub) for each constraint, in the order given, or None to keep its limits.

        Returns
        -------
        OptimizeResult
            As from `minimize`.
        """
        model, x, request = self._model, self._x, self._request
        with model.space.comm.connected():
            if args is not None:
                model = replace(model, args=as_args(args))
            if bounds is not None:
                model = with_bounds(model, bounds)
            if limits is not None:
                model = with_limits(model, limits)
            if x0 is not None:
                x = as_vector(x0, "x0", model.n)
                request = request if self._setup is None else _starting_from(None, request)
        try:
            result = solve(model, x, request, self._setup)
        except NotFiniteError as error:
            if x0 is None and self._has_moved:
                advice = "Here x0 is the last solution; give solve another x0."
                raise NotFiniteError(f"{error}. {advice}") from error
            raise
        self._model, self._setup = model, result.setup or self._setup
        self._solution, self._sensitivity = (kept := as_start(result)), None
        if result.status not in FAILURES and isfinite(result.optimality):
            self._x, self._request, self._has_moved = kept.x, _starting_from(kept, request), True
        return result

    def sensitivity(self) -> LinearOperator:
        """The derivative of the last solution, as a symmetric operator of order n + m.

        If f becomes f + aᵀx, and the constraints c become c + b, it maps (a, b) to the first-order
        change (dx, dv) of x and the multipliers. The m rows are in the order given. Inactive rows,
        and variables that a bound holds, get zeros. Without Hessians, it takes differences of
        gradients. docs/how-to/repeated.md has more.

        Raises
        ------
        ValueError
            If the last solve has failed, or its solution has no derivative. The message says why.

        Examples
        --------
        >>> total = LinearConstraint([[1, 1]], 1, 1)
        >>> solver = Solver(lambda x: x @ x, [0, 0], jac=lambda x: 2 * x, constraints=total)
        >>> solver.solve().x
        array([0.5, 0.5])
        >>> (solver.sensitivity() @ [0, 0, -1]).round(6)  # the total rises by one
        array([ 0.5,  0.5, -1. ])
        """
        if self._solution is None:
            raise NoDerivativeError("there is no solution yet; call solve first")
        if self._sensitivity is None:
            self._sensitivity = sensitivity(self._model, self._solution, self._request.options.kkt)
        return self._sensitivity


def as_start(result: OptimizeResult) -> OptimizeResult:
    """What a later solve needs of a result. It is a copy, since the user may change the result."""
    keys = "curvature", "setup", "success", "message", "barrier_parameter"
    copies = {"x": result.x.copy(), "v": [v.copy() for v in result.v]}
    return OptimizeResult({key: result[key] for key in keys} | copies)


def checked(
    fun: Any,
    x0: Any,
    args: Any,
    method: Any,
    jac: Any,
    hess: Any,
    hessp: Any,
    bounds: Any,
    constraints: Any,
    tol: Any,
    callback: Any,
    options: Any,
) -> tuple[Model, Array, Request]:
    """The arguments of `minimize`, as those of `solve`. They share the user's arrays."""
    space = Space.from_options(0, options, x0)
    with space.comm.connected():
        x = as_vector(x0, "x0")
        space = replace(space, n=len(x))
        model = from_scipy(space, fun, jac, args, hess, hessp, bounds, constraints)
        return model, x, Request.of(method, options, tol, callback)


def _with_own_matrix(given: Any) -> Any:
    """A change to A between two solves would leave the kept factors out of date."""
    if isinstance(given, LinearConstraint) and not isinstance(given.A, LinearOperator):
        given = copy(given)
        given.A = deepcopy(given.A)
    return given


def _starting_from(earlier: Mapping[str, Any] | None, request: Request) -> Request:
    return replace(request, options=replace(request.options, warm_start=earlier))
