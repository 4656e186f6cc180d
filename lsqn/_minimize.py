"""`minimize`: check the input, run a method, and build the result."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from lsqn._dispatch import (
    choose_method,
    is_default,
    may_lump,
    plan_elimination,
    presolved,
    read_options,
    set_up,
    usable_hessians,
)
from lsqn._result import adapt_callback, final_result, unfinished_result, unmeasured_result
from lsqn._status import Halt, Status
from lsqn.driver.agreement import require_agreement
from lsqn.driver.checkpoint.file import Checkpoint
from lsqn.driver.checkpoint.fingerprint import fingerprint
from lsqn.driver.loop import Loop
from lsqn.driver.method import Method
from lsqn.driver.monitor import Monitor
from lsqn.driver.options import Options
from lsqn.linalg.arrays import Array, as_vector
from lsqn.linalg.communicator import SERIAL, Communicator, MPICommunicator
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.kernels import choice, recycling
from lsqn.linalg.krylov import ConvergenceError
from lsqn.linalg.metric import as_metric, embedded
from lsqn.methods.active_set.by_default import ActiveSetByDefault, NeedsInterior
from lsqn.problem.constraints import Constraints
from lsqn.problem.objective import DistributedObjective, Objective
from lsqn.problem.problem import Problem
from lsqn.problem.reduced_space.elimination import Elimination
from lsqn.problem.reduced_space.objective import NeedsAllVariables
from lsqn.problem.reduced_space.problem import ReducedProblem
from lsqn.problem.scipy_objects import gather
from lsqn.problem.user_code import UserCode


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
        The start. Before `fun` is first called, it is moved into the bounds. The methods that
        keep linear constraints move it to the nearest feasible point.
    args : tuple
        Further arguments of `fun` and its derivatives.
    method : str, optional
        None chooses "active-set" for bounds and a few linear constraints, "interior" for other
        inequalities, "byrd-omojokun" for nonlinear equalities, fixed variables or Hessians, and
        otherwise "ltr-sc". So do the names of SciPy's gradient methods, such as "SLSQP". The
        others are "ltr-l2", "subspace" and "powell-yuan".
    jac : callable, True, None, "2-point", "3-point" or "cs"
        The gradient, or a scheme of finite differences.
    hess, hessp : callable
        The Hessian of f as a matrix or operator, or its product. Without them, L-BFGS is used.
    bounds : Bounds, a pair for each variable, or one pair for all
        No function is evaluated outside them.
    constraints : LinearConstraint, NonlinearConstraint, dict, LinearEquality, NonlinearEquality
        Or a list of them.
    tol : float
        Sets `gtol`.
    callback : callable
        ``callback(xk)``, ``callback(intermediate_result)`` or ``callback(xk, state)``, called
        after each iteration. It can raise `StopIteration` to end the run.
    options : dict
        `gtol` bounds ‖∇f + Jᵀv‖∞. By default it suits the scale of f, and is at most 1e-6 unless
        rounding forbids that. `ctol` (1e-8) bounds the violation. `maxiter`, `maxfun` and
        `maxtime` are limits. `memory` is the number of stored pairs, `initial_radius` the length
        of the first step, and `disp` prints progress. `metric` is the matrix of the inner product,
        `checkpoint` a file to save to and resume from, `warm_start` an earlier result, and `comm`
        an MPI communicator. `kkt` chooses how Newton steps are found, `preconditioner` helps
        conjugate gradients find them, and `compiled` says whether numba is used.
        docs/interface.md has the details, and docs/verdicts.md the rule for a success.

    Returns
    -------
    OptimizeResult
        With `x`, `fun`, `jac`, the multipliers `v` (one array for each constraint object, and the
        bounds last), `optimality`, `constr_violation`, `complementarity`, `nit`, `nfev`, `njev`,
        `status`, `message`, `method`, `history`, `curvature`, `setup` and `success`, true only if
        `x` and `v` meet the tolerances. `gtol` is the bound that was applied. `hess_inv`, `nhev`
        and the fields of trust-constr and SLSQP are there too; see docs/from-scipy.md.

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint
    >>> total = LinearConstraint([[1, 1, 1]], 3, 3)
    >>> result = minimize(lambda x: (x @ x, 2 * x), [3, 0, 0], jac=True, constraints=total)
    >>> result.success, result.x.round(6), result.v[0].round(6)
    (True, array([1., 1., 1.]), array([-2.]))
    """
    started, user = perf_counter(), UserCode()
    mpi_comm = options.get("comm") if isinstance(options, Mapping) else None
    with (
        closing(SERIAL if mpi_comm is None else MPICommunicator(mpi_comm)) as comm,
        comm.sharing_errors(),
        closing(user),
        ExitStack() as scope,
    ):
        with comm.sharing_errors():
            x = as_vector(x0, "x0")
            stacked = gather(constraints, bounds, len(x), user)
        bounded_ranks = mpi_comm is not None and comm.any(stacked.box.has_limits)
        with comm.sharing_errors():
            plan = plan_elimination(stacked, method, options)
            name = choose_method(method, hess, hessp, stacked, bounded_ranks, plan is not None)
            settings = read_options(options, tol, name)
            scope.enter_context(choice.using(settings.compiled))
            hess, hessp = usable_hessians(hess, hessp, name, stacked, settings)
            # Finite differences would not find the multiplier of a row that fixes a variable.
            exact = (hess is not None or hessp is not None) and (callable(jac) or jac is True)
            if name == "interior" and exact and settings.metric is None:
                stacked = presolved(stacked, settings)
            if not (callback is None or callable(callback)):
                raise TypeError(f"callback must be callable, but is {type(callback).__name__}")
        require_agreement(comm, len(x), stacked, name, settings)
        args = args if isinstance(args, tuple) else (args,)
        functions = (fun, jac, hess, hessp)
        problem_from = partial(_problem, functions, args, user, stacked, settings, comm)
        user.clock.set_deadline(started + settings.maxtime, comm)
        try:
            with user.clock.running():
                with comm.sharing_errors():
                    problem = problem_from(plan, x)
                    _check_warm_start(settings, problem.n)
                name, solver = set_up(name, problem, settings, is_default(method))
        except Halt as halt:
            return unmeasured_result(name, x, stacked, halt, perf_counter() - started)
        with closing(Monitor(solver, started)) as monitor:
            while True:
                try:
                    return _solve(name, solver, monitor, callback, settings)
                except (NeedsInterior, NeedsAllVariables) as need:
                    plan = plan if isinstance(need, NeedsInterior) else None
                name = "interior"
                solver = _interior_after(solver, monitor, partial(problem_from, plan), settings)


