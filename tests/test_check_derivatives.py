from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess_prod
from scipy.sparse.linalg import LinearOperator

from lsqn import check_derivatives, gallery


def check(problem):
    x = problem.x0 + 0.1 * np.random.default_rng(0).standard_normal(len(problem.x0))
    return check_derivatives(problem.fun, x, (), True, problem.hess, None, problem.constraints)


def changed(problem, **parts):
    names = ("fun", "lb", "ub", "jac", "hess")
    given = {name: getattr(problem.constraints, name) for name in names} | parts
    return replace(problem, constraints=NonlinearConstraint(**given))


@pytest.mark.parametrize(
    "name",
    ["genhs28", "hager2", "dtoc3", "dtoc4", "dtoc5", "dtoc6", "orthregc", "orthregd", "bratu"],
)
def test_the_gallery_has_true_derivatives(name):
    report = check(getattr(gallery, name)())
    assert report.ok, str(report)


def test_each_wrong_derivative_is_named_and_no_other():
    problem = gallery.dtoc6(50)
    rows, slip = problem.constraints, sparse.coo_array(([1e-3], ([7], [20])), shape=(49, 99))
    bad_fun = replace(problem, fun=lambda x: (problem.fun(x)[0], 1.001 * problem.fun(x)[1]))
    assert check(bad_fun).wrong == ["jac"]
    assert check(replace(problem, hess=lambda x: 1.001 * problem.hess(x))).wrong == ["hess"]
    assert check(changed(problem, hess=lambda x, v: -rows.hess(x, v))).wrong == [
        "hess of the constraint"
    ]
    report = check(changed(problem, jac=lambda x: rows.jac(x) + slip))
    assert (report.wrong, bool(report)) == (["jac of the constraint"], False)
    assert "in 1 of 49 rows, most in row 7" in str(report)

    def operator(x, factor):
        J = rows.jac(x)
        return LinearOperator(J.shape, J.dot, lambda v: factor * (J.T @ v))

    assert check(changed(problem, jac=lambda x: operator(x, 1.0))).ok
    assert check(changed(problem, jac=lambda x: operator(x, 1.001))).wrong == [
        "rmatvec of jac of the constraint"
    ]


@pytest.mark.parametrize("n", [10, 1_000_000])
def test_the_evaluations_are_few_at_any_size(n):
    calls, x = [], np.random.default_rng(0).uniform(size=n)

    def fun(x):
        calls.append(0)
        return rosen(x)

    assert check_derivatives(fun, x, jac=rosen_der, hessp=rosen_hess_prod).ok
    assert len(calls) < 30
    assert check_derivatives(rosen, x, jac=lambda x: 1.01 * rosen_der(x)).wrong == ["jac"]


def test_what_cannot_be_judged_is_not_confirmed():
    report = check_derivatives(lambda x: 1e18 + x @ x, [1.0, 2.0], jac=lambda x: 5 * x)
    assert (report.ok, report.wrong) == (False, [])
    with pytest.raises(ValueError, match="no derivative"):
        check_derivatives(rosen, [1.0, 2.0])


@pytest.mark.parametrize("seed", range(5))
def test_noise_raises_no_alarm(seed):
    x = np.random.default_rng(seed).standard_normal(100_000)
    assert check_derivatives(rosen, np.ones(5), jac=rosen_der, seed=seed).ok
    assert check_derivatives(lambda x: np.float32(rosen(x)), x[:5], jac=rosen_der, seed=seed).ok
    for c, slope in [
        (lambda x: np.cos(x) - 1, lambda x: -np.sin(x)),
        (lambda x: np.log(1 + np.exp(8 * x)), lambda x: 8 / (1 + np.exp(-8 * x))),
    ]:
        rows = NonlinearConstraint(c, 0, 0, lambda x, slope=slope: sparse.diags_array(slope(x)))
        assert check_derivatives(sum, x, constraints=rows, seed=seed).ok


def test_a_large_variable_or_offset_hides_no_error():
    assert check_derivatives(lambda x: x @ x, [1e4, 1.3], jac=lambda x: [2, -2] * x).wrong
    assert not check_derivatives(lambda x: 1e12 + x @ x, [1.0, 2.0], jac=np.zeros_like).ok
