"""Real ranks, under a time limit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("mpi4py")

HERE = Path(__file__).parent


def mpiexec(ranks, *arguments):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "240"}
    environment["MPIR_CVAR_POLLS_BEFORE_YIELD"] = "1"  # the ranks share the cores with other tests
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)


@pytest.mark.parametrize(
    ("cuts", "checks"),
    [
        ("", "answers bounds volume"),
        ("70", "answers bounds volume topology repeated collectives single decisions errors"),
        ("70", "nonlinear bounds_and_metric state checkpoints earlier_choices"),
        ("0", "answers bounds volume units checkpoints nonlinear state"),
        ("110 110", "errors coupled_metric"),
    ],
)
def test_on_every_rank(cuts, checks, tmp_path, monkeypatch):
    """The slices are uneven, and in the last two cases one is empty."""
    monkeypatch.setenv("CUTS", cuts)
    done = mpiexec(1 + len(cuts.split()), HERE / "on_ranks.py", tmp_path, *checks.split())
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("check", ["stranded", "stranded_by_an_operator"])
def test_an_error_that_cannot_be_passed_on_ends_all_ranks(check, tmp_path, monkeypatch):
    monkeypatch.setenv("CUTS", "70")
    done = mpiexec(2, HERE / "on_ranks.py", tmp_path, check)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr
    assert "rank 1 failed" in done.stderr


def test_the_example():
    done = mpiexec(2, HERE.parent.parent / "examples" / "mpi_rosenbrock.py")
    assert done.stdout.count("on 2 ranks") == 1, done.stderr
