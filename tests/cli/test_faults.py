"""The command when memory runs out, and under Ctrl-C."""

import json
import signal

import pytest

from lsqn import gallery
from lsqn.cli import main
from lsqn.linalg import krylov
from lsqn.linalg.backends import cholmod, definite
from lsqn.linalg.kkt import factorizations
from tests.conftest import need_cholmod


@pytest.fixture(params=["CholmodOutOfMemoryError", "CholmodTooLargeError"])
def full_memory(request, monkeypatch):
    def analyze(*_, **__):
        raise getattr(cholmod.library(), request.param)("out of memory (code -2)")

    need_cholmod()
    monkeypatch.setattr(cholmod.library(), "analyze", analyze)


def test_every_use_of_cholmod_raises_a_memory_error(full_memory, monkeypatch):
    monkeypatch.setattr(factorizations, "feral", lambda: None)
    A = gallery.network_flow(500).A
    for work in (
        lambda: gallery.network_flow(500).solve(solver="cholmod"),
        lambda: gallery.dtoc6(200).solve(exact=True, options={"kkt": "ldl"}),
        lambda: definite.factor(A @ A.T),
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
