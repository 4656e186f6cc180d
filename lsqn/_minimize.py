"""`minimize`, which solves once and copies nothing, in its own form and in SciPy's."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from lsqn.solver.solve import solve
from lsqn.solver.solver import checked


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

    Each call of your functions gets a new array, which it may change or keep. A NaN or an infinity
    at a trial point shortens the step.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns f, or the pair (f, ∇f) if `jac` is True.
    x0 : array_like, shape (n,)
        The start. It is moved into the bounds before `fun` is first called, and the methods that
        keep linear constraints move it to the nearest feasible point. If a derivative is not
        finite there, it moves by up to 0.1%.
    args : tuple
        Further arguments of `fun` and its derivatives. The constraints do not get them.
    method : str, optional
        One of "ltr-sc", "ltr-l2", "active-set", "byrd-omojokun", "interior", "subspace" and
        "powell-yuan". None leaves the choice to lsqn, and so does the name of any of SciPy's
        gradient methods. docs/methods/overview.md says how it chooses.
    jac : callable, True, None, "2-point", "3-point" or "cs"
        The gradient, or a scheme of finite differences.
    hess, hessp : callable, optional
        ``hess(x)`` returns the Hessian of f as a matrix or an operator, and ``hessp(x, p)`` its
        product with p. Without either, the Hessian is approximated by L-BFGS.
    bounds : Bounds, a pair for each variable, or one pair for all
        None is no limit, and equal bounds fix a variable. No function is evaluated outside the
        bounds, unless they are those of a `state`.
    constraints : LinearConstraint, NonlinearConstraint, dict, LinearEquality, NonlinearEquality
        One constraint, or a list of them.
    tol : float, optional
        Sets the option `gtol`.
    callback : callable, optional
        ``callback(xk)``, ``callback(intermediate_result)`` or ``callback(xk, state)`` is called
        after each iteration. It can raise `StopIteration` to end the run.
    options : dict, optional
        The other parameters below. An unknown one gives a warning.

    Other Parameters
    ----------------
    gtol : float
        An absolute bound on `optimality` and `complementarity`. The default suits the scale of f,
        as docs/methods/verdicts.md describes.
    ctol : float, default 1e-8
        The bound on the violation of each constraint, in your units.
    maxiter : int, default 100000
        The limit on accepted steps.
    maxfun : int
        The limit on calls of `fun`, including those for finite differences.
    maxtime : float
        The limit on seconds. A factorization or a call of your function is not cut short. If even
        the start cannot be evaluated within about one more second, the result has NaN for `jac`,
        `v` and the residuals.
    disp : bool or "bar"
        True prints each iteration, and "bar" shows only a progress bar.
    memory : int
        The number of L-BFGS pairs. The default falls from 40 for small problems to 5 for millions
        of variables. With a `state` it is 50, or as many as fit into 1 GB.
    initial_radius : float
        The length of the first step. Without scaling, the default is about max(1, ‖x0‖).
    metric : vector, matrix, LinearOperator, or PETSc's Mat or KSP
        The positive definite matrix M of the inner product. A vector is its diagonal. An operator
        may have a method ``solve(b)``. See docs/how-to/pde.md.
    preconditioner : matrix or LinearOperator
        An approximate inverse of the Hessian, for the conjugate gradients of "active-set" and
        "byrd-omojokun". The default is the inverse of the metric.
    kkt : {"auto", "ldl", "cg"}
        Whether Newton steps come from a factorization or from conjugate gradients.
    checkpoint : path
        A file to which the run is saved, and from which it resumes.
    warm_start : OptimizeResult
        An earlier result, whose curvature pairs, scales and multipliers are kept.
    comm : mpi4py.MPI.Comm
        The ranks that hold the slices of x. See docs/how-to/cluster.md.
    compiled : bool
        Whether the passes over long vectors use numba. By default they do from a million
        variables on, if it is installed.
    eps, finite_diff_rel_step : float or array_like
        An absolute or a relative step for finite differences.
    return_all : bool
        Whether the result keeps every iterate, in `allvecs`.

    Returns
    -------
    OptimizeResult
        It has these fields, and also those of SciPy's trust-constr and SLSQP.

        x, fun, jac
            The last accepted point, with f and ∇f there.
        success, status, message
            Whether x and v meet the tolerances, the `Status`, and the cause with what to try.
        v
            The multipliers, for which ∇f + Jᵀv = 0. There is one array for each constraint, and
            a last one for any bounds. A multiplier is positive at an upper limit and negative at
            a lower one.
        optimality, constr_violation, complementarity
            ‖∇f + Jᵀv‖∞, the largest violation, and the largest product of a multiplier with the
            distance to its limit. Under a metric, the first is measured in its dual norm.
        gtol
            The bound that was applied to `optimality`.
        nit, nfev, njev, nhev
            The numbers of accepted steps, values, gradients and Hessians.
        method, linear_solver, attempt
            The method that ran, what solved its last equations, and the attempt that x is from.
        history
            A dict of arrays with an entry for the start and for each iteration: `nit`, `nfev`,
            `fun`, `optimality`, `constr_violation`, `step_norm`, `radius` and `time`.
        hess_inv
            The inverse of the last model of the Hessian, as an operator with ``todense()``. From
            L-BFGS it is right only along the last steps, so it gives no standard errors.
        reduced_hessian
            With a `state` and Hessians, the Hessian of f as a function of the other variables.
        curvature, setup
            What `warm_start` reads. Delete them to free their memory.

    Raises
    ------
    ValueError
        For bad input. If a named method does not support the problem, the error is also a
        `NotImplementedError`.

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint
    >>> total = LinearConstraint([[1, 1, 1]], 3, 3)
    >>> result = minimize(lambda x: (x @ x, 2 * x), [3, 0, 0], jac=True, constraints=total)
    >>> result.success, result.x.round(6), result.v[0].round(6)
    (True, array([1., 1., 1.]), array([-2.]))
    """
    given = fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options
    return solve(*checked(*given))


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
