"""The solvers for general constraints, behind one signature. Most get first derivatives only."""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

import lsqn
from benchmarks import peer_settings, peers
from benchmarks.solvers import Answer, Counted
from lsqn.gallery import NonlinearProblem


class Settings(NamedTuple):
    """What every solver is asked for. `ipopt` has further options of IPOPT's with Hessians."""

    gtol: float = 1e-6
    maxiter: int = 1000
    ipopt: Mapping[str, Any] = MappingProxyType({})


def ours(
    method: str | None, options: Any, problem: NonlinearProblem, fun: Counted, asked: Settings
) -> Answer:
    """Without a `method`, it is the default one with Hessians."""
    given = {"constraints": problem.constraints, "bounds": problem.bounds}
    options = {"gtol": asked.gtol, "maxiter": asked.maxiter, **options}
    hess = None if method else problem.hess
    result = lsqn.minimize(fun.both, problem.x0, (), method, True, hess, options=options, **given)
    return Answer(result.x, result.v[0], result.success)


def peer(
    build: str, exact: bool, problem: NonlinearProblem, fun: Counted, asked: Settings
) -> Answer:
    rows, n = problem.constraints, len(problem.x0)
    linear = isinstance(rows, optimize.LinearConstraint)
    c, jac = (rows.A.dot, lambda x: rows.A) if linear else (rows.fun, rows.jac)
    m = len(c(problem.x0))
    dense = m * n <= peers.DECLARED_DENSE
    places = np.nonzero(np.ones((m, n))) if dense else sparse.coo_array(jac(problem.x0)).coords
    callbacks = SimpleNamespace(
        objective=fun.value,
        gradient=fun.gradient,
        constraints=c,
        jacobian=lambda x: jac(x).toarray().ravel() if dense else jac(x).data,
        jacobianstructure=lambda: places,
    )
    bounds = problem.bounds or optimize.Bounds()
    limits = {"lb": bounds.lb, "ub": bounds.ub, "cl": rows.lb, "cu": rows.ub}
    limits = {
        key: np.broadcast_to(a, m if key[0] == "c" else n).copy() for key, a in limits.items()
    }

    def lagrangian(x: Any, v: Any, weight: float) -> Any:
        return weight * problem.hess(x) if linear else weight * problem.hess(x) + rows.hess(x, v)

    callbacks = peers.with_hessian(callbacks, lagrangian, problem.x0, m) if exact else callbacks
    settings = peer_settings.ipopt(asked.gtol) | {"max_iter": asked.maxiter}
    settings |= asked.ipopt if exact else {}
    return peers.solve(build, callbacks, problem.x0, limits, settings, linear)


def scipy(method: str, problem: NonlinearProblem, fun: Counted, asked: Settings) -> Answer:
    rows = problem.constraints
    if isinstance(rows, optimize.NonlinearConstraint):
        jac = rows.jac  # without its Hessian, and dense for speed and for SLSQP
        rows = optimize.NonlinearConstraint(rows.fun, rows.lb, rows.ub, lambda x: jac(x).toarray())
    bounds = problem.bounds
    bounded = bounds is not None and np.isfinite(np.r_[bounds.lb, bounds.ub]).any()
    slsqp = method == "SLSQP"
    own = peer_settings.SLSQP if slsqp else peer_settings.TRUST_CONSTR

    def is_done(intermediate_result: Any) -> bool:
        return peer_settings.trust_constr_is_done(intermediate_result, asked.gtol)

    result = optimize.minimize(
        fun.value,
        problem.x0,
        method=method,
        jac=fun.gradient,
        constraints=rows if np.size(rows.lb) else (),
        bounds=bounds if bounded else None,
        callback=None if slsqp else is_done,
        options={"maxiter": asked.maxiter, **own},
    )
    if slsqp:
        return Answer(result.x, None, result.success)
    # Left to itself, trust-constr also claims a feasible point at which its radius has vanished.
    vanished = result.tr_radius < own["xtol"] and result.constr_violation <= asked.gtol
    return Answer(result.x, None, is_done(result) or vanished)


def l_bfgs_b(problem: NonlinearProblem, fun: Counted, asked: Settings) -> Answer:
    options = peer_settings.l_bfgs_b(asked.gtol) | {"maxiter": asked.maxiter}
    given = {"jac": True, "bounds": problem.bounds, "options": options}
    result = optimize.minimize(fun.both, problem.x0, method="L-BFGS-B", **given)
    return Answer(result.x, None, result.success)


METHODS = ("byrd-omojokun", "powell-yuan", "interior", "active-set")

SOLVERS: dict[str, Callable[[NonlinearProblem, Counted, Settings], Answer]] = {
    **{name: partial(ours, name, {}) for name in METHODS},
    **{
        f"{part} {kind}": partial(ours, "byrd-omojokun", {part: kind})
        for part, kinds in (
            ("vertical", ("dogleg", "dogleg-cg", "steihaug")),
            ("horizontal", ("exact", "reduced", "reduced-unscaled")),
        )
        for kind in kinds
    },
    "lsqn with Hessians": partial(ours, None, {}),
    "IPOPT": partial(peer, "IPOPT", False),
    "POUNCE": partial(peer, "POUNCE", False),
    "IPOPT with Hessians": partial(peer, "IPOPT", True),
    "L-BFGS-B": l_bfgs_b,
    "SLSQP": partial(scipy, "SLSQP"),
    "trust-constr": partial(scipy, "trust-constr"),
}
