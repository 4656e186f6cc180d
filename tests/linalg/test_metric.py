"""A metric is a change of variables, so the plain method in those variables is its reference."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator, spsolve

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


def control_by(metric, state, bounded, cells=32, **given):
    problem = gallery.poisson_control(cells)
    m = len(problem.b)
    equation = lsqn.LinearEquality(problem.A, 0, state=range(m) if state else None)
    bounds = Bounds(-np.inf, np.repeat([np.inf, 20.0], m)) if bounded else None
    options = {"metric": metric(problem.metric), **given.pop("options", {})}
    given |= {"bounds": bounds, "constraints": equation, "options": options}
    return problem, lsqn.minimize(problem.fun, problem.x0, jac=True, **given)


@pytest.mark.parametrize(("state", "bounded"), [(True, True), (False, True), (False, False)])
def test_a_consistent_mass_takes_the_way_of_a_lumped_one_and_keeps_its_norm(state, bounded):
    problem, result = control_by(lambda M: M, state, bounded)
    lumped = control_by(lambda M: M.sum(axis=1), state, bounded)[1]
    assert (result.success, result.method) == (True, lumped.method)
    assert result.nfev <= 2 * lumped.nfev
    assert_close(result.x, lumped.x, 1e-2)
    left = result.jac + problem.A.T @ result.v[0] + (result.v[1] if bounded else 0)
    true = np.sqrt(left @ spsolve(problem.metric.tocsc(), left))
    assert result.optimality == pytest.approx(true, rel=1e-4)
    assert true <= result.history["optimality"][-1] * 1.001


def test_a_checkpoint_under_a_consistent_mass_is_resumed_under_it(tmp_path, monkeypatch):
    options = {"checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr("lsqn.linalg.metric.LUMPED_MIN_SIZE", np.inf)
        control_by(lambda M: M, True, True, options=options | {"maxiter": 3})
    result = control_by(lambda M: M, True, True, options=options)[1]
    assert (result.success, result.method) == (True, "interior")


@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize("rows", [False, True])
def test_interior_steps_under_an_h1_metric_take_few_products_on_any_mesh(newton, rows):
    """The obstacle problem −u″ = −8, u ≥ −½, whose solution is known."""
    counts = []
    for n in (199, 1999):
        t, h = np.linspace(0, 1, n + 2)[1:-1], 1 / (n + 1)
        K = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) / h
        result = lsqn.minimize(
            lambda u, K=K, h=h: (u @ (K @ u) / 2 + 8 * h * u.sum(), K @ u + 8 * h),
            np.zeros(n),
            jac=True,
            hessp=(lambda u, p, K=K: K @ p) if newton else None,
            bounds=(-0.5, None),
            constraints=[LinearConstraint(t - 0.5, 0, 0), LinearConstraint(t, -1e4, 1)] * rows,
            options={"metric": K},
        )
        assert result.success
        exact = 4 * np.maximum(8**-0.5 - np.minimum(t, 1 - t), 0) ** 2 - 0.5
        assert_close(result.x, exact, 1e-3)
        counts.append(result.cg_niter)
    assert max(counts) < 200


@pytest.mark.parametrize("n", [10, 24])
def test_rosenbrock_in_a_ball_under_a_coupled_metric(n):
    metric = sparse.diags_array([0.25, 1.0, 0.25], offsets=[-1, 0, 1], shape=(n, n))
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, n - 1, lambda x: 2 * x)
    given = {"jac": rosen_der, "constraints": ball, "options": {"metric": metric, "maxfun": 400}}
    result = lsqn.minimize(rosen, np.tile([-1.2, 1], n // 2), **given)
    assert result.success
    assert_close(rosen_der(result.x), -2 * result.v[0] * result.x, 1e-5)
