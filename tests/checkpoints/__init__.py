"""The problems of the checkpoints in this folder, which released versions of lsqn wrote.

The file NAME.vK is `solve(NAME, path, maxiter=STOPPED_AT)` under format version K, and
NAME-late.vK the same with `maxiter=30`. Commit e89f57f wrote version 1 for `CASES`, and
commit 4cd9b81 wrote version 2 for `CASES_OF_2`. For the names in `PICKLED`, it also wrote
NAME.v2.pickle. That holds the result of `solve(NAME, None)`, and its `hess_inv` as an array, or
None where a pickle leaves the operator out. Neither a file nor its problem may ever change.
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
    rosen_hess_prod,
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


def nonlinear_pde(**given):
    def residual(x):
        return STIFFNESS @ (x - 1) + 0.1 * (x[:4] ** 3 - 1)

    def jacobian(x):
        return STIFFNESS + 0.3 * np.eye(4, N) * x**2

    return lsqn.NonlinearEquality(residual, jacobian, state=range(4), **given)


def nonlinear_pde_hessian(x, v):
    return np.diag(np.r_[0.6 * v * x[:4], np.zeros(N - 4)])


def sparse_hessian(x):
    return sparse.csr_array(rosen_hess(x))


BOX = Bounds(-2, 1.05)
HALF_SPACE = LinearConstraint(np.ones((1, N)), ub=9)
FIRST_STATE = NonlinearConstraint(lambda x: x[0] ** 2, -np.inf, 0.8, lambda x: 2 * x * np.eye(1, N))
UNITS = np.geomspace(1e-3, 1e3, N)
IN_UNITS = {
    "fun": lambda x: rosen(x / UNITS),
    "jac": lambda x: rosen_der(x / UNITS) / UNITS,
    "x0": X0 * UNITS,
}

CASES_OF_2 = {
    **CASES,
    "active-set": {"method": "active-set", "constraints": LINE, "bounds": BOX},
    "active-set-hessian": {"method": "active-set", "bounds": BOX, "hess": rosen_hess},
    "active-set-fixed": {"method": "active-set", "constraints": HALF_SPACE, "bounds": LAST_FIXED},
    "single-pairs": {"options": {"pair_precision": "single"}},
    "single-pairs-line": {"constraints": LINE, "options": {"pair_precision": "single"}},
    "float32": {
        "fun": lambda x: np.float32(rosen(x)),
        "jac": lambda x: rosen_der(x).astype(np.float32),
    },
    "hessian-products": {"constraints": LINE, "hessp": rosen_hess_prod},
    "factored": {"constraints": LINE, "hess": sparse_hessian, "options": {"kkt": "ldl"}},
    "factored-interior": {
        "method": "interior",
        "constraints": [LINE, HALF_SPACE, BALL],
        "bounds": BOX,
        "hess": sparse_hessian,
        "options": {"kkt": "ldl"},
    },
    "two-constraints": {"constraints": [SPHERE, FIRST_STATE]},
    "scaled": IN_UNITS,
    "scaled-interior": {
        "method": "interior",
        "bounds": Bounds(-2 * UNITS, 0.9 * UNITS),
        **IN_UNITS,
    },
    "state-nonlinear": {"constraints": nonlinear_pde()},
    "state-newton": {
        "constraints": nonlinear_pde(hess=nonlinear_pde_hessian),
        "hess": rosen_hess,
        "x0": 10 * X0,
    },
    "state-nonlinear-rows": {"constraints": [pde(), FIRST_STATE, BALL]},
    "state-linear-row": {"constraints": [pde(), HALF_SPACE]},
    "state-limited": {"constraints": nonlinear_pde(), "bounds": Bounds(-2, 0.9)},
}

PICKLED = [
    *METHODS,
    *("active-set", "single-pairs", "metric", "factored", "factored-interior", "scaled"),
    "state-limited",
]


def solve(name, path, callback=None, x0=None, **options):
    given = {"fun": rosen, "x0": X0, "jac": rosen_der, "callback": callback, **CASES_OF_2[name]}
    given |= {} if x0 is None else {"x0": x0}
    options = {"checkpoint": path, "memory": 8, **given.pop("options", {}), **options}
    return lsqn.minimize(options=options, **given)


def with_unused_hessian(path, **options):
    """The problem of unused-hessian.v1, whose constraint has no Hessian."""
    options = {"checkpoint": path, **options}
    given = {"jac": rosen_der, "hess": rosen_hess, **METHODS["interior"]}
    return lsqn.minimize(rosen, X0, options=options, **given)
