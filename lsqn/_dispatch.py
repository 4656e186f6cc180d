"""From the `method` and `options` of `minimize` to a method and its `Options` record."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import partial
from typing import Any

from scipy.optimize import OptimizeWarning

from lsqn import _runs as runs
from lsqn._task import Run, Task
from lsqn.driver.options import ByrdOmojokunOptions, Options, PowellYuanOptions, WangYuanOptions
from lsqn.linalg.arrays import UnsupportedError
from lsqn.problem.constraints import Constraints
from lsqn.subproblems._euclidean import euclidean_step
from lsqn.subproblems._shape_changing import shape_changing_step

NONLINEAR, FIXED, INEQUALITIES = "nonlinear constraints", "equal bounds", "bounds and inequalities"
HESSIANS = "Hessians"


@dataclass(frozen=True)
class Method:
    """How to set a method up, and what it `takes` beyond Ax = b."""

    build: Callable[[Task], Run]
    options: type[Options] = Options
    takes: tuple[str, ...] = ()


METHODS = {
    "ltr-sc": Method(partial(runs.feasible, shape_changing_step), Options, ("metric", "comm")),
    "ltr-l2": Method(partial(runs.feasible, euclidean_step), Options, ("metric", "comm")),
    "byrd-omojokun": Method(
        runs.byrd_omojokun, ByrdOmojokunOptions, (NONLINEAR, FIXED, HESSIANS, "metric")
    ),
    "subspace": Method(runs.subspace, WangYuanOptions, (FIXED, "metric")),
    "powell-yuan": Method(runs.powell_yuan, PowellYuanOptions, (NONLINEAR, FIXED)),
    "interior": Method(
        runs.interior, Options, (NONLINEAR, FIXED, INEQUALITIES, HESSIANS, "metric")
    ),
}

# What the options of other solvers, and the flags of the command, are called here.
OTHER_NAMES = {
    **dict.fromkeys(("verbose", "iprint", "print_level"), "disp"),
    **dict.fromkeys(("maxcor", "limited_memory_max_history"), "memory"),
    "initial_tr_radius": "initial_radius",
    "ftol": "gtol",
    "maxfev": "maxfun",
    "solver": "LinearEquality(A, b, solver=...)",
}


def choose_method(method: Any, hess: Any, hessp: Any, constraints: Constraints) -> str:
    """The name of the method to run."""
    # SciPy's `BFGS()` and "2-point" are not callable: they only say that there is no Hessian.
    second = " and ".join(name for name, f in (("hess", hess), ("hessp", hessp)) if callable(f))
    needs = [NONLINEAR] * (not constraints.linear) + [FIXED] * bool(len(constraints.box.fixed))
    default = "byrd-omojokun" if second or needs else "ltr-sc"
    if constraints.has_inequalities:
        default, needs = "interior", [INEQUALITIES, *needs]
    if method is None:
        return default
    name = method.lower() if isinstance(method, str) else None
    if name is None or name not in METHODS:
        raise ValueError(f"unknown method {method!r}; leave it out, or choose from {list(METHODS)}")
    for need in needs:
        if need not in METHODS[name].takes:
            raise UnsupportedError(
                f"{need} are not supported by method {name!r}; leave it out, or use {default!r}"
            )
    if second and HESSIANS not in METHODS[name].takes:
        warnings.warn(f"method {name!r} does not use {second}", RuntimeWarning, stacklevel=4)
    return name


def read_options(options: Any, tol: float | None, method: str) -> Options:
    """Check the options. None stands for the default, and `gtol` wins over `tol`."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, but is {type(options).__name__}")
    record = METHODS[method].options
    names = [field.name for field in fields(record)]
    known: dict[str, Any] = {} if tol is None else {"gtol": tol}
    for name, value in (options or {}).items():
        if name in ("metric", "comm") and value is not None and name not in METHODS[method].takes:
            able = [other for other, entry in METHODS.items() if name in entry.takes]
            raise UnsupportedError(
                f"the option {name!r} is not supported by method {method!r}, only by {able}"
            )
        if name not in names:
            nearest = OTHER_NAMES.get(name) or get_close_matches(str(name), names, 1, 0.0)[0]
            message = f"Unknown solver option {name!r} is ignored; the nearest known is {nearest!r}"
            warnings.warn(message, OptimizeWarning, stacklevel=4)
        elif value is not None:
            known[name] = value
    return record(**known)
