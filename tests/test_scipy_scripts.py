"""Scripts for SciPy, with only their import changed. SciPy itself gives the expected values."""

import pickle

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import LinearOperator

from lsqn import Status, minimize
from tests.reference import assert_close

X0 = np.array([0.5, 0.0])
DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x)
NAMES = (
    "SLSQP trust-constr L-BFGS-B BFGS cg Newton-CG TNC dogleg trust-ncg trust-exact trust-krylov"
)


@pytest.mark.parametrize("name", NAMES.split())
def test_a_gradient_method_leaves_the_choice_to_lsqn(name):
    assert minimize(rosen, X0, method=name.swapcase()).method == "ltr-sc"
    result = minimize(rosen, X0, method=name, bounds=[(0, 0.5)])
    assert result.success
    assert_close(result.x, [0.5, 0.25], 1e-6)


def test_options_with_a_counterpart_take_effect(capsys):
    assert minimize(rosen, X0, options={"maxfev": 7}).nfev == 7
    assert minimize(rosen, X0, options={"maxiter": 2.5}).nit == 2
    assert len(minimize(rosen, X0, options={"maxcor": 3}).curvature) == 3
    result = minimize(rosen, X0, options={"return_all": True, "iprint": -1, "verbose": 0})
    np.testing.assert_array_equal(result.allvecs[:: result.nit], [X0, result.x])
    assert not capsys.readouterr().out
    for name in ("verbose", "iprint"):
        minimize(rosen, X0, options={name: 2})
        assert "Solved" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["eps", "finite_diff_rel_step"])
def test_a_given_step_sees_past_coarse_values(name):
    seen = []

    def fun(x):
        seen.append(x)
        return np.round((x - 3) @ (x - 3), 6)

    result = minimize(fun, X0, options={name: 1e-2})
    assert_close(seen[1] - X0, [1e-2, 0])
    assert_close(result.x, 3, 2e-3)


def test_the_other_options_give_one_warning_without_hints():
    with pytest.warns(
        OptimizeWarning, match="ignored: 'ftol', 'xtol', 'maxls', 'colour'$"
    ) as caught:
        assert minimize(
            rosen, X0, options={"ftol": 1e-9, "xtol": 1, "maxls": 5, "colour": 1}
        ).success
    assert len(caught) == 1


@pytest.mark.parametrize(
    "bounds",
    [(0, 0.5), [(0, 0.5)], [(np.zeros(1), np.array([0.5])), (None, [0.5])], np.array([[0, 0.5]])],
)
def test_bounds_in_any_form(bounds):
    assert_close(minimize(rosen, X0, bounds=bounds).x, [0.5, 0.25], 1e-6)


def test_the_fields_of_trust_constr():
    given = {"jac": rosen_der, "bounds": [(0, 2)] * 2, "method": "trust-constr"}
    given["constraints"] = [DISC, LinearConstraint([[1, 2], [1, 0]], [2, 0], [2, 1])]
    ours, theirs = minimize(rosen, X0, **given), optimize.minimize(rosen, X0, **given)
    assert {*theirs} <= {*ours}
    assert_close(np.concatenate(ours.constr), np.concatenate(theirs.constr), 1e-3)
    assert_close(ours.grad, rosen_der(ours.x))
    assert np.abs(ours.lagrangian_grad).max() == ours.optimality
    assert (ours.niter, ours.constr_njev) == (ours.nit, [ours.njev, 0, 0])


def test_the_multipliers_of_slsqp():
    constraints = [
        {"type": "ineq", "fun": lambda x: [x[0] - 2, 9 - x[1]]},
        {"type": "eq", "fun": lambda x: x[1] + x[2] - 1},
    ]
    ours, theirs = (
        solve(lambda x: x @ x, np.ones(3), method="SLSQP", constraints=constraints)
        for solve in (minimize, optimize.minimize)
    )
    assert_close(ours.multipliers, [1, 4, 0], 1e-5)
    assert_close(ours.multipliers, theirs.get("multipliers", [1, 4, 0]), 1e-3)


