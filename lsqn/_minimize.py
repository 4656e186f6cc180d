"""The door: check the input, run a method, and build the result."""

from collections.abc import Callable, Mapping
from contextlib import closing
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from lsqn import _reduction as reduction
from lsqn._dispatch import METHODS, choose_method, read_options
from lsqn._identity import checkpoint_of, require_agreement
from lsqn._result import Reporter
from lsqn._status import Halt, Status
from lsqn._task import Given, Run, Task, prepare
from lsqn.driver.options import Options
from lsqn.linalg.arrays import Array, as_vector
from lsqn.linalg.communicator import SERIAL, MPICommunicator
from lsqn.linalg.krylov import ConvergenceError
from lsqn.problem.constraints import Constraints, gather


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
    """Minimize a smooth f(x) under constraints. The arguments are those of SciPy's `minimize`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns f, or (f, ∇f) if `jac` is True.
    x0 : array_like, shape (n,)
        The start. Before `fun` is first called, it is moved inside the bounds; or, if all
        constraints are linear equalities, to the nearest feasible point.
    args : tuple
        Further arguments of `fun` and its derivatives.
    method : {None, "ltr-sc", "ltr-l2", "byrd-omojokun", "interior", "subspace", "powell-yuan"}
        None chooses "interior" for bounds or inequalities, "byrd-omojokun" for nonlinear
        equalities, fixed variables or Hessians, and otherwise "ltr-sc".
    jac : callable, True, None, "2-point", "3-point" or "cs"
        The gradient, or a scheme of finite differences.
    hess, hessp : callable
        The Hessian of f as a matrix or operator, or its product. Without them, L-BFGS is used.
    bounds : Bounds, or a pair for each variable
        No function is evaluated outside them.
    constraints : LinearConstraint, NonlinearConstraint, dict, LinearEquality, or a list of them
    tol : float
        Sets `gtol`.
    callback : callable
        ``callback(xk)``, ``callback(intermediate_result)`` or ``callback(xk, state)``, called
        after each iteration. It can raise `StopIteration` to end the run.
    options : dict
        `gtol` (1e-6) bounds ‖∇f + Jᵀv‖∞, and `ctol` (1e-8) the violation. `maxiter`, `maxfun` and
        `maxtime` are limits. `memory` is the number of stored pairs, `initial_radius` the length
        of the first step, and `disp` prints progress. `metric` is the matrix of the inner product,
        `checkpoint` a file to save to and resume from, `warm_start` an earlier result, and `comm`
        an MPI communicator. docs/interface.md has the details.

    Returns
    -------
    OptimizeResult
        With `x`, `fun`, `jac`, the multipliers `v` (one array for each constraint object, and the
        bounds last), `optimality`, `constr_violation`, `complementarity`, `nit`, `nfev`, `njev`,
        `status`, `message`, `method`, `history`, `curvature` and `success`, which is true only if
        `x` and `v` meet the tolerances.

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint
    >>> total = LinearConstraint([[1, 1, 1]], 3, 3)
    >>> result = minimize(lambda x: (x @ x, 2 * x), [3, 0, 0], jac=True, constraints=total)
    >>> result.success, result.x.round(6), result.v[0].round(6)
    (True, array([1., 1., 1.]), array([-2.]))
    """
    started = perf_counter()
    mpi_comm = options.get("comm") if isinstance(options, Mapping) else None
    with (
        closing(SERIAL if mpi_comm is None else MPICommunicator(mpi_comm)) as comm,
        comm.sharing_errors(),
    ):
        with comm.sharing_errors():
            given = Given(fun, args if isinstance(args, tuple) else (args,), jac, hess, hessp)
            x, system, name, settings = _check(given, x0, method, bounds, constraints, tol, options)
            if not (callback is None or callable(callback)):
                raise TypeError(f"callback must be callable, but is {type(callback).__name__}")
        require_agreement(comm, len(x), system, name, settings)
        reduced = reduction.applies(system)
        with comm.sharing_errors():
            task = (reduction.prepare if reduced else prepare)(
                given, x, system, settings, comm, started
            )
        run = METHODS[name].build(task)
        reporter = Reporter(task, run)
        if reduced:
            reporter = reduction.reporter(task, run, system)
        task.monitor.callback = reporter.adapt(callback)
        if settings.checkpoint is not None:
            task.monitor.checkpoint = checkpoint_of(task, run, name, system)
        with np.errstate(all="ignore"):  # the methods test for overflow and NaN themselves
            return _solve(task, run, reporter, name)


def _check(
    given: Given, x0: Any, method: Any, bounds: Any, constraints: Any, tol: Any, options: Any
) -> tuple[Array, Constraints, str, Options]:
    x = as_vector(x0, "x0")
    system = gather(constraints, bounds, x.size)
    name = choose_method(method, given.hess, given.hessp, system)
    if len(fixed := system.box.fixed):
        x = x.copy()
        x[fixed] = system.box.lower[fixed]
    return x, system, name, read_options(options, tol, name)


def _solve(task: Task, run: Run, reporter: Reporter, method: str) -> OptimizeResult:
    monitor, message = task.monitor, None
    try:
        halt = _until_halt(task, run)
        result = reporter.snapshot(run.state)
        if halt.status is Status.SOLVED:
            halt = reporter.confirm(result) or halt
        message = str(halt)
    finally:
        monitor.close(message)
    return OptimizeResult(
        message=message,
        success=halt.status is Status.SOLVED,
        status=halt.status,
        **result,
        method=method,
        history=monitor.history(),
        curvature=None if run.B is None else run.B.curvature(),
    )


def _until_halt(task: Task, run: Run) -> Halt:
    """Run the method. However it ends, the checkpoint gets the last state that was whole."""
    checkpoint = task.monitor.checkpoint
    try:
        run.run()
    except Halt as stop:
        halt = stop.with_traceback(None)  # which would keep the method's arrays alive
    except BaseException as error:
        # Other ranks have not got the same error, and may not take part in another write.
        if task.objective.raised and checkpoint is not None and task.inner.comm.size == 1:
            checkpoint.save()
        if task.objective.raised or not (
            isinstance(error, ConvergenceError) and task.monitor.has_point
        ):
            raise
        return Halt(Status.ILL_CONDITIONED, headline=f"Stopped, because {error}.")
    if checkpoint is not None:
        checkpoint.save()
    return halt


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
