"""A method's state as the user sees it: in callbacks, and in the result."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter, signature
from typing import Any

from scipy.optimize import OptimizeResult

from lsqn._status import Halt
from lsqn._task import Run, Task
from lsqn.driver.state import State
from lsqn.linalg.arrays import Array


@dataclass(frozen=True)
class Reporter:
    """Turns the state of a run into an `OptimizeResult`."""

    task: Task
    run: Run

    def snapshot(self, state: State) -> OptimizeResult:
        """A copy of the current point, with the measures computed from it."""
        (optimality, violation), objective = self.run.measures(), self.task.objective
        return OptimizeResult(
            fun=state.fun,
            optimality=optimality,
            constr_violation=violation,
            complementarity=state.complementarity,
            nit=state.nit,
            nfev=objective.nfev,
            njev=objective.njev,
            x=state.x.copy(),
            jac=state.jac.copy() if self.run.raw else self.task.inner.dual(state.jac.copy()),
            v=self.task.constraints.split(state.v),
        )

    def point(self, state: State) -> Array:
        """A copy of x."""
        return state.x.copy()

    def confirm(self, result: OptimizeResult) -> Halt | None:
        """An objection to a success that only the user's own form of the problem shows."""
        return None

    def adapt(self, callback: Any) -> Callable[[State], bool] | None:
        """Any of SciPy's three forms of callback, as a function that returns whether to stop."""
        comm = self.task.inner.comm
        if not comm.any(callback is not None):
            return None
        names = _required_parameters(callback)
        detailed = comm.any(names == ["intermediate_result"] or len(names) == 2)

        def ask(state: State, view: Any) -> bool:
            as_user = self.task.objective.as_user
            try:
                if names == ["intermediate_result"]:
                    as_user(lambda: callback(intermediate_result=view))
                elif len(names) == 2:  # trust-constr's callback(xk, state), which stops by True
                    return bool(as_user(callback, self.point(state), view))
                else:
                    as_user(callback, self.point(state))
            except StopIteration:
                return True
            return False

        def call(state: State) -> bool:
            view = self.snapshot(state) if detailed else None
            with comm.sharing_errors() as maxima:
                maxima.append(callback is not None and ask(state, view))
            return bool(maxima[0])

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
