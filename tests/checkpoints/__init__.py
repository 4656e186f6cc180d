"""The problems of the checkpoints in this folder, which released versions of lsqn wrote.

The file NAME.vK is `solve(NAME, path, maxiter=STOPPED_AT)` under format version K, and
NAME-late.vK the same with `maxiter=30`. Neither a file nor its problem may ever change.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    rosen,
    rosen_der,
    rosen_hess,
)

import lsqn

STOPPED_AT = 10

N = 12
X0 = np.tile([-1.2, 1.0], N // 2)
LINE = LinearConstraint([np.cos(np.arange(N))], 1, 1)
SPHERE = NonlinearConstraint(lambda x: x @ x, 11, 11, lambda x: 2 * x)
BALL = NonlinearConstraint(SPHERE.fun, -np.inf, 11, SPHERE.jac, lambda x, v: 2 * v[0] * np.eye(N))
MASS = sparse.diags_array([0.25, 1.0, 0.25], offsets=[-1, 0, 1], shape=(N, N))

# The first four variables are a state, which this matrix ties to the others.
STIFFNESS = np.c_[3 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1), -np.eye(4, N - 4)]
CONTROL = Bounds(-np.inf, np.r_[np.full(4, np.inf), np.full(N - 4, 0.9)])
LAST_FIXED = Bounds(np.r_[np.full(N - 1, -np.inf), 0.9], np.r_[np.full(N - 1, np.inf), 0.9])


def pde(solver="auto"):
    return lsqn.LinearEquality(STIFFNESS, STIFFNESS.sum(axis=1), state=range(4), solver=solver)


# One problem for each method.
METHODS = {
    "ltr-sc": {},
    "ltr-l2": {"constraints": LINE},
    "subspace": {"constraints": LINE},
    "byrd-omojokun": {"constraints": [LINE, SPHERE]},
    "powell-yuan": {"constraints": SPHERE},
    "interior": {"constraints": SPHERE, "bounds": Bounds(-2, 1.05)},
}

CASES = {
    **{name: {"method": name, **given} for name, given in METHODS.items()},
    "state": {"constraints": pde()},
    "state-iterative": {"constraints": pde("lsqr")},
    "state-bounds": {"constraints": pde(), "bounds": CONTROL},
    "exact-hessian": {"constraints": [LINE, SPHERE], "hess": rosen_hess},
    "exact-hessian-interior": {"constraints": BALL, "hess": rosen_hess},
    "reduced": {"constraints": SPHERE, "options": {"horizontal": "reduced"}},
    "reduced-unscaled": {"constraints": SPHERE, "options": {"horizontal": "reduced-unscaled"}},
    "metric": {"constraints": LINE, "options": {"metric": MASS}},
    "metric-nonlinear": {"constraints": SPHERE, "options": {"metric": MASS}},
    "metric-interior": {"constraints": BALL, "options": {"metric": MASS}},
    "default-bounds": {"bounds": Bounds(-np.inf, 0.9)},
    "fixed-variable": {"constraints": LINE, "bounds": LAST_FIXED},
    "differences": {"constraints": NonlinearConstraint(SPHERE.fun, 11, 11), "jac": None},
    "full-space": {"method": "subspace", "options": {"subspace": False}},
    "interior-equalities": {"method": "interior", "constraints": SPHERE},
}


def solve(name, path, callback=None, **options):
    given = {"jac": rosen_der, "callback": callback, **CASES[name]}
    options = {"checkpoint": path, "memory": 8, **given.pop("options", {}), **options}
    return lsqn.minimize(rosen, X0, options=options, **given)


def with_unused_hessian(path, **options):
    """The problem of unused-hessian.v1, whose constraint has no Hessian."""
    options = {"checkpoint": path, **options}
    given = {"jac": rosen_der, "hess": rosen_hess, **METHODS["interior"]}
    return lsqn.minimize(rosen, X0, options=options, **given)
