"""The forms of callback that SciPy, IPOPT and TAO have."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter, signature
from typing import Any

from scipy.optimize import OptimizeResult

from lsqn.driver.monitor import Monitor
from lsqn.linalg.arrays import Array
from lsqn.solver.result import so_far
from lsqn.solver.set_up import Run


@dataclass(frozen=True)
class FromStart:
    """A callback of the result so far that also gets the start, as those of IPOPT and TAO do."""

    stops: Callable[[OptimizeResult], bool]

    def __call__(self, x: Array, result: OptimizeResult) -> bool:
        return self.stops(result)


def adapt_callback(callback: Any, run: Run, monitor: Monitor) -> Callable[[], bool] | None:
    """Any of SciPy's three forms of callback, as a function that returns whether to stop."""
    method, state, comm = run.method, run.method.state, run.method.inner.comm
    if not comm.any(callback is not None):
        return None
    names, call = required_parameters(callback), method.problem.user.call
    detailed = comm.any(names == ["intermediate_result"] or len(names) == 2)

    def ask(result: OptimizeResult | None) -> bool:
        try:
            if names == ["intermediate_result"]:
                call(lambda: callback(intermediate_result=result))
            elif len(names) == 2:  # trust-constr's callback(xk, state), which stops by True
                return bool(call(callback, run.restore_point(state.point.x), result))
            else:
                call(callback, run.restore_point(state.point.x))
        except StopIteration:
            return True
        return False

    def on_all_ranks() -> bool:
        if not (state.nit or isinstance(callback, FromStart)):
            return False
        result = so_far(run, monitor) if detailed else None
        if comm.size == 1:
            return ask(result)
        with comm.sharing_errors() as maxima:
            maxima.append(callback is not None and ask(result))
        return bool(maxima[0])

    return on_all_ranks


def required_parameters(function: Callable[..., Any]) -> list[str]:
    """The names by which SciPy tells its forms of callback apart."""
    try:
        parameters = signature(function).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return []
    if list(parameters) == ["intermediate_result"]:
        return list(parameters)
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return [p.name for p in parameters.values() if p.default is p.empty and p.kind not in variadic]
