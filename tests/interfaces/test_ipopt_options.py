"""IPOPT's options, in every interface that takes them."""

from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import pyomo.environ as pyo
import pytest
from scipy.optimize import OptimizeWarning

import lsqn.interfaces.pyomo  # noqa: F401
from lsqn.interfaces import casadi, cyipopt


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def quartic(x):
    """On [−1, 4], its least value is at 1 and its largest at 4."""
    return (x[0] - 1) ** 4


def slope(x):
    return 4 * (x - 1) ** 3


def by_problem(options, module=cyipopt):
    counts = []
    callbacks = SimpleNamespace(objective=quartic, gradient=slope)
    callbacks.intermediate = lambda mode, count, *others: counts.append(count)
    problem = module.Problem(1, 0, callbacks, lb=[-1], ub=[4])
    for name, value in {"print_level": 0, "sb": "yes", **options}.items():
        problem.add_option(name, value)
    return problem.solve([2.3])[0][0], counts[-1]


def by_minimize_ipopt(options):
    result = cyipopt.minimize_ipopt(quartic, [2.3], jac=slope, bounds=[(-1, 4)], options=options)
    return result.x[0], result.nit


def by_casadi(options):
    x = ca.SX.sym("x")
    given = {"x0": 2.3, "lbx": -1, "ubx": 4, "options": {"ipopt": options}}
    result = casadi.solve({"x": x, "f": quartic(x)}, **given)
    return result.x[0], result.nit


def by_pyomo(options, **given):
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0], bounds=(-1, 4), initialize=2.3)
    model.f = pyo.Objective(expr=quartic(model.x))
    results = pyo.SolverFactory("lsqn").solve(model, options=options, **given)
    return model.x[0].value, results.solver.iterations


everywhere = pytest.mark.parametrize("solve", [by_problem, by_minimize_ipopt, by_casadi, by_pyomo])


@everywhere
@pytest.mark.parametrize("name", ["ipopt.opt", "my options.txt"])
def test_the_option_file_is_read(solve, name):
    Path(name).write_text("# a short run\r\nmax_iter 2\r\n", "utf-8-sig")
    assert solve({} if name == "ipopt.opt" else {"option_file_name": name})[1] == 2


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("max_iter 2", {"max_iter": 4}),
        ("max_iter 2\nmax_iter 3", {}),
        ('max_iter\n"2" # max_iter 3\n#max_iter 4\ntol 1d-9', {}),
        ('output_file "a # b" max_iter 2', {}),
        ("max_iter 2", {"max_iter": 4, "option_file_name": ""}),
        ("resto.max_iter 2", {"max_iter": 4}),
        ("", {"max_iter": 4}),
    ],
)
def test_the_syntax_and_the_precedence_are_those_of_cyipopt(text, options):
    real = pytest.importorskip("cyipopt", reason="needs cyipopt, which .ci/run builds")
    Path("ipopt.opt").write_text(text)
    assert by_problem(options)[1] == by_problem(options, real)[1]


def test_whether_the_file_or_the_script_wins():
    Path("ipopt.opt").write_text("max_iter 2")
    x, quiet = ca.SX.sym("x"), {"print_level": 0, "sb": "yes"}
    peer = ca.nlpsol("peer", "ipopt", {"x": x, "f": quartic(x)}, {"ipopt": quiet | {"max_iter": 4}})
    peer(x0=2.3)
    assert by_casadi({"max_iter": 4})[1] == peer.stats()["iter_count"]
    assert by_pyomo({"max_iter": 4})[1] == by_minimize_ipopt({"maxiter": 4})[1] == 2
    assert by_pyomo({"max_iter": 4, "OF_max_iter": 3})[1] == 3
    Path("a b.opt").write_text("max_iter 1")
    assert by_pyomo({}, options_string='option_file_name="a b.opt"')[1] == 1


@everywhere
def test_what_cannot_be_used_of_an_option_file_is_named(solve):
    with pytest.warns(OptimizeWarning, match="absent.opt is not there"):
        solve({"option_file_name": "absent.opt"})
    Path("ipopt.opt").write_text("max_itr 2\ncheckpoint run")
    with pytest.warns(OptimizeWarning, match="ipopt.opt are ignored: 'checkpoint', 'max_itr'"):
        solve({})
    for text, cause in [("max_iter=2", "'max_iter=2' is left over"), ("tol low", "be a number")]:
        Path("ipopt.opt").write_text(text)
        with pytest.raises(ValueError, match=cause):
            solve({})


@everywhere
@pytest.mark.parametrize(
    ("name", "value"),
    [("hessian_approximation", "Limited-Memory"), ("nlp_scaling_method", "Gradient-Based")],
)
def test_a_value_may_be_in_any_letter_case(solve, name, value):
    given = {"tol": 1e-8, "nlp_scaling_max_gradient": 1e-3}
    assert solve(given | {name: value}) == solve(given | {name: value.lower()})


@everywhere
def test_a_value_that_ipopt_does_not_know_is_mentioned(solve):
    with pytest.warns(OptimizeWarning, match="nlp_scaling_method must be one of .* 'user'"):
        solve({"nlp_scaling_method": "user"})


@everywhere
@pytest.mark.parametrize("others", [{}, {"tol": 1e-3}])
def test_dual_inf_tol_bounds_the_slope(solve, others):
    """Newton's method converges only linearly here, so it does not overshoot its tolerance."""
    assert abs(slope(solve({"dual_inf_tol": 1e-15, **others})[0])) <= 1e-15


@everywhere
def test_a_negative_factor_in_the_option_file_maximizes(solve):
    Path("ipopt.opt").write_text("obj_scaling_factor -1")
    assert solve({})[0] == pytest.approx(4)
