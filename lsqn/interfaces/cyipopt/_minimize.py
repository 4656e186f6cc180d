"""cyipopt's imitation of SciPy's `minimize`."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.optimize import NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from lsqn._minimize import minimize
from lsqn.interfaces import _ipopt_options
from lsqn.interfaces.cyipopt import _info
from lsqn.interfaces.cyipopt._run import is_evaluation_error
from lsqn.linalg.arrays import Array, NotFiniteError, as_vector
from lsqn.model.bounds import UNBOUNDED
from lsqn.model.scipy_objects import as_args, as_box, labelled
from lsqn.solver.scipy_names import DERIVATIVE_FREE


def minimize_ipopt(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[Any, Any] | None = None,
) -> OptimizeResult:
    """`lsqn.minimize`, with cyipopt's additions, IPOPT's options, and its `status` and `info`.

    `kwargs` go to every function of the objective. A dict of a constraint may also have "kwargs",
    "hess", and True for "jac". With a `method`, the result is that of `lsqn.minimize` itself.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der
    >>> result = minimize_ipopt(rosen, [-1.2, 1.0], jac=rosen_der, options={"max_iter": 99})
    >>> result.status, result.x.round(5)
    (0, array([1., 1.]))
    """
    given = {_info.decoded(k): _info.decoded(v) for k, v in (options or {}).items()}
    if method is None:
        given = _ipopt_options.gathered({"tol": tol} | _in_ipopts_names(given))
    fun, jac, hess, hessp = (bound(f, args, kwargs) for f in (fun, jac, hess, hessp))
    if str(method).lower() in DERIVATIVE_FREE:  # as cyipopt does, this leaves them to SciPy
        rows = [_with_kwargs(c) for _, c in labelled(constraints)]
        return optimize.minimize(
            fun, x0, (), method, jac, hess, hessp, bounds, rows, tol, callback, given
        )
    x0, objects = as_vector(x0, "x0"), [as_object(c) for _, c in labelled(constraints)]
    box = UNBOUNDED
    if bounds is not None:
        box = as_box(bounds, len(x0), nan_is_none=True)
        box = _ipopt_options.with_infinities(box.lower, box.upper, given)
        bounds = np.c_[box.lower, box.upper]
    if method is not None:
        return minimize(
            fun, x0, (), method, jac, hess, hessp, bounds, objects, tol, callback, given
        )

    def first_slope() -> float:
        return _ipopt_options.slope_inside((lambda x: fun(x)[1]) if jac is True else jac, x0, box)

    is_exact = jac is True or callable(jac)
    if not _ipopt_options.uses_hessians(given):
        hess = hessp = None
    scaling = _ipopt_options.scaling(given)
    sign = float(np.sign(scaling.objective))
    hess = _from_triangle(hess)
    if sign < 0:
        fun, jac, hess, hessp = map(_negated, (fun, jac, hess, hessp))
    try:
        ours = _ipopt_options.translate(given, first_slope if is_exact else None, scaling)
        result = minimize(
            fun, x0, (), None, jac, hess, hessp, bounds, objects, None, callback, ours
        )
    except NotFiniteError as error:
        info = _info.refusal(x0, 0, _info.INVALID_NUMBER, str(error))
        result = OptimizeResult(x=x0.copy(), fun=np.nan, success=False, nit=0, nfev=1, njev=0)
    else:
        z = 0.0 * x0 if bounds is None else result.v[-1]
        info = _info.iterate(result.x, *_rows(objects, result), z, sign)
        info |= _info.ending(result, given, sign)
        result.update(fun=info["obj_val"], jac=sign * result.jac)
    result.update(status=info["status"], message=info["status_msg"], info=info)
    return result


def _in_ipopts_names(given: dict[str, Any]) -> dict[str, Any]:
    """cyipopt renames two of SciPy's options, so an option file overrides those too."""
    names = {"disp": "print_level", "maxiter": "max_iter"}
    return given | dict.fromkeys(names) | {new: given[k] for k, new in names.items() if k in given}


def bound(function: Any, args: Any, kwargs: Mapping[str, Any] | None) -> Any:
    """The function with its further arguments, and with NaN for a `CyIpoptEvaluationError`."""
    args, latest = as_args(args), None

    def call(*own: Any) -> Any:
        nonlocal latest
        try:
            latest = function(*own, *args, **(kwargs or {}))
        except ArithmeticError as error:
            if not is_evaluation_error(error):
                raise
            if latest is None:
                raise NotFiniteError("a function cannot be evaluated at the start") from error
            return _times(np.nan, latest)
        return latest

    return call if callable(function) else function


def _times(factor: float, value: Any) -> Any:
    """A multiple of anything that a function may return."""
    if isinstance(value, tuple | list):
        return tuple(_times(factor, part) for part in value)
    return factor * value


def _negated(function: Any) -> Any:
    return (lambda *own: _times(-1.0, function(*own))) if callable(function) else function


def _from_triangle(hess: Any) -> Any:
    """IPOPT reads only the lower triangle, so a script may give no more."""

    def whole(*arguments: Any) -> Any:
        if isinstance(H := hess(*arguments), LinearOperator):
            return H
        tril, H = (sparse.tril, H) if sparse.issparse(H) else (np.tril, np.atleast_2d(H))
        return tril(H) + tril(H, -1).T

    return whole if callable(hess) else hess


def as_object(given: Any) -> Any:
    """A dict as a `NonlinearConstraint`, which can hold its Hessian."""
    if isinstance(given, NonlinearConstraint):
        given = copy(given)
        given.fun, given.jac = (bound(f, (), None) for f in (given.fun, given.jac))
    if not isinstance(given, Mapping) or given.get("type") not in ("eq", "ineq"):
        return given
    extra = tuple(given.get("args", ())), given.get("kwargs")
    fun, jac, hess = (bound(given.get(name), *extra) for name in ("fun", "jac", "hess"))
    if jac is True:
        both = fun
        fun, jac = (lambda x: both(x)[0]), (lambda x: both(x)[1])
    upper = 0.0 if given["type"] == "eq" else np.inf
    return NonlinearConstraint(fun, 0.0, upper, jac or "2-point", _from_triangle(hess))


def _with_kwargs(given: Any) -> Any:
    """A dict whose function has its further arguments, since SciPy knows no "kwargs"."""
    if not isinstance(given, Mapping):
        return given
    fun = bound(given.get("fun"), tuple(given.get("args", ())), given.get("kwargs"))
    return {"type": given.get("type"), "fun": fun}


def _rows(objects: list[Any], result: OptimizeResult) -> tuple[Array, Array]:
    """The values and the multipliers of the rows that cyipopt would have made.

    Each is zero or positive. An object with both kinds has its inequalities after all others.
    """
    first, last = [np.zeros((2, 0))], [np.zeros((2, 0))]
    for given, c, v in zip(objects, result.constr, result.v, strict=False):
        sides = (getattr(given, name, getattr(given, "b", 0.0)) for name in ("lb", "ub"))
        lower, upper = (np.broadcast_to(side, len(c)) for side in sides)
        equal = lower == upper
        below = np.array([c - lower, np.minimum(v, 0.0)])[:, np.isfinite(lower) & ~equal]
        above = np.array([upper - c, -np.maximum(v, 0.0)])[:, np.isfinite(upper) & ~equal]
        first.append(np.array([c - lower, v])[:, equal])
        (last if equal.any() else first).extend([below, above])
    values, multipliers = np.concatenate(first + last, axis=1)
    return values, multipliers
