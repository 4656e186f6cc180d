"""Guards of speed that need no clock: memory, passes, factorizations and evaluations."""

import gc
import weakref
from statistics import geometric_mean

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, cg

from lsqn import LinearEquality, gallery, minimize
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels import choice, recycling, vector
from lsqn.linalg.projection import Projector
from lsqn.linalg.solvers import cholmod, superlu
from lsqn.operators import KKTInverse
from lsqn.operators._pairs import Pairs
from tests.reference import minimize_by, peak_bytes


@pytest.mark.parametrize(
    ("make", "vectors"),
    [(gallery.rosenbrock, 16.5), (gallery.banded, 19), (gallery.experiment_2, 18.5)],
)
def test_peak_memory_in_vectors_with_set_up_and_objective(ltr, make, vectors):
    problem = make(1_000_000)
    make(5000).solve(options={"compiled": choice.library() is not None})  # to load the kernels
    result, peak = peak_bytes(lambda: problem.solve(method=ltr, options={"maxiter": 8}))
    assert result.nit == 8
    assert peak <= vectors * problem.x0.nbytes


@pytest.mark.parametrize(
    ("make", "limits", "vectors"),
    [
        (gallery.rosenbrock, {}, 16.5),
        (gallery.experiment_2, {}, 18.5),
        (gallery.rosenbrock, {"bounds": optimize.Bounds(-2, 0.9)}, 24.5),
    ],
)
def test_peak_memory_of_a_run_that_reaches_its_verdict(make, limits, vectors):
    def solve(problem, **options):
        given = limits or {"constraints": LinearEquality(problem.A, problem.b)}
        return minimize(problem.fun, problem.x0, jac=True, options=options, **given)

    problem = make(1_000_000)
    solve(make(5000), compiled=choice.library() is not None)  # to load the kernels
    result, peak = peak_bytes(lambda: solve(problem, memory=5))
    assert result.success
    assert peak <= vectors * problem.x0.nbytes


def test_an_iteration_is_two_passes_and_one_solve(count, ltr):
    count(Pairs, "products", "step")
    count(KKTInverse, "spectrum")
    count(Jacobian, "residual")
    calls = count(Projector, "_sweep")
    result = gallery.banded(20_000).solve(method=ltr)
    assert result.success
    assert calls["step"] <= 1.02 * result.nit
    assert calls["products"] <= 0.05 * result.nit  # beside those that `advance` takes
    assert calls["_sweep"] <= 1.1 * result.nit
    assert calls["spectrum"] <= 0.1 * result.nit
    assert calls["residual"] <= 0.15 * result.nit + 8


def test_a_solve_factors_once(count, installed):
    calls = count(cholmod.Cholmod if installed == "cholmod" else superlu.SuperLU, "factor")
    count(Projector, "improve")
    assert gallery.network_flow(5000).solve().success
    assert calls == {"factor": 1, "improve": 1}


def test_netlib_takes_half_the_evaluations_of_ipopt(netlib_dir):
    # IPOPT with L-BFGS and the settings of benchmarks/solvers.py.
    theirs = {"25fv47": 311, "czprob": 229, "scsd6": 443, "sierra": 641}
    ratios = [gallery.netlib(name).solve().nfev / nfev for name, nfev in theirs.items()]
    assert geometric_mean(ratios) <= 0.5


def test_no_more_evaluations_than_l_bfgs_b(ltr):
    def both(x):
        return optimize.rosen(x), optimize.rosen_der(x)

    rng, ratios = np.random.default_rng(0), []
    for fun in (both, gallery.rosenbrock(1).fun):
        for x0 in (rng.standard_normal(n) for n in (2, 5, 10, 30, 100) for _ in range(3)):
            options = {"gtol": 1e-6, "ftol": 0}
            theirs = optimize.minimize(fun, x0, jac=True, method="L-BFGS-B", options=options)
            ours = gallery.Problem("", fun, x0, np.zeros((0, len(x0))), []).solve(method=ltr)
            assert ours.success
            ratios.append(ours.nfev / theirs.nfev)
    assert geometric_mean(ratios) <= 1


