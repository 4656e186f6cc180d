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
