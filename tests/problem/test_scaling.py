"""Problems in their own units have the solutions, and about the costs, of those in tidy ones."""

import math

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.stats import gmean

import lsqn
from benchmarks.sparse import cops
from lsqn import gallery
from lsqn.driver import rescaling
from lsqn.methods.active_set import method as active_set
from tests.reference import assert_close, minimize_by

# Problem 71 of Hock and Schittkowski, its published solution, and the multipliers there.
START = np.array([1.0, 5.0, 5.0, 1.0])
SOLUTION = np.array([1.0, 4.7429996, 3.8211500, 1.3794083])
MULTIPLIERS = np.array([-0.5522937, 0.1614686])


def hs71(method, of_f=1.0, of_c=(1.0, 1.0), of_x=(1.0,) * 4, **arguments):
    """In other units. For the methods that take only equalities, what is active is made one."""
    of_c, of_x, inequalities = np.array(of_c), np.array(of_x), method == "interior"

    def fun(z):
        a, b, c, d = z / of_x
        gradient = np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])
        return of_f * (a * d * (a + b + c) + c), of_f * gradient / of_x

    rows = NonlinearConstraint(
        lambda z: of_c * [np.prod(z / of_x), np.sum((z / of_x) ** 2)],
        of_c * [25, 40],
        of_c * [np.inf if inequalities else 25, 40],
        lambda z: of_c[:, None] * np.array([np.prod(z / of_x) / z, 2 * z / of_x**2]),
    )
    lower, upper = ([1, -np.inf, -np.inf, -np.inf], [1, np.inf, np.inf, np.inf])
    bounds = Bounds(of_x, 5 * of_x) if inequalities else Bounds(of_x * lower, of_x * upper)
    x0 = of_x * (START if inequalities else [1, 4.5, 4, 1.5])
    return lsqn.minimize(fun, x0, (), method, True, bounds=bounds, constraints=rows, **arguments)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("name", ["byrd-omojokun", "powell-yuan", "interior"])
def test_any_units_give_the_published_solution_in_those_units(name, seed):
    rng, points = np.random.default_rng([71, seed]), []
    of_f, of_c, of_x = (10 ** rng.uniform(*span) for span in ((-9, 9, 1), (-2, 4, 2), (-4, 4, 4)))
    result = hs71(name, of_f[0], of_c, of_x, callback=points.append)
    assert result.success
    assert_close(result.x / of_x, SOLUTION, 1e-5)
    assert_close(result.v[0] * of_c / of_f, MULTIPLIERS, 1e-5)
    assert_close(points[-1] / of_x, SOLUTION, 1e-5)
    assert result.nit <= 100


@pytest.mark.parametrize("factor", [2.0**-30, 2.0**30])
def test_the_iterates_do_not_depend_on_the_scale_of_f_or_of_all_constraints(nonlinear, factor):
    def path(*factors):
        return hs71(nonlinear, *factors, tol=0.0, options={"maxiter": 4}).x

    assert_close(path(factor), path(), 1e-9)
    assert_close(path(1.0, [factor**0.2] * 2), path(), 1e-7)


@pytest.mark.parametrize("jac", [True, False])
def test_a_peak_of_tiny_height_is_fitted(method, jac):
    t, truth = np.linspace(0, 1, 80), np.array([2e-8, 0.45, 0.1])

    def peak(p):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    def gradient(p):
        slopes = [1 / p[0] + 0 * t, (t - p[1]) / p[2] ** 2, (t - p[1]) ** 2 / p[2] ** 3]
        return 2 * np.array(slopes) @ (peak(p) * (peak(p) - peak(truth)))

    result = minimize_by(
        method,
        lambda p: np.sum((peak(p) - peak(truth)) ** 2),
        [2.5e-8, 0.6, 0.2],
        jac=gradient if jac else None,
    )
    assert result.success
    assert_close(np.abs(result.x) / truth, 1, 1e-5)


