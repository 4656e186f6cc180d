"""A method's state as the user sees it: in callbacks, and in the result."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter, signature
from typing import Any

from scipy.optimize import OptimizeResult

from lsqn._constraints import Constraints
from lsqn.methods.objective import Objective
from lsqn.methods.state import State


@dataclass(frozen=True)
class Reporter:
    """Turns a state into an `OptimizeResult`."""

    objective: Objective
    measures: Callable[[], tuple[float, float]]
    constraints: Constraints

    def snapshot(self, state: State) -> OptimizeResult:
        """A copy of the current point, with both measures computed from it."""
        optimality, violation = self.measures()
        return OptimizeResult(
            fun=state.fun,
            optimality=optimality,
            constr_violation=violation,
            nit=state.nit,
            nfev=self.objective.nfev,
            njev=self.objective.njev,
            x=state.x.copy(),
            jac=state.jac.copy(),
            v=self.constraints.split(state.v),
        )

    def adapt(self, callback: Any) -> Callable[[State], bool] | None:
        """Any of SciPy's three forms of callback, as a function that returns whether to stop."""
        if callback is None:
            return None
        if not callable(callback):
            raise TypeError(f"callback must be callable, but is {type(callback).__name__}")
        names = _required_parameters(callback)

        def call(state: State) -> bool:
            as_user = self.objective.as_user
            try:
                if names == ["intermediate_result"]:
                    result = self.snapshot(state)
                    as_user(lambda: callback(intermediate_result=result))
                elif len(names) == 2:  # trust-constr's callback(xk, state), which stops by True
                    return bool(as_user(callback, state.x.copy(), self.snapshot(state)))
                else:
                    as_user(callback, state.x.copy())
            except StopIteration:
                return True
            return False

        return call


def _required_parameters(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = signature(function).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return []
    if list(parameters) == ["intermediate_result"]:
        return list(parameters)
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return [p.name for p in parameters.values() if p.default is p.empty and p.kind not in variadic]