def _check_warm_start(options: Options, n: int) -> None:
    if (pairs := options.earlier_pairs) and (size := pairs.rows.shape[1]) != n:
        raise ValueError(
            f"warm_start has {size} variables, but this run has {n}, apart from any state"
        )


def _interior_after(
    method: Method, monitor: Monitor, problem_from: Callable[[Array], Problem], options: Options
) -> Method:
    """The interior method, at the last accepted point. Its move inside counts as an iteration."""
    old, state = method.problem, method.state
    problem = problem_from(old.variables(state.point) if state.nit else old.full.x0)
    problem.objective.nfev, problem.objective.njev = old.objective.nfev, old.objective.njev
    problem.origin = old.origin if problem.n == old.n else old.full.origin
    problem.full.nhev, problem.user.raised = old.full.nhev, False
    problem.user.clock.begin_update()
    problem.user.excuse_warnings(None)
    if (pairs := options.earlier_pairs) and pairs.rows.shape[1] != problem.n:
        options = replace(options, warm_start=None)
    interior = set_up("interior", problem, options, False)[1]
    interior.state.nit = state.nit + monitor.has_point
    return interior


def _problem(
    functions: tuple[Any, Any, Any, Any],
    args: tuple[Any, ...],
    user: UserCode,
    constraints: Constraints,
    options: Options,
    comm: Communicator,
    plan: Elimination | None,
    x0: Array,
) -> Problem:
    """The problem that the method sees: in all variables, or in those that are not a state."""
    (fun, jac, hess, hessp), n, box = functions, len(x0), constraints.box
    if len(box.fixed):
        x0 = x0.copy()
        x0[box.fixed] = box.lower[box.fixed]
    metric, lump = None, options.metric is not None and may_lump(constraints, options)
    if options.metric is not None and plan is None:
        free = [np.delete(np.arange(n), box.fixed)] if len(box.fixed) else []
        metric = as_metric(options.metric, n, *free, comm=comm, lump=[lump])[0]
        metric = embedded(metric, free[0], n) if free else metric
    kind, inner = Objective if comm.size == 1 else DistributedObjective, InnerProduct(metric, comm)
    objective = kind(fun, jac, args, n, user, box, inner, options.maxfun)
    objective.room = constraints.room
    for function in (objective, *constraints.nonlinear):
        function.take_steps(options.eps, options.finite_diff_rel_step, n)
    problem = Problem(x0, objective, constraints, options.most_violation, hess, hessp, args)
    if plan is None:
        return problem
    reduced = ReducedProblem(problem, plan, options.metric, lump)
    if (setup := options.earlier_setup(reduced.n)) is not None:
        reduced.objective.lagrangian.warm_start(setup.penalties)
    return reduced


