"""State blocks and iterative back ends."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu, spsolve

import lsqn
from lsqn import LinearEquality, Status, gallery
from lsqn.linalg.solvers import cost
from tests.conftest import need_cholmod
from tests.reference import assert_close, assert_solves, squares

POISSON = gallery.poisson_control(24)
M = len(POISSON.b)
K = sparse.csc_array(POISSON.A[:, :M])


def control_error(problem, result):
    exact, m = problem.solution(), len(problem.b)
    mass, miss = problem.metric[m:, m:], (result.x - exact)[m:]
    return np.sqrt(miss @ mass @ miss / (exact[m:] @ mass @ exact[m:]))


def test_iterations_do_not_grow_with_the_mesh(method):
    if method in ("powell-yuan", "active-set"):  # neither takes a consistent mass matrix
        assert gallery.poisson_control(8).solve(method=method, options={"metric": None}).success
        return
    counts = []
    for problem in map(gallery.poisson_control, (16, 64)):
        result = problem.solve(method=method)
        assert result.success
        assert control_error(problem, result) < 1e-3
        counts.append(result.nit)
    assert counts[1] <= 1.25 * counts[0] + 2


def rough(r):
    return spsolve(K, r) * (1 + 1e-3 * np.cos(np.arange(M)) / M)


@pytest.mark.parametrize(
    "solver",
    ["cholmod", "splu", "amg", splu(K), (rough, rough), LinearOperator(K.shape, rough, rough)],
)
def test_every_solver_of_the_state_gives_the_adjoint_state(solver):
    if solver == "cholmod":
        need_cholmod()
    result = POISSON.solve(solver=solver)
    assert result.success
    assert control_error(POISSON, result) < 1e-3
    assert result.fun == POISSON.fun(result.x)[0]
    assert_close(result.v[0], -spsolve(K, result.jac[:M]))
    assert np.abs(POISSON.A @ result.x).max() <= 1e-8


@pytest.mark.parametrize("solver", ["auto", "amg", "lsqr"])
def test_a_scattered_state_with_convection_and_a_negative_sign(solver):
    m, order = 60, np.random.default_rng(0).permutation(120)
    B = sparse.diags_array([1.4, -2.1, 0.6], offsets=[-1, 0, 1], shape=(m, m))
    A = sparse.hstack([B, sparse.eye_array(m)], format="csr")[:, order]
    problem = replace(gallery.constrained_rosenbrock(A), state=order < m)
    assert_solves(problem, problem.solve(solver=solver))


def test_hessians_bounds_and_differences_pass_through_the_state():
    problem = gallery.poisson_control(6, alpha=1.0)
    m, H = len(problem.b), problem.metric
    newton = problem.solve(hessp=lambda x, p: H @ p, tol=1e-12)
    assert newton.nit <= 4
    assert_close(newton.x, problem.solution(), 1e-10)
    bounds = Bounds(-np.inf, np.r_[np.full(m, np.inf), np.full(m, 0.005)])
    rows = LinearEquality(problem.A, 0, state=range(m))
    reduced = lsqn.minimize(
        lambda x: problem.fun(x)[0], problem.x0, bounds=bounds, constraints=rows, tol=1e-9
    )
    full = replace(problem, state=None, metric=None).solve(bounds=bounds, tol=1e-9)
    assert reduced.success
    assert reduced.v[1].max() > 1e-5
    assert_close(np.r_[reduced.x, *reduced.v], np.r_[full.x, *full.v], 1e-5)


@pytest.mark.parametrize("options", [{"maxiter": 3}, {"maxfun": 4}])
def test_a_stopped_run_and_its_callbacks_see_all_variables(options):
    seen = []
    result = POISSON.solve(solver="amg", options=options, callback=seen.append)
    np.testing.assert_array_equal(seen[-1], result.x)
    assert result.fun == POISSON.fun(result.x)[0]
    assert result.constr_violation == pytest.approx(np.abs(POISSON.A @ result.x).max())


@pytest.mark.parametrize("solver", ["amg", "lsqr", "operator", "inverse"])
def test_network_flow_without_a_factorization(solver, ltr):
    problem = gallery.network_flow(500)
    A, N = aslinearoperator(problem.A), (problem.A @ problem.A.T).toarray()
    rows = {
        "operator": lambda: LinearEquality(A, problem.b),
        "inverse": lambda: LinearEquality(
            A, problem.b, solver=aslinearoperator(np.linalg.pinv(N, 1e-12))
        ),
    }.get(solver, lambda: LinearEquality(problem.A, problem.b, solver=solver))()
    assert_solves(problem, lsqn.minimize(problem.fun, problem.x0, (), ltr, True, constraints=rows))


@pytest.mark.parametrize("solver", ["amg", "lsqr"])
def test_a_flow_that_does_not_balance_is_infeasible(solver):
    problem = gallery.network_flow(3000)
    assert replace(problem, b=problem.b + 0.01).solve(solver=solver).status == Status.INFEASIBLE


def test_auto_takes_multigrid_where_factors_would_not_fit(monkeypatch):
    cube, square = gallery.poisson_control(24, 3), gallery.poisson_control(100)
    monkeypatch.setattr(cost, "COSTLY_ENTRIES", 1e6)
    assert LinearEquality(cube.A, 0, state=cube.state).basis.solver == "amg"
    assert LinearEquality(square.A, 0, state=square.state).basis.solver != "amg"
    assert cube.solve().success
    edges = sparse.triu(cube.A[:, cube.state], 1).tocoo()
    ends = [sparse.eye_array(edges.shape[0], format="csc")[:, end] for end in edges.coords]
    assert LinearEquality(ends[0] - ends[1], 0).projector.solver == "amg"


NEUMANN = sparse.hstack([sparse.csgraph.laplacian(sparse.csr_array(abs(K))), sparse.eye_array(M)])
SKEW = sparse.hstack([K + sparse.eye_array(M, k=1), sparse.eye_array(M)]).tocsr()
SKEW_SOLVE = splu(SKEW[:, :M].tocsc()).solve


@pytest.mark.parametrize(
    ("A", "given", "message"),
    [
        (POISSON.A, {"state": range(M - 1)}, "block is square"),
        (POISSON.A, {"state": range(M + 1, 2 * M + 1)}, "integers from 0"),
        (NEUMANN, {"state": range(M)}, "state block of A is singular"),
        (NEUMANN, {"state": range(M), "solver": "amg"}, "does not converge.*singular"),
        (SKEW, {"state": range(M), "solver": (SKEW_SOLVE, SKEW_SOLVE)}, "adjoint"),
        (SKEW, {"state": range(M), "solver": SKEW_SOLVE}, "needs its adjoint"),
        (SKEW, {"state": range(M), "solver": (np.negative, np.negative)}, "does not converge"),
        (SKEW, {"solver": aslinearoperator(-sparse.eye_array(M))}, "does not converge"),
        (LinearOperator(SKEW.shape, SKEW.dot, dtype=float), {}, "without rmatvec"),
        (LinearOperator(SKEW.shape, SKEW.dot, POISSON.A.T.dot), {}, "not the adjoint"),
        (aslinearoperator(SKEW), {"solver": "splu"}, "needs a matrix"),
    ],
)
def test_bad_input_is_named(A, given, message):
    with pytest.raises(ValueError, match=message):
        lsqn.minimize(squares, np.ones(2 * M), jac=True, constraints=LinearEquality(A, 0, **given))


def test_a_solver_that_fails_later_ends_the_run_with_its_cause():
    steps = []

    def solve(r):
        return rough(r) if len(steps) < 3 else 0 * r

    result = POISSON.solve(solver=(solve, solve), callback=steps.append)
    assert (result.status, result.nit) == (Status.ILL_CONDITIONED, 3)
    assert "given solver does not converge" in result.message
    np.testing.assert_array_equal(result.x, steps[-1])


@pytest.mark.parametrize("solver", ["auto", "amg"])
@pytest.mark.parametrize("wind", [0.0, 0.05])
def test_penalized_rows_hide_neither_a_lack_of_symmetry_nor_the_other_rows(solver, wind, installed):
    penalty = sparse.diags_array(1e30 * (np.arange(M) < 23))
    B = sparse.csc_array(
        K + penalty + wind * (sparse.eye_array(M, k=1) - sparse.eye_array(M, k=-1))
    )
    result = replace(POISSON, A=sparse.hstack([B, POISSON.A[:, M:]])).solve(solver=solver)
    assert result.success
    assert_close(B.T @ result.v[0], -result.jac[:M], 1e-12)


@pytest.mark.parametrize("lower", [-np.inf, 0.05])
def test_further_rows_are_carried_over_to_the_free_variables(lower):
    mean = LinearConstraint(
        [np.ones(2 * M), np.r_[np.ones(M), np.zeros(M)] / M], [-np.inf, lower], [np.inf, 0.05]
    )
    rows = LinearEquality(aslinearoperator(POISSON.A), 0, state=range(M), solver=splu(K))
    given = {"jac": True, "tol": 1e-9, "options": {"metric": POISSON.metric}}
    result = lsqn.minimize(POISSON.fun, POISSON.x0, constraints=[mean, rows], **given)
    assert result.success
    assert result.x[:M].mean() == pytest.approx(0.05)
    assert result.v[0][1] > 0
    assert_close(result.jac + mean.A.T @ result.v[0] + POISSON.A.T @ result.v[1], 0)
