"""`least_squares` against NIST's certified values, SciPy, and dense formulas."""

import pickle

import numpy as np
import pytest
from scipy import linalg, optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from benchmarks import nist
from lsqn import least_squares

T = np.linspace(0, 4, 40)
Y = (
    0.5
    + 2 * np.exp(-T)
    + np.random.default_rng(0).normal(0, 0.05, 40)
    + 3 * (np.arange(40) % 13 == 5)
)
TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
FORMS = [np.asarray, sparse.csr_array, aslinearoperator]


def decay(p, y=Y, rate=1.0):
    return p[0] + p[1] * np.exp(-rate * p[2] * T) - y


def covariance(result):
    return result.covariance @ np.eye(len(result.x))


def projected_covariance(result, C):
    Z = linalg.null_space(np.atleast_2d(C))
    J = result.jac @ Z
    return 2 * result.cost / (len(J) - Z.shape[1]) * Z @ np.linalg.inv(J.T @ J) @ Z.T


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", nist.MODELS)
def test_nists_values_and_deviations_are_found(nist_dir, name, start):
    fit = nist.Regression.read(nist_dir, name)
    result = least_squares(fit.residuals, fit.starts[start])
    assert fit.is_right(result)
    # The residuals of Lanczos1 are of 1e-13, and so have only three digits.
    accuracy = 1e-2 if name == "Lanczos1" else 1e-4
    np.testing.assert_allclose(np.diag(covariance(result)) ** 0.5, fit.deviations, accuracy)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0.7, 0, 0], [9, 1.5, np.inf])])
@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan"])
def test_the_result_is_scipys(loss, bounds):
    given = {"loss": loss, "f_scale": 0.2, "bounds": bounds, "args": (Y,), "kwargs": {"rate": 2}}
    ours = least_squares(decay, [1, 1, 1], **given)
    theirs = optimize.least_squares(decay, [1, 1, 1], "3-point", **given, **TIGHT)
    assert ours.success
    assert theirs.keys() <= ours.keys()
    for key in ("x", "cost", "fun", "jac", "grad", "active_mask"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=2e-4, err_msg=key)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_fit_with_many_active_bounds_is_that_of_nnls(form, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((60, 40)), rng.standard_normal(60)
    result = least_squares(lambda x: A @ x - b, np.ones(40), lambda x: form(A), (0, np.inf))
    np.testing.assert_allclose(result.x, x := optimize.nnls(A, b)[0], atol=1e-8)
    expected = projected_covariance(result, np.eye(40)[x == 0])
    np.testing.assert_allclose(covariance(result), expected, atol=1e-8)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("form", FORMS[:2])
def test_the_condition_number_is_not_squared(form, constrained):
    A, x = np.vander(np.linspace(0, 1, 3000), 14), np.arange(1.0, 15)
    assert np.linalg.cond(A) > 1e9
    rows = LinearConstraint(np.ones(14), x.sum(), x.sum()) if constrained else ()
    result = least_squares(lambda p: A @ (p - x), np.zeros(14), lambda p: form(A), constraints=rows)
    assert result.success
    np.testing.assert_allclose(result.x, x, 1e-4)


@pytest.mark.parametrize(
    ("rows", "C"),
    [
        (LinearConstraint([[1, 1, 0]], 2, 2), [1, 1, 0]),
        (LinearConstraint([[1, 1, 0], [2, 2, 0], [0, 0, 1]], -9, [2, 4, 9]), [1, 1, 0]),
        (NonlinearConstraint(lambda p: p @ p, 0, 2), None),
        (NonlinearConstraint(lambda p: p @ p, 2, 2, lambda p: 2 * p), None),
        ({"type": "ineq", "fun": lambda p: 50 - p @ p}, [0, 0, 0]),
    ],
)
def test_a_constrained_fit_has_the_covariance_of_its_active_rows(rows, C):
    result = least_squares(decay, [1, 1, 1], constraints=rows)
    cost = lambda p: decay(p) @ decay(p) / 2  # noqa: E731
    expected = optimize.minimize(cost, [1, 1, 1], method="SLSQP", constraints=rows, tol=1e-13)
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
    expected = projected_covariance(result, result.x if C is None else C)
    np.testing.assert_allclose(covariance(result), expected, atol=1e-8)


@pytest.mark.parametrize("make", [nist.smoothing, nist.broyden])
def test_a_large_sparse_fit_is_as_good_as_scipys(make):
    ours, theirs = (solve(**make(5000)) for solve in (least_squares, optimize.least_squares))
    assert ours.success
    assert sparse.issparse(ours.jac)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_the_residuals_make_no_difference(scale):
    scaled, plain = (least_squares(lambda p, s=s: s * decay(p), [1, 1, 1]) for s in (scale, 1))
    np.testing.assert_allclose(scaled.x, plain.x, 1e-5)


def test_a_function_may_be_undefined_on_its_bound():
    result = least_squares(lambda x: np.log(x) + 8, [1.0], bounds=(0, np.inf))
    assert result.x == pytest.approx(np.exp(-8))


def test_a_singular_fit_is_solved_but_has_no_covariance():
    result = least_squares(lambda p: (p[0] + p[1]) * T - Y, [1, 1], lambda p: np.c_[T, T])
    assert result.success
    assert result.x.sum() == pytest.approx(T @ Y / (T @ T))
    with pytest.raises(ValueError, match="do not determine"):
        covariance(pickle.loads(pickle.dumps(result)))


def test_failures_are_not_successes():
    wrong = least_squares(lambda x: x - 1, [3.0, 4], lambda x: -np.eye(2))
    short = least_squares(decay, [1, 1, 1], max_nfev=2)
    rows = LinearConstraint([[1, 0, 0]] * 2, [0, 1], [0, 1])
    contradicted = least_squares(decay, [1, 1, 1], constraints=rows)
    assert [r.status for r in (wrong, short, contradicted)] == [-3, 0, -4]
    with pytest.raises(ValueError, match="has failed"):
        covariance(short)


def test_a_callback_sees_each_step_and_can_stop_the_run():
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    points = []
    assert least_squares(decay, [1, 1, 1], callback=stop).status == -2
    assert (least_squares(decay, [1, 1, 1], callback=points.append).x == points[-1]).all()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bounds": (2, 3)}, r"x0\[0\] = 1.0 is outside"),
        ({"bounds": [(0, 1)] * 3}, "a pair"),
        ({"loss": "l1"}, "loss must be"),
        ({"x_scale": [1, -1, 1]}, "x_scale must be"),
        ({"method": "newton"}, "method must be"),
        ({"jac": lambda p: np.eye(3)}, r"must return shape \(40, 3\)"),
        ({"args": (np.nan,), "jac": "3-point"}, "residuals must be finite"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        least_squares(decay, [1, 1, 1], **given)


@pytest.mark.parametrize(
    ("fun", "x0", "given", "x"),
    [
        (lambda p: np.log(p) - 1, 0.0, {"bounds": (0, np.inf)}, np.e),
        (lambda p: p - 1, 1e-20, {"jac": lambda p: [[1.0]]}, 1),
        (lambda p, t, y: p * t - y, 1, {"args": np.array([T, 2 * T])}, 2),
        (lambda p: p - T, 1, {"loss": "huber", "f_scale": np.float32(0.1)}, 2),
    ],
)
def test_unusual_starts_and_arguments(fun, x0, given, x):
    result = least_squares(fun, x0, **given)
    assert result.success
    assert result.x == pytest.approx([x])
