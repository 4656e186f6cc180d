"""Where another library or a format documents a behaviour, lsqn follows it."""

import os
import sys
from types import ModuleType

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.io import mmwrite
from scipy.optimize import LinearConstraint

import lsqn
from lsqn import gallery
from lsqn.linalg import memory
from lsqn.linalg.solvers import thread_pools
from tests.reference import run_python
from tests.samples import MATRIX, MPS

ROWS = [LinearConstraint(np.eye(2, 3), [0, -5], [0, 1]), LinearConstraint([0, 0, 1], ub=0.5)]
BUDGET = {"type": "ineq", "fun": lambda x, *prices: 1 - x @ prices, "args": np.arange(1.0, 4)}


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize(("rows", "multipliers"), [(ROWS, [-6, 5, 0, 4]), (BUDGET, [17 / 7])])
def test_the_multipliers_of_slsqp(rows, multipliers):
    result = lsqn.minimize(lambda x: sum((x - 3) ** 2), [0, 0, 0], method="SLSQP", constraints=rows)
    assert result.multipliers == pytest.approx(multipliers, abs=1e-4)


def test_a_callback_of_trust_constr_gets_the_state_whatever_its_signature():
    def stop(x, state=None):
        return state is not None and state.nit >= 2

    assert lsqn.minimize(optimize.rosen, [0, 0], method="trust-constr", callback=stop).nit == 2


def test_threadpoolctl_2_is_passed_over(monkeypatch):
    monkeypatch.setitem(sys.modules, "threadpoolctl", ModuleType("threadpoolctl"))
    assert thread_pools._libraries.__wrapped__("blas") == []


def test_a_solve_in_a_thread_that_outlives_the_main_one():
    code = """
import threading, numpy as np, lsqn
def job():
    threading.main_thread().join()
    print(lsqn.minimize(lambda x: (x @ x, 2 * x), np.ones(2**19), jac=True).success)
threading.Thread(target=job).start()
"""
    assert run_python(code, OMP_NUM_THREADS="2") == ["True"]


def test_a_memory_of_unknown_size_refuses_nothing(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(memory, "total_bytes", memory.total_bytes.__wrapped__)
    assert memory.require_room(1.5e9, "this", "") is None


def test_unsigned_integers_in_matrix_market(tmp_path):
    mmwrite(path := tmp_path / "A.mtx", sparse.eye_array(2, 3, dtype=np.uint32))
    assert np.array_equal(gallery.read_matrix(path).toarray(), np.eye(2, 3))


def test_a_negative_upper_bound_alone_frees_an_mps_column(tmp_path):
    (path := tmp_path / "a.mps").write_text(MPS.replace("ENDATA", "BOUNDS\n UP b X1 -1\nENDATA"))
    with pytest.warns(UserWarning, match="X1 has a negative upper bound"):
        assert gallery.linear_program(path).bounds.lb[:2].tolist() == [-np.inf, 0]


@pytest.mark.parametrize(
    "text", [MPS.replace(" 4.\n", " 4.  $the last\n"), MPS + "IMPORTANCES\nX1  2\n"]
)
def test_comments_and_trailing_sections_of_mps(text, tmp_path):
    (path := tmp_path / "a.mps").write_text(text)
    assert gallery.read_matrix(path).toarray().tolist() == MATRIX