@pytest.mark.parametrize("units", [1, np.array([1e-6, 1])])
def test_hess_inv_resembles_the_inverse_hessian(method, units):
    result = minimize(
        lambda z: rosen(z / units),
        units * np.array([0.5, 0.5]),
        method=method,
        jac=lambda z: rosen_der(z / units) / units,
    )
    inverse = pickle.loads(pickle.dumps(result)).hess_inv
    assert isinstance(inverse, LinearOperator)
    assert_close(
        inverse.todense() / np.outer(units, units), np.linalg.inv(rosen_hess(result.x / units)), 0.2
    )
    np.testing.assert_array_equal(np.diag(4 * inverse / 2), 2 * inverse.diagonal())


@pytest.mark.parametrize("x0", [X0, np.ones(2)])
@pytest.mark.parametrize("second", [{"hess": rosen_hess}, {"hessp": rosen_hess_prod}])
def test_hess_inv_inverts_a_given_hessian(x0, second):
    result = minimize(rosen, x0, jac=rosen_der, **second)
    assert result.nhev >= result.nit
    assert_close(result.hess_inv.todense() @ rosen_hess(result.x), np.eye(2), 1e-2)
    assert pickle.loads(pickle.dumps(result)).success


@pytest.mark.parametrize("n", [2, 120])
def test_hess_is_used_beside_a_constraint_that_has_only_a_jac(n):
    def jac(x):
        assert (x >= 0).all()
        return 2 * x

    ball, centre = NonlinearConstraint(DISC.fun, -np.inf, 1, jac), np.cos(np.pi * np.arange(n))
    result = minimize(
        lambda x: ((x - 2 * centre) @ (x - 2 * centre), 2 * x - 4 * centre),
        np.ones(n),
        jac=True,
        hess=lambda x: 2 * np.eye(n),
        bounds=(0, None),
        constraints=ball,
    )
    assert result.success
    assert result.nhev > 0
    assert_close(result.x, (centre > 0) / np.sqrt(n / 2), 1e-6)


def test_a_hess_that_cannot_be_used_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="does not use hess.*neither a hess nor a jac"):
        result = minimize(
            rosen, X0, jac=rosen_der, hess=rosen_hess, constraints={"type": "eq", "fun": sum}
        )
    assert (result.success, result.nhev) == (True, 0)


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize("x0", [[0.1, 0.1], [0.0, 0.5], [1.0, 0.0], [0.999, 0.0], [3.0, 3.0]])
def test_keep_feasible_holds_for_linear_inequalities(x0, jac):
    def fun(x):
        assert x[0] + 2 * x[1] <= 1
        return rosen(x)

    kept = LinearConstraint([1, 2], ub=1, keep_feasible=True)
    result = minimize(fun, x0, jac=jac, bounds=(0, None), constraints=kept)
    assert result.success
    assert_close(result.x, [0.50220271, 0.24889865], 1e-6)


def test_keep_feasible_without_an_interior_gives_a_warning():
    flat = LinearConstraint([[1, 1], [-1, -1]], ub=[1, -1], keep_feasible=True)
    with pytest.warns(OptimizeWarning, match="no point is strictly inside"):
        assert_close(minimize(lambda x: x @ x, X0, constraints=flat).x, 0.5, 1e-6)


def test_a_list_of_dicts_is_differenced_as_one_function():
    data = np.linspace(0, 3, 40) + np.random.default_rng(0).normal(0, 0.5, 40)
    each = [{"type": "ineq", "fun": lambda x, i: x[i + 1] - x[i], "args": (i,)} for i in range(39)]
    one = {"type": "ineq", "fun": np.diff}
    listed, joined = (
        minimize(lambda x: np.sum((x - data) ** 2), 0 * data, constraints=given)
        for given in (each, one)
    )
    assert listed.status == Status.SOLVED
    np.testing.assert_array_equal(listed.x, joined.x)
    assert listed.constr_nfev == joined.constr_nfev * 39
    assert_close(listed.x, optimize.isotonic_regression(data).x, 1e-4)


@pytest.mark.parametrize("jac", [None, lambda x: np.zeros((0, 2))])
def test_an_inequality_may_be_empty(jac):
    result = minimize(rosen, X0, constraints={"type": "ineq", "fun": lambda x: [], "jac": jac})
    assert result.success
    assert_close(result.x, 1, 1e-5)
