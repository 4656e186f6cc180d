"""CasADi's models, against a published solution and against its own IPOPT."""

import signal
import time

import casadi as ca
import numpy as np
import pytest

from lsqn import Status
from lsqn.interfaces.casadi import _model, solve
from lsqn.interfaces.casadi._model import Compiled, CompiledModel
from tests.interfaces import hs71
from tests.reference import assert_close

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11}}
LIMITS = {"x0": hs71.X0, "lbx": 1, "ubx": 5, "lbg": [0, 40], "ubg": [np.inf, 40]}


def as_dict(kind):
    x, p = kind.sym("x", 4), kind.sym("p")
    g = ca.vertcat(hs71.product(x) - p, hs71.squares(x))
    return {"x": x, "p": p, "f": hs71.objective(x), "g": g}


@pytest.mark.parametrize("options", [None, {"ipopt.hessian_approximation": "limited-memory"}])
@pytest.mark.parametrize(("kind", "expand"), [(ca.SX, None), (ca.MX, None), (ca.MX, False)])
def test_the_published_solution(kind, expand, options):
    problem = as_dict(kind)
    result = solve(problem, p=25, expand=expand, options=options, **LIMITS)
    hs71.assert_solved(result.x, result.f, result.lam_g, result.lam_x)
    assert (result.nhev == 0) == (options is not None)
    assert result.value(problem["g"] + problem["p"]) == pytest.approx([25, 65])
    expected = ca.nlpsol("ipopt", "ipopt", problem, QUIET)(p=25, **LIMITS)
    for name in ("g", "lam_p"):
        np.testing.assert_allclose(result[name], expected[name].full().ravel(), atol=1e-6)


def car(steps=20):
    """The least time to a goal. It has every form of constraint that Opti knows."""
    opti = ca.Opti()
    X, u, T = opti.variable(2, steps + 1), opti.variable(1, steps), opti.variable()
    goal, most = opti.parameter(), opti.parameter()
    for k in range(steps):
        opti.subject_to(X[:, k + 1] == X[:, k] + T / steps * ca.vertcat(X[1, k], u[k] - X[1, k]))
    rows = [opti.bounded(-1, u, most), X[:, 0] == 0, X[0, -1] >= goal, 2 * T >= 0.2]
    rows += [X[1, :] <= 1 - ca.sin(2 * np.pi * X[0, :]) / 2, -X[1, -1] >= -0.7]
    for row in rows:
        opti.subject_to(row)
    opti.minimize(T + 0.01 * ca.sumsqr(u))
    opti.set_initial(T, 2)
    opti.set_value(goal, 1)
    opti.set_value(most, 1)
    opti.solver("ipopt", QUIET)
    return opti, goal, [X, u.T, T * goal, opti.f, opti.lam_g, *map(opti.dual, rows)]


def assert_as_by_ipopt(result, opti, expressions):
    assert result.success
    solution = opti.solve()
    for expression in expressions:
        ours, theirs = result.value(expression), solution.value(expression)
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_an_opti_and_its_duals_are_as_by_ipopt():
    opti, _, expressions = car()
    assert_as_by_ipopt(solve(opti, tol=1e-9), opti, expressions)


@pytest.mark.parametrize("as_option", [False, True])
def test_new_parameters_need_no_rebuilding_and_few_steps(as_option, monkeypatch):
    opti, goal, expressions = car()
    first = solve(opti)
    opti.set_value(goal, 1.01)
    monkeypatch.setattr(_model, "Compiled", None)
    given = {"options": {"warm_start": first}} if as_option else {"warm_start": first}
    second = solve(opti, tol=1e-9, **given)
    assert second.nit <= first.nit / 2
    assert_as_by_ipopt(second, opti, expressions)
    assert first.value(goal) == 1


def test_a_changed_model_is_rebuilt():
    opti, _, expressions = car()
    first = solve(opti)
    opti.subject_to(expressions[0][1, 5] <= 0.3)
    assert_as_by_ipopt(solve(opti, warm_start=first, tol=1e-9), opti, expressions[:3])
    opti.minimize(expressions[2] + ca.sumsqr(expressions[1]))
    assert_as_by_ipopt(solve(opti, warm_start=first, tol=1e-9), opti, expressions[:3])


def test_a_warm_start_of_a_dict_keeps_its_limits():
    problem = as_dict(ca.SX)
    result = solve(problem, p=25, warm_start=solve(problem, p=26, **LIMITS))
    hs71.assert_solved(result.x, result.f, result.lam_g, result.lam_x)


def test_starting_multipliers():
    given = LIMITS | {"x0": hs71.X, "lam_g0": hs71.V, "lam_x0": hs71.Z}
    assert solve(as_dict(ca.SX), p=25, **given).nit <= 2


