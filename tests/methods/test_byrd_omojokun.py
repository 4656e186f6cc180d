"""The method against Lalee, Nocedal and Plantenga (1998)."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import lsqn
from benchmarks import judge
from lsqn import gallery
from lsqn.linalg.projection import Projector
from lsqn.linalg.solvers import cholmod, superlu
from tests.reference import peak_bytes

# Table 5.1, and one unit of its last digit.
TABLE = {
    "genhs28": (33.1481, 1e-4),
    "hager2": (0.43208, 1e-5),
    "orthregc": (18.7906, 1e-4),
    "orthregd": (30.5079, 1e-4),
    "dtoc3": (235.26, 1e-2),
    "dtoc4": (2.868, 1e-3),
}


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", TABLE)
def test_the_optimal_values_of_the_paper(name, exact):
    problem, (value, digit) = getattr(gallery, name)(), TABLE[name]
    result = problem.solve(exact=exact, method="byrd-omojokun")
    assert result.success
    assert result.fun == pytest.approx(value, abs=digit)
    assert judge.solved_nonlinear(problem, result.x, result.v[0])


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("vertical", ["auto", "dogleg", "dogleg-cg", "steihaug"])
@pytest.mark.parametrize("horizontal", ["projected-cg", "exact", "reduced", "reduced-unscaled"])
def test_every_kind_of_step_finds_the_same_solution(vertical, horizontal, exact):
    problem, options = gallery.dtoc6(15), {"vertical": vertical, "horizontal": horizontal}
    if exact and horizontal == "exact":
        with pytest.raises(ValueError, match="needs L-BFGS"):
            problem.solve(exact=True, options=options)
        return
    result = problem.solve(exact=exact, options=options)
    assert result.success
    assert result.nfev < 30
    assert judge.solved_nonlinear(problem, result.x, result.v[0])


@pytest.mark.parametrize(
    "problem", [gallery.dtoc6(50), gallery.orthregd(20), gallery.bratu(9, 2, 6)]
)
def test_exact_hessians_converge_quadratically(problem):
    history = problem.solve(exact=True, options={"gtol": 1e-11, "ctol": 1e-11}).history
    errors = np.maximum(history["optimality"], history["constr_violation"])
    close = (errors[:-1] < 1e-2) & (errors[1:] > 1e-12)
    assert errors[-1] <= 1e-11
    assert close.any()
    assert (errors[1:] <= 100 * errors[:-1] ** 2)[close].all()


def test_hessians_can_be_operators_or_missing_from_a_constraint():
    problem = gallery.dtoc6(30)
    rows, expected = problem.constraints, problem.solve(exact=True, method="byrd-omojokun")
    for hess in (lambda x, v: aslinearoperator(rows.hess(x, v)), None):
        result = lsqn.minimize(
            problem.fun,
            problem.x0,
            jac=True,
            hessp=lambda x, p: problem.hess(x) @ p,
            bounds=problem.bounds,
            constraints=NonlinearConstraint(rows.fun, 0, 0, rows.jac, hess),
        )
        assert (result.success, result.nit) == (True, expected.nit)


def test_newton_cg_under_linear_rows_stays_feasible_and_factors_once(monkeypatch):
    made, make, seen = [], Projector.__init__, []
    monkeypatch.setattr(Projector, "__init__", lambda *given: made.append(make(*given)))
    A = gallery.banded(200).A
    result = lsqn.minimize(
        lambda x: seen.append(np.abs(A @ x - 1).max()) or rosen(x),
        np.zeros(200),
        jac=rosen_der,
        hessp=rosen_hess_prod,
        constraints=LinearConstraint(A, 1, 1),
    )
    assert (result.success, result.method, len(made)) == (True, "byrd-omojokun", 1)
    assert max(seen) < 1e-9


def test_the_maratos_effect_does_not_slow_it_down():
    result = lsqn.minimize(
        lambda x: (10 * (x @ x - 1) - x[0], 20 * x - [1, 0]),
        [np.cos(0.5), np.sin(0.5)],
        jac=True,
        hess=lambda x: 20 * np.eye(2),
        constraints=NonlinearConstraint(
            lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2)
        ),
    )
    assert result.success
    assert result.nit <= 6


def test_the_pattern_is_analysed_once(installed, monkeypatch):
    calls, lu = [], superlu.lu
    if installed == "cholmod":
        analyze = cholmod.library().analyze
        monkeypatch.setattr(
            cholmod.library(), "analyze", lambda *a, **k: calls.append(1) or analyze(*a, **k)
        )
    monkeypatch.setattr(
        superlu, "lu", lambda *a, **k: calls.append(k["permc_spec"] != "NATURAL") or lu(*a, **k)
    )
    result = gallery.dtoc5(1000).solve()
    assert result.success
    assert result.njev > 3
    assert sum(calls) == 1


def test_many_variables_take_memory_in_proportion():
    problem = gallery.dtoc5(100_000)
    result, peak = peak_bytes(lambda: problem.solve(tol=1e-10))
    assert result.success
    assert result.fun == pytest.approx(1.535, abs=1e-3)
    assert peak < 70 * problem.x0.nbytes


def test_a_square_system_without_a_solution_is_locally_infeasible():
    assert gallery.bratu(12, 1, 3.0).solve().success
    assert gallery.bratu(12, 1, 4.0).solve().status == lsqn.Status.INFEASIBLE


def test_a_hessian_that_is_not_finite_is_named_and_loses_nothing():
    def solve(good_calls):
        calls = iter(range(1000))

        def hessp(x, p):
            return 12 * x**2 * p * (1 if next(calls) < good_calls else np.nan)

        return lsqn.minimize(lambda x: (sum(x**4), 4 * x**3), [1, 2], jac=True, hessp=hessp)

    with pytest.raises(ValueError, match="hessp must be finite"):
        solve(0)
    result = solve(6)
    assert result.status == lsqn.Status.STALLED
    assert "hessp must be finite" in result.message
    assert result.fun < 17


@pytest.mark.parametrize("seed", range(12))
def test_a_consistent_system_is_not_called_infeasible_after_it_has_been_met(seed):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.standard_normal((n, 5)))[0] for n in (5, 12))
    A, (z, target) = 1e6 * U @ np.diag(np.logspace(0, -14, 5)) @ V.T, rng.standard_normal((2, 12))
    D = np.logspace(0, 2, 12)
    result = lsqn.minimize(
        lambda x: ((x - target) @ (D * (x - target)) / 2, D * (x - target)),
        np.zeros(12),
        method="byrd-omojokun",
        jac=True,
        constraints=lsqn.LinearEquality(A, A @ z),
    )
    assert result.status != lsqn.Status.INFEASIBLE or result.nit == 0