@pytest.mark.parametrize("start", [1e-4, 2e-4, 1e-7, 0.0])
def test_a_small_rate_near_its_bound(start):
    t, seen = 3600.0 * np.arange(1, 11), []

    def misfit(k):
        seen.append(k[0])
        return np.sum((np.exp(-k[0] * t) - np.exp(-1e-4 * t)) ** 2)

    result = lsqn.minimize(misfit, [start], bounds=[(0, None)])
    assert result.success
    assert result.x == pytest.approx([1e-4], rel=1e-6)
    assert seen[0] == start or not start  # only a start on its bound is moved


def test_a_likelihood_with_one_small_parameter_needs_no_gradient(method):
    rng = np.random.default_rng(0)
    times, z = rng.exponential(1e6, 500), rng.normal(1, 1.3, 500)

    def fun(p):
        if min(p[0], p[2]) <= 0:
            return np.inf
        return (
            p[0] * times.sum()
            + 500 * np.log(p[2] / p[0])
            + np.sum((z - p[1]) ** 2) / (2 * p[2] ** 2)
        )

    result = minimize_by(method, fun, [2e-6, 0.5, 1.0])
    assert result.success
    assert result.x == pytest.approx([1 / times.mean(), z.mean(), z.std()], rel=1e-6)
    assert result.nfev < 400


def test_a_start_that_is_merely_near_zero_is_not_a_unit(method):
    result = minimize_by(method, rosen, [1e-9, 1e-12, 0.5])
    assert result.success
    assert_close(result.x, 1, 1e-5)


def test_differences_do_not_pass_over_a_peak_in_unix_time():
    t = np.linspace(-300, 300, 50)

    def misfit(p):
        return np.sum(
            (p[0] * np.exp(-(((t + 1.7e9 - p[1]) / p[2]) ** 2)) - np.exp(-t * t / 1e4)) ** 2
        )

    result = lsqn.minimize(misfit, [0.8, 1.7e9 + 50, 80])
    assert result.x - [0, 1.7e9, 0] == pytest.approx([1, 0, 100], abs=1e-3)


@pytest.mark.parametrize("start", [1e-6, 1e-10])
def test_a_start_right_beside_a_bound_leaves_it(start):
    result = lsqn.minimize(lambda x: x[0] - x[1], [start, start], bounds=(0, 1))
    assert result.success
    assert_close(result.x, [0, 1], 1e-7)
    assert result.nit < 20


def test_scaled_variables_beside_a_state_without_a_gradient():
    units, centre = np.array([1, 1e-5, 1e5, 1, 1]), np.arange(1.0, 6.0)
    total = lsqn.LinearEquality([1 / units], 5, state=[0])
    result = lsqn.minimize(lambda x: np.sum((x / units - centre) ** 2), units, constraints=total)
    assert result.success
    assert_close(result.x / units, centre - 2, 1e-6)


def test_maximum_entropy_with_tails_near_1e_minus_22():
    grid = np.linspace(-5, 5, 200)
    exact, A = np.exp(-2 * grid**2) / np.exp(-2 * grid**2).sum(), np.vander(grid, 3).T
    result = lsqn.minimize(
        lambda p: (p @ np.log(p), np.log(p) + 1),
        np.full(200, 0.005),
        jac=True,
        bounds=Bounds(0),
        constraints=LinearConstraint(A, A @ exact, A @ exact),
    )
    assert result.success
    assert_close(result.x, exact, 1e-6)
    assert result.nit < 200


def test_a_function_that_is_undefined_on_its_bound():
    result = lsqn.minimize(lambda x: sum(v * math.log(v) for v in x), [1, 0, 2], bounds=(0, None))
    assert result.success
    assert_close(result.x, 1 / math.e, 1e-6)


CURVATURES = np.geomspace(1, 1e10, 300)
TOTAL = LinearConstraint(CURVATURES**0.5, *[(CURVATURES**0.5).sum()] * 2)


def uneven(method, **arguments):
    """A quadratic whose start, zero, says nothing of its scales."""
    return minimize_by(
        method,
        lambda x: (CURVATURES @ (x - 1) ** 2 / 2, CURVATURES * (x - 1)),
        np.zeros(300),
        jac=True,
        **arguments,
    )


