"""
A model in Pyomo
================

Share a budget between projects with diminishing returns, and read its price.
"""

import pyomo.environ as pyo

import lsqn.interfaces.pyomo  # noqa: F401 (this registers the solver)

gains = {"roads": 1, "schools": 2, "parks": 3}
model = pyo.ConcreteModel()
model.spent = pyo.Var(gains, bounds=(0.01, None), initialize=1)
model.budget = pyo.Param(initialize=12, mutable=True)
model.total = pyo.Constraint(expr=sum(model.spent.values()) <= model.budget)
model.benefit = pyo.Objective(
    expr=sum(gain * pyo.log(model.spent[name]) for name, gain in gains.items()), sense=pyo.maximize
)
model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

results = pyo.SolverFactory("lsqn").solve(model, tee=True)
pyo.assert_optimal_termination(results)
print({name: round(model.spent[name].value, 4) for name in gains})
print(f"One more unit of budget would gain {model.dual[model.total]:.4f}.")
assert abs(model.dual[model.total] - 0.5) < 1e-6
