"""Every name, parameter, option, field and flag in tests/released.py still works."""

import inspect
import json
import pickle
import pkgutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import casadi
import numpy as np
import pytest
from pyomo.environ import SolverFactory
from scipy.sparse.linalg import LinearOperator

import lsqn
from lsqn import operators
from lsqn.cli import main
from lsqn.interfaces import cyipopt
from lsqn.interfaces.casadi import solve as solve_casadi
from lsqn.interfaces.pyomo import Solver
from tests import released
from tests.reference import squares


@pytest.mark.parametrize("line", released.SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_a_released_call_still_binds_with_the_same_defaults(line):
    name, bracket, parameters = line.partition("(")
    found, (owner, _, last) = pkgutil.resolve_name(name), name.rpartition(".")
    assert last in getattr(pkgutil.resolve_name(owner), "__all__", [last])
    if not bracket:
        return
    old = inspect.signature(eval(f"lambda {parameters[:-1]}: None")).parameters
    new = {k: p for k, p in inspect.signature(found).parameters.items() if k != "self"}
    for place, parameter in enumerate(old.values()):
        today = new[parameter.name]
        assert (today.kind, today.default) == (parameter.kind, parameter.default)
        assert today.kind != today.POSITIONAL_OR_KEYWORD or list(new)[place] == today.name
    assert all(p.default is not p.empty for key, p in new.items() if key not in old)


def test_the_namespaces_and_the_kinds_of_object():
    assert {"Status", "operators", "subproblems"} <= {*lsqn.__all__}
    assert isinstance(lsqn.__version__, str)
    assert [lsqn.Status(k).name for k in range(10)] == released.STATUSES.split()
    for name in ("LBFGS", "KKTInverse", "NullSpaceBasis", "NullSpaceProjector", "SubspaceMatrix"):
        assert issubclass(getattr(operators, name), LinearOperator)
    Z = operators.NullSpaceBasis([[1.0, 2.0]])
    assert (list(Z.basic), list(Z.free), Z.solver) == ([1], [0], "splu")


def test_the_report_of_check_derivatives():
    report = lsqn.check_derivatives(squares, [1.0, 2.0], jac=True)
    assert (report.ok, report.wrong, bool(report)) == (True, [], True)
    assert report.checks[0]._fields[:4] == ("name", "verdict", "error", "detail")


@pytest.mark.parametrize("method", released.OWN_OPTIONS)
def test_every_option_is_taken_and_every_field_is_returned(method, tmp_path):
    options = released.COMMON_CHOICES | released.SCIPY_OPTIONS | released.OWN_OPTIONS[method]
    choices = [{name: value} for name, values in options.items() for value in values]
    for own in [{"checkpoint": tmp_path / "run"}, *choices]:
        seen = []
        result = lsqn.minimize(
            squares,
            [3.0, 0.0, 1.0],
            method=method,
            jac=True,
            constraints=lsqn.LinearEquality([[1, 1, 1]], 3),
            callback=lambda intermediate_result: seen.append(intermediate_result),  # noqa: B023
            options=released.COMMON_OPTIONS | own,
        )
        assert (result.success, result.method) == (True, method)
        assert {*released.RESULT.split(), "allvecs"} <= {*result}
        assert {*released.HISTORY.split()} <= {*result.history}
        assert {*released.ITERATE.split()} <= {*seen[0]}


@pytest.mark.parametrize("method", released.SCIPY_METHODS.split())
def test_the_names_of_scipys_methods_are_taken(method):
    assert lsqn.minimize(squares, [3.0, 1.0], method=method, jac=True).success


def test_a_run_with_a_state_and_hessians_returns_the_reduced_hessian():
    tie = lsqn.LinearEquality([[1.0, -1.0]], 1, state=[0])
    given = {"jac": lambda x: 2 * x, "hess": lambda x: 2 * np.eye(2), "constraints": tie}
    result = lsqn.minimize(lambda x: x @ x, [3.0, 1.0], **given)
    assert result.reduced_hessian @ np.ones(1) == pytest.approx([4.0])


def test_the_options_and_fields_of_the_cyipopt_interface():
    callbacks = SimpleNamespace(objective=lambda x: x @ x, gradient=lambda x: 2 * x)
    problem = cyipopt.Problem(2, 0, callbacks, lb=[1, -cyipopt.INF])
    for name, value in released.IPOPT_OPTIONS.items():
        problem.add_option(name, value)
    result = cyipopt.minimize_ipopt(squares, [3.0, 1.0], jac=True)
    assert {*released.RESULT.split(), "info"} <= {*result}
    for info in (problem.solve([3.0, 3.0])[1], result.info):
        assert info["status"] == 0
        assert {*released.IPOPT_INFO.split()} <= {*info}


def test_the_fields_of_the_casadi_interface():
    x = casadi.SX.sym("x")
    result = solve_casadi({"x": x, "f": x**2, "g": x}, lbg=1, options=released.IPOPT_OPTIONS)
    assert {*released.CASADI_RESULT.split()} <= {*result}


def test_pyomo_finds_the_solver_by_its_name():
    solver = SolverFactory("lsqn", options={"tol": 1e-7})
    assert isinstance(solver, Solver)
    assert (solver.options["tol"], solver.result) == (1e-7, None)


def test_every_flag_of_the_command(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    words = capsys.readouterr().out.translate(str.maketrans(",{}[]", 5 * " ")).split()
    assert {*released.FLAGS.split(), *released.SOLVERS.split(), *released.OWN_OPTIONS} <= {*words}
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])


@pytest.mark.parametrize("name", released.PROBLEMS.split())
def test_every_problem_and_json_field_of_the_command(name, capsys):
    assert main(["solve", name, "--size", "30", "--json"]) == 0
    assert {*released.JSON.split()} <= {*json.loads(capsys.readouterr().out)}


def test_the_extras_and_the_entry_point():
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    assert {*released.EXTRAS.split()} <= {*project["optional-dependencies"]}
    assert pkgutil.resolve_name(project["scripts"]["lsqn"]) is main


def test_a_result_and_a_constraint_that_the_release_pickled_still_work():
    stored = Path(__file__).parent / "checkpoints" / "result-and-constraint.pickle"
    first, total = pickle.loads(stored.read_bytes())
    assert first.status is lsqn.Status.SOLVED
    total.b, options = 6, {"warm_start": first, "metric": [1.0, 2.0, 3.0]}
    result = lsqn.minimize(lambda x: x @ x**3, first.x, constraints=total, options=options)
    assert result.x == pytest.approx([2, 2, 2], abs=1e-5)
