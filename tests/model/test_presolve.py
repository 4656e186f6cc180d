"""Rows with one entry, against the optimality conditions in the form that the user wrote."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import lsqn
from tests.reference import assert_close

N = 12


def solve(target, constraints, x0=None, **arguments):
    def fun(x):
        return (x - target) @ (x - target) / 2, x - target

    x0 = np.zeros(N) if x0 is None else x0
    given = {"jac": True, "hess": lambda x: np.eye(N), "constraints": constraints}
    return lsqn.minimize(fun, x0, **given, **arguments)


def random_rows(rng, form):
    """Several on one variable, of either sign, with a free row, an equality and two long rows."""
    single = np.eye(N)[rng.integers(1, N, 20)] * rng.choice([-3.0, 0.5, 2.0], (20, 1))
    A = np.r_[single, -2 * np.eye(1, N), rng.standard_normal((2, N))]
    lower, upper = -rng.random(23), rng.random(23)
    lower[:3], upper[2:5], lower[20], upper[20] = -np.inf, np.inf, 0.1, 0.1
    return LinearConstraint(form(A), lower, upper)


@pytest.mark.parametrize("method", [None, "interior"])
@pytest.mark.parametrize("bounds", [None, Bounds(-0.2, 0.3)])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("seed", range(3))
def test_the_multipliers_belong_to_the_given_rows(seed, form, bounds, method):
    rng = np.random.default_rng(seed)
    rows, target = random_rows(rng, form), rng.standard_normal(N)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 9, lambda x: 2 * x)
    result = solve(target, [rows, ball][: 1 + seed % 2], bounds=bounds, method=method)
    assert result.success
    assert len(result.v) == len(result.constr) == 1 + seed % 2 + (bounds is not None)
    v, z, values = result.v[0], 0.0 if bounds is None else result.v[-1], rows.A @ result.x
    assert np.abs(result.x - target + rows.A.T @ v + z).max() < 1e-6
    assert (np.minimum(values - rows.lb, rows.ub - values) > -1e-8).all()
    gaps = np.where(v > 0, rows.ub - values, values - rows.lb)
    assert np.abs(v[v != 0] * gaps[v != 0]).max() < 1e-6
    assert_close(np.delete(result.constr[0], 2), np.delete(values, 2))


def test_such_rows_hold_at_every_step_and_cost_no_more_steps_than_bounds():
    target, seen = np.linspace(-3, 3, N), []
    rows = LinearConstraint(2 * np.eye(N), 1, 2)
    as_rows = solve(target, rows, method="interior", callback=seen.append)
    as_bounds = solve(target, (), bounds=Bounds(0.5, 1), method="interior")
    assert as_rows.nit == as_bounds.nit
    assert 0.5 <= np.min(seen) <= np.max(seen) <= 1
    again = solve(
        target + 1e-4, rows, as_rows.x, method="interior", options={"warm_start": as_rows}
    )
    assert again.success
    assert again.nit <= 2


def test_rows_that_contradict_each_other_are_named():
    rows = LinearConstraint(np.eye(N)[[0, 1, 1]], [0, 2, -np.inf], [1, np.inf, 1])
    result = solve(np.ones(N), rows)
    assert result.status == lsqn.Status.INFEASIBLE
    assert "rows 1, 2" in result.message


@pytest.mark.parametrize("kept_the_rows", [False, True])
def test_a_checkpoint_resumes_with_the_rows_that_it_has(tmp_path, monkeypatch, kept_the_rows):
    rng = np.random.default_rng(0)
    given, options = (
        (rng.standard_normal(N), random_rows(rng, np.array)),
        {"checkpoint": tmp_path / "run"},
    )
    with monkeypatch.context() as patch:
        if kept_the_rows:  # as in version 1
            patch.setattr("lsqn.solver.set_up._presolves_matrices", lambda *_: False)
        whole = solve(*given, method="interior")
        solve(*given, method="interior", options=options | {"maxiter": 2})
    assert_close(solve(*given, method="interior", options=options).x, whole.x, 1e-12)
