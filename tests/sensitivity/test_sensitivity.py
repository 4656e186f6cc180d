"""`Solver.sensitivity` against closed forms, and against differences of solves."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import lsqn
from lsqn import gallery
from lsqn.kkt.inverse import RefinedInverse

DERIVATIVES = ["hess", "hessp", "jac", "none"]


def solved(fun, jac, hess, x0, given="hess", **others):
    derivatives = {
        "hess": {"jac": jac, "hess": hess},
        "hessp": {"jac": jac, "hessp": lambda x, p: hess(x) @ p},
        "jac": {"jac": jac},
        "none": {},
    }
    solver = lsqn.Solver(fun, x0, **derivatives[given], **others)
    assert solver.solve().success
    return solver


def quadratic(H, g, given="hess", **others):
    H, g = np.array(H, float), np.array(g, float)
    functions = lambda x: x @ H @ x / 2 + g @ x, lambda x: H @ x + g, lambda x: H
    return solved(*functions, np.full(len(g), 0.3), given, **others)


def matrix(solver):
    S = solver.sensitivity()
    return S @ np.eye(S.shape[0])


@pytest.mark.parametrize("given", DERIVATIVES)
@pytest.mark.parametrize("method", [None, "interior"])
@pytest.mark.parametrize("seed", range(4))
def test_a_quadratic_program_has_the_inverse_of_its_active_kkt_matrix(given, method, seed):
    rng, n = np.random.default_rng(seed), 8
    R, A, x = rng.standard_normal((n, n)), rng.standard_normal((5, n)), rng.uniform(1, 2, n)
    H, v, z = R @ R.T + np.eye(n), np.array([0.7, 2, -1, 0, 0]), np.r_[-1.0, 3, np.zeros(n - 2)]
    room = np.array([[0, 1, 0, 1, np.inf], [0, 0, np.inf, 2, np.inf]])
    rows = LinearConstraint(A, A @ x - room[0], A @ x + room[1])
    bounds = Bounds(x - (z >= 0), x + (z <= 0))
    others = {"constraints": rows, "bounds": bounds, "method": method}
    solver = quadratic(H, -H @ x - A.T @ v - z, given, **others)
    kept, expected = np.r_[z == 0, v != 0], np.zeros((n + 5, n + 5))
    K = np.block([[H, A.T], [A, np.zeros((5, 5))]])
    expected[np.ix_(kept, kept)] = -np.linalg.inv(K[np.ix_(kept, kept)])
    np.testing.assert_allclose(matrix(solver), expected, atol=1e-4 if given == "none" else 1e-6)


def hs71(given, a=0.0, b=(0, 0)):
    a = a + np.zeros(4)

    def jac(x):
        total = x[:3].sum()
        return a + np.array([x[3] * (x[0] + total), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])

    def hess(x):
        s = x[0] + x[:3].sum()
        return np.array(
            [[2 * x[3], x[3], x[3], s], [x[3], 0, 0, x[0]], [x[3], 0, 0, x[0]], [s, x[0], x[0], 0]]
        )

    def of_rows(x, v):
        return v[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)) + 2 * v[1] * np.eye(4)

    known = {} if given == "none" else {"jac": lambda x: np.array([x.prod() / x, 2 * x])}
    known |= {"hess": of_rows} if given == "hess" else {}
    rows = NonlinearConstraint(
        lambda x: np.add([x.prod(), x @ x], b), [25, 40], [np.inf, 40], **known
    )
    functions = lambda x: x[0] * x[3] * x[:3].sum() + x[2] + a @ x, jac, hess
    tol = 1e-10 if given == "hess" else None
    return solved(*functions, [1, 5, 5, 1], given, constraints=rows, bounds=(1, 5), tol=tol)


@pytest.mark.parametrize("given", DERIVATIVES)
def test_a_nonlinear_problem_agrees_with_differences_of_solves(given):
    change = np.random.default_rng(0).standard_normal(6)
    ends = [hs71("hess", h * change[:4], h * change[4:]).solve() for h in (1e-4, -1e-4)]
    ahead, behind = (np.r_[end.x, end.v[0]] for end in ends)
    S = hs71(given).sensitivity()
    np.testing.assert_allclose(S @ change, (ahead - behind) / 2e-4, atol=1e-5)
    np.testing.assert_allclose(S.T @ change, S @ change)


@pytest.mark.parametrize("given", DERIVATIVES)
@pytest.mark.parametrize("method", [None, "interior"])
@pytest.mark.parametrize("lower", [1, -np.inf])
def test_redundant_rows_give_the_derivative_without_them(given, method, lower):
    A, units = np.array([[1.0, 1, 1], [2, 2, 2]]), np.array([1.0, 2])
    rows = LinearConstraint(A, lower * units, units)
    S = matrix(quadratic(np.eye(3), [-1, -2, -3], given, constraints=rows, method=method))
    np.testing.assert_allclose(S, S.T, atol=1e-5)
    np.testing.assert_allclose(S[:3, :3], 1 / 3 - np.eye(3), atol=1e-5)
    change = S @ np.r_[0, 0, 0, units]
    np.testing.assert_allclose(np.r_[change[:3], units @ change[3:]], [-1 / 3] * 3 + [1 / 3], 1e-4)


def test_a_vertex_of_a_linear_program_moves_only_with_its_rows():
    rows = LinearConstraint([[1, 2], [3, 1]], -np.inf, [4, 6])
    solver = quadratic(np.zeros((2, 2)), [-1, -1], constraints=rows, bounds=(0, None))
    inverse = -np.linalg.inv([[1, 2], [3, 1]])
    expected = np.block([[0 * inverse, inverse], [inverse.T, 0 * inverse]])
    np.testing.assert_allclose(matrix(solver), expected, atol=1e-8)


@pytest.mark.parametrize("given", DERIVATIVES)
@pytest.mark.parametrize("method", [None, "interior"])
class TestWithoutADerivative:
    def test_a_weakly_active_bound_is_named(self, given, method):
        solver = quadratic([[2, 1], [1, 2]], [-2, -1], given, bounds=(0, None), method=method)
        with pytest.raises(ValueError, match="bound of variable 1 is weakly active"):
            solver.sensitivity()

    def test_a_weakly_active_row_is_named(self, given, method):
        rows = LinearConstraint([[1, 0], [1, 1]], -np.inf, [5, 3])
        solver = quadratic(np.eye(2), [-1, -2], given, constraints=rows, method=method)
        with pytest.raises(ValueError, match="row 1 is weakly active"):
            solver.sensitivity()

    @pytest.mark.parametrize("offset", [1e-5, -1e-5])
    def test_a_limit_that_is_nearly_so_still_has_one(self, given, method, offset):
        solver = quadratic(np.eye(2), [-1, -offset], given, bounds=(0, None), method=method)
        np.testing.assert_allclose(matrix(solver), -np.diag([1, offset > 0]), atol=1e-4)

    def test_a_flat_valley_is_singular(self, given, method):
        solver = quadratic([[1, 3], [3, 9]], [-1, -3], given, bounds=(-9, 9), method=method)
        with pytest.raises(ValueError, match="singular"):
            solver.sensitivity()

    def test_a_quartic_minimum_is_singular(self, given, method):
        jac, hess = lambda x: [4 * x[0] ** 3, 2 * x[1]], lambda x: np.diag([12 * x[0] ** 2, 2])
        solver = solved(lambda x: x[0] ** 4 + x[1] ** 2, jac, hess, [1, 1], given, method=method)
        with pytest.raises(ValueError, match="singular"):
            solver.sensitivity()


def test_no_solution_is_differentiated():
    solver = lsqn.Solver(lambda x: np.cosh(x - 3).sum(), [0, 1], options={"maxiter": 1})
    with pytest.raises(ValueError, match="call solve first"):
        solver.sensitivity()
    solver.solve()
    with pytest.raises(ValueError, match="solve has failed"):
        solver.sensitivity()


@pytest.mark.parametrize("given", ["hess", "hessp", "jac"])
@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_a_large_problem_has_its_closed_form(given, form):
    n, rng = 6000, np.random.default_rng(0)
    c, A = np.linspace(-1, 1, n), sparse.kron(sparse.eye_array(n // 4), np.ones((1, 4)))
    functions = lambda x: np.cosh(x - c).sum(), lambda x: np.sinh(x - c)
    rows, hess = lsqn.LinearEquality(form(A), 2.0), lambda x: sparse.diags_array(np.cosh(x - c))
    solver = solved(*functions, hess, np.zeros(n), given, constraints=rows)
    a, b, d = rng.standard_normal(n), rng.standard_normal(n // 4), 1 / np.cosh(solver.solve().x - c)
    dv = (b - A @ (d * a)) / (A @ d)
    expected = np.r_[-d * (a + A.T @ dv), dv]
    np.testing.assert_allclose(solver.sensitivity() @ np.r_[a, b], expected, atol=1e-6)


@pytest.mark.parametrize("exact", [True, False])
def test_entries_that_all_but_vanish_do_not_stand_in_the_way(exact):
    p = gallery.transport(20)
    given = {"jac": True, "hess": p.hess if exact else None, "constraints": p.constraints}
    solver = lsqn.Solver(p.fun, p.x0, bounds=p.bounds, **given)
    x, A = solver.solve().x, p.constraints.A.toarray()
    a, d = np.random.default_rng(0).standard_normal(400), x / 0.01
    dv = -np.linalg.pinv(A * d @ A.T, 1e-12) @ (A @ (d * a))
    found = solver.sensitivity() @ np.r_[a, np.zeros(40)]
    np.testing.assert_allclose(found[:400], -d * (a + A.T @ dv), atol=1e-3)


def test_the_prices_of_a_power_flow_follow_its_loads(pglib_dir, count):
    p = gallery.power_flow(pglib_dir / "pglib_opf_case118_ieee.m.gz")
    given = {"jac": True, "hess": p.hess, "constraints": p.constraints, "bounds": p.bounds}
    solver, rows = lsqn.Solver(p.fun, p.x0, **given), p.constraints
    result, S = solver.solve(), solver.sensitivity()
    b, calls = 1e-5 * (np.arange(len(rows.lb)) < 118), count(RefinedInverse, "factor")
    change = S @ np.r_[np.zeros(len(p.x0)), b]
    assert not calls
    moved = solver.solve(limits=[(rows.lb - b, rows.ub - b)])
    for found, expected in zip(
        np.split(change, [len(p.x0)]), (moved.x - result.x, moved.v[0] - result.v[0]), strict=True
    ):
        assert np.abs(found - expected).max() < 1e-2 * np.abs(expected).max()


def test_a_state_and_a_metric_make_no_difference():
    p = gallery.poisson_control(8)
    plain = lsqn.Solver(p.fun, p.x0, jac=True, constraints=lsqn.LinearEquality(p.A, p.b))
    rows = lsqn.LinearEquality(p.A, p.b, state=p.state)
    reduced = lsqn.Solver(p.fun, p.x0, jac=True, constraints=rows, options={"metric": p.metric})
    plain.solve(), reduced.solve()
    change = np.random.default_rng(0).standard_normal(sum(p.A.shape))
    expected = plain.sensitivity() @ change
    assert np.abs(reduced.sensitivity() @ change - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize(
    ("fun", "jac", "x0", "hessian"),
    [
        (lambda x: x @ x + x[0] * x[1], None, [0.3, 2], [[2, 1], [1, 2]]),
        (lambda x: np.cosh(x[0] - 1e6), lambda x: np.sinh(x - 1e6), [1e6 + 1], [[1]]),
        (lambda x: np.exp(1e4 * x[0]) - 2e4 * x[0], None, [0.0], [[2e8]]),
    ],
)
def test_differences_suit_the_scale_of_the_curvature(fun, jac, x0, hessian):
    solver = lsqn.Solver(fun, x0, jac=jac)
    with np.errstate(over="ignore"):
        solver.solve()
    assert solver.sensitivity() @ np.array(hessian) == pytest.approx(-np.eye(len(x0)), abs=1e-4)
