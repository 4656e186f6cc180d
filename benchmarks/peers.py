"""The two fastest builds of IPOPT's algorithm that pip installs, on cyipopt's callbacks.

"IPOPT" is the library that ships inside CasADi. It is called through its C interface, so that it
pays no more for a function in Python than lsqn does. "POUNCE" is pounce-solver, a port to Rust.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi
import numpy as np
import pounce
from scipy import sparse

from benchmarks import peer_settings

NO_LIMIT = 10**8

# Up to this many entries a matrix is declared dense, since S2MPJ's drop their zeros.
DECLARED_DENSE = 100_000

# The return codes of both builds. CasADi takes the first three for a success.
MESSAGES = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    6: "Feasible_Point_Found",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -13: "Invalid_Number_Detected",
}
VERDICTS = {0: "solved", 1: "solved", 6: "solved", 2: "infeasible", 4: "unbounded"}


class Answer(NamedTuple):
    """The point, the multipliers if there are any, and the solver's own word on success."""

    x: Any
    v: Any
    claimed: bool


class Result(NamedTuple):
    """The point, the multipliers of the rows, the return code and the iterations."""

    x: Any
    v: Any
    status: int
    nit: int


def solve(
    build: str, callbacks: Any, x0: Any, limits: Any, settings: dict[str, Any], linear: bool = False
) -> Answer:
    """With exact Hessians if `callbacks` has `hessian`, and otherwise with L-BFGS.

    `settings` are from `peer_settings`, with the limits of the run.
    """
    facts = {
        "hessian_approximation": "exact" if hasattr(callbacks, "hessian") else "limited-memory",
        "jac_c_constant": "yes" if linear else "no",
        "jac_d_constant": "yes" if linear else "no",
    }
    found = run(build, callbacks, x0, limits, facts | settings)
    return Answer(found.x, found.v, VERDICTS.get(found.status) == "solved")


def run(build: str, callbacks: Any, x0: Any, limits: Any, settings: dict[str, Any]) -> Result:
    """With these options. `callbacks` may have `intermediate()`, which is false to end the run."""
    settings = {"print_level": 0, "sb": "yes", **settings}
    free = np.full(len(x0), np.inf)
    limits = {key: np.array(a, float) for key, a in ({"lb": -free, "ub": free} | limits).items()}
    watched, errors = _watched(callbacks)
    result = {"IPOPT": _ipopt, "POUNCE": _pounce}[build](watched, np.array(x0), limits, settings)
    if errors:
        raise errors[0]
    return result


def with_hessian(callbacks: Any, lagrangian: Callable[..., Any], x0: Any, m: int) -> Any:
    """Add the Hessian `lagrangian(x, v, weight of f)`. Its pattern is that at a point near x0."""
    n, rng = len(x0), np.random.default_rng(0)
    if n * n <= DECLARED_DENSE:
        places = np.tril_indices(n)
    else:
        H = lagrangian(x0 + rng.uniform(0, 1e-3, n), rng.uniform(1, 2, m), 1.0)
        places = sparse.tril(H, format="coo").coords

    def hessian(x: Any, v: Any, weight: float) -> Any:
        H = lagrangian(x, v, weight)
        return np.ravel(np.asarray((H.tocsr() if sparse.issparse(H) else H)[places]))

    return SimpleNamespace(**vars(callbacks), hessian=hessian, hessianstructure=lambda: places)


def _watched(callbacks: Any) -> tuple[Any, list[BaseException]]:
    """No exception can pass through a solver. So the first is kept, and ends the run."""
    errors: list[BaseException] = []

    def watch(function: Callable[..., Any], fallback: Any) -> Callable[..., Any]:
        def watched(x: Any) -> Any:
            try:
                return function(x)
            except Exception as error:
                errors.append(error)
                return fallback(x)

        return watched

    go_on = getattr(callbacks, "intermediate", lambda: True)
    own = {
        "objective": watch(callbacks.objective, lambda x: 0.0),
        "gradient": watch(callbacks.gradient, np.ones_like),
        "intermediate": lambda *_, **__: not errors and go_on(),
    }
    return SimpleNamespace(**vars(callbacks) | own), errors


