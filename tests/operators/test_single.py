"""Pairs in single precision."""

from dataclasses import replace

import numpy as np
import pytest

import lsqn
from lsqn import gallery
from lsqn.methods.ltr import LTR
from tests.reference import assert_close, peak_bytes

SINGLE = {"pair_precision": "single"}


@pytest.fixture(params=[False, True], ids=["numpy", "compiled"])
def single(request):
    if request.param:
        pytest.importorskip("numba")
    return {**SINGLE, "compiled": request.param}


@pytest.mark.parametrize("metric", [None, np.linspace(1, 3, 300)], ids=["plain", "metric"])
@pytest.mark.parametrize("make", [gallery.rosenbrock, gallery.banded, gallery.experiment_2])
def test_the_gram_matrix_is_that_of_the_stored_pairs(make, metric, single, ltr, monkeypatch):
    step, errors = LTR.step, []

    def checked(self):
        moved, pairs = step(self), self.B._pairs
        W = np.array([pairs.row(i) for i in range(2 * pairs.count + 1)])
        gram = W @ np.array([*map(pairs.inner.dual, W)]).T
        sizes = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
        errors.append((np.abs(gram - pairs.gram[: len(W), : len(W)]) / sizes).max())
        return moved

    monkeypatch.setattr(LTR, "step", checked)
    problem = replace(make(300), metric=metric)
    result = problem.solve(method=ltr, tol=1e-9, options={**single, "memory": 4})
    assert result.success
    assert max(errors) < 1e-13
    left = problem.fun(result.x)[1] + problem.A.T @ result.v[0]
    assert np.abs(left).max() <= 2e-9
    assert_close(problem.A @ result.x, problem.b, 1e-8)


@pytest.mark.parametrize(("of_f", "of_x"), [(1e-60, 1.0), (1e60, 1.0), (1.0, 1e45), (1.0, 1e-45)])
def test_units_beyond_the_range_of_single_precision(of_f, of_x, single):
    def fun(x):
        f, g = gallery.rosenbrock(1).fun(x / of_x)
        return of_f * f, of_f * g / of_x

    result = lsqn.minimize(fun, of_x * np.linspace(0.5, 2, 20), jac=True, options=single)
    assert result.success
    assert_close(result.x / of_x, 1, 1e-5)


def test_a_checkpoint_resumes_exactly_and_is_not_taken_for_one_in_double(tmp_path, single):
    problem, saved = gallery.banded(300), {"checkpoint": tmp_path / "run"}
    problem.solve(options={**single, **saved, "maxiter": 25})
    with pytest.raises(ValueError, match=r"pair_precision \(single there, double here"):
        problem.solve(options=saved)
    resumed, whole = problem.solve(options=single | saved), problem.solve(options=single)
    np.testing.assert_array_equal(resumed.x, whole.x)


def test_the_result_has_its_pairs_in_double():
    problem = gallery.experiment_1(20, 1)
    result = problem.solve(options=SINGLE)
    *_, (s, y) = result.curvature
    assert s.dtype == y.dtype == np.float64
    assert_close(result.hess_inv @ y / np.abs(s).max(), s / np.abs(s).max(), 1e-6)
    moved = replace(problem, x0=result.x + 0.1)
    assert moved.solve(options={**SINGLE, "warm_start": result}).nfev < moved.solve().nfev / 2


def test_the_pairs_take_half_the_memory():
    problem, options = gallery.rosenbrock(400_000), {"memory": 10, "maxiter": 12}
    peaks = [peak_bytes(lambda o=o: problem.solve(options=options | o))[1] for o in ({}, SINGLE)]
    assert peaks[0] - peaks[1] >= 9.5 * problem.x0.nbytes
