"""The convex quadratic programs of Maros and Mészáros, from their MAT files."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from lsqn.gallery import NonlinearProblem
from lsqn.io.binary import read_mat

# A limit of this size is infinite. Some files hold 1e20 with a rounding error.
NO_LIMIT = 9e19


def load(path: Path) -> NonlinearProblem:
    with path.open("rb") as stream:
        data = {key: read_mat(stream, key) for key in "PAqrlu"}
    P, A = (sparse.csr_array(data[key], dtype=float) for key in "PA")
    q, r, lower, upper = (data[key].ravel().astype(float) for key in "qrlu")
    lower[lower < -NO_LIMIT], upper[upper > NO_LIMIT], m = -np.inf, np.inf, len(lower) - len(q)

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        Px = P @ x
        return x @ (Px / 2 + q) + r[0], Px + q

    rows, bounds = LinearConstraint(A[:m], lower[:m], upper[:m]), Bounds(lower[m:], upper[m:])
    return NonlinearProblem(path.stem, fun, np.zeros(len(q)), rows, lambda x: P, bounds)
