"""The command when memory runs out, and under Ctrl-C."""

import json
import os
import signal
import subprocess
import sys

import pytest

from lsqn import gallery
from lsqn.cli import main
from lsqn.linalg import krylov, selection
from lsqn.linalg.solvers import cholmod, feral
from tests.conftest import need_cholmod
from tests.reference import python_after


@pytest.fixture(params=["CholmodOutOfMemoryError", "CholmodTooLargeError"])
def full_memory(request, monkeypatch):
    def analyze(*_, **__):
        raise getattr(cholmod.library(), request.param)("out of memory (code -2)")

    need_cholmod()
    monkeypatch.setattr(cholmod.library(), "analyze", analyze)


def test_every_use_of_cholmod_raises_a_memory_error(full_memory, monkeypatch):
    monkeypatch.setattr(feral, "library", lambda: None)
    A = gallery.network_flow(500).A
    for work in (
        lambda: gallery.network_flow(500).solve(solver="cholmod"),
        lambda: gallery.dtoc6(200).solve(exact=True, options={"kkt": "ldl"}),
        lambda: selection.for_definite(A @ A.T),
    ):
        with pytest.raises(MemoryError, match="CHOLMOD has no room"):
            work()


def test_a_lack_of_memory_is_reported_as_json(full_memory, capfd):
    status = main(["solve", "banded", "--size", "500", "--solver", "cholmod", "--json"])
    out, err = capfd.readouterr()
    report = json.loads(out)
    assert (status, report["success"], report["fun"]) == (2, False, None)
    assert "does not fit in memory" in report["message"]
    assert err.startswith("lsqn: error: the problem does not fit in memory")


@pytest.mark.parametrize("times", [1, 2])
def test_ctrl_c_stops_an_inner_iteration(times, monkeypatch, capfd):
    solves, finished, lsqr = [], [], krylov.lsqr

    def interrupted(*arguments):
        solves.append(0)
        for _ in range(times * (len(solves) == 12)):
            signal.raise_signal(signal.SIGINT)
        result = lsqr(*arguments)
        finished.append(0)
        return result

    monkeypatch.setattr(krylov, "lsqr", interrupted)
    status = main(["solve", "banded", "--size", "500", "--solver", "lsqr", "--json"])
    out, err = capfd.readouterr()
    assert (status, len(solves), len(finished)) == (130, 12, 11)
    if times == 1:
        assert json.loads(out)["message"] == "Interrupted. Continue from x to go on."
    else:
        assert (out, err.split()[:2]) == ("", ["lsqn:", "interrupted"])


@pytest.mark.parametrize("how", ["module", "script", "library"])
def test_ctrl_c_during_the_import_is_quiet_in_the_command_alone(how, tmp_path):
    (tmp_path / "numpy.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    (script := tmp_path / "lsqn").write_text("from lsqn.cli import main; main()")
    start = {"module": ["-m", "lsqn"], "script": [script], "library": ["-c", "import lsqn"]}[how]
    path = os.pathsep.join([str(tmp_path), *sys.path])
    python = python_after("import signal; signal.signal(signal.SIGINT, signal.SIG_DFL)")
    done = subprocess.run(
        [*python, *start, "solve", "banded"],
        env={**os.environ, "PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    if how == "library":
        assert done.stderr.endswith("KeyboardInterrupt\n")
    else:
        assert done.returncode == 130
        assert done.stderr == "lsqn: interrupted before there was a point to report\n"
