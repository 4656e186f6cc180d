"""The compiled kernels, against NumPy's."""

import os
import shutil
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import lsqn
from lsqn import gallery
from lsqn.linalg.kernels import choice, csr, passes, vector
from tests.conftest import need_cholmod
from tests.reference import assert_close, run_python

pytest.importorskip("numba")

N = 9001


@pytest.fixture(autouse=True)
def _several_blocks_and_threads(monkeypatch):
    monkeypatch.setattr(vector, "BLOCK", 2500)
    monkeypatch.setattr(vector, "THREADED", 3000)
    monkeypatch.setattr(vector, "thread_count", lambda: 3)


def scattered():
    rng = np.random.default_rng(0)
    count = 900 * N // 500
    places = rng.integers([[900], [N]], size=(2, count), dtype=np.int32)
    return sparse.coo_array((rng.random(count), tuple(places)), (900, N)).tocsr()


def cases():
    rng = np.random.default_rng(0)
    rows, (x, s, g, v, out) = rng.standard_normal((7, N)), rng.standard_normal((5, N))
    yield "dot", x, s
    yield "subtract_multiple", x, 0.3, s
    yield "subtract_pair", rows, 3, 1, 0.3, -0.2
    yield "scale_and_add", x, 0.3, s
    single = rows[:6].astype(np.float32)
    yield "products", single, v
    yield "single_step", 0.3, g, single, x[:6], x, s
    yield "single_advance", single, 2, 0.5, 4.0, s, g, v, x
    yield "single_products", single, 4, g
    yield "sparse_products", rows, np.arange(5, N, 7), x[5::7].copy()
    for used in (1, 3, 5, 7):
        c = rng.standard_normal(used)
        yield "products", rows[:used], v
        yield "plus_combination", g, rows[:used], c
        yield "combination_and_products", g, rows[:used], c
        yield "step", rows, c, x, s
        yield "advance", rows, used, 3, s, g, v, x
        yield "store", rows, used, 3, s, g, v
        yield "masked_combination", rows, c, v > 0, out
    yield "products", np.asfortranarray(rows), v
    for sides in [(-abs(v), abs(g)), (None, np.broadcast_to(0.5, N)), (-abs(v), None)]:
        yield "find_face", np.clip(x, *sides), g, *sides, out
        yield "clip_step", np.clip(x, *sides), s, *sides, out, slice(2500, 7000)
    banded = gallery.banded(N).A
    empty = sparse.csr_array((3, N))
    for A in (banded, sparse.vstack([empty, banded, empty], format="csr"), scattered(), empty):
        yield "csr_times", A, x
        yield "plus_csr_combination", g, A, x[: A.shape[0]], csr.RowsByColumns(A)


@pytest.mark.parametrize("case", list(cases()), ids=lambda case: case[0])
def test_each_pass_returns_and_writes_what_numpy_does(case):
    outcomes = []
    for module in (passes, choice.library()):
        name, *arguments = (
            a if np.ndim(a) == 1 and not a.strides[0] else deepcopy(a) for a in case
        )
        result = getattr(module, name)(*arguments)
        parts = [*(result if isinstance(result, tuple) else [result]), *arguments]
        outcomes.append([1.0 * a for a in parts if isinstance(a, np.ndarray | float)])
    for expected, found in zip(*outcomes, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-11)


def test_only_a_banded_matrix_is_shared_by_columns():
    assert csr.RowsByColumns(gallery.banded(N).A).is_banded
    assert not csr.RowsByColumns(scattered()).is_banded


@pytest.mark.parametrize(
    "make",
    [gallery.rosenbrock, gallery.network_flow, gallery.experiment_2, gallery.torsion],
)
def test_a_solve_ends_where_that_of_numpy_does_on_any_number_of_threads(make, monkeypatch):
    problem = make(N)
    plain, fast = (problem.solve(options={"compiled": choice}) for choice in (False, True))
    assert plain.success
    assert fast.success
    assert_close(fast.history["fun"][:8], plain.history["fun"][:8], 1e-9)
    assert fast.fun == pytest.approx(plain.fun, rel=1e-3 if make is gallery.network_flow else 1e-9)
    monkeypatch.setattr(vector, "thread_count", lambda: 1)
    np.testing.assert_array_equal(problem.solve(options={"compiled": True}).x, fast.x)


@pytest.mark.parametrize("make", [gallery.banded, gallery.network_flow, gallery.experiment_2])
def test_the_solve_by_supernodes(make):
    need_cholmod()
    from sksparse.cholmod import cholesky

    from lsqn.linalg.kernels.triangular import Factors

    A = sparse.csr_array(make(2000).A)
    B = sparse.csc_matrix(A @ A.T + sparse.eye_array(A.shape[0]))
    factors, b = cholesky(B, mode="supernodal"), np.cos(np.arange(2 * A.shape[0])).reshape(-1, 2)
    found = Factors(factors.LD(), factors.P()).solve(b)
    assert_close(found, np.linalg.solve(B.toarray(), b), 1e-12)


@pytest.mark.parametrize("make", [gallery.network_flow, gallery.experiment_2])
def test_a_vector_of_the_wrong_length_is_refused(make):
    with choice.using(True):
        P = lsqn.operators.NullSpaceProjector(make(N).A)
        with pytest.raises(ValueError, match=r"mismatch|not aligned"):
            P.project(np.ones(N + 1))


def test_a_gradient_that_is_not_finite_fails_the_step_only():
    def fun(x):
        return (x - 1) @ (x - 1), np.where(x > 1.2, np.nan, 2 * (x - 1))

    options = {"compiled": True, "initial_radius": 1.5 * N**0.5}
    assert_close(lsqn.minimize(fun, np.zeros(N), jac=True, options=options).x, 1, 1e-6)


def test_without_numba_only_an_explicit_choice_is_an_error(monkeypatch):
    monkeypatch.setattr(choice, "library", lambda: None)
    monkeypatch.setattr(choice, "COMPILED_MIN_LENGTH", 1)
    assert gallery.banded(100).solve().success
    with pytest.raises(ImportError, match="`fast` extra"):
        gallery.banded(100).solve(options={"compiled": True})


def test_a_small_problem_does_not_load_numba():
    code = "import sys, lsqn.gallery as g; g.banded(20000).solve(); print('numba' in sys.modules)"
    assert run_python(code) == ["False"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_the_threads_work_after_a_fork():
    code = """
import multiprocessing, lsqn.gallery
def solve(_=None):
    return lsqn.gallery.rosenbrock(10**6).solve(options={"maxiter": 3}).fun
here = solve()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply(solve) == here)
"""
    assert run_python(code, OMP_NUM_THREADS="2") == ["True"]


@pytest.mark.parametrize("writable", [True, False])
def test_a_read_only_install_caches_in_the_home_folder_or_not_at_all(tmp_path, writable):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(lsqn.__file__).parent, tmp_path / "lsqn", ignore=ignore)
    blocked = tmp_path / "lsqn/linalg/kernels/__pycache__"
    blocked.touch()  # a file in the folder's place stops even the superuser
    home = str(tmp_path / "home" if writable else blocked)
    code = """
import numpy
from lsqn.linalg.kernels import choice, loops
print(choice.library().dot(*numpy.ones((2, 3))), len(loops.dot.stats.cache_hits))
"""
    places = {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
    outputs = [run_python(code, tmp_path, **places) for _ in range(2)]
    assert outputs == [["3.0", "0"], ["3.0", "1" if writable else "0"]]
