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
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)


@pytest.mark.parametrize(
    ("ranks", "checks"),
    [
        (1, "answers bounds volume"),
        (2, "answers bounds volume topology repeated"),
        (2, "collectives single decisions errors checkpoints"),
        (2, "nonlinear bounds_and_metric"),
        (2, "state"),
        (3, "answers bounds volume units errors checkpoints coupled_metric"),
        (3, "nonlinear state"),
    ],
)
def test_on_every_rank(ranks, checks, tmp_path):
    done = mpiexec(ranks, HERE / "on_ranks.py", tmp_path, *checks.split())
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("check", ["stranded", "stranded_by_an_operator"])
def test_an_error_that_cannot_be_passed_on_ends_all_ranks(check, tmp_path):
    done = mpiexec(2, HERE / "on_ranks.py", tmp_path, check)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr
    assert "rank 1 failed" in done.stderr


def test_the_example():
    done = mpiexec(2, HERE.parent.parent / "examples" / "mpi_rosenbrock.py")
    assert done.stdout.count("on 2 ranks") == 1, done.stderr
