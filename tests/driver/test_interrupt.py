"""Ctrl-C during `minimize`."""

import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from scipy.sparse.linalg import LinearOperator

import lsqn
from lsqn.driver.checkpoint import file

N = 20
ROWS = np.random.default_rng(0).standard_normal((3, N))


@pytest.fixture(autouse=True)
def usual_handler_and_rare_writes(monkeypatch):
    monkeypatch.setattr(file, "SPACING", 1e12)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def solve(path, where=None, times=1):
    """Ctrl-C comes after five iterations, at the place `where`."""
    points, left = [], [signal.SIGINT] * times

    def press(place):
        while place == where and len(points) == 5 and left:
            signal.raise_signal(left.pop())

    A = LinearOperator(ROWS.shape, lambda x: press("lsqr") or ROWS @ x, ROWS.T.dot, dtype=float)
    return lsqn.minimize(
        lambda x: press("fun") or rosen(x),
        np.zeros(N),
        jac=rosen_der,
        constraints=lsqn.LinearEquality(A, np.zeros(3)),
        callback=lambda x: points.append(x),
        options={"checkpoint": path, "maxiter": 12},
    )


@pytest.mark.parametrize(("where", "times", "nit"), [("fun", 1, 5), ("lsqr", 1, 5), ("lsqr", 2, 0)])
def test_the_first_writes_the_checkpoint_and_reaches_the_caller(where, times, nit, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        solve(path := tmp_path / "run", where, times)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with np.load(path) as archive:
        assert archive["state.nit"] == nit
    np.testing.assert_array_equal(solve(path).x, solve(None).x)


def test_a_handler_of_the_program_is_kept(tmp_path):
    seen = []
    signal.signal(signal.SIGINT, lambda *_: seen.append(0))
    assert (solve(tmp_path / "run", "lsqr").nit, seen) == (12, [0])


def test_another_thread_sets_no_handler(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(solve, tmp_path / "run").result().nit == 12
