"""Constraints on a state, against the optimality conditions and a solve in all variables."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse.linalg import aslinearoperator, splu

import lsqn
from lsqn import LinearEquality, Status, gallery
from tests.problem import test_nonlinear_equality as cubic
from tests.reference import assert_close

POISSON = gallery.poisson_control(16)
M = len(POISSON.b)
FACTORS = splu(sparse.csc_array(POISSON.A[:, :M]))
W = sparse.diags_array(np.repeat([1.0, 1e-4], M)) @ POISSON.metric
STATE = sparse.eye_array(M, 2 * M, format="csr")
OWN = LinearEquality(aslinearoperator(POISSON.A), 0, state=range(M), solver=FACTORS)


def limits(y=(-np.inf, np.inf), u=(-np.inf, np.inf), **given):
    return Bounds(*np.repeat([y, u], M, axis=0).T, **given)


def energy(most):
    mass = sparse.block_diag([POISSON.metric[:M, :M], sparse.csr_array((M, M))])
    given = (lambda x: 2 * mass @ x, lambda x, v: 2 * v[0] * mass)
    return NonlinearConstraint(lambda x: x @ mass @ x, most, most, *given)


CAP = limits(y=(-np.inf, 0.5))
CASES = {
    "upper bound": (CAP, []),
    "both sides": (limits(y=(0.0, 0.5)), []),
    "inactive": (limits(y=(-50, 50)), []),
    "infeasible start": (limits(y=(0.01, np.inf)), []),
    "with the control": (limits(y=(-np.inf, 0.5), u=(-5, 30)), []),
    "mixed rows": (None, [LinearConstraint(STATE + 0.01 * STATE[:, ::-1][::-1], -np.inf, 0.7)]),
    "many equalities": (None, [LinearConstraint(STATE[:110], 0, 0)]),
    "nonlinear": (None, [energy(0.03)]),
    "all kinds": (CAP, [energy(0.03), LinearConstraint(np.ones(2 * M), -np.inf, 300)]),
}


def solve(bounds=CAP, others=(), fun=POISSON.fun, equation=OWN, options=None, **given):
    options = {"metric": POISSON.metric, **(options or {})}
    given |= {"bounds": bounds, "constraints": [equation, *others], "options": options}
    return lsqn.minimize(fun, POISSON.x0, jac=True, **given)


@cache
def in_all_variables(name):
    whole = LinearEquality(POISSON.A, 0)
    options = {"metric": None, "gtol": 1e-13}
    return solve(*CASES[name], equation=whole, hess=lambda x: W, options=options).x


def assert_optimal(result, name):
    (bounds, others), x, exact = CASES[name], result.x, in_all_variables(name)
    assert result.success, result.message
    assert (result.fun, result.history["fun"][-1]) == pytest.approx([POISSON.fun(x)[0]] * 2)
    assert np.abs(POISSON.A @ x).max() <= result.constr_violation + 1e-15 <= 1e-8
    left = POISSON.fun(x)[1] + POISSON.A.T @ result.v[0]
    for given, v in zip(others, result.v[1:], strict=False):
        linear = isinstance(given, LinearConstraint)
        c, J = (given.A @ x, given.A) if linear else (given.fun(x), given.jac(x)[None])
        assert_complementary(c, v, given, 1e-8)
        left += J.T @ v
    if bounds is not None:
        assert_complementary(x, result.v[-1], bounds, 0.0)
        left += result.v[-1]
    optimality = np.sqrt(left @ splu(POISSON.metric.tocsc()).solve(left))
    assert result.optimality == pytest.approx(optimality, abs=1e-12)
    assert optimality <= 1e-6
    miss = x - exact
    assert miss @ W @ miss <= 2e-3**2 * (exact @ W @ exact)


def assert_complementary(c, v, given, ctol):
    assert np.all((given.lb - ctol <= c) & (c <= given.ub + ctol))
    gaps = np.where(v > 0, given.ub - c, c - given.lb)[v != 0]
    assert np.all(gaps * np.abs(v[v != 0]) <= 1e-6)


@pytest.mark.parametrize("hess", [None, lambda x: W])
@pytest.mark.parametrize("name", CASES)
def test_an_operator_and_its_solver_are_enough(name, hess):
    result = solve(*CASES[name], hess=hess)
    assert_optimal(result, name)
    assert result.nfev < 1500


@pytest.mark.parametrize("solver", ["splu", "amg"])
@pytest.mark.parametrize("metric", [None, POISSON.metric.sum(axis=1)])
def test_other_solvers_and_metrics(solver, metric):
    equation = LinearEquality(POISSON.A, 0, state=range(M), solver=solver)
    result = solve(*CASES["with the control"], equation=equation, options={"metric": metric})
    assert (result.success, result.method) == (True, "active-set")
    assert_close(result.x, in_all_variables("with the control"), 5e-3)


@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_the_units_of_f_do_not_matter(scale):
    result = solve(fun=lambda x: tuple(scale * part for part in POISSON.fun(x)))
    assert result.success
    assert_close(result.x, in_all_variables("upper bound"), 5e-3)


def test_a_tight_tolerance_is_met():
    result = solve(tol=1e-11)
    assert max(result.optimality, result.complementarity) <= 1e-11
    assert_close(result.x, in_all_variables("upper bound"), 1e-6)


def test_a_nonlinear_state_with_a_bound():
    bounds = Bounds(-np.inf, np.repeat([1.0, 60.0], cubic.M))
    expected = cubic.by_slsqp(bounds=bounds)
    for hess in (None, cubic.hess):
        result = cubic.solve(bounds=bounds, hess=hess)
        assert result.success
        assert result.v[-1][: cubic.M].max() > 0
        assert_close(result.x, expected, 1e-3)
        assert_close(result.jac + cubic.jacobian(result.x).T @ result.v[0] + result.v[1], 0, 1e-6)


@pytest.mark.parametrize(("cells", "dimensions", "kept"), [(12, 3, True), (2000, 1, False)])
def test_by_default_only_cheap_factors_replace_the_state_solver(cells, dimensions, kept):
    problem = gallery.poisson_control(cells, dimensions)
    result = problem.solve(bounds=Bounds(-np.inf, np.repeat([0.3, np.inf], len(problem.b))))
    assert result.success
    assert result.method == ("ltr-sc" if kept else "interior")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"bounds": limits(y=(-9, 9), keep_feasible=True)}, "keep_feasible"),
        (
            {"bounds": Bounds(np.r_[0, np.full(2 * M - 1, -99)], np.r_[0, np.full(2 * M - 1, 99)])},
            "equal bounds",
        ),
        ({"bounds": None, "others": [NonlinearConstraint(lambda x: x[0], -1, 1)]}, "no jac"),
    ],
)
def test_a_solver_that_goes_unused_is_mentioned(given, cause):
    equation = LinearEquality(POISSON.A, 0, state=range(M), solver="splu")
    with pytest.warns(OptimizeWarning, match=f"state and its solver are not used.*{cause}"):
        assert solve(equation=equation, **given).success


@pytest.mark.parametrize("failure", ["nan", "error"])
def test_a_function_that_is_undefined_beyond_the_bounds_is_minimized_within_them(failure):
    def fun(x):
        if failure == "error" and x[:M].max() > 0.5:
            raise ValueError("outside")
        return tuple(part + 0 * np.sqrt(0.5 - x[:M].max()) for part in POISSON.fun(x))

    equation = LinearEquality(POISSON.A, 0, state=range(M), solver="splu")
    result = solve(fun=fun, equation=equation)
    assert result.method == "interior"
    assert_optimal(result, "upper bound")


@pytest.mark.parametrize("metric", [POISSON.metric, POISSON.metric.diagonal()])
def test_a_bound_that_no_control_can_meet_is_infeasible(metric):
    result = solve(limits(y=(0.1, np.inf), u=(-1, 1)), options={"metric": metric})
    assert result.status == Status.INFEASIBLE
    assert "state is up to" in result.message
    assert result.constr_violation == pytest.approx(0.1 - result.x[:M].min())


def test_contradictory_constraints_are_named():
    result = solve(None, [energy(-1.0)])
    assert result.status == Status.INFEASIBLE
    assert "constraint 1" in result.message


@pytest.mark.parametrize("maxfun", range(1, 14))
def test_a_stopped_run_reports_its_own_residuals(maxfun):
    result = solve(options={"maxfun": maxfun})
    assert result.status == Status.MAX_EVALUATIONS
    assert result.constr_violation == pytest.approx(max(result.x[:M].max() - 0.5, 0), abs=1e-12)
    left = POISSON.fun(result.x)[1] + POISSON.A.T @ result.v[0] + result.v[1]
    assert_close(result.lagrangian_grad, left, 1e-12)


@pytest.mark.parametrize("name", ["upper bound", "all kinds", "with the control"])
@pytest.mark.parametrize("stop", [1, 7, 25])
def test_a_resumed_run_is_the_unbroken_one(name, stop, tmp_path):
    whole, path = solve(*CASES[name]), tmp_path / "run"
    solve(*CASES[name], options={"checkpoint": path, "maxiter": stop})
    resumed = solve(*CASES[name], options={"checkpoint": path})
    assert resumed.nit == whole.nit
    assert_close(resumed.x, whole.x)


def test_a_checkpoint_in_all_variables_is_resumed_in_them(tmp_path):
    equation, options = LinearEquality(POISSON.A, 0, state=range(M)), {"checkpoint": tmp_path / "a"}
    solve(equation=equation, options=options | {"maxiter": 3})
    equation = LinearEquality(POISSON.A, 0, state=range(M), solver="splu")
    result = solve(equation=equation, options=options)
    assert result.method == "interior"
    assert_optimal(result, "upper bound")


def test_a_warm_start_takes_over_the_multipliers():
    first = solve()
    given = {"jac": True, "bounds": limits(y=(-np.inf, 0.499)), "constraints": OWN}
    options = {"metric": POISSON.metric, "warm_start": first}
    again = lsqn.minimize(POISSON.fun, first.x, options=options, **given)
    assert again.success
    assert again.nfev < first.nfev / 2


def test_the_reduced_hessian_has_no_penalty():
    result = solve(hess=lambda x: W)
    Z = np.r_[-FACTORS.solve(POISSON.A[:, M:].toarray()), np.eye(M)]
    assert_close(result.reduced_hessian @ np.eye(M), Z.T @ W @ Z, 1e-12)
