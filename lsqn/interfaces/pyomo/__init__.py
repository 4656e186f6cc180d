"""Importing this module registers `SolverFactory("lsqn")`.

Examples
--------
>>> import pyomo.environ as pyo
>>> model = pyo.ConcreteModel()
>>> model.x = pyo.Var(bounds=(0, 1))
>>> model.profit = pyo.Objective(expr=model.x - model.x**2, sense=pyo.maximize)
>>> print(pyo.SolverFactory("lsqn").solve(model).solver.termination_condition)
optimal
>>> round(model.x.value, 6)
0.5
"""

from lsqn.interfaces.pyomo._solver import Solver

__all__ = ["Solver"]
