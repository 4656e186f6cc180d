"""Pyomo's newer interface, against a published solution."""

from io import StringIO

import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from tests.interfaces import hs71
from tests.interfaces.test_pyomo import model_71


def test_the_results_and_their_loader():
    model, log = model_71(), StringIO()
    results = SolverFactory("lsqn").solve(model, load_solutions=False, tee=log)
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective == pytest.approx(17.0140173)
    assert "optimality" in log.getvalue() == results.solver_log
    assert [x.value for x in model.x.values()] == list(hs71.X0)
    assert results.solution_loader.get_duals()[model.part.product] == pytest.approx(0.5522937)
    assert results.solution_loader.get_reduced_costs()[model.x[0]] == pytest.approx(1.0878712)
    results.solution_loader.load_vars()
    assert [x.value for x in model.x.values()] == pytest.approx(hs71.X, abs=1e-6)


def test_a_new_parameter_needs_no_new_translation(monkeypatch):
    model, solver = model_71(), SolverFactory("lsqn")
    before = solver.solve(model).incumbent_objective
    monkeypatch.delattr("lsqn.interfaces.pyomo._model.Translation")
    model.least = 25.01
    change = solver.solve(model).incumbent_objective - before
    assert change == pytest.approx(0.005523, rel=1e-2)


def test_a_limit_is_reported():
    solver = SolverFactory("lsqn", solver_options={"max_iter": 1})
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(model_71())
    results = solver.solve(model_71(), raise_exception_on_nonoptimal_result=False)
    assert results.termination_condition is TerminationCondition.iterationLimit
