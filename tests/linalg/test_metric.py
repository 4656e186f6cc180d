"""A metric is a change of variables, so the plain method in those variables is its reference."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import lsqn
from lsqn import gallery
from tests.reference import assert_close, squares

N = 30
ROOT = np.diag(np.geomspace(0.1, 3, N)) @ (np.eye(N) + 0.3 * np.eye(N, k=1))
M = ROOT.T @ ROOT
A = np.random.default_rng(0).standard_normal((4, N))
X0 = np.cos(np.arange(N))
METHODS = ["ltr-sc", "ltr-l2", "subspace", "byrd-omojokun"]


def fun(x):
    return np.cosh(ROOT @ x - 1).sum(), ROOT.T @ np.sinh(ROOT @ x - 1)


def operator(solve=None):
    metric = aslinearoperator(M)
    if solve:
        metric.solve = solve
    return metric


@pytest.mark.parametrize("rows", [0, 4])
@pytest.mark.parametrize("method", METHODS)
def test_the_iterates_are_those_in_the_changed_variables(method, rows):
    paths, options = ([], []), {"maxiter": 4, "initial_radius": 1.0}

    def changed(z):
        return np.cosh(z - 1).sum(), np.sinh(z - 1)

    given = {"constraints": lsqn.LinearEquality(A[:rows], 1), "callback": paths[0].append}
    lsqn.minimize(fun, X0, (), method, True, options={"metric": M, **options}, **given)
    given = {"constraints": lsqn.LinearEquality(A[:rows] @ np.linalg.inv(ROOT), 1)}
    lsqn.minimize(
        changed, ROOT @ X0, (), method, True, callback=paths[1].append, options=options, **given
    )
    assert len(paths[0]) == 4
    assert_close(np.array(paths[0]) @ ROOT.T, paths[1], 1e-7)


@pytest.mark.parametrize(
    "metric",
    [
        M,
        sparse.coo_matrix(M),
        operator(),
        operator(lambda r: np.linalg.solve(M, r)),
        operator(lambda r: r),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_the_result_has_the_raw_gradient_and_the_dual_norm(metric, form):
    rows = lsqn.LinearEquality(form(A), 1)
    result = lsqn.minimize(fun, X0, jac=True, constraints=rows, options={"metric": metric})
    assert result.success
    assert_close(result.jac, fun(result.x)[1])
    left = result.jac + A.T @ result.v[0]
    assert result.optimality == pytest.approx(np.sqrt(left @ np.linalg.solve(M, left)), abs=1e-10)


@pytest.mark.parametrize("hess", [None, lambda x: ROOT.T * np.cosh(ROOT @ x - 1) @ ROOT])
@pytest.mark.parametrize("upper", [np.inf, 2.0])
@pytest.mark.parametrize("metric", [M, np.diag(M)])
def test_a_metric_does_not_change_the_answer(metric, upper, hess):
    sphere = NonlinearConstraint(
        lambda x: x @ x, 30, 30, lambda x: 2 * x, lambda x, v: 2 * v * np.eye(N)
    )
    bounds = Bounds(np.r_[0.5, np.full(N - 1, -np.inf)], np.r_[0.5, np.full(N - 1, upper)])
    given = {
        "jac": True,
        "hess": hess,
        "constraints": [sphere, LinearConstraint(A, 1, 1)],
        "bounds": bounds,
    }
    plain, result = (
        lsqn.minimize(fun, X0, options={"metric": m}, tol=1e-8, **given) for m in (None, metric)
    )
    assert result.success
    assert_close(np.r_[result.x, *result.v], np.r_[plain.x, *plain.v], 1e-5)


@pytest.mark.parametrize("method", [*METHODS, "interior"])
def test_iterations_do_not_grow_with_the_mesh_even_without_a_state(method):
    counts = []
    for problem in map(gallery.poisson_control, (16, 48)):
        bounds = Bounds(-1e3, 1e3) if method == "interior" else None
        given = {"constraints": lsqn.LinearEquality(problem.A, 0), "bounds": bounds}
        result = lsqn.minimize(
            problem.fun, problem.x0, (), method, True, options={"metric": problem.metric}, **given
        )
        assert result.success
        counts.append(result.nit)
    assert counts[1] <= 1.25 * counts[0] + 2


def test_a_kept_factorization_is_not_used_for_another_metric():
    rows, metric = lsqn.LinearEquality([[1.0, 1.0]], 3), sparse.csr_array([[1.0, 0.1], [0.1, 1.0]])
    for last in (1.0, 2.0):
        metric[1, 1] = last
        start = lsqn.minimize(
            squares, [0, 0], jac=True, constraints=rows, options={"metric": metric, "maxiter": 0}
        )
        direction = np.linalg.solve(metric.toarray(), [1, 1])
        assert_close(start.x, 3 * direction / direction.sum())


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ([[1.0, 0.5], [0, 1]], "not symmetric"),
        ([[1.0, 2], [2, 1]], "positive definite, but has"),
        ([[1.0, 0], [0, -1]], "positive definite, but has"),
        (np.eye(3), r"shape \(3, 3\)"),
    ],
)
def test_a_bad_metric_is_named(metric, message, form, installed):
    with pytest.raises(ValueError, match="metric .*" + message):
        lsqn.minimize(squares, [1, 2], jac=True, options={"metric": form(np.array(metric))})


@pytest.mark.parametrize("n", range(20, 28))
def test_a_stiffness_matrix_without_boundary_conditions_is_no_metric(n, installed):
    D = np.diff(np.eye(n), axis=0) * np.geomspace(1, 7, n - 1)[:, None]
    with pytest.raises(ValueError, match="positive definite"):
        lsqn.minimize(squares, np.ones(n), jac=True, options={"metric": sparse.csr_array(D.T @ D)})