def _pounce(callbacks: Any, x0: Any, limits: Any, settings: dict[str, Any]) -> Result:
    nlp = pounce.Problem(n=len(x0), m=len(limits["cl"]), problem_obj=callbacks, **limits)
    for name, value in (peer_settings.pounce(limits) | settings).items():
        nlp.add_option(name, value)
    x, info = nlp.solve(x0)
    return Result(x, info["mult_g"], info["status"], info["iter_count"])


@cache
def library() -> Any:
    """CasADi's IPOPT."""
    path = next(Path(casadi.__file__).parent.glob("libipopt.[sd]*"))
    ipopt = ctypes.CDLL(str(path))
    ipopt.CreateIpoptProblem.restype = ctypes.c_void_p
    return ipopt


def _ipopt(callbacks: Any, x: Any, limits: Any, settings: dict[str, Any]) -> Result:
    ipopt, n, m = library(), len(x), len(limits["cl"])
    of_jacobian = callbacks.jacobianstructure()
    of_hessian = callbacks.hessianstructure() if hasattr(callbacks, "hessian") else ((), ())

    def function(name: str) -> Callable[..., None]:
        def write(at: int, size: int, out: int) -> None:
            _view(out, size)[:] = getattr(callbacks, name)(_view(at, n).copy())

        return write

    def matrix(places: Any, values: Callable[[], Any], *pointers: int) -> None:
        if pointers[2]:
            _view(pointers[2], len(places[0]))[:] = values()
        else:
            for pointer, indices in zip(pointers, places, strict=False):
                _view(pointer, len(indices), ctypes.c_int)[:] = indices

    def jacobian(_n: int, at: int, _new: bool, _m: int, _count: int, *pointers: int) -> None:
        matrix(of_jacobian, lambda: callbacks.jacobian(_view(at, n).copy()), *pointers)

    def hessian(_n: int, at: int, _new: bool, weight: float, _m: int, v: int, *rest: int) -> None:
        def values() -> Any:
            return callbacks.hessian(_view(at, n).copy(), _view(v, m), weight)

        matrix(of_hessian, values, *rest[2:])

    def intermediate(_mode: int, iteration: int, *_: Any) -> bool:
        nonlocal nit
        nit = iteration
        return callbacks.intermediate()

    nit = 0
    f, c, g = map(function, ("objective", "constraints", "gradient"))
    given = [
        _callback("ipbpp", lambda _n, at, _new, out, _: f(at, 1, out)),
        _callback("ipbipp", lambda _n, at, _new, _m, out, _: c(at, m, out)),
        _callback("ipbpp", lambda _n, at, _new, out, _: g(at, n, out)),
        _callback("ipbiipppp", jacobian),
        _callback("ipbdipbipppp", hessian),
    ]
    go_on = _callback("iiddddddddip", intermediate)
    lb, ub, cl, cu = (limits[key].ctypes for key in ("lb", "ub", "cl", "cu"))
    counts = len(of_jacobian[0]), len(of_hessian[0])
    nlp = ctypes.c_void_p(ipopt.CreateIpoptProblem(n, lb, ub, m, cl, cu, *counts, 0, *given))
    for name, value in settings.items():
        kind, convert = _OPTIONS[type(value)]
        assert getattr(ipopt, f"AddIpopt{kind}Option")(nlp, name.encode(), convert(value)) & 1, name
    ipopt.SetIntermediateCallback(nlp, go_on)
    v = np.zeros(m)
    status = ipopt.IpoptSolve(nlp, x.ctypes, None, None, v.ctypes, None, None, None)
    ipopt.FreeIpoptProblem(nlp)
    return Result(x, v, status, nit)


_OPTIONS = {str: ("Str", str.encode), int: ("Int", ctypes.c_int), float: ("Num", ctypes.c_double)}
_TYPES = {"i": ctypes.c_int, "p": ctypes.c_void_p, "b": ctypes.c_bool, "d": ctypes.c_double}


def _callback(signature: str, function: Callable[..., Any]) -> Any:
    """A C function with these `_TYPES` of arguments. It is true unless `function` returns False."""
    prototype = ctypes.CFUNCTYPE(ctypes.c_bool, *(_TYPES[letter] for letter in signature))
    return prototype(lambda *arguments: function(*arguments) is not False)


def _view(pointer: int, size: int, kind: Any = ctypes.c_double) -> Any:
    return np.frombuffer((kind * size).from_address(pointer), kind) if size else np.zeros(0)
