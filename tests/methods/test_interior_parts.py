"""The barrier parameter and the KKT solve, against their formulas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

import lsqn
from lsqn.linalg.communicator import SERIAL
from lsqn.methods.interior.barrier_parameter import BarrierParameter, mehrotra
from lsqn.methods.interior.barrier_problem import Barrier
from lsqn.methods.interior.method import Interior
from lsqn.model.bounds import Box
from tests.reference import assert_acts_as, small_problem


@pytest.mark.parametrize(("after", "expected"), [(1, 0.25), (0, 2e-3), (5, 2)])
def test_the_rule_of_mehrotra(after, expected):
    assert mehrotra(2.0, after) == expected


def test_a_step_keeps_a_part_of_every_distance():
    distances = np.array([1.0, 2.0, 4.0])
    longest = Barrier(Box(np.zeros(3), np.full(3, np.inf)), np.ones(3), SERIAL).longest
    assert longest(np.array([5.0, -8.0, -8.0]) / distances, 0.9) == pytest.approx(0.225)
    assert longest(np.array([5.0, -1.0, 0.0]) / distances, 0.9) == 1


def test_mu_is_monotone_while_the_error_does_not_fall():
    mu = BarrierParameter(least=0.05)

    def after(error, barrier_error=np.inf):
        mu.choose_mode(error, 1.0, lambda: barrier_error)
        return mu.adaptive, pytest.approx(mu.value)

    assert all(after(error)[0] for error in (1, 2, 3, 4, 3.5))
    assert after(4) == after(4, 8.1) == (False, 0.8)
    assert after(4, 7.9) == (False, 0.16)
    assert after(4, 0) == (False, 0.05)
    assert after(3.9)[0]


def test_mu_is_monotone_after_a_correction_of_the_inertia_although_the_error_falls():
    mu, modes = BarrierParameter(least=0.0, value=1.0), []
    mu.hold(1.0)
    for error in (4, 3, 2):
        mu.choose_mode(error, 1.0, lambda: np.inf)
        modes.append(mu.adaptive)
    assert (modes, mu.value) == ([False, False, True], 0.8)


@pytest.mark.parametrize("kind", ["ldl", "cg"])
def test_the_kkt_solve_is_the_inverse_of_the_dense_matrix(kind):
    problem, options, W, J = small_problem()
    method = Interior(problem, replace(options, kkt=kind))
    method.first_point()
    method.evaluate()
    method.restart()
    iteration, barrier = method.iteration, method.barrier_problem.barrier
    H = np.diag(barrier.scatter(iteration.z / iteration.point.distances))
    x, v = iteration.point.x, iteration.v
    shift = np.diag(method.hessian.at(iteration.point, v).shift)
    H[:4, :4] += W(x, v) + shift
    A = np.c_[J(x), [0, -1]]
    assert_acts_as(iteration.kkt, np.linalg.inv(np.block([[H, A.T], [A, np.zeros((2, 2))]])), 1e-7)


@pytest.mark.parametrize("metric", [None, np.arange(1.0, 61.0)])
@pytest.mark.parametrize("rows", [0, 3, 30])
def test_the_quasi_newton_equations_are_solved_without_iterations(rows, metric):
    A, weights = np.random.default_rng(rows).standard_normal((rows, 60)), np.geomspace(1, 100, 60)
    result = lsqn.minimize(
        lambda x: (weights @ np.cosh(x - 1), weights * np.sinh(x - 1)),
        np.zeros(60),
        method="interior",
        jac=True,
        bounds=Bounds(-1, np.linspace(0.5, 2, 60)),
        constraints=LinearConstraint(A, -1, 1),
        options={"memory": 4, "maxiter": 8, "metric": metric},
    )
    assert (result.nit, result.cg_niter) == (8, 0)
