"""The door: check the input, run a method, and build the result."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from lsqn._constraints import gather
from lsqn._reporter import Reporter
from lsqn._runs import Task
from lsqn._settings import METHODS, choose_method, read_options
from lsqn.linalg.arrays import as_vector
from lsqn.methods.monitor import Monitor
from lsqn.methods.objective import Objective
from lsqn.methods.status import Halt, Status


def minimize(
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
) -> OptimizeResult:
    """Minimize a smooth f(x) subject to Ax = b. The arguments are those of SciPy's `minimize`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns f, or (f, ∇f) if `jac` is True.
    x0 : array_like, shape (n,)
        The start. It is moved to the nearest feasible point before `fun` is first called.
    args : tuple
        Further arguments of `fun` and `jac`.
    method : {None, "ltr-sc", "ltr-l2"}
        The L-BFGS trust-region method in the shape-changing norm (the default) or the
        Euclidean norm.
    jac : callable, True, None, "2-point", "3-point" or "cs"
        The gradient, or a scheme of finite differences.
    hess, hessp, bounds
        Not supported yet. Hessians and finite bounds are refused.
    constraints : LinearConstraint with lb = ub, LinearEquality, or a list of them
    tol : float
        Sets `gtol`.
    callback : callable
        ``callback(xk)``, ``callback(intermediate_result)`` or ``callback(xk, state)``, called
        after each iteration. It can raise `StopIteration` to end the run.
    options : dict
        `gtol` (1e-6) bounds ‖∇f + Aᵀv‖∞, and `ctol` (1e-8) bounds ‖Ax − b‖∞. `maxiter`, `maxfun`
        and `maxtime` are limits. `memory` is the number of stored pairs, `initial_radius` the
        length of the first step, and `disp` prints progress.

    Returns
    -------
    OptimizeResult
        With `x`, `fun`, `jac`, the multipliers `v` (one array for each constraint object),
        `optimality`, `constr_violation`, `nit`, `nfev`, `njev`, `status`, `message`, `method`,
        `history` and `success`, which is true only if `x` and `v` meet both tolerances.

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint
    >>> total = LinearConstraint([[1, 1, 1]], 3, 3)
    >>> result = minimize(lambda x: (x @ x, 2 * x), [3, 0, 0], jac=True, constraints=total)
    >>> result.success, result.x.round(6), result.v[0].round(6)
    (True, array([1., 1., 1.]), array([-2.]))
    """
    x = as_vector(x0, "x0")
    if x.size == 0:
        raise ValueError("x0 has shape (0,), but must hold at least one variable")
    system = gather(constraints, bounds, x.size)
    name = choose_method(method, hess, hessp, system)
    settings = read_options(options, tol, name)
    if len(system.fixed):
        x = x.copy()
        x[system.fixed] = system.values
    args = args if isinstance(args, tuple) else (args,)
    objective = Objective(fun, jac, args, x.size, settings, system.fixed)
    monitor = Monitor(objective, settings)  # its clock includes the factorization
    task = Task(x, args, objective, hess, hessp, system, settings, monitor)
    state, run, measures = METHODS[name].build(task)
    reporter = Reporter(objective, measures, system)
    monitor.callback = reporter.adapt(callback)

    message = None
    with np.errstate(all="ignore"):  # the methods test for overflow and NaN themselves
        try:
            run()
        except Halt as halt:
            status, message = halt.status, str(halt)
        finally:
            monitor.close(message)
        return OptimizeResult(
            message=message,
            success=status is Status.SOLVED,
            status=status,
            **reporter.snapshot(state),
            method=name,
            history=monitor.history(),
        )


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    method: str | None = None,
    **options: Any,
) -> OptimizeResult:
    """`minimize` as a `method` of `scipy.optimize.minimize`.

    The option ``"method"`` chooses among lsqn's methods.

    Examples
    --------
    >>> from scipy import optimize
    >>> rosen, gradient = optimize.rosen, optimize.rosen_der
    >>> optimize.minimize(rosen, [-1.2, 1.0], jac=gradient, method=scipy_method).x.round(4)
    array([1., 1.])
    """
    # For jac=True, SciPy wraps `fun` in a cache that copies and compares x on every call.
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        fun, jac = vars(fun)["fun"], True
    return minimize(
        fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
    )
