"""Each test has its own process, in which the pools have two threads."""

import os

import pytest

from lsqn.linalg.solvers import thread_pools
from tests.conftest import need_cholmod
from tests.reference import run_python


def test_the_function_of_the_user_keeps_its_own_settings():
    need_cholmod()
    code = """
import dataclasses, sksparse.cholmod, threadpoolctl, lsqn.gallery
problem, seen = lsqn.gallery.network_flow(20000), set()
pools = threadpoolctl.ThreadpoolController().lib_controllers
def settings():
    openmp = [p.dynlib.omp_get_max_active_levels() for p in pools if p.user_api == "openmp"]
    return (*openmp, *(p.num_threads for p in pools))
def fun(x):
    seen.add(settings())
    return problem.fun(x)
before = settings()
dataclasses.replace(problem, fun=fun).solve(options={"maxiter": 3})
print(seen == {before} == {settings()})
"""
    assert run_python(code, OMP_NUM_THREADS="2") == ["True"]


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="threads are counted in /proc")
def test_a_factorization_starts_no_threads():
    need_cholmod()
    code = """
import os, sksparse.cholmod, lsqn.gallery
A, before = lsqn.gallery.network_flow(50000).A, len(os.listdir("/proc/self/task"))
lsqn.operators.NullSpaceProjector(A, "cholmod")
print(len(os.listdir("/proc/self/task")) - before)
"""
    assert run_python(code, OMP_NUM_THREADS="2") == ["0"]


def test_two_overlapping_limits_leave_the_count_as_it_was(monkeypatch):
    from threadpoolctl import ThreadpoolController

    blas = ThreadpoolController().select(user_api="blas")
    monkeypatch.setattr(
        thread_pools, "_libraries", lambda kind: blas.lib_controllers * (kind == "blas")
    )
    first, second, counts = thread_pools.serial(), thread_pools.serial(), []
    with blas.limit(limits=2):
        first.__enter__()
        second.__enter__()
        for limit in (first, second):
            limit.__exit__(None, None, None)
            counts.append({library.num_threads for library in blas.lib_controllers})
    assert counts == [{2}, {2}]
