"""Bounds and inequalities, judged by the optimality conditions and by other solvers."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

import lsqn
from lsqn import Status, _clock, gallery
from lsqn._status import Halt
from lsqn.linalg.solvers import cholmod
from lsqn.methods.interior import elastic
from tests.conftest import need_cholmod
from tests.reference import assert_close, assert_optimal, linear, peak_bytes, squares


@pytest.fixture(params=["interior", "active-set"])
def minimize(request):
    """Each method that takes inequalities."""

    def by_method(*given, constraints=(), **named):
        nonlinear = isinstance(constraints, NonlinearConstraint)
        method = None if nonlinear and request.param == "active-set" else request.param
        return lsqn.minimize(*given, method=method, constraints=constraints, **named)

    return by_method


@pytest.mark.parametrize("seed", range(25))
def test_random_quadratics_under_every_kind_of_limit(minimize, seed):
    rng, n, m = np.random.default_rng(seed), 12, 9
    A, R, inside = rng.standard_normal((m, n)), rng.standard_normal((n, n)), rng.standard_normal(n)
    H, q = R.T @ R, 5 * rng.standard_normal(n)

    def limits(values):
        room = np.array([[0, 0], [-1, np.inf], [-np.inf, 0.5], [-0.1, 2], [-np.inf, np.inf]])
        return values + room[rng.integers(5, size=len(values))].T

    rows, box, seen = limits(A @ inside), limits(inside), []
    result = minimize(
        lambda x: seen.append(x) or (0.5 * x @ H @ x + q @ x, H @ x + q),
        10 * rng.standard_normal(n),
        jac=True,
        hess=(lambda x: H) if seed % 2 else None,
        bounds=Bounds(*box),
        constraints=LinearConstraint(sparse.csr_array(A) if seed % 3 else A, *rows),
    )
    x = result.x
    assert_optimal(result, H @ x + q, [(A, A @ x, *rows), (np.eye(n), x, *box)])
    assert np.all((box[0] <= seen) & (seen <= box[1]))


@pytest.mark.parametrize("jac", [None, "3-point", "cs"])
def test_a_script_for_slsqp_finds_the_published_optimum_of_hs71(jac):
    def within(function):
        def checked(x):
            assert np.all((x.real >= 1) & (x.real <= 5))
            return function(x)

        return checked

    constraints = [
        {"type": "ineq", "fun": within(lambda x: x.prod() - 25)},
        {"type": "eq", "fun": within(lambda x: x @ x - 40)},
    ]
    fun = within(lambda x: x[0] * x[3] * x[:3].sum() + x[2])
    result = lsqn.minimize(fun, [1, 5, 5, 1], jac=jac, bounds=[(1, 5)] * 4, constraints=constraints)
    assert (result.success, result.method) == (True, "interior")
    assert result.fun == pytest.approx(17.0140173, abs=1e-6)
    assert_close(np.concatenate(result.v), [-0.552294, 0.161469, -1.087871, 0, 0, 0], 1e-5)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, aslinearoperator])
def test_the_multipliers_are_those_of_trust_constr(form):
    def jac(x):
        return np.array([[2 * x[0], 1], [2 * x[0], -1]])

    def rows(jac):
        curved = NonlinearConstraint(
            lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -np.inf, [0.4, 1], jac
        )
        return [LinearConstraint([[1, 2]], -3, 0.7), curved]

    given = {"jac": rosen_der, "bounds": Bounds([0, -0.5], [1, 2])}
    ours = lsqn.minimize(rosen, [0.5, 0], constraints=rows(lambda x: form(jac(x))), **given)
    theirs = optimize.minimize(
        rosen, [0.5, 0], method="trust-constr", constraints=rows(jac), tol=1e-12, **given
    )
    assert ours.success
    assert_close(np.r_[ours.x, *ours.v], np.r_[theirs.x, *theirs.v], 1e-4)


def test_differences_stay_inside_a_narrow_box_and_a_group_of_columns():
    lower, upper = np.array([0.0, -1.0, 5.0]), np.array([1e-6, 0.0, 6.0])

    def inside(x):
        assert np.all((lower <= x) & (x <= upper))
        return x

    rows = NonlinearConstraint(lambda x: inside(x) ** 2, -1, 99, finite_diff_jac_sparsity=np.eye(3))
    result = lsqn.minimize(
        lambda x: np.sum((inside(x) - 1) ** 2),
        np.zeros(3),
        bounds=Bounds(lower, upper),
        constraints=rows,
    )
    assert result.success
    assert_close(result.x, [1e-6, 0, 5], 1e-7)


@pytest.mark.parametrize(
    "rows",
    [
        LinearConstraint([[1, 1, 0]], 0, 0),
        LinearConstraint([[1, 1, 0]], ub=0),
        [LinearConstraint([[1, -1, 0]], lb=0), LinearConstraint([[1, 0, 0]], ub=0)],
        NonlinearConstraint(lambda x: np.sinh(x[0]) + x[1], 0, 0),
    ],
)
def test_a_feasible_set_without_an_interior(minimize, rows):
    def fun(x):
        return np.sum((x - [1, -2, 3]) ** 2), 2 * (x - [1, -2, 3])

    result = minimize(fun, [1, 2, 0], jac=True, bounds=Bounds(0), constraints=rows)
    assert result.success
    assert_close(result.x, [0, 0, 3], 1e-6)


@pytest.mark.parametrize(
    "rows",
    [
        LinearConstraint([[1, 1]], -1, -1),
        LinearConstraint([[1, 1]], ub=-1e-6),
        LinearConstraint([[1, 1], [1, 1]], [3, -np.inf], [np.inf, 2]),
        NonlinearConstraint(lambda x: (x + 1) @ (x + 1), -np.inf, 1, lambda x: 2 * (x + 1)),
    ],
)
def test_an_infeasible_problem_names_its_rows(minimize, rows):
    result = minimize(squares, [1, 2], jac=True, bounds=Bounds(0), constraints=rows)
    assert result.status == Status.INFEASIBLE
    assert "in row" in result.message


@pytest.mark.parametrize("hess", [None, lambda x: np.zeros((2, 2))])
@pytest.mark.parametrize(
    "rows", [(), LinearConstraint([[1, -1]], -1, 1), LinearConstraint([[1, -2]], 0, 0)]
)
def test_an_unbounded_problem(minimize, rows, hess):
    result = minimize(
        linear([-1, 0.5]), [1, 2], jac=True, hess=hess, bounds=Bounds(0), constraints=rows
    )
    assert result.status == Status.UNBOUNDED
    assert result.nfev < 100


def test_the_example_of_waechter_and_biegler_that_jams_interior_methods():
    rows = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0)
    result = lsqn.minimize(
        linear([1, 0, 0]), [-2, 3, 1], jac=True, bounds=Bounds([-np.inf, 0, 0]), constraints=rows
    )
    assert result.success
    assert_close(result.x, [1, 0, 0.5], 1e-6)


def test_a_concave_objective_with_its_hessian_ends_at_a_vertex(minimize):
    result = minimize(
        lambda x: (-x @ x, -2 * x),
        [0.3, -0.2],
        jac=True,
        hessp=lambda x, p: -2 * p,
        bounds=Bounds(-1, 1),
    )
    assert result.success
    assert_close(np.abs(result.x), 1, 1e-6)


@pytest.mark.parametrize("name", ["afiro", "adlittle", "scorpion", "boeing2", "stocfor1"])
def test_linear_programs_reach_the_optimum_of_highs(name, netlib_dir):
    problem = gallery.linear_program(name)
    cost, offset = problem.fun(problem.x0)[::-1]
    rows = problem.constraints
    expected = optimize.milp(
        cost, constraints=(rows.A.toarray(), rows.lb, rows.ub), bounds=problem.bounds
    ).fun
    result = problem.solve()
    assert result.success
    assert result.fun == pytest.approx(expected + offset, rel=1e-7)


def test_memory_is_proportional_and_the_pattern_is_analysed_once(monkeypatch):
    need_cholmod()
    problem, calls, analyze = gallery.allocation(50_000), [], cholmod.library().analyze
    monkeypatch.setattr(
        cholmod.library(), "analyze", lambda *a, **k: calls.append(0) or analyze(*a, **k)
    )
    result, peak = peak_bytes(problem.solve)
    A, b = problem.constraints.A, problem.constraints.lb
    pieces = [(A, A @ result.x, b, b), (sparse.eye_array(50_000), result.x, 0, np.inf)]
    assert_optimal(result, problem.fun(result.x)[1], pieces)
    assert len(calls) == 1
    assert peak < 100 * 8 * 50_000


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (2, 1)], "index 1 of bounds has lb = 2.0 above ub = 1.0"),
        (Bounds([0, np.nan], 1), "NaN at index 1"),
        ([(0, 1)] * 3, r"3 entries, but x0 has shape \(2,\)"),
        (Bounds([0, 0, 0]), r"3 entries, but x0 has shape \(2,\)"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        lsqn.minimize(squares, [1, 2], jac=True, bounds=bounds)


@pytest.mark.parametrize("seed", range(40))
def test_random_linear_programs_end_as_highs_does(minimize, seed):
    rng = np.random.default_rng(seed)
    A, cost, b = (rng.integers(-3, 4, shape) for shape in ((4, 4), 4, 4))
    given = {"bounds": Bounds(rng.choice([-2, 1], 4), rng.choice([3, np.inf, np.inf], 4))}
    given["constraints"] = LinearConstraint(A, np.where(rng.random(4) < 0.2, b, -np.inf), b)
    expected = optimize.milp(cost, options={"presolve": False}, **given)
    result = minimize(linear(cost), np.zeros(4), jac=True, options={"maxiter": 300}, **given)
    assert (
        result.status
        == {0: Status.SOLVED, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}[expected.status]
    )
    assert np.isfinite(result.optimality)
    assert expected.status != 0 or result.fun == pytest.approx(expected.fun, abs=1e-5)


def test_a_column_of_tiny_entries_is_no_contradiction(minimize):
    given = {"bounds": Bounds(0, [np.inf, 1]), "constraints": LinearConstraint([[1e-8, 1]], 2)}
    assert minimize(linear([1, 0]), [0, 0], jac=True, **given).fun == pytest.approx(1e8)


def test_limits_that_differ_by_rounding_are_equal(minimize):
    given = {"bounds": [(0.3, 0.1 + 0.2), (0, 9), (0, 9)], "jac": True}
    result = minimize(
        squares, [1, 1, 1], constraints=LinearConstraint([0, 1, 1], 0.3, 0.1 + 0.2), **given
    )
    assert result.success
    assert_close(result.x, [0.3, 0.15, 0.15], 1e-5)


def test_a_wish_to_keep_a_nonlinear_constraint_feasible_is_answered():
    kept = NonlinearConstraint(sum, 1, 3, keep_feasible=True)
    with pytest.warns(optimize.OptimizeWarning, match="keep_feasible"):
        lsqn.minimize(squares, [2], jac=True, constraints=kept)


@pytest.mark.parametrize("last", [1, 3])
def test_a_run_that_ends_inside_a_restoration_reports_a_whole_point(last, monkeypatch):
    calls, gradient = [], elastic.violation_slope

    def run_out_of_time(*arguments):
        calls.append(0)
        if len(calls) == last:
            _clock.current().request = Halt(Status.MAX_TIME)
        return gradient(*arguments)

    monkeypatch.setattr(elastic, "violation_slope", run_out_of_time)
    monkeypatch.setattr(_clock, "GRACE", -1.0)
    given = {"bounds": Bounds(-2, 0.9), "constraints": LinearConstraint(np.ones(5), 10)}
    given["hessp"] = optimize.rosen_hess_prod
    result = lsqn.minimize(rosen, np.ones(5), (), "interior", rosen_der, **given)
    assert result.status == Status.MAX_TIME
    assert (result.fun, result.optimality) == tuple(
        result.history[k][-1] for k in ("fun", "optimality")
    )


def test_rounding_does_not_excuse_rows_that_disagree_once_x_has_drifted():
    rows = LinearConstraint([[1, -1, 0], [1, -1, 0]], [-np.inf, 1e-6], [0, np.inf])
    given = {"jac": lambda x: [-1 / x[0], 0, 0], "bounds": (0, None), "constraints": rows}
    assert not lsqn.minimize(lambda x: -np.log(x[0]), [1, 1, 1], method="interior", **given).success


def test_rounding_still_excuses_a_row_where_f_has_led_x_far_away():
    rows = LinearConstraint([[1, -np.pi, np.e]], 0, 0)
    given = {"jac": True, "bounds": (0, None), "constraints": rows}
    result = lsqn.minimize(lambda x: squares(x - 1e12), [1, 1, 1], method="interior", **given)
    assert result.success
    assert_close(result.x / 1e12, 1 - rows.A[0] * rows.A.sum() / (rows.A**2).sum(), 1e-6)
