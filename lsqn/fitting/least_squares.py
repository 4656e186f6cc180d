"""The public `least_squares`: SciPy's arguments, checked, and SciPy's result."""

from collections.abc import Callable, Mapping
from math import inf
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

from lsqn.fitting import constrained
from lsqn.fitting.constrained import Fit
from lsqn.fitting.covariance import Covariance
from lsqn.fitting.levenberg_marquardt import Ending, LevenbergMarquardt, Settings
from lsqn.fitting.losses import as_loss
from lsqn.fitting.residuals import Point, Residuals
from lsqn.linalg.arrays import (
    Array,
    NotFiniteError,
    as_vector,
    first_not_finite,
    largest,
    not_finite,
)
from lsqn.linalg.selection import DENSE_LIMIT
from lsqn.methods.interior.barrier_problem import push_inside
from lsqn.model.bounds import Box
from lsqn.model.model import Model
from lsqn.model.scipy_objects import as_box, as_nonlinear, labelled, unpacked_args
from lsqn.model.space import Space
from lsqn.solver.callback import required_parameters

MESSAGES = {
    Ending.STALLED: "Stalled: no step lowers the cost, but x is not a solution. Check that jac is "
    "right, and that fun is smooth.",
    Ending.CALLBACK: "Stopped by the callback.",
    Ending.MAX_NFEV: "Stopped at the limit max_nfev.",
    Ending.GTOL: "Solved: the gradient is within its tolerance, or within rounding.",
    Ending.FTOL: "Solved: a whole step would lower the cost by less than ftol of it.",
    Ending.XTOL: "Solved: a whole step would change each variable by less than xtol of it.",
    Ending.BOTH: "Solved: both ftol and xtol are met.",
}

# The default of `max_nfev`, for each variable and one more.
EVALUATIONS = 1000


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Any = "2-point",
    bounds: Any = (-inf, inf),
    method: str = "trf",
    ftol: float | None = 1e-12,
    xtol: float | None = 1e-8,
    gtol: float | None = None,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    constraints: Any = (),
) -> OptimizeResult:
    """Minimize ½ Σ ρ(rᵢ(x)²), within bounds and subject to constraints.

    The arguments are those of `scipy.optimize.least_squares`. `method`, `tr_solver`, `tr_options`
    and `workers` have no effect. docs/how-to/fitting.md lists what else differs.

    Parameters
    ----------
    fun : callable
        Returns the residuals r.
    x0 : array_like
        The start.
    jac : callable or str
        Their Jacobian, as a dense or sparse matrix or as an operator; or a scheme of differences.
    bounds : pair or Bounds
        The lower and the upper bounds.
    ftol, xtol : float
        The run ends once an undamped step would change the cost, or each variable, by this part.
    gtol : float, optional
        It also ends at a gradient this small. That depends on the units, so it is off by default.
    constraints
        As for `minimize`.

    Returns
    -------
    OptimizeResult
        SciPy's fields, and `covariance`, a `LinearOperator` that respects the active constraints.
        Under `constraints`, it also has `v` and `constr_violation` as from `minimize`.

    Examples
    --------
    >>> t, y = np.arange(4.0), np.array([1.1, 2.9, 5.1, 6.9])
    >>> line = least_squares(lambda p: p[0] + p[1] * t - y, [0, 0])
    >>> line.x.round(3), np.sqrt(np.diag(line.covariance @ np.eye(2))).round(3)
    (array([1.06, 1.96]), array([0.106, 0.057]))
    """
    x = as_vector(np.atleast_1d(x0), "x0").copy()
    _require_choice("method", method, ("trf", "dogbox", "lm"))
    _require_choice("tr_solver", tr_solver, (None, "exact", "lsmr"))
    _require_choice("verbose", verbose, (0, 1, 2))
    settings = _settings(len(x), ftol, xtol, gtol, max_nfev, x_scale)
    f_scale = np.asarray(f_scale).item() if np.ndim(f_scale) == 0 else f_scale
    if not (isinstance(f_scale, Real) and 0 < float(f_scale) < inf):
        raise ValueError(f"f_scale must be a positive number, but is {f_scale!r}")

    def with_args(function: Any) -> Any:
        own = unpacked_args(args, fun)
        return (lambda x: function(x, *own, **(kwargs or {}))) if callable(function) else function

    given = NonlinearConstraint(with_args(fun), 0, 0, with_args(jac))
    given.finite_diff_rel_step, given.finite_diff_jac_sparsity = diff_step, jac_sparsity
    model = Model(Space(len(x)), None, True, (), _box(bounds, x), (as_nonlinear(given, "fun"),))
    residuals = Residuals(model, as_loss(loss), float(f_scale))
    residuals.function.take_steps(None, None, len(x))
    with np.errstate(all="ignore"):
        found = _fit(residuals, x, constraints, settings, _reporter(residuals, callback, verbose))
        result = _result(residuals, found, may_be_dense=jac_sparsity is None and not callable(jac))
    if verbose:
        print(f"{result.message} The cost is {result.cost:.4e}, after {result.nfev} evaluations.")
    return result


