"""The time limit, on a clock that advances with each reading."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lsqn
from lsqn import Status, _clock, gallery
from lsqn.driver.checkpoint import snapshot
from lsqn.interfaces import cyipopt
from lsqn.solver import solve as solve_module
from tests.reference import assert_close

N = 60
STOPS = 8  # the checks of a run at which it is stopped
X0 = np.linspace(-1.0, 0.5, N)


@pytest.fixture
def ticks(monkeypatch):
    """Each run starts at zero, and each check takes a second. Returns the readings so far."""
    readings = []
    monkeypatch.setattr(solve_module, "perf_counter", lambda: readings.clear() or 0)
    monkeypatch.setattr(_clock, "perf_counter", lambda: readings.append(0) or len(readings))
    return readings


def chain(n):
    return sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def square(x):
    return x @ x, 2 * x


def counted(A, products):
    return LinearOperator(A.shape, lambda x: products.append(0) or A @ x, A.T.dot, dtype=float)


@pytest.mark.parametrize("kind", ["lsqr", "cg", "state"])
def test_an_inner_iteration_at_the_start_is_stopped(kind, ticks):
    products, x0 = [], np.linspace(0, 1, n := 5000) ** 2
    state = np.arange(n - 1) if kind == "state" else None
    rows = lsqn.LinearEquality(counted(chain(n), products), np.zeros(n - 1), state=state)
    options = {"maxtime": 50, "metric": np.linspace(1, 2, n) if kind == "cg" else None}
    result = lsqn.minimize(square, x0, jac=True, constraints=rows, options=options)
    assert (result.status, result.success) == (Status.MAX_TIME, False)
    assert "not known" in result.message
    assert len(products) < 150
    np.testing.assert_array_equal(result.x, x0)
    assert result.v[0].shape == (n - 1,)
    assert set(result) == set(lsqn.minimize(square, [1.0], jac=True))


def test_differences_at_the_start_are_stopped(ticks):
    result = lsqn.minimize(rosen, x0 := np.zeros(5000), options={"maxtime": 50})
    assert (result.status, result.fun) == (Status.MAX_TIME, rosen(x0))
    assert result.nfev < 100


def test_the_search_for_a_pattern_is_stopped(ticks):
    calls = []
    circles = NonlinearConstraint(lambda x: calls.append(0) or x[1:] ** 2 + x[:-1] ** 2, 1, 1)
    given = {"jac": True, "constraints": circles, "options": {"maxtime": 3}}
    assert lsqn.minimize(square, np.ones(5000), **given).status == Status.MAX_TIME
    assert len(calls) < 20


def test_a_short_start_is_evaluated_however_late_it_is(ticks):
    result = lsqn.minimize(rosen, [0.0, 0.0], options={"maxtime": 0})
    assert result.status == Status.MAX_TIME
    assert_close(result.jac, rosen_der(result.x), 1e-5)


def test_an_operator_is_not_stopped_in_the_users_code_or_after_the_run(ticks, monkeypatch):
    monkeypatch.setattr(_clock, "GRACE", -1.0)
    P, done = lsqn.operators.NullSpaceProjector(chain(N), "lsqr"), []

    def fun(x):
        done.append(P @ X0)
        return square(x)

    assert lsqn.minimize(fun, X0, jac=True, options={"maxtime": 5}).status == Status.MAX_TIME
    assert len(ticks) > 10
    assert_close(P @ X0, done[0])


def by_rosen(method, **given):
    def solve(**options):
        return lsqn.minimize(rosen, X0, (), method, rosen_der, options=options, **given)

    return rosen, rosen_der, solve


def from_gallery(problem, **given):
    def solve(**options):  # on a copy, which has no factors from an earlier run
        return replace(problem).solve(**given, options=options)

    return lambda x: problem.fun(x)[0], None, solve


ROWS = chain(N)[::6]
BY_LSQR = lsqn.LinearEquality(ROWS, np.zeros(ROWS.shape[0]), solver="lsqr")
SPHERE = NonlinearConstraint(lambda x: x @ x, 30, 30, lambda x: aslinearoperator(2 * x[None]))
DENSE_SPHERE = NonlinearConstraint(lambda x: x @ x, 30, 30, lambda x: 2 * x[None])
CASES = {
    "ltr": lambda: by_rosen("ltr-sc", constraints=BY_LSQR),
    "subspace": lambda: by_rosen("subspace", constraints=BY_LSQR),
    "byrd-omojokun": lambda: by_rosen("byrd-omojokun", constraints=SPHERE),
    "powell-yuan": lambda: by_rosen("powell-yuan", constraints=DENSE_SPHERE),
    "active-set": lambda: by_rosen(
        "active-set", bounds=(-1, 0.8), constraints=LinearConstraint(np.ones((1, N)), 5, 5)
    ),
    "interior": lambda: by_rosen("interior", bounds=(-2, 0.8), constraints=SPHERE),
    "newton": lambda: from_gallery(gallery.allocation(N), exact=True),
    "multigrid": lambda: from_gallery(gallery.poisson_control(8), solver="amg"),
    "state": lambda: from_gallery(gallery.heat_sink(8)),
}


@pytest.mark.parametrize("grace", [-1.0, np.inf])
@pytest.mark.parametrize("name", CASES)
def test_a_stop_at_any_check_leaves_a_true_result_and_checkpoint(
    name, grace, ticks, monkeypatch, tmp_path
):
    monkeypatch.setattr(_clock, "GRACE", grace)
    monkeypatch.setattr(snapshot, "LARGEST_COPY", N - 1)  # as for a large problem
    fun, jac, solve = CASES[name]()
    memory = {"newton": None, "subspace": 6, "powell-yuan": 6}.get(name, 3)
    usual = {"maxiter": 6, "memory": memory}
    whole = solve(**usual, maxtime=1e9)
    for limit in range(0, len(ticks), 1 + len(ticks) // STOPS):
        path = tmp_path / str(limit)
        result = solve(**usual, maxtime=limit, checkpoint=path)
        assert result.status in (Status.MAX_TIME, whole.status)
        if not np.isnan(result.fun):
            assert_close(result.fun, fun(result.x), 1e-9)
        if "not known" not in result.message:
            assert result.nit == result.history["nit"][-1]
            if jac is not None:
                assert_close(result.jac, jac(result.x), 1e-9)
        else:
            assert grace < 0
        assert_close(solve(**usual, checkpoint=path).x, whole.x, 1e-9)


def test_an_interface_reports_a_run_that_has_evaluated_nothing(ticks, monkeypatch):
    monkeypatch.setattr(_clock, "GRACE", -1.0)
    model = SimpleNamespace(objective=rosen, gradient=rosen_der, constraints=np.square)
    model.jacobian = lambda x: np.diag(2 * x).ravel()
    problem = cyipopt.Problem(2, 2, model, cl=[1, 1], cu=[2, 2])
    problem.add_option("max_cpu_time", 0.5)
    x, info = problem.solve([1.2, 1.2])
    assert (x.tolist(), info["mult_g"].shape) == ([1.2, 1.2], (2,))
    assert b"not known" in info["status_msg"]
