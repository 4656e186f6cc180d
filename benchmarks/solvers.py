"""Each solver behind one signature, with the settings that suit it best."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from time import perf_counter
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

import lsqn
from benchmarks.judge import TOLERANCE
from lsqn.gallery import Problem

NO_LIMIT = 10**8

# trust-constr's BFGS matrix is dense. Above this size, differences of gradients are faster.
LARGEST_BFGS = 300


class Answer(NamedTuple):
    """The point, the multipliers if there are any, and the solver's own word on success."""

    x: Any
    v: Any
    claimed: bool


class OverLimit(Exception):
    """The run has used up its time or its evaluations."""


class Counted:
    """The objective, with a count of evaluations. f and ∇f at one point count once."""

    def __init__(self, problem: Any, seconds: float, evaluations: float) -> None:
        self._fun, self._most = problem.fun, evaluations
        self._deadline = perf_counter() + seconds
        self._last: Any = None
        self.count = 0

    def both(self, x: Any) -> Any:
        if self.count >= self._most or perf_counter() > self._deadline:
            raise OverLimit
        self.count += 1
        return self._fun(x)

    def value(self, x: Any) -> float:
        return self._cached(x)[0]

    def gradient(self, x: Any) -> Any:
        return self._cached(x)[1]

    def _cached(self, x: Any) -> Any:
        if self._last is None or not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self.both(x)
        return self._last[1]


def ours(method: str, problem: Problem, fun: Counted, feasible: Any) -> Answer:
    """lsqn finds its own feasible start, and pays for it."""
    constraints = lsqn.LinearEquality(problem.A, problem.b) if problem.b.size else ()
    result = lsqn.minimize(
        fun.both, problem.x0, method=method, jac=True, constraints=constraints, tol=TOLERANCE
    )
    return Answer(result.x, result.v[0] if result.v else None, result.success)


def ipopt(problem: Problem, fun: Counted, feasible: Any) -> Answer:
    A, entries = problem.A, sparse.coo_array(problem.A)
    callbacks = SimpleNamespace(
        objective=fun.value,
        gradient=fun.gradient,
        constraints=lambda x: A @ x,
        jacobian=lambda x: entries.data,
        jacobianstructure=lambda: entries.coords,
    )
    limits = {"cl": problem.b, "cu": problem.b}
    return run_ipopt(callbacks, feasible, limits, TOLERANCE, NO_LIMIT, linear=True)


def run_ipopt(
    callbacks: Any, x0: Any, limits: Any, gtol: float, maxiter: int, linear: bool
) -> Answer:
    nlp = import_module("cyipopt").Problem(len(x0), len(limits["cl"]), callbacks, **limits)
    settings = {
        "hessian_approximation": "limited-memory",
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
    for name, value in settings.items():
        nlp.add_option(name, value)
    x, info = nlp.solve(x0)
    return Answer(x, info["mult_g"], info["status"] == 0)


def trust_constr(problem: Problem, fun: Counted, feasible: Any) -> Answer:
    result = optimize.minimize(
        fun.value,
        feasible,
        method="trust-constr",
        jac=fun.gradient,
        hess=optimize.BFGS() if len(feasible) <= LARGEST_BFGS else "2-point",
        constraints=optimize.LinearConstraint(problem.A, problem.b, problem.b),
        options={"gtol": TOLERANCE, "xtol": 1e-14, "maxiter": NO_LIMIT},
    )
    return Answer(result.x, result.v[0], result.success)


def l_bfgs_b(problem: Problem, fun: Counted, feasible: Any) -> Answer:
    options = {"gtol": TOLERANCE, "ftol": 0, "maxiter": NO_LIMIT, "maxfun": NO_LIMIT, "maxcor": 20}
    result = optimize.minimize(fun.both, feasible, jac=True, method="L-BFGS-B", options=options)
    return Answer(result.x, None, result.success)


SOLVERS: dict[str, Callable[[Problem, Counted, Any], Answer]] = {
    "ltr-sc": partial(ours, "ltr-sc"),
    "ltr-l2": partial(ours, "ltr-l2"),
    "subspace": partial(ours, "subspace"),
    "IPOPT": ipopt,
    "trust-constr": trust_constr,
    "L-BFGS-B": l_bfgs_b,
}
