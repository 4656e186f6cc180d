"""Importing this module registers `SolverFactory("lsqn")`, in both of Pyomo's interfaces.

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

from importlib import import_module

from lsqn.interfaces.pyomo._solver import Solver

# Earlier versions have another form of `pyomo.contrib.solver`.
if import_module("pyomo.version").version_info >= (6, 11):
    import_module("lsqn.interfaces.pyomo._contrib")

__all__ = ["Solver"]
