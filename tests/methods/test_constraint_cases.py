"""Systems Ax = b that trip solvers."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, rosen, rosen_der

import lsqn
from lsqn import LinearEquality, Status, gallery
from tests.reference import assert_close, assert_solves, minimize_by, peak_bytes, squares


@pytest.fixture
def solve(method, solver):
    def run(A, b, fun=squares, x0=None):
        x0 = np.arange(1.0, np.shape(A)[1] + 1) if x0 is None else x0
        constraints = LinearEquality(A, b, solver=solver)
        return minimize_by(method, fun, x0, jac=True, constraints=constraints)

    return run


def test_repeated_rows(solve):
    A = np.outer([1, 1, 3], np.ones(4))
    result = solve(A, [2, 2, 6])
    assert result.success
    assert_close(result.x, 0.5, 1e-6)
    assert_close(2 * result.x + A.T @ result.v[0], 0, 1e-6)


def test_more_rows_than_variables(solve):
    result = solve([[1, 0], [0, 1], [1, 1]], [1, 2, 3], x0=[7, 7])
    assert result.success
    assert_close(result.x, [1, 2])


def test_contradictory_rows_end_at_the_least_squares_point(solve):
    result = solve([[1, 0], [0, 1], [1, 1]], [1, 2, 4])
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert "infeasible" in result.message
    assert "rows 0, 1, 2" in result.message
    assert_close(result.x, [4 / 3, 7 / 3])
    assert result.constr_violation == pytest.approx(1 / 3)


@pytest.mark.parametrize(("gap", "status"), [(1e-6, Status.INFEASIBLE), (1e-9, Status.SOLVED)])
def test_barely_contradictory_rows_are_judged_by_ctol(solve, gap, status):
    assert solve(np.ones((2, 5)), [1, 1 + gap]).status == status


def test_a_contradiction_in_a_large_system_is_pinned_to_its_rows(installed):
    problem = gallery.banded(20_000)
    A, b = sparse.vstack([problem.A, problem.A[[7]]]), np.r_[problem.b, problem.b[7] + 1]
    result = gallery.constrained_rosenbrock(A, b).solve()
    assert result.status == Status.INFEASIBLE
    assert result.message.endswith("in rows 7, 2000.")
    assert np.abs(A.T @ (A @ result.x - b)).max() < 1e-8


def test_empty_rows_and_no_rows(solve):
    assert_close(solve([[0, 0], [1, 1]], [0, 2]).x, [1, 1], 1e-6)
    assert solve([[0, 0]], [0]).success
    contradiction = solve([[0, 0], [1, 1]], [1, 2])
    assert contradiction.status == Status.INFEASIBLE
    assert contradiction.message.endswith("in row 0.")
    for nothing in (np.zeros((0, 2)), sparse.csr_array((0, 2))):
        free = solve(nothing, [])
        assert free.success
        assert free.v[0].shape == (0,)
        assert_close(free.x, 0, 1e-6)


def test_multipliers_have_the_sign_of_scipy(solve):
    def fun(p):
        return p[0] * (3 + p[1] ** 2), np.array([3 + p[1] ** 2, 2 * p[0] * p[1]])

    assert_close(solve([[1, 0]], [1], fun).v[0], [-3], 1e-6)


def test_an_unbounded_problem_ends_quickly(solve):
    result = solve([[1, 1]], [0], lambda x: (x[0], np.array([1.0, 0.0])))
    assert (result.success, result.status) == (False, Status.UNBOUNDED)
    assert result.nfev < 100


def test_a_row_with_a_large_rounding_error_is_judged_at_that_level(solve):
    A = np.random.default_rng(0).standard_normal((3, 8)) * [[1e12], [1], [1e-12]]
    result = solve(A, A @ np.ones(8))
    assert result.success
    assert ("rounding" in result.message) == (result.constr_violation > 1e-8)
    unit = A / np.linalg.norm(A, axis=1)[:, None]
    assert_close(result.x, np.linalg.pinv(unit) @ unit @ np.ones(8), 1e-6)


def test_a_forced_back_end_that_is_too_coarse_is_no_success():
    A = sparse.csr_array([[1.0, 1.0, 0.0], [1.0, 1.0 + 1e-9, 0.0]]) * 1e4
    problem = gallery.constrained_rosenbrock(A, A @ [3.0, -3.0, 0.0])
    assert problem.solve(solver="splu").status == Status.ILL_CONDITIONED
    assert_close(problem.solve().x, [3, -3, 1], 1e-5)


def dresses():
    A = np.array([[1, 2, 0, 200], [0, 3, 4, 0]])
    halves = np.array([1, 2, 100, 100, 3, 4], dtype=np.int8)
    wide = sparse.csr_array(A, dtype=float)
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    return {
        "list": A.tolist(),
        "integers": A,
        "float32 by columns": np.asfortranarray(A, dtype=np.float32),
        "strided": np.repeat(A.astype(float), 2, axis=1)[:, ::2],
        "np.matrix": A.view(np.matrix),
        "repeated coo": sparse.coo_array((halves, ([0, 0, 0, 0, 1, 1], [0, 1, 3, 3, 1, 2]))),
        "unsorted csr": sparse.csr_array(([200.0, 1, 2, 4, 1, 2], [3, 0, 1, 2, 1, 1], [0, 3, 6])),
        "64-bit indices": wide,
        "csr_matrix": sparse.csr_matrix(A),
        **{
            form: sparse.csr_array(A).asformat(form) for form in ("csc", "lil", "dok", "dia", "bsr")
        },
    }


@pytest.mark.parametrize("dress", dresses())
def test_a_matrix_in_any_dress_gives_the_same_result_and_is_unchanged(solver, dress):
    def contents(A):
        names = ("data", "indices", "indptr", "coords")
        return pickle.dumps([getattr(A, k, None) for k in names] if sparse.issparse(A) else A)

    A = dresses()[dress]
    before = contents(A)
    constraints = LinearEquality(A, [1, 2], solver=solver)
    result = lsqn.minimize(squares, np.ones(4), jac=True, constraints=constraints)
    assert_close(result.x, np.linalg.pinv(dresses()["integers"]) @ [1, 2], 1e-6)
    assert contents(A) == before


def test_a_dense_row_costs_memory_in_proportion(installed):
    n = 1_000_000
    A = sparse.vstack([sparse.csr_array(np.ones((1, n))), sparse.eye_array(1000, n)])
    constraints = LinearConstraint(A, b := np.r_[0.1 * n, np.full(1000, 0.1)], b)
    x0 = np.linspace(0, 1, n)
    result, peak = peak_bytes(lambda: lsqn.minimize(squares, x0, jac=True, constraints=constraints))
    assert result.success
    assert_close(result.x, 0.1, 1e-6)
    assert abs(result.x.sum() - 0.1 * n) <= 1e-8
    assert peak < 30 * 8 * n


def test_a_dense_column_costs_memory_in_proportion(installed):
    m = 100_000
    problem = gallery.constrained_rosenbrock(sparse.hstack([sparse.eye_array(m), np.ones((m, 1))]))
    result, peak = peak_bytes(problem.solve)
    assert_solves(problem, result)
    assert peak < 100 * 8 * m


def test_a_large_variable_elsewhere_hides_no_contradiction(solve):
    assert solve([[0, 1, 1]] * 2, [1, 1 + 1e-6], x0=[1e7, 0, 0]).status == Status.INFEASIBLE
    assert solve([[0, 0]], [1e-6], x0=[1e7, 0]).status == Status.INFEASIBLE


def test_a_stalled_run_ends_feasible_and_does_not_blame_a(solve):
    def fun(x):
        return rosen(x), rosen_der(x)

    result = solve([[1e3, 0, 0, 0], [1, 1, 1, 1]], [0, 1e6], fun, np.zeros(4))
    assert result.status in (Status.SOLVED, Status.STALLED)
    assert abs(1e3 * result.x[0]) <= 1e-8
