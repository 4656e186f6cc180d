"""lsqn takes short cuts through private parts of SciPy, and works without each of them."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, sparse

import lsqn
from lsqn import gallery
from lsqn.linalg.kernels import csr
from tests.reference import assert_close, assert_solves

DENSE = np.array([[1.0, 0.0, -2.0, 0.0], [0.0, 0.0, 0.0, 0.0], [3.0, 4.0, 0.0, 5.0]])


def kernels(function):
    return SimpleNamespace(csr_matvec=function, csc_matvec=function)


@pytest.fixture
def without_short_cuts(monkeypatch):
    monkeypatch.setattr(csr, "csr_matvec", None)
    monkeypatch.setattr(csr, "csc_matvec", None)
    monkeypatch.setattr(csr, "PLAIN_ATTRIBUTES", False)


def test_this_scipy_allows_the_short_cuts():
    assert None not in (csr.csr_matvec, csr.csc_matvec)
    assert csr.PLAIN_ATTRIBUTES


@pytest.mark.parametrize(
    "module",
    [None, SimpleNamespace(), kernels(lambda A, x: None), kernels(lambda *arguments: None)],
    ids=["no module", "no functions", "other arguments", "other results"],
)
def test_kernels_that_have_changed_are_not_used(module, monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.sparse._sparsetools", module)
    assert csr.find_kernels() == (None, None)


@pytest.mark.usefixtures("without_short_cuts")
def test_products_and_copies_need_no_short_cut():
    A, x, w = sparse.csr_array(DENSE), np.arange(4.0), np.arange(1.0, 4.0)
    assert_close(csr.times(A, x), DENSE @ x)
    assert_close(csr.add_transpose_times(A, w, x.copy()), x + DENSE.T @ w)
    assert_close(csr.with_values(A, np.abs(A.data)).toarray(), np.abs(DENSE))
    other = csr.copy(A)
    assert_close(other.toarray(), DENSE)
    other.data[:], other.indices[:], other.indptr[:] = 0, 0, 0
    assert_close(A.toarray(), DENSE)


@pytest.mark.usefixtures("without_short_cuts")
def test_a_solve_needs_no_short_cut(method):
    problem = gallery.banded(400)
    assert_solves(problem, problem.solve(method=method, tol=1e-6))


def test_a_solve_need_not_recognize_the_cache_that_scipy_puts_around_fun():
    class Cache:
        def __call__(self, x):
            return optimize.rosen(x)

        def derivative(self, x):
            return optimize.rosen_der(x)

    cache = Cache()
    assert_close(lsqn.scipy_method(cache, np.array([-1.2, 1.0]), jac=cache.derivative).x, 1, 1e-4)
