"""Each solver behind one signature."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import optimize, sparse

import lsqn
from benchmarks import peer_settings, peers
from benchmarks.judge import TOLERANCE
from benchmarks.peers import NO_LIMIT, Answer
from lsqn.gallery import Problem


class OverLimit(Exception):
    """The run has used up its time or its evaluations."""


class Accurate(Exception):
    """The peer has evaluated a point that is good enough."""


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


def linear_callbacks(problem: Problem, fun: Counted) -> Any:
    """The problem as cyipopt takes it."""
    A, entries = problem.A, sparse.coo_array(problem.A)
    return SimpleNamespace(
        objective=fun.value,
        gradient=fun.gradient,
        constraints=A.dot,
        jacobian=lambda x: entries.data,
        jacobianstructure=lambda: entries.coords,
    )


def peer(build: str, problem: Problem, fun: Counted, feasible: Any, hessian: Any = ()) -> Answer:
    callbacks = SimpleNamespace(**vars(linear_callbacks(problem, fun)), **dict(hessian))
    limits = {"cl": problem.b, "cu": problem.b}
    settings = peer_settings.IPOPT_LINEAR | {"max_iter": NO_LIMIT}
    return peers.solve(build, callbacks, feasible, limits, settings, linear=True)


def ipopt_on_rosenbrock(problem: Problem, fun: Counted, feasible: Any) -> Answer:
    """With the exact Hessian, written straight into its pattern."""
    n = len(feasible)
    first = np.arange(0, n - 1, 2)
    places = np.r_[np.arange(n), first + 1], np.r_[np.arange(n), first]

    def hessian(x: Any, v: Any, weight: float) -> Any:
        values, u = np.full(len(places[0]), 2.0), x[: 2 * len(first) : 2]
        values[: 2 * len(first) : 2] += 12 * u * u - 4 * x[1::2]
        values[n:] = -4 * u
        return weight * values

    given = {"hessian": hessian, "hessianstructure": lambda: places}
    return peer("IPOPT", problem, fun, feasible, given)


def trust_constr(problem: Problem, fun: Counted, feasible: Any) -> Answer:
    small = len(feasible) <= peer_settings.TRUST_CONSTR_LARGEST_BFGS
    result = optimize.minimize(
        fun.value,
        feasible,
        method="trust-constr",
        jac=fun.gradient,
        hess=optimize.BFGS() if small else "2-point",
        constraints=optimize.LinearConstraint(problem.A, problem.b, problem.b),
        options=peer_settings.TRUST_CONSTR_LINEAR | {"maxiter": NO_LIMIT},
    )
    return Answer(result.x, result.v[0], result.success)


def l_bfgs_b(problem: Problem, fun: Counted, feasible: Any) -> Answer:
    options = peer_settings.l_bfgs_b(TOLERANCE) | {"maxiter": NO_LIMIT, "maxfun": NO_LIMIT}
    result = optimize.minimize(fun.both, feasible, jac=True, method="L-BFGS-B", options=options)
    return Answer(result.x, None, result.success)


SOLVERS: dict[str, Callable[[Problem, Counted, Any], Answer]] = {
    "ltr-sc": partial(ours, "ltr-sc"),
    "ltr-l2": partial(ours, "ltr-l2"),
    "subspace": partial(ours, "subspace"),
    "IPOPT": partial(peer, "IPOPT"),
    "POUNCE": partial(peer, "POUNCE"),
    "IPOPT with Hessians": ipopt_on_rosenbrock,
    "trust-constr": trust_constr,
    "L-BFGS-B": l_bfgs_b,
}
