"""A forked child solves after its parent has, whichever threads the parent used."""

import os

import pytest

from tests.conftest import need_cholmod
from tests.reference import run_python

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")

IN_BOTH = """
import multiprocessing, warnings
warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
first = work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(abs(pool.apply_async(work).get(120) - first) <= 1e-8 * abs(first))
"""


def in_both(setup, solve):
    code = f"{setup}\nfrom lsqn import gallery\ndef work(): return gallery.{solve}.fun{IN_BOTH}"
    return run_python(code, OMP_NUM_THREADS="2") == ["True"]


@pytest.mark.parametrize("setup", ["", "import sys; sys.modules['threadpoolctl'] = None"])
def test_after_cholmod(setup, netlib_dir):
    need_cholmod()
    assert in_both(setup, "netlib('25fv47').solve(solver='cholmod')")


@pytest.mark.parametrize("compiled", [False, True])
def test_after_the_threaded_passes(compiled):
    if compiled:
        pytest.importorskip("numba")
    options = {"maxiter": 2, "memory": 2, "compiled": compiled}
    assert in_both("", f"rosenbrock(2**19).solve(options={options})")


@pytest.mark.parametrize("missing", ["feral", "sksparse"])
def test_after_each_ldl(missing):
    need_cholmod() if missing == "feral" else pytest.importorskip("feral")
    setup = f"import sys; sys.modules[{missing!r}] = None"
    assert in_both(setup, "dtoc6(5000).solve(exact=True, options={'kkt': 'ldl', 'maxiter': 2})")


def test_after_threaded_multifrontal_factors():
    pytest.importorskip("feral")
    setup = "from lsqn.linalg.solvers import feral; feral.LARGE_FRONT = 0"
    setup += "; from lsqn.kkt import sparse_inverse; sparse_inverse.LARGE_FRONT = 0"
    assert in_both(setup, "dtoc6(5000).solve(exact=True, options={'kkt': 'ldl', 'maxiter': 2})")
