import numpy as np
import pytest
from scipy.optimize import approx_fprime

from lsqn import gallery
from lsqn.gallery import _rosenbrock
from tests.reference import assert_close, null_basis

QUADRATICS = [gallery.experiment_1, gallery.experiment_2]


@pytest.mark.parametrize("make", [gallery.rosenbrock, *QUADRATICS])
@pytest.mark.parametrize("n", [12, 13])
def test_gradients_match_differences(make, n):
    fun, x = make(n).fun, np.random.default_rng(5).standard_normal(n)
    assert_close(fun(x)[1], approx_fprime(x, lambda x: fun(x)[0]), 1e-6)


def test_the_rosenbrock_value_by_hand():
    assert gallery.rosenbrock(3).fun(np.array([2.0, 1.0, 4.0]))[0] == (1 - 4) ** 2 + 1 + 9


@pytest.mark.parametrize("make", QUADRATICS)
def test_exact_solutions_meet_the_optimality_conditions(make):
    problem = make(60)
    x = problem.solution()
    assert_close(problem.A @ x, problem.b)
    assert_close(null_basis(problem.A).T @ problem.fun(x)[1], 0)


@pytest.mark.parametrize("n", [1, 7, 8, 24, 100, 101])
def test_a_network_of_any_size_has_a_head_and_a_tail_on_each_arc(n):
    A = gallery.network_flow(n).A.toarray()
    assert A.shape[1] == n
    assert ((A == 1).sum(axis=0) == 1).all()
    assert ((A == -1).sum(axis=0) == 1).all()


@pytest.mark.parametrize("n", [1, 4, 5])
def test_the_hessian_of_rosenbrock(n):
    x, (objective, hessian) = np.cos(np.arange(n)), (_rosenbrock.objective, _rosenbrock.hessian)
    rows = [(objective(x + h)[1] - objective(x - h)[1]) / 2e-6 for h in 1e-6 * np.eye(n)]
    assert hessian(x).toarray() == pytest.approx(np.array(rows), abs=1e-7)