def _solve(
    name: str, method: Method, monitor: Monitor, callback: Any, options: Options
) -> OptimizeResult:
    problem, constraints = method.problem, method.problem.full.constraints
    monitor.problem, monitor.callback = problem, adapt_callback(callback, method, monitor)
    if options.checkpoint is not None:
        owners = [*method.saved(), *problem.saved(), method.state, monitor]
        facts = fingerprint(name, options, constraints, method)
        monitor.checkpoint = Checkpoint(options.checkpoint, owners, facts, method.inner.comm)
    with np.errstate(all="ignore"):  # the methods test for overflow and NaN themselves
        saves_on_interrupt = monitor.checkpoint is not None and method.inner.comm.size == 1
        interrupts = problem.user.clock.deferring_interrupts if saves_on_interrupt else nullcontext
        with recycling.enabled(), interrupts():
            halt = _until_halt(method, monitor)
        if halt.status is Status.STALLED and isinstance(method, ActiveSetByDefault):
            method.review_stall()
        method.free_workspace()
        build = unfinished_result if _is_unfinished(method, halt) else final_result
        result = build(name, method, monitor, halt)
    monitor.message = result.message
    return result


def _until_halt(method: Method, monitor: Monitor) -> Halt:
    """Run the method. However it ends, the checkpoint gets the last state that was whole."""
    checkpoint, user = monitor.checkpoint, method.problem.user
    try:
        with user.clock.running():
            Loop(method, monitor).run()
    except Halt as stop:
        halt = stop.with_traceback(None)  # which would keep the method's arrays alive
    except BaseException as error:
        # Other ranks have not got the same error, and may not take part in another write.
        at_check = error is user.clock.request and user.clock.whole
        if (user.raised or at_check) and checkpoint is not None and method.inner.comm.size == 1:
            checkpoint.save()
        if user.raised or not (isinstance(error, ConvergenceError) and monitor.has_point):
            raise
        return Halt(Status.ILL_CONDITIONED, headline=f"Stopped, because {error}.")
    if checkpoint is not None and not _is_unfinished(method, halt):
        checkpoint.save()
    return halt


def _is_unfinished(method: Method, halt: Halt) -> bool:
    by_clock = halt.status in (Status.MAX_TIME, Status.INTERRUPTED)
    return by_clock and not method.problem.user.clock.whole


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

    The option ``"method"`` chooses among lsqn's methods. SciPy passes None in place of
    ``jac="cs"`` or ``jac="3-point"``, so those schemes need `minimize` itself.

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