@pytest.mark.parametrize("options", [None, {"hessian_approximation": "limited-memory"}])
def test_simple_bounds_become_bounds(options):
    opti, seen = ca.Opti(), []
    x = opti.variable(3)
    opti.minimize(ca.sum1(x - ca.log(x)))
    opti.subject_to(rows := ca.vertcat(2 * x[0], -x[1], x[2]) >= [6, -0.5, 0])
    opti.subject_to(x[1] >= 0.01)
    opti.set_initial(x, [-1, -1, 2])
    result = solve(opti, options=options, callback=seen.append)
    assert all(point[0] >= 3 and 0.01 <= point[1] <= 0.5 for point in seen)
    assert_close(result.x, np.array([3, 0.5, 1]), 1e-6)
    assert_close(result.value(opti.dual(rows)), np.array([1 / 3, 1, 0]), 1e-6)
    assert not result.lam_x.any()


def test_contradictory_bounds_are_infeasible():
    x = ca.SX.sym("x")
    result = solve({"x": x, "f": x**2, "g": ca.vertcat(x, x)}, lbg=[1, -9], ubg=[9, 0])
    assert result.status == Status.INFEASIBLE


def test_a_dense_hessian_is_not_formed():
    x, target = ca.MX.sym("x", n := 50_000), np.cos(np.arange(50_000)) + 1
    result = solve({"x": x, "f": ca.sumsqr(x - target) + ca.sum1(x) ** 2 / n})
    assert result.nhev > 0
    assert_close(result.x, target - target.mean() / 2, 1e-6)


def test_a_part_that_cannot_be_expanded():
    y, rate = ca.SX.sym("y"), ca.SX.sym("rate")
    settings = {"abstol": 1e-12, "reltol": 1e-12}
    flow = ca.integrator("flow", "cvodes", {"x": y, "p": rate, "ode": rate * y}, 0, 1, settings)
    opti = ca.Opti()
    opti.minimize((flow(x0=1, p=opti.variable())["xf"] - 2) ** 2)
    assert solve(opti, tol=1e-7).x[0] == pytest.approx(np.log(2), abs=1e-6)


def test_symbols_that_the_model_does_not_use_keep_their_values():
    opti = ca.Opti()
    x, unused, p = opti.variable(), opti.variable(), opti.parameter()
    opti.minimize((x - 1) ** 2)
    opti.set_initial(unused, 10)
    opti.set_value(p, 100)
    assert solve(opti).value(x + unused + p) == pytest.approx(111)


def test_bad_input_is_named():
    problem, opti = as_dict(ca.SX), ca.Opti()
    with pytest.raises(ValueError, match="1 parameters, but p is not given"):
        solve(problem)
    with pytest.raises(ValueError, match="lbg has 3 entries, but must have 2"):
        solve(problem, p=1, lbg=[0, 0, 0])
    with pytest.raises(ValueError, match=r"depend on.*p.*not in x or p"):
        solve({"x": problem["x"], "g": problem["g"]})
    with pytest.raises(ValueError, match="f must be a scalar"):
        solve({"x": problem["x"], "f": problem["x"]})
    opti.minimize(((x := opti.variable()) - opti.parameter()) ** 2)
    with pytest.raises(ValueError, match="parameter has no value"):
        solve(opti)
    opti.set_domain(x, "integer")
    with pytest.raises(ValueError, match="integer variable"):
        solve(opti, p=1)


def test_a_warm_start_of_a_rebuilt_dict_keeps_its_limits_or_asks_for_them():
    first = solve(as_dict(ca.SX), p=25, **LIMITS)
    result = solve(as_dict(ca.SX), warm_start=first)
    hs71.assert_solved(result.x, result.f, result.lam_g, result.lam_x)
    problem = as_dict(ca.SX)
    with pytest.raises(ValueError, match="lbg of warm_start does not fit"):
        solve(problem | {"g": problem["g"][0]}, warm_start=first)


def test_a_row_with_a_jump_is_not_linear():
    x = ca.SX.sym("x")
    result = solve({"x": x, "f": (x - 9) ** 2, "g": x + ca.sign(x)}, x0=0.5, ubg=2)
    assert (result.success, result.x[0]) == (True, pytest.approx(1))


def floor_in_a_call(x, never_inline):
    a = ca.SX.sym("a")
    return ca.Function("step", [a], [ca.floor(a / 3)], {"never_inline": never_inline})(x)


