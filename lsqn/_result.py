"""A method's state as the user sees it: in the result, and in callbacks."""

from collections.abc import Callable
from inspect import Parameter, signature
from math import isfinite, nan
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._scipy_names import slsqp_multipliers
from lsqn._status import Halt, Status
from lsqn.driver.display import Record
from lsqn.driver.method import Method
from lsqn.driver.monitor import Monitor
from lsqn.linalg.arrays import Array
from lsqn.problem.constraints import Constraints

# Fields of trust-constr's result, for the methods that have no value of their own.
NOT_APPLICABLE = {
    **dict.fromkeys(("constr_penalty", "barrier_parameter", "barrier_tolerance"), nan),
    **dict.fromkeys(("cg_niter", "cg_stop_cond"), 0),
}

UNMEASURED = "The run was inside a long computation, so the residuals at x are not known."


def final_result(name: str, method: Method, monitor: Monitor, halt: Halt) -> OptimizeResult:
    """The result of a run that `halt` has ended."""
    result = intermediate_result(method, monitor, last=True)
    if halt.status is Status.SOLVED:
        halt = method.problem.veto_success(result, method.state.tolerance.optimality) or halt
    return OptimizeResult(
        message=str(halt),
        success=halt.status is Status.SOLVED,
        status=halt.status,
        **result,
        method=name,
        history=monitor.history(),
        curvature=None if method.B is None else method.B.curvature(),
        setup=method.setup(),
        hess_inv=method.inverse_hessian(),
        **({} if monitor.points is None else {"allvecs": monitor.points}),
    )


def unmeasured_result(
    name: str, x: Array, constraints: Constraints, halt: Halt, seconds: float
) -> OptimizeResult:
    """The result of a run that was stopped before it knew anything at x."""
    given = constraints.given
    # A function that has not been called has as many values as limits, for all that is known.
    sizes = [part.size if part.size >= 0 else part.limits.lower.size for part in given.objects]
    sizes += [len(x)] * given.has_bounds
    scalars = ["fun", "optimality", "constr_violation", "complementarity", "gtol", "tr_radius"]
    return OptimizeResult(
        message=f"{halt} {UNMEASURED}",
        success=False,
        status=halt.status,
        x=x.copy(),
        **dict.fromkeys(scalars, nan),
        **dict.fromkeys(("nit", "niter", "nfev", "njev", "nhev"), 0),
        **{key: np.full(len(x), nan) for key in ("jac", "grad", "lagrangian_grad")},
        **{key: [np.full(size, nan) for size in sizes] for key in ("v", "constr")},
        **{
            f"constr_{count}": [getattr(part, count, 0) for part in given.objects]
            + [0] * given.has_bounds
            for count in ("nfev", "njev", "nhev")
        },
        multipliers=np.zeros(0),
        execution_time=seconds,
        **NOT_APPLICABLE,
        method=name,
        history={key: np.zeros(0, kind) for key, kind in Record.__annotations__.items()},
        **dict.fromkeys(("curvature", "setup", "hess_inv")),
    )


def unfinished_result(name: str, method: Method, monitor: Monitor, halt: Halt) -> OptimizeResult:
    """The result of a run that was stopped while its state was not whole. Only x and f hold."""
    problem, point, nit = method.problem, method.state.point, method.state.nit
    known, objective = isfinite(point.fun), problem.objective
    x = problem.variables(point) if known else problem.full.x0
    result = unmeasured_result(name, x, problem.full.constraints, halt, monitor.seconds)
    result.update(fun=problem.progress(point)[0] if known else nan, nit=nit, niter=nit)
    result.update(nfev=objective.nfev, njev=objective.njev, nhev=problem.full.nhev)
    result.update(history=monitor.history())
    if monitor.points is not None:
        result.allvecs = monitor.points
    return result


def intermediate_result(method: Method, monitor: Monitor, last: bool = False) -> OptimizeResult:
    """A copy of the iterate, with the residuals computed from it, and SciPy's further fields."""
    state, constraints = method.state, method.problem.full.constraints
    point = state.certified or method.measured()
    result = method.problem.report(point, state.nit)
    if not last or result.x.base is not None:  # a run that has ended can hand over its own x
        result.x = result.x.copy()
    result.update(gtol=state.tolerance.optimality, grad=result.jac, niter=state.nit)
    c = method.problem.constraint_values(point)
    result.constr = constraints.each_value(result.x, c, method.inner.comm)
    for count in ("nfev", "njev", "nhev"):  # linear constraints and bounds take no calls
        counts = [getattr(part, count, 0) for part in constraints.objects]
        result[f"constr_{count}"] = counts + [0] * (len(result.constr) - len(counts))
    result.multipliers = slsqp_multipliers(constraints.given, result.v)
    result.update(tr_radius=state.radius, execution_time=monitor.seconds)
    result.update(NOT_APPLICABLE | method.details())
    return result


def adapt_callback(callback: Any, method: Method, monitor: Monitor) -> Callable[[], bool] | None:
    """Any of SciPy's three forms of callback, as a function that returns whether to stop."""
    problem, state, comm = method.problem, method.state, method.inner.comm
    if not comm.any(callback is not None):
        return None
    names, call = _required_parameters(callback), problem.user.call
    detailed = comm.any(names == ["intermediate_result"] or len(names) == 2)

    def ask(result: OptimizeResult | None) -> bool:
        try:
            if names == ["intermediate_result"]:
                call(lambda: callback(intermediate_result=result))
            elif len(names) == 2:  # trust-constr's callback(xk, state), which stops by True
                return bool(call(callback, problem.variables(state.point), result))
            else:
                call(callback, problem.variables(state.point))
        except StopIteration:
            return True
        return False

    def on_all_ranks() -> bool:
        result = intermediate_result(method, monitor) if detailed else None
        with comm.sharing_errors() as maxima:
            maxima.append(callback is not None and ask(result))
        return bool(maxima[0])

    return on_all_ranks


def _required_parameters(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = signature(function).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return []
    if list(parameters) == ["intermediate_result"]:
        return list(parameters)
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return [p.name for p in parameters.values() if p.default is p.empty and p.kind not in variadic]
