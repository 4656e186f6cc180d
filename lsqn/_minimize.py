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
        inequalities and for nonlinear equalities with `hess`, "byrd-omojokun" for other nonlinear
        equalities, fixed variables or Hessians, and otherwise "ltr-sc". So do the names of SciPy's
        gradient methods, such as "SLSQP". The others are "ltr-l2", "subspace" and "powell-yuan".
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
