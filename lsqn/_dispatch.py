"""From the `method` and `options` of `minimize` to a method and its `Options` record."""

import warnings
from collections.abc import Mapping
from dataclasses import fields
from difflib import get_close_matches
from typing import Any

from scipy.optimize import OptimizeWarning

from lsqn.driver.method import FIXED, HESSIANS, INEQUALITIES, NONLINEAR, Method
from lsqn.driver.options import Options
from lsqn.linalg.arrays import UnsupportedError
from lsqn.methods.byrd_omojokun import ByrdOmojokun, ByrdOmojokunOptions
from lsqn.methods.interior.method import Interior
from lsqn.methods.ltr import EuclideanLTR, ShapeChangingLTR
from lsqn.methods.powell_yuan import PowellYuan
from lsqn.methods.wang_yuan import WangYuan
from lsqn.problem.constraints import Constraints
from lsqn.problem.problem import Problem
from lsqn.problem.reduced_space.problem import ReducedProblem

METHODS: dict[str, type[Method]] = {
    "ltr-sc": ShapeChangingLTR,
    "ltr-l2": EuclideanLTR,
    "byrd-omojokun": ByrdOmojokun,
    "subspace": WangYuan,
    "powell-yuan": PowellYuan,
    "interior": Interior,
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
    needs = [NONLINEAR] * bool(constraints.nonlinear) + [FIXED] * bool(len(constraints.box.fixed))
    default = "byrd-omojokun" if second or needs else "ltr-sc"
    if constraints.has_inequalities:
        default, needs = "interior", [INEQUALITIES, *needs]
    if method is None:
        return default
    name = method.lower() if isinstance(method, str) else None
    if name is None or name not in METHODS:
        raise ValueError(f"unknown method {method!r}; leave it out, or choose from {list(METHODS)}")
    for need in needs:
        if need not in METHODS[name].TAKES:
            raise UnsupportedError(
                f"{need} are not supported by method {name!r}; leave it out, or use {default!r}"
            )
    if second and HESSIANS not in METHODS[name].TAKES:
        warnings.warn(f"method {name!r} does not use {second}", RuntimeWarning, stacklevel=3)
    return name


def read_options(options: Any, tol: float | None, method: str) -> Options:
    """Check the options. None stands for the default, and `gtol` wins over `tol`."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, but is {type(options).__name__}")
    record = METHODS[method].OPTIONS
    names = [field.name for field in fields(record)]
    known: dict[str, Any] = {} if tol is None else {"gtol": tol}
    for name, value in (options or {}).items():
        if name in ("metric", "comm") and value is not None and name not in METHODS[method].TAKES:
            able = [other for other, entry in METHODS.items() if name in entry.TAKES]
            raise UnsupportedError(
                f"the option {name!r} is not supported by method {method!r}, only by {able}"
            )
        if name not in names:
            nearest = OTHER_NAMES.get(name) or get_close_matches(str(name), names, 1, 0.0)[0]
            message = f"Unknown solver option {name!r} is ignored; the nearest known is {nearest!r}"
            warnings.warn(message, OptimizeWarning, stacklevel=3)
        elif value is not None:
            known[name] = value
    return record(**known)


def set_up(name: str, problem: Problem, options: Options) -> Method:
    """The method, ready to run. The interior method is Byrd–Omojokun's if it has no barrier."""
    if METHODS[name] is Interior and not problem.constraints.has_inequalities:
        name, options = "byrd-omojokun", ByrdOmojokunOptions(**vars(options))
    method = METHODS[name](problem, options)
    if isinstance(problem, ReducedProblem):
        state = method.state
        problem.objective.current = lambda: state.point.x
    return method
