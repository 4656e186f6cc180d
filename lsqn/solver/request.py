"""What the user asks of a solve beside the model: a method, options and a callback."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

from scipy.optimize import OptimizeWarning

from lsqn._warnings import warn
from lsqn.driver.options import Options
from lsqn.model import space
from lsqn.model.scipy_objects import takes
from lsqn.solver import scipy_names
from lsqn.solver.choice import METHODS

# What the options of IPOPT, and the flags of the command, are called here.
OTHER_NAMES = {
    "print_level": "disp",
    "limited_memory_max_history": "memory",
    "tol": "gtol",
    "solver": "LinearEquality(A, b, solver=...)",
}

# An unknown option gets a hint if it is this similar to a known one.
LEAST_SIMILARITY = 0.7


@dataclass(frozen=True)
class Request:
    """A `method` of None leaves the choice to lsqn.

    `options` has those that are known before that choice, and `others` has the rest by name.
    """

    method: str | None
    options: Options
    others: Mapping[str, Any]
    callback: Callable[..., Any] | None = None
    spent: float = 0.0  # the seconds of `maxtime` that an interface has used for its set-up

    @classmethod
    def of(cls, method: Any, options: Any, tol: Any = None, callback: Any = None) -> "Request":
        """Check these arguments of `minimize`. The option `gtol` wins over `tol`."""
        name = _method_name(method)
        if not isinstance(options, Mapping | None):
            raise TypeError(f"options must be a dict, but is {type(options).__name__}")
        given = scipy_names.translate({"gtol": tol}) | scipy_names.translate(options or {})
        record = Options if name is None else METHODS[name].OPTIONS
        known = record(**{key: given.pop(key) for key in _names(record) if key in given})
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be callable, but is {type(callback).__name__}")
        if str(method).lower() == "trust-constr" and takes(callback, 2):
            callback = _with_state(callback)
        others = {key: value for key, value in given.items() if key not in space.OPTIONS}
        return cls(name, known, others, callback)

    def options_for(self, record: type[Options]) -> Options:
        """The options in the record of the method that runs."""
        if type(self.options) is record and not self.others:
            return self.options
        given = {**vars(self.options), **self.others}
        return record(**{key: given[key] for key in _names(record) if key in given})

    def warn_of_unknown(self, record: type[Options]) -> None:
        """Name the options that a method with this record ignores."""
        names = [*_names(record), *space.OPTIONS]
        if unknown := [
            repr(key) + _hint(str(key), names) for key in self.others if key not in names
        ]:
            warn(f"Unknown solver options are ignored: {', '.join(unknown)}", OptimizeWarning)


def _with_state(callback: Any) -> Callable[[Any, Any], Any]:
    """trust-constr passes its state even to a callback that could do without."""
    return lambda x, state: callback(x, state)


def _method_name(method: Any) -> str | None:
    name = method.lower() if isinstance(method, str) else None
    if method is None or name in scipy_names.GRADIENT_METHODS:
        return None
    if name in scipy_names.DERIVATIVE_FREE:
        raise ValueError(
            f"method {method!r} is derivative-free, and lsqn has no such method. If your functions "
            "are smooth, leave method out, and finite differences are used. If not, keep SciPy."
        )
    if name not in METHODS:
        raise ValueError(f"unknown method {method!r}; leave it out, or choose from {list(METHODS)}")
    return name


def _names(record: type[Options]) -> tuple[str, ...]:
    return tuple(field.name for field in fields(record))


def _hint(name: str, names: list[str]) -> str:
    if name in scipy_names.WITHOUT_COUNTERPART.split():
        return ""
    if name in OTHER_NAMES:
        return f" (did you mean {OTHER_NAMES[name]!r}?)"
    nearest = get_close_matches(name, names, 1, LEAST_SIMILARITY)
    return f" (did you mean {nearest[0]!r}?)" if nearest else ""
