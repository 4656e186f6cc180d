"""AMPL's files and protocol. Pyomo writes the models and reads the answers."""

import gzip
import json
import sys
from pathlib import Path
from shutil import which

import pyomo.environ as pyo
import pytest
from pyomo.opt import ReaderFactory

from lsqn.cli import main
from tests.interfaces import hs71
from tests.interfaces.test_pyomo import model_71


def written(model, folder):
    path = folder / "model.nl"
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    return path


def answer(path, *options):
    assert main([str(path.with_suffix("")), "-AMPL", *options]) == 0
    return ReaderFactory("sol")(str(path.with_suffix(".sol"))).solver


def report(path, capsys):
    code = main(["solve", str(path), "--json"])
    return code, json.loads(capsys.readouterr().out)


def one_variable(cost, **given):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(**{"initialize": 1} | given)
    model.f = pyo.Objective(expr=cost(model.x))
    return model


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_pyomo_calls_the_command_and_gets_the_duals(sense):
    model = model_71(sense)
    solver = pyo.SolverFactory(
        "asl:lsqn", executable=which("lsqn", path=Path(sys.executable).parent)
    )
    pyo.assert_optimal_termination(solver.solve(model, options={"tol": 1e-9, "mu_init": 1}))
    assert [x.value for x in model.x.values()] == pytest.approx(hs71.X, abs=1e-6)
    rates = (
        model.dual[model.part.product],
        model.dual[model.squares],
        model.ipopt_zL_out[model.x[0]],
    )
    assert [int(sense) * rate for rate in rates] == pytest.approx(
        [0.5522937, -0.1614686, 1.0878712]
    )


def test_a_compressed_maximum(tmp_path, capsys):
    text = written(model_71(pyo.maximize), tmp_path).read_bytes().replace(b"\n", b"\r\n")
    (path := tmp_path / "model.nl.gz").write_bytes(gzip.compress(text))
    code, found = report(path, capsys)
    assert (code, found["n"], found["m"], found["fun"]) == (0, 4, 2, pytest.approx(-17.0140173))


def test_if_then_else(tmp_path, capsys):
    model = one_variable(lambda x: pyo.Expr_if(x <= 2, 5 - 2 * x, (x - 3) ** 2))
    assert report(written(model, tmp_path), capsys)[1]["fun"] == pytest.approx(0, abs=1e-10)


def test_a_linear_row_moves_the_start_onto_a_pole(tmp_path, capsys):
    model = one_variable(lambda x: x)
    model.y = pyo.Var(initialize=5)
    model.rows = pyo.Constraint([0, 1], rule=lambda m, k: [m.x - 5, 1 / (m.y - m.x) - 2][k] == 0)
    assert report(written(model, tmp_path), capsys)[0] == 0


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_shorten_a_run_from_the_solution(sense, tmp_path, capsys):
    model = model_71(sense)
    model.x.set_values(dict(enumerate(hs71.X)))
    cold = report(written(model, tmp_path), capsys)[1]["nit"]
    model.dual, model.ipopt_zL_in = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    model.dual[model.part.product] = int(sense) * 0.5522937
    model.dual[model.squares] = int(sense) * -0.1614686
    model.ipopt_zL_in[model.x[0]] = int(sense) * 1.0878712
    assert report(written(model, tmp_path), capsys)[1]["nit"] <= 1 < cold


def test_the_command_line_wins_over_the_environment(tmp_path, monkeypatch):
    path = written(model_71(), tmp_path)
    monkeypatch.setenv("lsqn_options", "max_iter 1 wantsol=1 linear_solver = 'ma 27'")
    assert answer(path).id == 400
    assert answer(path, "max_iter=99").id == 0


@pytest.mark.parametrize(("cost", "code"), [(lambda x: -x, 300), (lambda x: pyo.log(x - 2), 550)])
def test_result_codes(cost, code, tmp_path):
    assert answer(written(one_variable(cost), tmp_path)).id == code


def test_contradicting_rows(tmp_path):
    model = model_71()
    model.least = 1000
    assert answer(written(model, tmp_path)).id == 200


@pytest.mark.parametrize("is_linear", [False, True])
def test_an_integer_variable_is_named(is_linear, tmp_path, capsys):
    model = model_71()
    model.trucks = pyo.Var(domain=pyo.Integers)
    model.fleet = pyo.Constraint(expr=model.trucks ** (1 if is_linear else 2) >= model.x[0])
    assert main([str(written(model, tmp_path)), "-AMPL"]) == 2
    assert capsys.readouterr().err.endswith("only real ones: trucks\n")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: "b" + text[1:], "option lsqn_oopt g;"),
        (lambda text: text[: text.rindex("\nG0")], "truncated"),
        (lambda text: text[:60], "header is broken"),
        (lambda text: "1,2,3", "not an .nl file"),
    ],
)
def test_a_bad_file_is_refused(change, cause, tmp_path, capsys):
    (path := written(model_71(), tmp_path)).write_text(change(path.read_text()))
    assert main(["solve", str(path)]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(("flag", "start"), [("-v", "lsqn 0."), ("-=", "checkpoint ")])
def test_the_version_and_the_options(flag, start, capsys):
    assert main([flag]) == 0
    assert capsys.readouterr().out.startswith(start)
