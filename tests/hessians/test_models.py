"""Each model of the Hessian of the Lagrangian, against a dense formula."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from lsqn import gallery
from lsqn.hessians.exact import Exact, Shifted, Sum
from lsqn.hessians.protocol import SecantPair
from lsqn.hessians.quasi_newton import QuasiNewton
from lsqn.model.model import Model
from lsqn.model.space import Space
from lsqn.problem.problem import Problem
from lsqn.problem.user_code import UserCode
from tests.reference import assert_acts_as, assert_close, small_problem

V = np.array([0.7, -0.4])


def pair(s, y):
    return SecantPair(np.array(s, float), np.array(y, float), lambda y: y @ y)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_hessians_that_are_matrices_stay_available_as_one(form):
    problem, _, W, _ = small_problem(form)
    operator = Exact(problem).at(problem.at(problem.x0), V)
    assert_acts_as(operator, W(problem.x0, V))
    assert_close(sum(term @ np.eye(4) for term in operator.terms), W(problem.x0, V))
    assert_close(operator.diagonal(), np.linalg.norm(W(problem.x0, V), axis=1))


def test_products_give_the_same_operator_and_no_matrix():
    problem, _, W, _ = small_problem()
    model = replace(problem.model, hess=None, hessp=lambda x, p: problem.model.hess(x) @ p)
    by_products = Problem(model, problem.x0, problem.user)
    operator = Exact(by_products).at(by_products.at(problem.x0), V)
    assert_acts_as(operator, W(problem.x0, V))
    assert operator.terms is None


def test_no_row_of_a_laplacian_seems_empty_to_the_probes():
    problem = Problem(Model(Space(900), np.sum, np.ones_like), np.zeros(900), UserCode())
    K = gallery.torsion(900).hess(None)
    assert Sum(problem, [aslinearoperator(K)]).diagonal().min() > 0.05


def test_the_shift_grows_on_trouble_and_falls_otherwise():
    problem, _, W, _ = small_problem()
    model, point = Shifted(problem), problem.at(problem.x0)
    model.reset(1000.0)
    changes = [model.regularize, lambda: model.shorten(0.5, 32.0)]
    for change, shift in zip(
        [*changes, lambda: model.update(pair(V, V))], (8, 64, 16), strict=True
    ):
        change()
        assert_acts_as(
            model.at(point, V), W(point.x, V) + np.diag(shift / np.maximum(1, point.x**2))
        )


@pytest.mark.parametrize(
    ("y", "expected"), [([3, 1, 0, 0], [3, 1, 0, 0]), ([-2, 0, 0, 0], [0.4, 0, 0, 0])]
)
def test_l_bfgs_meets_the_secant_equation_after_the_damping_of_powell(y, expected):
    problem = small_problem()[0]
    model = QuasiNewton(problem, 3)
    model.update(pair([1, 0, 0, 0], y))
    assert_close(model.at(problem.at(problem.x0), V) @ np.eye(4)[0], expected)
    assert [model.regularize(), model.regularize()] == [True, False]