@pytest.mark.parametrize("constraints", [(), TOTAL])
def test_curvature_over_ten_decades_is_scaled_away_and_resumes_exactly(
    method, constraints, tmp_path
):
    whole = uneven(method, constraints=constraints)
    assert whole.success
    assert_close(whole.x, 1, 1e-5)
    assert_close(whole.jac, CURVATURES * (whole.x - 1))
    assert whole.nfev < 1000
    options = {"checkpoint": tmp_path / "run"}
    early = uneven(method, constraints=constraints, options=options | {"maxiter": whole.nit - 3})
    # The interior method sees that f is separable, and takes Newton's steps without scales.
    assert (early.curvature.scales is None) == (method == "interior")
    np.testing.assert_array_equal(
        uneven(method, constraints=constraints, options=options).x, whole.x
    )


def test_a_warm_start_takes_over_the_scales():
    first = uneven("ltr-sc")
    assert (
        uneven("ltr-sc", options={"warm_start": first, "maxiter": 0}).curvature.scales
        is first.curvature.scales
    )


def test_a_random_start_of_an_even_problem_is_not_scaled():
    x0 = np.random.default_rng(0).standard_normal(5000)
    result = lsqn.minimize(rosen, x0, jac=rosen_der, options={"maxiter": 3})
    assert result.curvature.scales is None


def test_a_random_step_tells_uneven_units_from_uneven_steps(monkeypatch):
    monkeypatch.setattr(rescaling, "BETTER_FIT", 1.0)  # so that the steps often suggest scales
    monkeypatch.setattr(active_set, "COST_OF_PASSES", 0.0)
    even = gallery.journal_bearing(2500)
    assert even.solve().curvature.scales is None

    units = 10 ** np.random.default_rng(0).uniform(-2, 2, 2500)

    def fun(x):
        f, g = even.fun(x / units)
        return f, g / units

    result = lsqn.minimize(fun, np.zeros(2500), jac=True, bounds=(0, None))
    assert result.success
    assert np.corrcoef(np.log(result.curvature.scales), np.log(units))[0, 1] > 0.5
    assert_close(result.fun, -0.1805, 1e-3)


def test_scales_that_only_fit_the_change_of_the_multipliers_are_refused():
    result = cops.chain(800).problem().solve()
    assert result.success
    assert result.fun == pytest.approx(5.06852, 1e-5)
    assert result.nit < 90  # 168 with those scales


def test_scales_from_the_infeasible_phase_are_given_up():
    result = cops.steering(600).problem().solve()
    assert result.success
    assert result.fun == pytest.approx(0.55457, 1e-5)
    assert result.nit < 160  # 240 if they are kept


@pytest.mark.parametrize("fixed", [False, True])
def test_the_gain_in_the_null_space_is_that_of_dense_projections(monkeypatch, fixed):
    gain, compared = rescaling._tangential_gain, []

    def checked(scales, method):
        n, old = len(scales), method.inner.scales
        old, free = np.ones(n) if old is None else old, method.problem.free_part(np.ones(n)) > 0
        S, Y = (V[-4:, free] for V in method.B.latest(8, slice(None)))
        J, Y = method.state.point.J.toarray()[:, free], Y / old[free] ** 2
        squares = [
            np.sum((S / d) ** 2, axis=1) * np.sum((Y * d @ null_space(J * d)) ** 2, axis=1)
            for d in (old[free], scales[free])
        ]
        compared.append((gain(scales, method), gmean(squares[0] / squares[1])))
        return compared[-1][0]

    monkeypatch.setattr(rescaling, "UNCHECKED_MAX_VARIABLES", 0)
    monkeypatch.setattr(rescaling, "BETTER_FIT", 0.0)
    monkeypatch.setattr(rescaling, "_tangential_gain", checked)
    problem = cops.chain(20).problem()
    if fixed:
        problem.bounds.lb[30] = problem.bounds.ub[30] = problem.x0[30]
    problem.solve(options={"maxiter": 15})
    assert len(compared) > 1
    np.testing.assert_allclose(*np.transpose(compared), rtol=1e-3)
