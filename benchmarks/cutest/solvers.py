"""The three solvers on a model, with Hessians if `exact`. Each asks `go_on` in every iteration.

Of lsqn this uses only `minimize` and `Status`, so that any commit can be measured.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import lsqn
from benchmarks import peer_settings, peers
from benchmarks.cutest.model import Model


class Ending(NamedTuple):
    """`claim` is "solved", "infeasible", "unbounded" or "failed"."""

    x: Any
    v: Any
    claim: str
    status: str
    message: str
    nit: int


def ours(model: Model, go_on: Callable[[], bool], exact: bool = True) -> Ending:
    nl, k, unweighted = model.nl, model.nonlinear, np.zeros(model.m)
    constraints = []
    if k:
        rows = NonlinearConstraint(
            lambda x: nl.constraints(x)[:k],
            model.cl[:k],
            model.cu[:k],
            model.nonlinear_jacobian,
            lambda x, v: model.hessian(x, np.concatenate([v, unweighted[k:]]), 0.0),
        )
        constraints.append(rows)
    if k < model.m:
        A, constant = model.jacobian(model.x0)[k:], nl.constraints(np.zeros(model.n))[k:]
        constraints.append(LinearConstraint(A, model.cl[k:] - constant, model.cu[k:] - constant))

    def callback(xk: Any) -> None:
        if not go_on():
            raise StopIteration

    bounded = np.isfinite(model.lb).any() or np.isfinite(model.ub).any()
    result = lsqn.minimize(
        nl.objective,
        model.x0.copy(),
        jac=nl.gradient,
        hess=(lambda x: model.hessian(x, unweighted, 1.0)) if exact else None,
        bounds=Bounds(model.lb, model.ub) if bounded else None,
        constraints=constraints,
        callback=callback,
    )
    status = lsqn.Status(result.status).name.lower()
    failure = status if status in ("infeasible", "unbounded") else "failed"
    v = np.concatenate([np.zeros(0), *result.v[: len(constraints)]])
    claim = "solved" if result.success else failure
    return Ending(result.x, v, claim, status, result.message, result.nit)


def peer(build: str, model: Model, go_on: Callable[[], bool], exact: bool = True) -> Ending:
    """Like lsqn, it is told which rows are linear, as far as it has options for that."""
    names = ["objective", "gradient", "constraints", "jacobian", "jacobianstructure"]
    names += ["hessian", "hessianstructure"] * exact
    own = {name: getattr(model.nl, name) for name in names}
    callbacks = SimpleNamespace(**own, intermediate=go_on)
    limits = {"lb": model.lb, "ub": model.ub, "cl": model.cl, "cu": model.cu}
    equal = (model.cl == model.cu)[: model.nonlinear]
    settings = peer_settings.IPOPT_CUTEST | {
        "hessian_approximation": "exact" if exact else "limited-memory",
        "jac_c_constant": "no" if equal.any() else "yes",
        "jac_d_constant": "yes" if equal.all() else "no",
    }
    found = peers.run(build, callbacks, model.x0, limits, settings)
    claim = peers.VERDICTS.get(found.status, "failed")
    message = peers.MESSAGES.get(found.status, "")
    return Ending(found.x, found.v, claim, str(found.status), message, found.nit)


SOLVERS: dict[str, Callable[..., Ending]] = {
    "lsqn": ours,
    "IPOPT": partial(peer, "IPOPT"),
    "POUNCE": partial(peer, "POUNCE"),
}
