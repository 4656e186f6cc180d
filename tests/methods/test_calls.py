"""The calls of lsqn's own functions in an iteration, which decide its time on a small problem.

Unlike a time, their number has no noise. Each limit is about a tenth above the present count.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, sparse

import lsqn

PACKAGE = str(Path(lsqn.__file__).parent)


def calls_of(solve):
    """The result, the calls of the package's functions, and the sparse matrices that it builds."""
    counts = {"calls": 0, "matrices": 0}

    def watch(frame, event, _):
        if event != "call":
            return
        code, by_lsqn = frame.f_code, frame.f_back.f_code.co_filename.startswith(PACKAGE)
        counts["calls"] += code.co_filename.startswith(PACKAGE)
        is_built = code.co_name == "__init__" and sparse.issparse(frame.f_locals.get("self"))
        # QDLDL builds a matrix of its own to hand out its pivots.
        counts["matrices"] += by_lsqn and is_built and frame.f_back.f_code.co_name != "factor"

    sys.setprofile(watch)
    try:
        return solve(), counts["calls"], counts["matrices"]
    finally:
        sys.setprofile(None)


def chain(n, lower):
    """xᵢ² + xᵢ₊₁² ≤ 1.5, or = 1.5, for every fourth i."""
    i = np.arange(0, n - 1, 4)
    pairs = sparse.csr_array(np.eye(n)[i] + np.eye(n)[i + 1])
    return optimize.NonlinearConstraint(
        lambda x: pairs @ x**2,
        lower,
        1.5,
        lambda x: sparse.csr_array(
            (2 * x[pairs.indices], pairs.indices, pairs.indptr), pairs.shape
        ),
        lambda x, v: sparse.csr_array((2 * (v @ pairs), np.arange(n), np.arange(n + 1))),
    )


def solve(method, n, exact, maxiter):
    total = optimize.LinearConstraint(np.ones(n), 0.5 * n, 0.5 * n)
    given = {
        "ltr-sc": {"constraints": total},
        "active-set": {"bounds": (-2, 0.9)},
        "byrd-omojokun": {"constraints": chain(n, 1.5)},
        "interior": {"constraints": chain(n, -np.inf), "bounds": (-2, 2)},
    }[method]
    if exact:
        given["hess"] = lambda x: sparse.csr_array(optimize.rosen_hess(x))
    x0, options = np.tile([-1.2, 0.5], n // 2), {"maxiter": maxiter}
    return lsqn.minimize(
        optimize.rosen, x0, (), method, optimize.rosen_der, options=options, **given
    )


@pytest.mark.parametrize(
    ("method", "n", "exact", "most_at_start", "most_in_step"),
    [
        ("ltr-sc", 200, False, 740, 135),
        ("active-set", 200, False, 630, 170),
        ("byrd-omojokun", 10, False, 1070, 640),
        ("interior", 10, False, 1200, 460),
        ("interior", 10, True, 1250, 460),
        ("interior", 200, True, 1280, 545),
    ],
)
def test_the_calls_of_the_set_up_and_of_a_step(method, n, exact, most_at_start, most_in_step):
    solve(method, n, exact, 8)  # what is imported or cached once does not count
    (_, first, built), (result, all_calls, all_built) = (
        calls_of(lambda maxiter=maxiter: solve(method, n, exact, maxiter)) for maxiter in (1, 8)
    )
    assert result.nit == 8
    assert first <= most_at_start
    assert (all_calls - first) / 7 <= most_in_step
    assert all_built == built
