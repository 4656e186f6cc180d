import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import savemat

from lsqn import gallery
from lsqn.cli import main
from tests.reference import assert_close
from tests.samples import MATRIX, MPS, MTX

COMMAND = [sys.executable, "-m", "lsqn", "solve"]

OBJECTIVES = """
import itertools, os, sys, time
from lsqn import gallery

calls = itertools.count(1)

def noisy(x):
    print("from Python")
    os.write(1, b"from C")
    return x @ x, 2 * x

def value_only(x):
    return x @ x

def quartic(x):
    return sum((x - 1) ** 4)

def broken(x):
    return 1 / 0

def short(x):
    return 0.0, x[1:]

def slow(x):
    if next(calls) == 5:
        print("waiting", file=sys.stderr, flush=True)
        time.sleep(60)
    return gallery.rosenbrock(1).fun(x)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "a.mtx").write_text(MTX)
    (tmp_path / "b.txt").write_text("1\n2\n3\n")
    (tmp_path / "mine.py").write_text(OBJECTIVES)
    yield tmp_path
    sys.modules.pop("mine", None)


@pytest.fixture
def solve(capfd):
    return lambda line: (main(["solve", *line.split()]), *capfd.readouterr())


def test_a_netlib_file_and_its_name_give_the_same_summary(netlib_dir, solve, capfd):
    assert main(["solve", str(netlib_dir / "scsd8.mps.gz")]) == 0
    by_path, (status, by_name, err) = capfd.readouterr().out, solve("SCSD8")
    assert (status, err) == (0, "")
    assert by_name.startswith("scsd8: 2,750 variables, 398 constraints")
    assert by_name.splitlines()[1:-2] == by_path.splitlines()[1:-2]


@pytest.mark.parametrize(
    "name", ["network-flow", "banded", "rosenbrock", "experiment_1", "experiment-2"]
)
def test_every_gallery_name_is_solved(solve, method, name):
    status, out, err = solve(f"{name} --size 1e2 --method {method} --tol 1e-8 --json")
    report = json.loads(out)
    assert (status, err, report["success"], report["status"]) == (0, "", True, 0)
    assert (report["n"], report["method"]) == (100, method)
    assert report["optimality"] <= 1e-8


@pytest.mark.parametrize("objective", ["mine:noisy", "mine.py:value_only"])
def test_own_objective_and_right_hand_side(solve, folder, objective):
    status, out, _ = solve(f"a.mtx --rhs b.txt --objective {objective} --output x.npy --json -v")
    x = np.load("x.npy")
    assert status == 0
    assert_close(x, np.linalg.pinv(MATRIX) @ [1, 2, 3], 1e-6)
    assert json.loads(out)["fun"] == x @ x
    assert not list(folder.glob(".*.tmp"))


def test_a_run_that_is_not_solved_exits_with_1_and_can_be_continued(solve):
    status, out, _ = solve("banded --size 100 --maxiter 3 --output x.npy --json")
    assert (status, json.loads(out)["nit"]) == (1, 3)
    again = json.loads(solve("banded --size 100 --maxiter 0 --x0 x.npy --json")[1])
    assert again["fun"] == pytest.approx(json.loads(out)["fun"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("missing.mps", "missing.mps: no such file"),
        ("scsd88", "Did you mean scsd8?"),
        ("mine.py", "known format"),
        ("a.mtx --size 3", "only to the gallery"),
        ("banded --size 3", "at least 11"),
        ("banded --size 1e12", "limit is 100,000,000"),
        ("a.mtx --x0 b.txt", "holds 3 numbers, but A has 4 columns"),
        ("a.mtx --gtol -1", "gtol must be"),
        ("a.mtx --objective mine", "module:function"),
        ("a.mtx --objective absent:f", "No module named 'absent'"),
        ("a.mtx --objective mine:absent", "no attribute 'absent'"),
        ("a.mtx --objective mine:calls", "not a function"),
        ("a.mtx --objective mine:broken", "raised ZeroDivisionError"),
        ("a.mtx --objective mine:short", "shape (3,), but x has shape (4,)"),
        ("a.mtx --output absent/x.npy", "cannot write absent/x.npy"),
        ("a.mtx --output a.mtx", "an input"),
        ("a.mtx --rhs b.txt --output ./b.txt", "an input"),
        ("a.mtx --output .", "directory"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(solve, line, cause):
    status, out, err = solve(line + " --json")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_a_write_that_fails_leaves_the_old_file(solve, folder, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (folder / "x.npy").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    status, out, err = solve("a.mtx --output x.npy")
    assert (status, (folder / "x.npy").read_text()) == (2, "old")
    assert "Solved" in out
    assert "No space left" in err
    assert not list(folder.glob(".*.tmp"))


def test_ctrl_c_reports_and_writes_the_best_point():
    flags = ["banded", "--size", "100", "--objective", "mine:slow", "--output", "x.npy", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(COMMAND + flags, **pipes) as process:
        assert process.stderr.readline() == "waiting\n"
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=30)
    report = json.loads(out)
    assert (process.returncode, err, report["success"]) == (130, "", False)
    assert report["nit"] > 0
    assert report["fun"] == gallery.banded(100).fun(np.load("x.npy"))[0]


def test_a_terminal_gets_a_progress_bar():
    screen, terminal = os.openpty()
    done = subprocess.run([*COMMAND, "a.mtx"], stdout=subprocess.PIPE, stderr=terminal, check=True)
    shown = os.read(screen, 10_000)
    os.close(screen)
    os.close(terminal)
    assert b"] iter 0" in shown
    assert b"\r" not in done.stdout


def test_limits_apply_the_senses_and_bounds_of_the_file(netlib_dir, solve, folder):
    report = json.loads(solve("afiro --limits --objective cost --json")[1])
    assert (report["method"], report["m"]) == ("interior", 27)
    assert report["fun"] == pytest.approx(-464.75314286)  # as netlib lists it
    (folder / "a.mps").write_text(MPS.replace("ENDATA", "BOUNDS\n UP B X1 2.\nENDATA"))
    assert (
        solve("a.mps --limits --output x.npy")[0] == 1
    )  # the first row needs what the second bars
    (folder / "a.mps").write_text(MPS)
    assert solve("a.mps --limits --output x.npy")[0] == 0
    assert_close(np.load("x.npy"), [7, 0, 0, 0], 1e-6)
    assert "only an MPS file" in solve("a.mtx --limits")[2]


def test_limits_take_newton_steps_unless_a_checkpoint_has_pairs(netlib_dir, solve):
    newton = json.loads(solve("czprob --limits --json --maxiter 200")[1])
    assert newton["success"]
    assert solve("afiro --limits --memory 40 --checkpoint run --maxiter 2")[0] == 1
    assert solve("afiro --limits --checkpoint run")[0] == 0


@pytest.mark.parametrize("objective", ["", "--objective mine:quartic"])
def test_a_checkpoint_carries_the_run_on(solve, objective):
    line = f"banded --size 60 --json --tol 1e-5 {objective}"
    whole = json.loads(solve(line)[1])
    assert solve(line + " --checkpoint run --maxiter 2")[0] == 1
    resumed = json.loads(solve(line + " --checkpoint run")[1])
    assert (resumed["fun"], resumed["nit"]) == (whole["fun"], whole["nit"])
    assert "another output" in solve(line + " --checkpoint run --output run")[2]


def test_the_history_is_drawn(solve, folder):
    assert solve("banded --size 100 --plot run.PNG")[0] == 0
    assert (folder / "run.PNG").read_bytes().startswith(b"\x89PNG")
    status, out, err = solve("banded --size 100 --plot run.doc")
    assert (status, out) == (2, "")
    assert "extension" in err


@pytest.mark.parametrize("name", ["行列 é.mtx", "missing 行列.mtx"])
def test_any_file_name_is_printed_on_an_ascii_console(folder, name):
    (folder / "行列 é.mtx").write_text(MTX)
    settings = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, name], env=settings, capture_output=True)
    assert done.returncode == 2 * name.startswith("missing")
    assert name.encode("ascii", "backslashreplace") in done.stdout + done.stderr


def test_the_cost_of_a_file_has_its_quadratic_part(solve, folder):
    (folder / "a.lp").write_text("max\n 6 u - [ 2 u^2 ] / 2\nst\n u + v <= 2\nend\n")
    status, out, _ = solve("a.lp --limits --objective cost --json")
    assert (status, json.loads(out)["fun"]) == (0, pytest.approx(-8))


@pytest.mark.parametrize("inside", [lambda parts: parts, lambda parts: {"Problem": parts}])
def test_a_mat_file_brings_its_right_hand_side_and_start(solve, folder, inside):
    savemat(folder / "all.mat", inside({"A": [[1.0, 1.0]], "b": [10.0], "x0": [7.0, 3.0]}))
    (folder / "b.txt").write_text("4")
    for flags, f in (("", 50), ("--maxiter 0", 58), ("--rhs b.txt", 8)):
        out = solve(f"all.mat --objective mine:noisy --json {flags}")[1]
        assert json.loads(out)["fun"] == pytest.approx(f)


@pytest.mark.parametrize(
    ("line", "last"),
    [
        ("a.mtx", "Here f is Rosenbrock's function and b is random."),
        ("a.mtx --objective mine:noisy", "Here b is random."),
        ("a.mps --limits", "function. For the file's own problem, give --limits --objective cost."),
        ("a.mtx --objective mine:noisy --rhs b.txt", "  seconds"),
        ("banded --size 100", "  seconds"),
    ],
)
def test_the_summary_says_what_is_not_from_the_file(solve, folder, line, last):
    (folder / "a.mps").write_text(MPS)
    assert last in solve(line)[1].splitlines()[-1]