@pytest.mark.parametrize("make", [gallery.rosenbrock, gallery.banded, gallery.experiment_2])
def test_blocks_and_threads_do_not_change_the_iterates(monkeypatch, make):
    problem = make(5003)
    whole = problem.solve()
    monkeypatch.setattr(vector, "BLOCK", 100)
    monkeypatch.setattr(vector, "THREADED", 1000)
    monkeypatch.setattr(vector, "thread_count", lambda: 3)
    np.testing.assert_array_equal(problem.solve().x, whole.x)


def test_a_limit_on_the_threads_of_blas_holds_for_ours(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert vector.thread_count() == 1


def by_products(J):
    """In some releases of SciPy, `aslinearoperator(J)` and its adjoint keep each other alive."""
    return LinearOperator(J.shape, J.dot, J.T.dot, dtype=float)


@pytest.mark.parametrize("form", [np.asarray, by_products])
def test_no_jacobian_outlives_a_solve(nonlinear, form, tmp_path):
    alive = weakref.WeakValueDictionary()

    def jac(x):
        return form(alive.setdefault(object(), 2 * x[None]))

    given = {"constraints": optimize.NonlinearConstraint(lambda x: x @ x, 1, 1, jac)}
    given["options"] = {"checkpoint": tmp_path / "run"}
    gc.disable()
    try:
        assert minimize_by(nonlinear, np.sum, [1.0, 0.0, 2.0], jac=np.ones_like, **given).success
        assert not alive
    finally:
        gc.enable()


def test_a_list_of_equalities_is_factored_once_for_all_solves(count):
    A, b = np.random.default_rng(0).standard_normal((5, 20)), np.arange(5.0)
    parts = [LinearEquality(A[:2], b[:2]), LinearEquality(A[2:], b[2:])]
    calls = count(Projector, "__init__")
    for b[4] in (4.0, 7.0):
        parts[1].b = b[2:]
        result = minimize(lambda x: (x @ x, 2 * x), np.ones(20), jac=True, constraints=parts)
        assert result.x == pytest.approx(np.linalg.pinv(A) @ b, abs=1e-6)
    assert calls["__init__"] == 1


@pytest.mark.parametrize("memory", [5, 20])
def test_a_quadratic_takes_hardly_more_steps_than_conjugate_gradients(ltr, memory):
    d, steps = np.linspace(0.03, 1, 3000) ** 2, []
    cg(sparse.diags_array(d), d, rtol=0, atol=1e-8, callback=steps.append)
    options = {"gtol": 1e-8, "memory": memory, "metric": np.ones(3000)}  # which gives the 2-norm
    result = minimize(
        lambda x: (0.5 * (x - 1) @ (d * (x - 1)), d * (x - 1)),
        0 * d,
        (),
        ltr,
        True,
        options=options,
    )
    assert result.success
    assert result.nit <= 1.05 * len(steps)


@pytest.mark.parametrize("keep", [lambda x: x, lambda x: x[1:][1:], memoryview, lambda x: None])
def test_the_memory_of_x_is_used_again_only_if_the_user_has_let_go_of_it(monkeypatch, keep):
    monkeypatch.setattr(recycling, "RECYCLED_MIN_LENGTH", 1)
    monkeypatch.setattr(vector, "THREADED", 1)
    problem, kept, memory = gallery.rosenbrock(50), [], []

    def fun(x):
        kept.append((keep(x), x[-1]))
        memory.append(None if x.base is None else x.base.obj)
        return problem.fun(x)

    assert minimize(fun, problem.x0, jac=True).success
    if kept[0][0] is None:
        assert len({*map(id, memory)}) <= 2
    else:
        assert all(x[-1] == last for x, last in kept)