def _fit(residuals: Residuals, x: Array, constraints: Any, settings: Settings, report: Any) -> Fit:
    if labelled(constraints):
        return constrained.fit(residuals, x, constraints, settings, report)
    try:
        with residuals.user.silencing_warnings():
            point = _start(residuals, x)
    except NotFiniteError:  # a function may be undefined on a bound
        point = _start(residuals, push_inside(x, residuals.box, 1.0))
    ending = (method := LevenbergMarquardt(residuals, point, settings)).run(report)
    return Fit(method.point, ending, method.free)


def _start(residuals: Residuals, x: Array) -> Point:
    point = residuals.at(x)
    if (index := first_not_finite(point.r)) is not None:
        raise not_finite("the residuals", point.r[index], f"x0, in entry {index[0]}")
    residuals.differentiate(point)
    return point


def _result(residuals: Residuals, found: Fit, may_be_dense: bool) -> OptimizeResult:
    point, box, solution = found.point, residuals.box, found.solution
    J, x, success = residuals.modified_jacobian(point), point.x, found.ending > 0
    if may_be_dense and sparse.issparse(J) and np.prod(J.shape) <= DENSE_LIMIT:
        J = J.toarray()  # as SciPy gives it
    is_own = found.ending is Ending.MAX_NFEV
    message = MESSAGES[found.ending] if solution is None or is_own else solution.message
    sides = np.where(x - box.lower <= box.upper - x, -1, 1)
    is_active = ~found.free | (x == box.lower) | (x == box.upper)
    result = OptimizeResult(
        message=message,
        success=success,
        status=int(found.ending),
        x=x,
        cost=point.cost,
        fun=point.r,
        jac=J,
        grad=point.g,
        optimality=largest(point.g[found.free]),
        active_mask=sides * is_active,
        nfev=residuals.nfev,
        njev=residuals.njev,
        covariance=Covariance(J, point.cost, found.free, found.C, "" if success else message),
    )
    if solution is not None:
        result.update(optimality=solution.optimality, constr_violation=solution.constr_violation)
        result.v = solution.v
    return result


def _reporter(residuals: Residuals, callback: Any, verbose: int) -> Callable[[Point], bool]:
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be callable, but is {type(callback).__name__}")
    takes_result, steps = callback and required_parameters(callback) == ["intermediate_result"], []

    def report(point: Point) -> bool:
        steps.append(point.cost)
        if verbose == 2:
            print(f"Iteration {len(steps):4d}: cost {point.cost:.8e}, {residuals.nfev} evaluations")
        now = OptimizeResult(x=point.x.copy(), fun=point.r.copy(), cost=point.cost)
        now.update(nit=len(steps), nfev=residuals.nfev)
        try:
            if takes_result:
                residuals.user.call(lambda: callback(intermediate_result=now))
            elif callback:
                residuals.user.call(callback, now.x)
        except StopIteration:
            return True
        return False

    return report


def _box(bounds: Any, x: Array) -> Box:
    if not isinstance(bounds, Bounds):
        if not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise ValueError("bounds must be a Bounds object or a pair (lower, upper)")
        bounds = Bounds(*bounds)
    box = as_box(bounds, len(x))
    for i in np.flatnonzero(box.excess(x))[:1]:
        raise ValueError(
            f"x0[{i}] = {x[i]} is outside its bounds, {box.lower[i]} and {box.upper[i]}"
        )
    return box


def _settings(n: int, ftol: Any, xtol: Any, gtol: Any, max_nfev: Any, x_scale: Any) -> Settings:
    for name, value in (("ftol", ftol), ("xtol", xtol), ("gtol", gtol)):
        if not (value is None or (isinstance(value, Real) and float(value) >= 0)):
            raise ValueError(f"{name} must be None or a number, at least 0, but is {value!r}")
    if not (max_nfev is None or (isinstance(max_nfev, Real) and float(max_nfev) >= 1)):
        raise ValueError(f"max_nfev must be None or a positive integer, but is {max_nfev!r}")
    scales = None
    if isinstance(x_scale, str):
        _require_choice("x_scale", x_scale, ("jac",))
    elif x_scale is not None:
        scales = as_vector(np.atleast_1d(x_scale), "x_scale")
        if len(scales) not in (1, n) or not (scales > 0).all():
            raise ValueError(f"x_scale must be 'jac', or one positive number or {n}")
        scales = scales + np.zeros(n)
    most = float(max_nfev or EVALUATIONS * (n + 1))
    return Settings(ftol or 0, xtol or 0, gtol or 0, most, scales)


def _require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, but is {value!r}")
