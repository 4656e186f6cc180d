"""Pyomo's models, against a published solution, Pyomo's own values, and changes of the limits."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import kernel
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction

import lsqn.interfaces.pyomo  # noqa: F401
from lsqn.interfaces.casadi._model import CompiledModel
from tests.interfaces import hs71


def solve(model, **given):
    return pyo.SolverFactory("lsqn").solve(model, **given)


def model_71(sense=pyo.minimize):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate(hs71.X0)))
    model.least, model.fixed = pyo.Param(initialize=25, mutable=True), pyo.Var(initialize=40)
    model.fixed.fix()
    model.cost = pyo.Expression(expr=hs71.objective(model.x))
    model.f = pyo.Objective(expr=int(sense) * model.cost, sense=sense)
    model.part = pyo.Block()
    model.part.product = pyo.Constraint(expr=hs71.product(model.x) >= model.least)
    model.squares = pyo.Constraint(expr=hs71.squares(model.x) / model.fixed * 40 == 40)
    model.off = pyo.Block(rule=lambda b: b.add_component("c", pyo.Constraint(expr=model.x[0] >= 9)))
    model.off.deactivate()
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


@pytest.mark.parametrize("load", [True, False])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_published_solution(sense, load):
    results = solve(model := model_71(sense), load_solutions=load)
    pyo.assert_optimal_termination(results)
    if not load:
        assert model.x[1].value == 5
        model.solutions.load_from(results)
    x, sign = list(model.x.values()), -int(sense)
    v = [sign * model.dual[c] for c in (model.part.product, model.squares)]
    z = [sign * (model.ipopt_zL_out[a] + model.ipopt_zU_out[a]) for a in x]
    hs71.assert_solved([a.value for a in x], pyo.value(model.cost), v, z)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_dual_is_the_slope_of_the_objective_in_a_mutable_parameter(sense):
    solver = pyo.SolverFactory("lsqn", options={"tol": 1e-10})
    solver.solve(model := model_71(sense))
    before, dual, cold = pyo.value(model.f), model.dual[model.part.product], solver.result.nit
    model.least = 25.001
    solver.solve(model, warmstart=True)
    assert (pyo.value(model.f) - before) / 0.001 == pytest.approx(dual, rel=1e-3)
    assert solver.result.nit < cold / 2


@pytest.mark.parametrize(
    "function",
    [
        *(getattr(pyo, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan")),
        *(getattr(pyo, name) for name in ("asin", "acos", "atan", "sinh", "cosh", "tanh")),
        pyo.asinh,
        pyo.atanh,
        lambda x: pyo.acosh(x + 1),
        lambda x: abs(-x) ** x / 2**x - (-x),
        lambda x: pyo.Expr_if(x >= 0.2, x**2, -x) + pyo.Expr_if(pyo.inequality(0, x, 0.1), x, 1),
        lambda x: pyo.quicksum(k * x for k in np.arange(9)) + np.float32(2),
    ],
)
def test_each_function_has_pyomos_value(function):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0.3, 0.6), initialize=0.4), pyo.Var()
    model.c = pyo.Constraint(expr=model.y == function(model.x))
    model.f = pyo.Objective(expr=(model.x - 0.5) ** 2)
    pyo.assert_optimal_termination(solve(model))
    assert model.x.value == pytest.approx(0.5, abs=1e-6)
    assert model.y.value == pytest.approx(pyo.value(function(model.x)), abs=1e-7)


def test_named_expressions_are_translated_once():
    """As a tree, the last would have 2⁴⁰ nodes."""
    model = pyo.ConcreteModel()
    model.x, model.e = pyo.Var(), pyo.Expression(range(40))
    for k, before in enumerate([model.x, *model.e.values()][:-1]):
        model.e[k] = 0.25 * before + 0.75 * before
    model.f = pyo.Objective(expr=(model.e[39] - 3) ** 2)
    solve(model)
    assert model.x.value == pytest.approx(3)


def test_a_discretized_control_problem():
    """min ∫ y² + u² with y′ = u and y(0) = 1, whose value is tanh 1."""
    model = pyo.ConcreteModel()
    model.t = ContinuousSet(bounds=(0, 1))
    model.y, model.u, model.J = (pyo.Var(model.t) for _ in range(3))
    model.dy, model.dJ = DerivativeVar(model.y), DerivativeVar(model.J)
    model.motion = pyo.Constraint(model.t, rule=lambda m, t: m.dy[t] == m.u[t])
    model.cost = pyo.Constraint(model.t, rule=lambda m, t: m.dJ[t] == m.y[t] ** 2 + m.u[t] ** 2)
    model.y[0].fix(1)
    model.J[0].fix(0)
    model.f = pyo.Objective(expr=model.J[1])
    with pytest.raises(ValueError, match=r"motion\[0\] has the derivative dy\[0\], which is not"):
        solve(model)
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=10, ncp=3)
    pyo.assert_optimal_termination(solve(model))
    assert pyo.value(model.f) == pytest.approx(np.tanh(1), abs=1e-7)


def test_a_model_without_an_objective_or_without_free_variables():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=1)
    model.c = pyo.Constraint(expr=model.x**3 == 8)
    pyo.assert_optimal_termination(solve(model))
    assert model.x.value == pytest.approx(2)
    model.x.fix(2)
    pyo.assert_optimal_termination(solve(model))


def test_the_termination_conditions():
    def ending(model, **given):
        return solve(model, **given).solver.termination_condition

    conditions = pyo.TerminationCondition
    assert ending(model_71(), options={"max_iter": 1}) == conditions.maxIterations
    assert ending(model_71(), timelimit=0) == conditions.maxTimeLimit
    model = pyo.ConcreteModel()
    model.x = pyo.Var(within=pyo.NonNegativeReals)
    model.f = pyo.Objective(expr=model.x, sense=pyo.maximize)
    assert ending(model) == conditions.unbounded


def test_the_constraints_of_an_infeasible_model_are_named():
    model = model_71()
    model.least = 1000
    results = solve(model)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "part.product" in results.solver.message


def test_tee_prints_the_iterations(capsys):
    solve(model_71())
    assert not capsys.readouterr().out
    solve(model_71(), tee=True)
    assert "optimality" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (
            lambda m: pyo.Constraint(expr=m.count >= m.x[0]),
            "variable count has the domain Integers",
        ),
        (lambda m: pyo.Constraint(expr=pyo.floor(m.x[0]) >= 1), "constraint bad uses floor"),
        (lambda m: pyo.Constraint(expr=m.external(m.x[0]) >= 1), "constraint bad uses external"),
        (
            lambda m: pyo.Constraint(expr=m.unset * m.x[0] >= 1),
            "bad depends on unset, which has no",
        ),
        (lambda m: pyo.Constraint(expr=pyo.log(-m.fixed) >= m.x[0]), "bad has the part log"),
        (lambda m: pyo.Constraint(expr=m.fixed <= 3), "constraint bad is infeasible"),
        (lambda m: pyo.Constraint(expr=(m.least, m.x[0], 3)), "bad is infeasible"),
        (lambda m: pyo.Objective(expr=m.x[0]), "several active objectives: f, bad"),
        (lambda m: pyo.SOSConstraint(var=m.x, sos=1), "bad is a SOSConstraint"),
        (lambda m: Disjunction(expr=[[m.x[0] >= 2], [m.x[1] >= 2]]), "bad is a Disjunction"),
    ],
)
def test_what_cannot_be_solved_is_named_and_the_model_is_unchanged(component, message):
    model = model_71()
    model.count, model.unset = pyo.Var(within=pyo.Integers), pyo.Param(mutable=True)
    model.external = pyo.ExternalFunction(abs)
    model.bad = component(model)
    with pytest.raises(ValueError, match=message) as caught:
        solve(model)
    assert isinstance(caught.value, InfeasibleConstraintException) == ("infeasible" in message)
    assert [x.value for x in model.x.values()] == hs71.X0


def test_options_as_text():
    results = solve(
        model_71(), options={"tol": "1e-6"}, options_string="max_iter=2", suffixes=["dual"]
    )
    assert results.solver.iterations == 2


@pytest.mark.parametrize("options", ["tol=1e-6 max_iter=2", {"max_iter": 2, "tol": None}])
def test_options_that_are_set_beforehand(options):
    solver = pyo.SolverFactory("lsqn")
    solver.set_options(options)
    assert solver.solve(model_71()).solver.iterations == 2


@pytest.mark.parametrize("name", ["linear", "quadratic_constraint", "integer", "sos1", "unknown"])
def test_the_capabilities_are_those_of_ipopt(name):
    ours, ipopt = (pyo.SolverFactory(solver).has_capability(name) for solver in ("lsqn", "ipopt"))
    assert ours == ipopt


def test_a_model_of_the_kernel_is_refused():
    with pytest.raises(TypeError, match=r"pyomo\.kernel"):
        solve(kernel.block())


@pytest.mark.parametrize("function", [pyo.log, lambda x: pyo.sqrt(-(x**2))])
@pytest.mark.parametrize("kind", [pyo.Objective, pyo.Constraint])
def test_what_is_undefined_at_the_start_is_named(kind, function):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var(within=pyo.NonNegativeReals)
    model.good = pyo.Constraint(expr=model.x + pyo.log(model.y) <= 4)
    body = function(model.x)
    model.bad = kind(expr=body if kind is pyo.Objective else body >= 1)
    with pytest.raises(ValueError, match="slope of bad is not finite at the start"):
        solve(model)


@pytest.mark.parametrize("condition", [lambda x: x >= 3, lambda x: pyo.inequality(3, x, 5)])
def test_a_row_with_a_jump_does_not_cut_off_a_feasible_start(condition):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=4)
    model.f = pyo.Objective(expr=(model.x - 4.5) ** 2)
    model.c = pyo.Constraint(expr=model.x - pyo.Expr_if(condition(model.x), 10, 0) <= 1)
    pyo.assert_optimal_termination(solve(model))
    assert model.x.value == pytest.approx(4.5)


@pytest.mark.parametrize(("f", "x", "g"), [(1e-12, 1, 1), (1, 1e12, 1), (1, 1, 1e-12), (-1, 9, 1)])
def test_the_suffix_scaling_factor_undoes_the_units(f, x, g):
    model = pyo.ConcreteModel()
    model.y = pyo.Var(range(4), bounds=(x, 5 * x), initialize=lambda m, k: x * hs71.X0[k])
    own, model.part = [y / x for y in model.y.values()], pyo.Block()
    model.f = pyo.Objective(expr=f * hs71.objective(own))
    model.product = pyo.Constraint(expr=g * hs71.product(own) >= g * 25)
    model.part.squares = pyo.Constraint(expr=g * hs71.squares(own) == g * 40)
    for block in (model, model.part):
        block.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update([(model.f, 1 / f), (model.y, 1 / x), (model.product, 1 / g)])
    model.part.scaling_factor[model.part.squares] = 1 / g
    for name in ("dual", "ipopt_zL_out"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    options = {"nlp_scaling_method": "user-scaling", "tol": 1e-8}
    pyo.assert_optimal_termination(solve(model, options=options))
    v = [-model.dual[c] * g / f for c in (model.product, model.part.squares)]
    z = [-model.ipopt_zL_out[y] * x / f for y in model.y.values()]
    hs71.assert_solved([*map(pyo.value, own)], pyo.value(model.f) / f, v, z)


def test_the_suffix_scaling_factor_counts_only_under_user_scaling():
    model = model_71()
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.f] = -1
    solve(model)
    assert pyo.value(model.f) == pytest.approx(hs71.F)


def tracking():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    model.target, model.power = (pyo.Param(initialize=2, mutable=True) for _ in range(2))
    model.miss = pyo.Expression(expr=model.x - pyo.ceil(model.target))
    model.f = pyo.Objective(expr=model.miss**model.power + model.y**2)
    model.line = pyo.Constraint(expr=model.x + model.y >= model.target - 1)
    return model


@pytest.mark.parametrize(
    ("change", "compiles"),
    [
        (lambda m: m.target.set_value(-3.5), False),
        (lambda m: m.x.setub(0.5), False),
        (lambda m: m.power.set_value(4), True),
        (lambda m: m.y.fix(-3), True),
        (lambda m: m.miss.set_value(m.x + 1), True),
        (lambda m: m.line.set_value(m.x - m.y == 5), True),
        (lambda m: m.add_component("more", pyo.Constraint(expr=m.y >= 1)), True),
    ],
)
def test_a_changed_model_is_compiled_again_only_if_it_has_to_be(change, compiles, count):
    solver, model, fresh = pyo.SolverFactory("lsqn"), tracking(), tracking()
    solver.solve(model)
    change(model), change(fresh)
    calls = count(CompiledModel, "__init__")
    pyo.assert_optimal_termination(solver.solve(model))
    assert bool(calls) == compiles
    solve(fresh)
    assert pyo.value(model.f) == pytest.approx(pyo.value(fresh.f), abs=1e-6)


def test_a_parameter_of_zero_removes_an_undefined_term():
    model = tracking()
    model.weight = pyo.Param(initialize=0, mutable=True)
    model.f.expr += model.weight * pyo.log(-1 - model.x**2)
    pyo.assert_optimal_termination(solve(model))
    assert model.x.value == pytest.approx(2, abs=1e-5)


def nearest_to_three():
    model = pyo.ConcreteModel()
    model.x, model.zero = pyo.Var(initialize=1), pyo.Param(initialize=0, mutable=True)
    model.cost = pyo.Objective(expr=(model.x - 3) ** 2 + model.zero**model.x)
    return model


def test_zero_to_a_power_and_the_keywords_of_the_writer():
    model = nearest_to_three()
    results = solve(model, file_determinism=10, skip_trivial_constraints=True)
    model.solutions.store_to(results)
    assert results.solution(0).variable["x"]["Value"] == pytest.approx(3)


def test_a_row_of_fixed_variables_may_miss_by_rounding():
    model = nearest_to_three()
    model.y = pyo.Var()
    model.y.fix(1e9 / 3)
    model.row = pyo.Constraint(expr=model.y * 1.1 * 3 == model.y * 3.3)
    assert pyo.check_optimal_termination(solve(model))
