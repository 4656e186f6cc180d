"""The stand-in for `nlpsol`, against CasADi's IPOPT, closed forms and differences of solves."""

import gc
from copy import deepcopy

import casadi as ca
import numpy as np
import pytest

from benchmarks import resolves
from lsqn.interfaces.casadi import nlpsol
from lsqn.linalg.solvers import cost

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11}}
GIVEN = {
    "x0": [1, 1, 1, 1],
    "p": [2, 3],
    "lbx": [-5, -5, 0.5, 0.3],
    "ubx": [5, 5, 5, 0.3],
    "lbg": [-np.inf, 0.2, -9],
    "ubg": [2, 0.2, 9],
}


def problem(kind=ca.SX):
    """An active row, an equality, an inactive row, an active bound and a fixed variable."""
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    f = ca.sumsqr(x[:2] - p) + p[0] * x[2] + x[3] * x[0] * x[2]
    return {"x": x, "p": p, "f": f, "g": ca.vertcat(ca.sumsqr(x), x[0] - p[1] * x[3] * x[1], x[1])}


def solved(solver, **given):
    return np.concatenate([value.full().ravel() for value in solver(**given).values()])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_it_has_the_signature_and_the_results_of_ipopts_solver(kind):
    ours, theirs = (make("s", "ipopt", problem(kind), QUIET) for make in (nlpsol, ca.nlpsol))
    assert isinstance(ours, ca.Function)
    assert str(ours).split()[0] == str(theirs).split()[0]
    np.testing.assert_allclose(solved(ours, **GIVEN), solved(theirs, **GIVEN), atol=1e-6)
    np.testing.assert_allclose(
        solved(ours, p=[2, 3], lbx=1), solved(theirs, p=[2, 3], lbx=1), atol=1e-4
    )
    for key in ("success", "return_status", "unified_return_status"):
        assert ours.stats()[key] == theirs.stats()[key]


@pytest.mark.parametrize("reverse", [False, True])
def test_every_output_is_differentiated_by_every_input(reverse):
    solver, t = nlpsol("s", "ipopt", problem(), QUIET), ca.MX.sym("t")
    rng = np.random.default_rng(0)
    of_x, of_g = rng.standard_normal(4), rng.standard_normal(3)
    changes = {"x0": 1, "p": [0.3, -1], "lbx": of_x, "ubx": of_x, "lbg": of_g, "ubg": of_g}
    found = solver(**{name: ca.DM(GIVEN[name]) + t * ca.DM(changes[name]) for name in GIVEN})
    y = ca.vertcat(*found.values())
    weights = rng.standard_normal(y.numel())
    slope = (
        ca.gradient(ca.dot(weights, y), t)
        if reverse
        else ca.dot(weights, ca.jtimes(y, t, ca.MX(1)))
    )
    f = ca.Function("f", [t], [ca.dot(weights, y), slope, ca.jacobian(slope, t)])
    del solver
    gc.collect()
    ahead, behind, here = (np.array(f(at), float).ravel() for at in (1e-4, -1e-4, 0))
    np.testing.assert_allclose(here[1:], (ahead - behind)[:2] / 2e-4, rtol=1e-4)


def test_a_solve_inside_another_problem_is_solved_with_exact_hessians():
    x, p, q = ca.SX.sym("x"), ca.SX.sym("p"), ca.MX.sym("q")
    inner = nlpsol("inner", "ipopt", {"x": x, "p": p, "f": ca.exp(x) - p * x}, QUIET)
    outer = ca.nlpsol("outer", "ipopt", {"x": q, "f": (inner(p=q)["x"] - 1) ** 2}, QUIET)
    assert float(outer(x0=1, lbx=0.1)["x"]) == pytest.approx(np.e)


def test_a_failure_is_reported_and_never_differentiated():
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    nlp = {"x": x, "p": p, "f": x, "g": x**2 + p}
    solver = nlpsol("s", "ipopt", nlp)
    solver(p=1, ubg=0)
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
    with pytest.raises(RuntimeError, match="solve has failed"):
        ca.Function("slope", [p], [ca.jacobian(solver(p=p, ubg=0)["x"], p)])(1)
    with pytest.raises(RuntimeError, match="solve has failed"):
        nlpsol("s", "ipopt", nlp, {"error_on_fail": True})(p=1, ubg=0)


def test_a_run_starts_from_the_point_given_whatever_came_before():
    solver = nlpsol("s", "ipopt", problem(), {"ipopt.max_iter": 0})
    for x0 in ([1, 1, 1, 0.3], [0, 2, 3, 0.3]):
        assert solver(**GIVEN | {"x0": x0})["x"].full().ravel().tolist() == x0


def test_a_controller_follows_ipopts_with_fewer_steps_and_one_analysis(count):
    nlp, limits = resolves.cart_and_pole(20)
    theirs = resolves.closed_loop(
        ca.nlpsol("s", "ipopt", nlp, resolves.QUIET | resolves.WARM), limits
    )
    calls = count(cost, "front_of")
    ours = resolves.closed_loop(nlpsol("s", "ipopt", nlp, resolves.QUIET), limits)
    assert ours[2] == pytest.approx(theirs[2], rel=1e-6)
    assert ours[1] < theirs[1]
    assert calls["front_of"] == 1


def test_a_matrix_of_parameters_and_a_copy():
    x, P = ca.MX.sym("x", 2), ca.MX.sym("P", 2, 2)
    solver = deepcopy(nlpsol("s", "ipopt", {"x": x, "p": P, "f": ca.sumsqr(P @ x - 1)}))
    assert solver(p=ca.DM([[1, 0], [2, 3]]))["x"].full().ravel() == pytest.approx([1, -1 / 3])


def test_the_derivative_of_a_maximum():
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
    nlp = {"x": x, "p": p, "f": -ca.sumsqr(x - p)}
    found = nlpsol("s", "ipopt", nlp, {"ipopt.obj_scaling_factor": -1})(
        p=p, ubx=ca.vertcat(9, p / 2)
    )
    slopes = ca.Function("slopes", [p], [ca.jacobian(found["x"], p)])
    assert slopes(2).full().ravel() == pytest.approx([1, 0.5])