# Each is 0 at x = 0, and 1 between 3 and 5.
STEPS = {
    "if_else": lambda x: ca.if_else(x >= 3, 1, 0),
    "comparison": lambda x: x > 3,
    "floor": lambda x: ca.floor(x / 3),
    "ceil": lambda x: ca.ceil((x - 3) / 4),
    "sign": lambda x: (ca.sign(x - 3) + 1) / 2,
    "copysign": lambda x: (ca.copysign(1, x - 3) + 1) / 2,
    "fmod": lambda x: (x - ca.fmod(x, 3)) / 3,
    "remainder": lambda x: (x - ca.remainder(x, 6)) / 6,
    "call": lambda x: floor_in_a_call(x, False),
    "call that is not inlined": lambda x: floor_in_a_call(x, True),
}


@pytest.mark.parametrize(("kind", "expand"), [(ca.SX, None), (ca.MX, None), (ca.MX, False)])
@pytest.mark.parametrize("step", STEPS)
def test_a_jump_does_not_cut_off_a_feasible_start(step, kind, expand):
    x = kind.sym("x")
    problem = {"x": x, "f": (x - 4.5) ** 2, "g": x - 10 * STEPS[step](x)}
    result = solve(problem, x0=4, ubg=1, expand=expand)
    assert (result.success, result.x[0]) == (True, pytest.approx(4.5))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_rows_beside_a_jump_or_with_one_in_a_parameter_stay_linear(kind):
    x, p = kind.sym("x", 2), kind.sym("p")
    g = ca.vertcat(x[0] + ca.floor(x[1]), x[1], ca.if_else(p > 0, x[0], x[1]) + ca.floor(p))
    assert _model.CompiledModel(x, p, x[0], g, expand=False).linear.tolist() == [
        False,
        True,
        True,
    ]


def test_a_jump_in_a_part_that_cannot_be_expanded():
    x, table = ca.MX.sym("x", 2), ca.MX(ca.DM([0, 0, 0, 10, 10, 10]))
    problem = {"x": x, "f": ca.sumsqr(x - 4.5), "g": ca.vertcat(x[0] - table[x[0]], x[1])}
    assert_close(solve(problem, x0=[4, 0], ubg=1).x, np.array([4.5, 1]), 1e-6)


def test_a_negative_scale_maximizes_with_the_signs_of_nlpsol():
    problem = as_dict(ca.SX)
    problem["f"] *= -1
    options = {"ipopt": QUIET["ipopt"] | {"obj_scaling_factor": -1}}
    result = solve(problem, p=25, options=options, **LIMITS)
    expected = ca.nlpsol("ipopt", "ipopt", problem, QUIET | options)(p=25, **LIMITS)
    for name in ("x", "f", "g", "lam_x", "lam_g", "lam_p"):
        np.testing.assert_allclose(result[name], expected[name].full().ravel(), atol=1e-6)
    assert solve(problem, p=25.01, options=options, warm_start=result).nit < result.nit / 2


def test_the_linear_scales_of_an_opti_apply_to_the_tolerances_alone():
    """In its own units, the start is within both tolerances."""
    opti, seen = ca.Opti(), []
    x = opti.variable(2)
    opti.set_linear_scale(x, 1e6)
    opti.minimize(1e-6 * ca.sumsqr(x / 1e6 - 3), 1e-6)
    opti.subject_to(1e-12 * ca.sumsqr(x / 1e6) == 2e-12, 1e-12)
    opti.set_initial(x, [1e6, 2e6])

    def watch(intermediate_result):
        seen.append(intermediate_result.x)

    result = solve(opti, options={"tol": 1e-8}, callback=watch)
    np.testing.assert_allclose([result.x, seen[-1]], 1e6, 1e-7)
    np.testing.assert_allclose(result.lam_g, 2e6, 1e-6)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_dense_row_beside_a_dense_column_takes_few_passes(kind, monkeypatch):
    """Forwards, a Jacobian takes a pass for each entry of a row, and backwards of a column."""
    passes, jacobian, n = [], ca.jacobian, 300

    def counted(g, x):
        pattern = ca.DM(ca.jacobian_sparsity(g, x), 1).full()
        passes.append(min(pattern.sum(axis=axis).max() for axis in (0, 1)))
        return jacobian(g, x)

    monkeypatch.setattr(ca, "jacobian", counted)
    x, point = kind.sym("x", n), np.cos(np.arange(n))
    g = ca.vertcat(x[0] * x[1:9], ca.sumsqr(x), x[0] * x[9:])
    J = _model.compiled_jacobian(x, kind(0, 1), g)(point, np.zeros(0))
    products = np.c_[point[1:], point[0] * np.eye(n - 1)]
    assert_close(J.toarray(), np.insert(products, 8, 2 * point, axis=0), 1e-14)
    assert sum(passes) == 3


@pytest.mark.parametrize("limit", [{"lbx": 1e-12}, {"lbg": 1e-12}])
def test_a_huge_slope_on_a_bound_does_not_loosen_tol(limit):
    x = ca.SX.sym("x")
    problem = {"x": x, "f": x - ca.log(x), "g": x}
    result = solve(problem, x0=1e-12, options={"ipopt.tol": 1e-8}, **limit)
    assert (result.success, result.x[0]) == (True, pytest.approx(1))


