"""The problem of an .nl file as a `Model`, with its start."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lsqn.driver.options import multipliers_alone
from lsqn.interfaces import _ipopt_options, _program
from lsqn.interfaces._triplets import Triplets
from lsqn.interfaces.ampl._nl import CONSTRAINTS, DUAL, OBJECTIVES, VARIABLES, NlFile
from lsqn.model.model import Factors, Model


def direction(file: NlFile, options: Mapping[str, Any]) -> float:
    """The model's objective is the file's own times this. A negative scaling reverses it."""
    return file.sign * float(np.sign(_scaling(file, options).objective))


def as_model(file: NlFile, options: Mapping[str, Any]) -> Model:
    """The model under these options of IPOPT."""
    nl, scaling = file.functions, _scaling(file, options)
    n, m, sign = nl.n, nl.m, float(np.sign(scaling.objective))
    bounds, limits = (
        _ipopt_options.with_infinities(np.array(lower, float), np.array(upper, float), options)
        for lower, upper in ((nl.x_l, nl.x_u), (nl.g_l, nl.g_u))
    )
    J = Triplets("jacobian", nl.jacobianstructure(), (m, n), symmetric=False)
    rows = {
        "fun": nl.constraints,
        "jac": lambda x: J.matrix(nl.jacobian(x)),
        "linear": np.arange(m) >= file.nonlinear_rows,
        "origin": bounds.clip(np.array(nl.x0, float)),
    }
    H = None
    if _ipopt_options.uses_hessians(options):
        H = Triplets("hessian", nl.hessianstructure(), (n, n), symmetric=True)
    return _program.as_model(
        bounds,
        limits,
        rows,
        fun=lambda x: sign * nl.objective(x),
        jac=lambda x: sign * nl.gradient(x),
        lagrangian_hess=H and (lambda x, v, weight: H.matrix(nl.hessian(x, v, sign * weight))),
        factors=Factors(abs(scaling.objective), scaling.variables, scaling.rows),
    )


def warm_start(file: NlFile, options: Mapping[str, Any]) -> dict[str, Any]:
    """The option that starts from the file's duals, if it has any and they are not turned off."""
    z = file.suffix(VARIABLES, "ipopt_zL_in") + file.suffix(VARIABLES, "ipopt_zU_in")
    v = [-direction(file, options) * rates for rates in (file.suffix(CONSTRAINTS, DUAL), z)]
    is_used = any(map(np.any, v)) and options.get("warm_start_init_point") != "no"
    return {"warm_start": multipliers_alone(v)} if is_used else {}


def _scaling(file: NlFile, options: Mapping[str, Any]) -> Factors:
    owners = OBJECTIVES, VARIABLES, CONSTRAINTS
    of_f, of_x, of_rows = (file.suffix(owner, "scaling_factor") for owner in owners)
    return _ipopt_options.scaling(options, Factors(float(of_f[0]) or 1.0, of_x, of_rows))
