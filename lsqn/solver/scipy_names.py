"""What SciPy's methods, options and result fields are called here."""

from collections.abc import Mapping
from math import floor, isfinite
from numbers import Real
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.model.bounds import UNBOUNDED
from lsqn.model.model import Model

# Each of these leaves the choice of a method to lsqn.
GRADIENT_METHODS = (
    *("bfgs", "cg", "dogleg", "l-bfgs-b", "newton-cg", "slsqp", "tnc"),
    *("trust-constr", "trust-exact", "trust-krylov", "trust-ncg"),
)

DERIVATIVE_FREE = ("cobyla", "cobyqa", "nelder-mead", "powell")

# Options that have a counterpart. If both are given, ours wins.
RENAMED = {
    "maxfev": "maxfun",
    "maxcor": "memory",
    "initial_tr_radius": "initial_radius",
    "initial_trust_radius": "initial_radius",
}

# Those that set `disp` if they are above zero.
VERBOSITY = ("verbose", "iprint")

# Those that have none. They are spelt correctly, so they get no hint.
WITHOUT_COUNTERPART = (
    "accuracy barrier_tol c1 c2 eta factorization_method ftol hess_inv0 inexact "
    "initial_barrier_parameter initial_barrier_tolerance initial_constr_penalty maxCGit "
    "max_trust_radius maxls mesg_num minfev norm offset rescale scale sparse_jacobian stepmx "
    "subproblem_maxiter workers xrtol xtol"
)


def translate(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options under our names."""
    given = {name: value for name, value in options.items() if value is not None}
    ours = {RENAMED[name]: given.pop(name) for name in RENAMED if name in given}
    if levels := [given.pop(name) for name in VERBOSITY if name in given]:
        ours["disp"] = max(levels) > 0
    if isinstance(maxiter := given.get("maxiter"), Real) and isfinite(maxiter):
        given["maxiter"] = floor(maxiter)
    return ours | given


def slsqp_multipliers(model: Model, v: list[Array]) -> Array:
    """In SLSQP's signs: those of the equalities, then of each block's lower and upper limits.

    The inequalities of a block that also has equalities come after all others.
    """
    equalities, inequalities, last = [np.zeros(0)], list[Array](), list[Array]()
    for rows, own in zip(model.constraints, v, strict=False):
        sides = rows.sides.select(slice(None), len(own)) if len(own) else UNBOUNDED
        lower, upper = sides.lower, sides.upper
        equalities.append(-own[lower == upper])
        for side, sign in ((lower, -1.0), (upper, 1.0)):
            found = np.maximum(sign * own[np.isfinite(side) & (lower < upper)], 0.0)
            (last if len(equalities[-1]) else inequalities).append(found)
    return np.concatenate(equalities + inequalities + last)
