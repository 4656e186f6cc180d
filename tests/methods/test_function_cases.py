"""Functions that trip solvers."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, rosen, rosen_der

import lsqn
from lsqn import Status
from tests.reference import assert_close, minimize_by, squares

START = np.array([-1.2, 1.0, -0.5, 0.8, 1.5, 1.4])


@pytest.fixture(params=["free", "constrained"])
def solve(request, method):
    """Minimizes from START. The constraint holds at START, and at (1, …, 1)."""
    row = LinearConstraint([[0, 0, 0, 0, 4, -5]], -1, -1)
    constraints = row if request.param == "constrained" else ()
    return lambda fun, x0=START, **given: minimize_by(
        method, fun, x0, constraints=constraints, **given
    )


def both(x):
    return rosen(x), rosen_der(x)


def iterates(solve, fun, jac):
    path = []
    assert solve(fun, jac=jac, callback=path.append).success
    return np.array(path)


@pytest.mark.parametrize("start", [(20, 0.01), (1e4, 1e-4)])
@pytest.mark.parametrize("jac", [lambda x: 1 - 1 / x, None])
def test_a_step_outside_the_domain_shrinks(method, start, jac):
    with np.errstate(invalid="ignore", divide="ignore"):
        result = minimize_by(method, lambda x: np.sum(x - np.log(x)), start, jac=jac)
    assert result.success
    assert_close(result.x, 1, 1e-5)


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("part", [0, 1])
def test_values_that_are_now_and_then_not_finite_are_stepped_around(solve, poison, part):
    calls = []

    def fun(x):
        calls.append(0)
        answer = list(both(x))
        if len(calls) % 7 == 0:
            answer[part] = np.full_like(answer[part], poison)
        return answer

    result = solve(fun, jac=True)
    assert result.success
    assert result.fun == rosen(result.x)


def test_misbehaving_functions_give_the_same_iterates(solve):
    buffer, kept = np.empty(6), []

    def fun(x):
        buffer[:] = np.nan
        kept.append(x)
        value = rosen(x)
        for old in kept:
            old[:] = np.nan
        return value

    def jac(x):
        buffer[:] = rosen_der(x)
        x[:] = np.nan
        return buffer

    clean = iterates(solve, rosen, rosen_der)
    np.testing.assert_array_equal(iterates(solve, fun, jac), clean)
    np.testing.assert_array_equal(iterates(solve, lambda x: (fun(x.copy()), jac(x)), True), clean)


def test_arrays_handed_to_the_user_are_never_touched_again(solve):
    seen = []

    def fun(x):
        seen.append((x, x.copy()))
        return both(x)

    result = solve(fun, jac=True, callback=lambda x: seen.append((x, x.copy())))
    assert all(np.array_equal(x, copy) and x is not result.x for x, copy in seen)


def test_a_gradient_that_is_the_argument_itself(solve):
    assert solve(lambda x: (0.5 * x @ x, x), jac=True).success


@pytest.mark.parametrize("offset", [0.0, 1e10])
@pytest.mark.parametrize("fun", [both, squares])
def test_a_wrong_gradient_is_no_success(solve, fun, offset):
    result = solve(lambda x: fun(x)[0] + offset, jac=lambda x: -fun(x)[1])
    assert (result.success, result.status) == (False, Status.STALLED)
    assert "derivative" in result.message
    assert result.fun <= (fun(START)[0] + offset) * (1 + 1e-14)
    assert result.nfev < 1000


@pytest.mark.parametrize("offset", [1e6, -1e12, 1e18])
def test_a_large_constant_does_not_hide_the_minimum(solve, offset):
    result = solve(lambda x: rosen(x) + offset, jac=rosen_der, tol=1e-9)
    assert result.success


def test_cancellation_inside_f_does_not_hide_the_minimum(solve):
    result = solve(lambda x: (rosen(x) + 1e6 * x[0]) - 1e6 * x[0], jac=rosen_der, tol=1e-9)
    assert result.success


def test_a_tolerance_beyond_reach_stalls_at_the_minimum(solve):
    weights = np.pi ** np.arange(6)

    def fun(x):
        return weights @ (np.cosh(x) - 0.3 * x), weights * (np.sinh(x) - 0.3) + 1e-15 * np.sin(
            1e17 * x
        )

    result = solve(fun, jac=True, tol=0.0)
    assert (result.success, result.status) == (False, Status.STALLED)
    assert result.optimality < 1e-11
    assert result.nfev < 5000


def test_a_kink_is_no_success(solve):
    result = solve(lambda x: (np.abs(x - 0.3).sum(), np.where(x > 0.3, 1.0, -1.0)), jac=True)
    assert result.status == Status.STALLED


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (-x @ x, -2 * x),
        lambda x: (x[0] + x[1:] @ x[1:], np.r_[1.0, 2 * x[1:]]),
        lambda x: (x[0] ** 3, np.r_[3 * x[0] ** 2, np.zeros(5)]),
    ],
)
def test_functions_without_a_floor_are_unbounded(solve, fun):
    result = solve(fun, jac=True)
    assert result.status == Status.UNBOUNDED
    assert result.nfev < 1000


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_f_and_of_x_does_not_matter(method, scale):
    in_f = minimize_by(
        method,
        lambda x: (scale * rosen(x), scale * rosen_der(x)),
        START,
        jac=True,
        tol=1e-6 * scale,
    )
    in_x = minimize_by(
        method,
        lambda x: (rosen(x / scale), rosen_der(x / scale) / scale),
        START * scale,
        jac=True,
        tol=1e-6 / scale,
    )
    assert in_f.success
    assert in_x.success
    assert max(in_f.nfev, in_x.nfev) < 200


@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), StopIteration(), KeyboardInterrupt()])
def test_an_exception_reaches_the_caller_unchanged(solve, error):
    calls = []

    def fun(x):
        calls.append(0)
        if len(calls) == 10:
            raise error
        return both(x)

    with pytest.raises(type(error)) as caught:
        solve(fun, jac=True)
    assert caught.value is error


def test_the_user_keeps_their_floating_point_settings(solve):
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        solve(lambda x: (np.log(0 * x[0]), x), jac=True)


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
def test_finite_differences_reach_the_true_tolerance(solve, jac):
    calls = []
    result = solve(lambda x: calls.append(0) or rosen(x), jac=jac)
    assert result.success
    assert result.nfev == len(calls)
    assert_close(result.jac, rosen_der(result.x), 1e-7)


def test_differences_lost_in_rounding_are_no_success(solve):
    result = solve(lambda x: 1e20 + x @ x * 1e-9)
    assert not result.success
    assert "pass jac" in result.message


@pytest.mark.parametrize(
    ("fun", "jac", "x0"),
    [
        (lambda x: np.exp(1e3 * x[0]) - 1e3 * x[0], lambda x: 1e3 * np.expm1(1e3 * x), [1e-3]),
        (lambda x: rosen(x) + 1e4, rosen_der, [-1.2, 1]),
        (lambda x: rosen(x - 1e4), lambda x: rosen_der(x - 1e4), [1e4 - 1.2, 1e4 + 1]),
    ],
)
def test_the_truncation_error_of_differences_is_removed(fun, jac, x0):
    with np.errstate(over="ignore"):
        result = lsqn.minimize(fun, x0)
    assert result.success
    assert np.abs(jac(result.x)).max() <= 2e-6


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_differences_of_a_single_precision_value_are_no_false_success(tol):
    result = lsqn.minimize(lambda x: np.float32(1000 + (x - 1) @ (x - 1)), [0, 0], tol=tol)
    assert result.success == (tol is None)
    assert "finite differences" in result.message
    assert_close(result.x, 1, 1e-3)


@pytest.mark.parametrize("x0", [[50, 2], [100, 50]])
def test_curvature_from_far_away_is_forgotten(method, x0):
    with np.errstate(over="ignore"):
        assert minimize_by(method, lambda x: np.cosh(x).sum(), x0, jac=np.sinh).success


def test_extreme_scales_end_with_a_status(method):
    kink = minimize_by(
        method, lambda x: abs(x).sum(), [1, 2.3], jac=np.sign, options={"maxiter": 2000}
    )
    assert kink.fun < 1e-10
    with np.errstate(over="ignore", invalid="ignore"):
        wide = minimize_by(method, both, START, jac=True, options={"initial_radius": 1e160})
    assert wide.success


def test_a_low_or_distant_minimum_is_not_unbounded(method):
    low = minimize_by(method, lambda x: (x @ x - 1e101, 2 * x), [1, 2], jac=True)
    assert low.success
    far = np.array([1e13, 3e13])
    result = minimize_by(
        method,
        lambda x: ((x - far) @ (x - far), 2 * (x - far) + [1e-3, 0]),
        [0, 0],
        jac=True,
        tol=1e-6,
    )
    assert result.status == Status.STALLED  # no float is near enough to the minimum
    assert_close(result.x, far)


@pytest.mark.parametrize("offset", [1e4, 1e5, 1e6, 1e7, 1e8, 1e10])
def test_differences_under_an_offset_succeed_only_within_the_tolerance(offset):
    result = lsqn.minimize(lambda x: rosen(x) + offset, [2, 0])
    assert_close(result.x, 1, 1e-3)
    assert result.success, result.message
    assert np.abs(rosen_der(result.x)).max() <= 2 * result.gtol
