import gc
import os
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings

from lsqn.linalg.solvers import cholmod, feral
from lsqn.solver.choice import METHODS

# JAX 0.10 hangs if all threads of its pool wait in batched LAPACK calls. One thread never waits.
os.environ.setdefault("PJRT_NPROC", "1")
# The functions of the tests take longer to compile than to run.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Otherwise each full collection of garbage walks through all the imported libraries."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("LSQN_FORBID_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"LSQN_FORBID_SKIPS is set, and this test was skipped: {report.longrepr}"
    return report


def _folder(variable):
    folder = os.environ.get(variable)
    if not folder or not Path(folder).is_dir():
        pytest.skip(f"set {variable} to a folder with those files")
    return Path(folder)


@pytest.fixture
def netlib_dir():
    return _folder("LSQN_NETLIB_DIR")


@pytest.fixture
def pglib_dir():
    return _folder("LSQN_PGLIB_DIR")


@pytest.fixture
def maros_meszaros_dir():
    return _folder("LSQN_MAROS_MESZAROS_DIR")


@pytest.fixture
def cutest_dir():
    return _folder("LSQN_CUTEST_DIR")


@pytest.fixture
def nist_dir():
    return _folder("LSQN_NIST_DIR")


def need_cholmod():
    if cholmod.library() is None:
        pytest.skip("scikit-sparse is not installed")


@pytest.fixture(params=["auto", "dense", "cholmod", "splu", "augmented"])
def solver(request):
    if request.param == "cholmod":
        need_cholmod()
    return request.param


@pytest.fixture(params=["cholmod", "splu"])
def installed(request, monkeypatch):
    """The sparse back end that "auto" finds: a machine with CHOLMOD, and one without."""
    if request.param == "cholmod":
        need_cholmod()
    else:
        monkeypatch.setattr(cholmod, "library", lambda: None)
    return request.param


@pytest.fixture(params=["cholmod feral", "cholmod", "feral", "neither"])
def extras(request, monkeypatch):
    """The libraries that are there to factor a KKT matrix."""
    if "cholmod" in request.param:
        need_cholmod()
    else:
        monkeypatch.setattr(cholmod, "library", lambda: None)
    if "feral" in request.param:
        pytest.importorskip("feral")
    else:
        monkeypatch.setattr(feral, "library", lambda: None)
    return request.param


@pytest.fixture(params=list(METHODS))
def method(request):
    return request.param


@pytest.fixture(params=["ltr-sc", "ltr-l2"])
def ltr(request):
    return request.param


@pytest.fixture(params=["byrd-omojokun", "powell-yuan", "interior"])
def nonlinear(request):
    return request.param


@pytest.fixture
def count(monkeypatch):
    """Counts the calls of the given functions, by their names."""
    calls = Counter()

    def watch(owner, *names):
        for name in names:

            def counted(*given, name=name, original=getattr(owner, name), **named):  # noqa: B008
                calls[name] += 1
                return original(*given, **named)

            monkeypatch.setattr(owner, name, counted)
        return calls

    return watch