@pytest.mark.parametrize("limit", [{"ubx": 1e19}, {"ubg": 1e20}])
def test_ipopts_infinity_is_no_limit(limit):
    x = ca.SX.sym("x")
    assert solve({"x": x, "f": -x, "g": 2 * x}, **limit).status == Status.UNBOUNDED


def test_a_sparse_expression_has_a_sparse_value():
    x = ca.MX.sym("x", 3)
    result = solve({"x": x, "f": ca.sumsqr(x - ca.DM([1, 2, 3]))})
    J = result.value(ca.jacobian(x**2, x))
    assert J.nnz == 3
    assert_close(J.toarray(), np.diag([2.0, 4, 6]), 1e-6)


@pytest.mark.parametrize("expand", [False, True])
def test_a_parameter_may_be_a_sparse_matrix(expand):
    opti, values = ca.Opti(), np.array([[2.0, 0], [0, 4]])
    x, A = opti.variable(2), opti.parameter(ca.Sparsity.diag(2))
    opti.minimize(f := ca.sumsqr(A @ x - 1) + A[1, 1])
    opti.set_value(A, ca.sparsify(ca.DM(values)))
    for problem, p in ((opti, None), ({"x": x, "p": A, "f": f}, values)):
        result = solve(problem, p=p, expand=expand)
        assert_close(np.r_[result.x, result.value(A @ x)], np.array([0.5, 0.25, 1, 1]), 1e-6)
        assert_close(result.lam_p, np.array([0.0, 0, 0, -1]), 1e-6)


def test_a_sparse_x_is_refused():
    x = ca.SX.sym("x", ca.Sparsity.lower(2))
    with pytest.raises(ValueError, match="only 3 of its 4 entries"):
        solve({"x": x, "f": ca.sumsqr(x - 1)})


def test_other_kinds_of_problem_are_refused():
    opti = ca.Opti()
    opti.minimize(ca.sumsqr(A := opti.variable(2, 2)))
    opti.subject_to(A >= 0)
    with pytest.raises(ValueError, match="constraint 0 is an inequality of matrices"):
        solve(opti)
    with pytest.raises(ValueError, match="asks for integers"):
        solve(as_dict(ca.SX), p=25, options={"discrete": [True, False, False, False]})


def test_value_keeps_the_parameters_of_its_solve():
    opti = ca.Opti()
    x, price = opti.variable(), opti.parameter()
    opti.minimize((x - 1) ** 2)
    opti.set_value(price, 7)
    result = solve(opti)
    opti.set_value(price, 100)
    assert result.value(price * x) == pytest.approx(7)


def test_empty_arguments_are_defaults():
    x = ca.MX.sym("x", 2)
    result = solve({"x": x, "f": ca.sumsqr(x - 1), "g": x[0]}, x0=[], lbg=ca.DM(), lam_g0=[])
    assert result.x == pytest.approx([1, 1])


def oscillator(x):
    z, u = ca.SX.sym("z", 2), ca.SX.sym("u")
    ode = {"x": z, "p": u, "ode": ca.vertcat(z[1], -u * z[0])}
    end = ca.integrator("end", "cvodes", ode, 0, 3000, {"max_num_steps": 10**7})
    return end(x0=x[:2], p=1 + x[2] ** 2)["xf"]


@pytest.mark.parametrize(
    ("part", "kind"),
    [(ca.sin, ca.SX), (lambda x: ca.DM.ones(50, 3) @ x, ca.MX), (oscillator, ca.MX)],
)
def test_large_products_and_integrators_are_not_expanded(part, kind):
    x = ca.MX.sym("x", 3)
    model = CompiledModel(x, ca.MX(0, 1), ca.sumsqr(part(x)), ca.MX(0, 1))
    assert model.function.is_a(f"{kind.__name__}Function")


def test_maxtime_counts_the_set_up(monkeypatch):
    x, now = ca.MX.sym("x", 2), time.perf_counter()
    monkeypatch.setattr("lsqn.interfaces.casadi._solve.perf_counter", lambda: now - 100)
    result = solve({"x": x, "f": ca.sum1(ca.cosh(x - 3))}, options={"maxtime": 50})
    assert (result.status.name, result.nit) == ("MAX_TIME", 0)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs the timers of Unix")
def test_ctrl_c_inside_an_integrator_is_no_failure_of_the_model():
    x = ca.MX.sym("x", 3)
    function = Compiled([x], [oscillator(x)])
    usual = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.005)
    try:
        with pytest.raises(KeyboardInterrupt):
            [function(np.ones(3)) for _ in range(100)]
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)
