"""A run that makes no progress stops soon, and names the function that is to blame."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

import lsqn
from lsqn import Status, gallery
from tests.reference import assert_close, minimize_by

CENTRES = np.arange(6) / 3


@pytest.mark.parametrize("jac", [None, lambda x: np.sign(x) + 2 * (x - CENTRES)])
def test_a_kink_in_f(method, jac):
    result = minimize_by(
        method, lambda x: np.abs(x).sum() + np.sum((x - CENTRES) ** 2), np.ones(6), jac=jac
    )
    assert result.status == Status.STALLED
    assert "fun has a kink" in result.message
    assert result.nfev < 6000


@pytest.mark.parametrize("seed", range(12))
def test_a_kink_in_a_cap_on_turnover(seed):
    rng = np.random.default_rng(seed)
    root, means, held = (
        rng.standard_normal((10, 10)) / 10,
        rng.uniform(0, 0.2, 10),
        np.full(10, 0.1),
    )
    constraints = [
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: 0.3 - np.abs(w - held).sum()},
    ]
    result = lsqn.minimize(
        lambda w: np.sum((w @ root) ** 2) - means @ w, held, bounds=(0, 1), constraints=constraints
    )
    assert result.status == Status.STALLED
    assert "constraint 1 has a kink" in result.message
    assert result.nfev < 6000


def test_a_rounded_corner_is_no_kink(method):
    def fun(x):
        length = np.hypot(x, 1e-5)
        return length.sum() + np.sum((x - CENTRES) ** 2), x / length + 2 * (x - CENTRES)

    result = minimize_by(method, fun, np.ones(6), jac=True)
    assert result.success
    assert_close(result.x, np.maximum(CENTRES - 0.5, 0), 1e-4)


@pytest.mark.parametrize("factor", [1e-12, 1])
@pytest.mark.parametrize("noise", [1e-3, 1e-6])
def test_noise_is_no_excuse_for_a_success(factor, noise):
    rng = np.random.default_rng(0)
    result = lsqn.minimize(lambda x: factor * (rosen(x) + noise * rng.standard_normal()), [-1.2, 1])
    assert result.status == Status.STALLED
    assert "fun is noisy" in result.message


def test_a_wrong_jacobian_is_named(nonlinear):
    circle = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: x * [2, -1]}
    free = LinearConstraint([1, 1])
    result = minimize_by(nonlinear, rosen, [-1.2, 1], jac=rosen_der, constraints=[free, circle])
    assert not result.success
    assert "jac of constraint 1 is wrong" in result.message or "check_derivatives" in result.message


def test_only_the_function_without_a_jac_is_asked_for_one():
    total = {"type": "eq", "fun": lambda w: w.sum() - 1}
    result = lsqn.minimize(
        lambda w: (1e9 * w @ w, 2e9 * w), [1, 0], jac=True, constraints=total, tol=1e-6
    )
    assert result.status == Status.STALLED
    assert "pass jac for the constraint" in result.message


def test_the_edge_of_a_domain(method):
    result = minimize_by(
        method,
        lambda x: x[0] + x[1] ** 2 if x[0] >= 0 else np.nan,
        [1, 1],
        jac=lambda x: [1, 2 * x[1]],
    )
    assert "fun is not finite right beside x" in result.message


def test_infeasible_constraints_are_named_by_their_places():
    functions = lambda x: 5 - x[0], lambda x: 1 - x @ x, lambda x: x[0] - 3
    result = lsqn.minimize(
        rosen, [-1.2, 1], constraints=[{"type": "ineq", "fun": f} for f in functions]
    )
    assert result.status == Status.INFEASIBLE
    assert "constraint 0" not in result.message
    assert "constraint 1" in result.message
    assert "constraint 2" in result.message


def test_an_oscillation_does_not_make_a_right_jacobian_wrong(pglib_dir):
    result = gallery.power_flow(pglib_dir / "pglib_opf_case793_goc.m.gz").solve()
    assert result.success, result.message
    assert result.fun == pytest.approx(2.6020e5, 5e-5)


@pytest.mark.parametrize("bounds", [None, (-3, 3)])
@pytest.mark.parametrize("n", [2, 5, 24])
def test_newton_steps_across_the_corners_of_a_table(n, bounds):
    rng, knots = np.random.default_rng(n), np.linspace(-3, 3, 13)
    slopes, a = np.diff(knots**2) / np.diff(knots), rng.uniform(0.5, 2, n)

    def fun(x):
        k = np.clip(np.searchsorted(knots, x) - 1, 0, len(slopes) - 1)
        return np.sum(knots[k] ** 2 + slopes[k] * (x - knots[k])), slopes[k]

    derivatives = lambda x: a - x / 10, lambda x, v: -v[0] / 10 * np.eye(n)
    row = NonlinearConstraint(lambda x: a @ x - x @ x / 20, 0.8 * n, 0.8 * n, *derivatives)
    given = {"jac": True, "hess": lambda x: np.zeros((n, n)), "bounds": bounds, "constraints": row}
    result = lsqn.minimize(fun, rng.uniform(0, 2, n), **given)
    assert "fun has a kink" in result.message
    assert result.nit < 500
