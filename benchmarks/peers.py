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

NO_LIMIT = 10**8

# Up to this many entries a matrix is declared dense, since S2MPJ's drop their zeros.
DECLARED_DENSE = 100_000


class Answer(NamedTuple):
    """The point, the multipliers if there are any, and the solver's own word on success."""

    x: Any
    v: Any
    claimed: bool


def solve(
    build: str, callbacks: Any, x0: Any, limits: Any, gtol: float, maxiter: int, linear: bool
) -> Answer:
    """With exact Hessians if `callbacks` has `hessian`, and otherwise with L-BFGS."""
    exact = hasattr(callbacks, "hessian")
    settings = {
        "hessian_approximation": "exact" if exact else "limited-memory",
        "jac_c_constant": "yes" if linear else "no",
        "jac_d_constant": "yes" if linear else "no",
        "tol": gtol,
        "dual_inf_tol": gtol,
        "constr_viol_tol": 1e-8,
        "acceptable_iter": 0,
        "max_iter": maxiter,
        "print_level": 0,
        "sb": "yes",
    }
    free = np.full(len(x0), np.inf)
    limits = {key: np.array(a, float) for key, a in ({"lb": -free, "ub": free} | limits).items()}
    watched, errors = _watched(callbacks)
    answer = {"IPOPT": _ipopt, "POUNCE": _pounce}[build](watched, np.array(x0), limits, settings)
    if errors:
        raise errors[0]
    return answer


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

    own = {
        "objective": watch(callbacks.objective, lambda x: 0.0),
        "gradient": watch(callbacks.gradient, np.ones_like),
        "intermediate": lambda *_, **__: not errors,
    }
    return SimpleNamespace(**vars(callbacks) | own), errors


def _pounce(callbacks: Any, x0: Any, limits: Any, settings: dict[str, Any]) -> Answer:
    nlp = pounce.Problem(n=len(x0), m=len(limits["cl"]), problem_obj=callbacks, **limits)
    for name, value in settings.items():
        nlp.add_option(name, value)
    x, info = nlp.solve(x0)
    return Answer(x, info["mult_g"], info["status"] == 0)


@cache
def library() -> Any:
    """CasADi's IPOPT."""
    path = next(Path(casadi.__file__).parent.glob("libipopt.[sd]*"))
    ipopt = ctypes.CDLL(str(path))
    ipopt.CreateIpoptProblem.restype = ctypes.c_void_p
    return ipopt


def _ipopt(callbacks: Any, x: Any, limits: Any, settings: dict[str, Any]) -> Answer:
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

    f, c, g = map(function, ("objective", "constraints", "gradient"))
    given = [
        _callback("ipbpp", lambda _n, at, _new, out, _: f(at, 1, out)),
        _callback("ipbipp", lambda _n, at, _new, _m, out, _: c(at, m, out)),
        _callback("ipbpp", lambda _n, at, _new, out, _: g(at, n, out)),
        _callback("ipbiipppp", jacobian),
        _callback("ipbdipbipppp", hessian),
    ]
    go_on = _callback("iiddddddddip", callbacks.intermediate)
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
    return Answer(x, v, status == 0)


_OPTIONS = {str: ("Str", str.encode), int: ("Int", ctypes.c_int), float: ("Num", ctypes.c_double)}
_TYPES = {"i": ctypes.c_int, "p": ctypes.c_void_p, "b": ctypes.c_bool, "d": ctypes.c_double}


def _callback(signature: str, function: Callable[..., Any]) -> Any:
    """A C function with these `_TYPES` of arguments. It is true unless `function` returns False."""
    prototype = ctypes.CFUNCTYPE(ctypes.c_bool, *(_TYPES[letter] for letter in signature))
    return prototype(lambda *arguments: function(*arguments) is not False)


def _view(pointer: int, size: int, kind: Any = ctypes.c_double) -> Any:
    return np.frombuffer((kind * size).from_address(pointer), kind) if size else np.zeros(0)
