"""The diagonal Hessian from gradients, and the way back to L-BFGS."""

from dataclasses import replace

import numpy as np
import pytest

from lsqn import Status, gallery
from tests.reference import assert_close


def assert_stationary(problem, result):
    left = problem.fun(result.x)[1] + problem.constraints.A.T @ result.v[0] + result.v[1]
    assert result.success
    assert np.abs(left).max() <= 1e-6


def test_gradients_alone_take_about_the_steps_of_newtons_method():
    problem, inside = gallery.raking(3000), []

    def fun(x):
        inside.append(np.all((problem.bounds.lb <= x) & (x <= problem.bounds.ub)))
        return problem.fun(x)

    exact, result = problem.solve(exact=True), replace(problem, fun=fun).solve()
    assert_stationary(problem, result)
    assert result.nit <= exact.nit + 5
    assert result.nfev == len(inside) <= 3 * result.nit + 5
    assert all(inside)
    assert_close(result.hess_inv @ np.ones(3000), result.x, 1e-3)


@pytest.mark.parametrize("power", [2, 4], ids=["from the start", "only later"])
def test_a_coupling_leads_back_to_lbfgs(power):
    given = gallery.raking(1500)

    def fun(x):
        (f, g), total = given.fun(x), np.sum(x - given.x0) / 1e3
        return f + total**power, g + power * total ** (power - 1) / 1e3

    result = (problem := replace(given, fun=fun)).solve()
    assert_stationary(problem, result)
    assert len(result.curvature) > 0


def test_a_checkpoint_goes_on_with_the_diagonal(tmp_path):
    problem, options = gallery.raking(1500), {"checkpoint": tmp_path / "run"}
    assert problem.solve(options=options | {"maxiter": 4}).status == Status.MAX_ITERATIONS
    whole, resumed = problem.solve(), problem.solve(options=options)
    assert (resumed.success, resumed.nit) == (True, whole.nit)
    assert_close(resumed.x, whole.x)


@pytest.mark.parametrize("maxfun", range(1, 8))
def test_the_further_gradients_keep_to_maxfun(maxfun):
    result = gallery.raking(1500).solve(options={"maxfun": maxfun})
    assert (result.status, result.nfev) == (Status.MAX_EVALUATIONS, maxfun)


@pytest.mark.parametrize("problem", [gallery.raking(3000), gallery.transport(60)])
def test_a_separable_f_takes_as_many_steps_from_gradients_as_with_its_hessian(problem):
    exact, estimated = problem.solve(exact=True), problem.solve()
    assert estimated.success
    assert estimated.nit <= exact.nit + 2
