"""Degenerate constraints, and starts as engineers write them. The optima have closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint, brentq

import lsqn
from tests.reference import assert_close

casadi = pytest.importorskip("casadi")

from benchmarks.sparse.model import Model  # noqa: E402

INF = np.inf


def turn(steps, limit):
    """Turn by 2 radians. The unit norm of each quaternion follows from the dynamics, too."""
    model, ends = Model(), np.array([[1, 0, 0, 0], [np.cos(1), 0, 0, np.sin(1)]])
    inner = [model.variables(ends[0], -limit, limit) for _ in range(steps - 1)]
    first, last = (model.variables(end, end, end) for end in ends)
    model.f, knots = 0, [first, *inner, last]
    for before, after in pairwise(knots):
        omega, q = model.variables(np.zeros(3)), (before + after) / 2
        rate = casadi.vertcat(-casadi.dot(q[1:], omega), q[0] * omega + casadi.cross(q[1:], omega))
        model.require(after - before - rate / 2 / steps)
        model.f += casadi.sumsqr(omega) / steps
    for q in knots:
        model.require(casadi.sumsqr(q) - 1)
    return model.problem()


@pytest.mark.parametrize(("limit", "exact"), [(1, True), (1, False), (INF, True)])
def test_constraints_that_are_dependent_only_where_they_hold(limit, exact):
    result = turn(20, limit).solve(exact=exact, options={"maxiter": 300})
    assert result.success
    assert result.fun == pytest.approx((80 * np.tan(1 / 40)) ** 2, 1e-6)


def test_coulomb_friction_as_complementarity():
    model, h, free = Model(), 1 / 30, np.full(29, INF)
    x = model.variables(np.zeros(31), np.r_[0, -free, 1], np.r_[0, free, 1])
    speed = model.variables(np.zeros(31), np.r_[0, -free, 0], np.r_[0, free, 0])
    push = model.variables(np.zeros(30))
    forward, backward, sliding = (model.variables(np.zeros(30), 0) for _ in range(3))
    model.require(casadi.diff(x) - h * speed[1:])
    model.require(casadi.diff(speed) - h * (push + forward - backward))
    gaps = sliding + speed[1:], sliding - speed[1:], 2 - forward - backward
    for force, gap in zip((forward, backward, sliding), gaps, strict=True):
        model.require(gap, 0, INF)
        model.require(force * gap, -INF, 0)
    model.f = casadi.sumsqr(push) / 30
    result = model.problem().solve(exact=True, options={"maxiter": 500})
    assert result.success
    assert result.fun == pytest.approx(16.01335, 1e-6)


@pytest.mark.parametrize("trace", [0, 1, 1e-6, 1e-10, 1e-12])
def test_a_reactor_whose_products_start_as_traces(trace):
    model, feed, yields = Model(), np.array([100, 100, trace, trace]), np.array([-1, -1, 1, 1])
    extent, made = model.variables(0.0), model.variables(np.zeros(4))
    flow, amounts = model.variables(1e-3, 0), model.variables(feed, 0)
    temperature = model.variables(303.15, 298.15, 323.15)

    def rate(a, b, kelvin):
        return 1.5e-3 * 3.132e6 * np.e ** (-5171.7 / kelvin) * a * b

    model.require(extent - rate(amounts[0], amounts[1], temperature))
    model.require(casadi.vertcat(made - yields * extent, 1e-3 * feed - flow * amounts + made))
    model.require(55388 * (flow - 1e-3))
    model.require(4.17e6 * (5e-3 - flow * (temperature - 298.15)) + 49e3 * extent)
    model.f = casadi.SX(0)
    result = model.problem().solve(exact=True)
    assert result.success
    assert result.nit <= 15
    root = brentq(lambda e: e - rate(*[100 - 1e3 * e] * 2, 303.15 + 49e3 * e / 4170), 0, 0.1)
    assert result.x[0] == pytest.approx(root, 1e-6)


def test_a_huge_derivative_in_a_fixed_variable_does_not_hide_a_solution():
    rows = NonlinearConstraint(
        lambda x: x[0] ** 2 + 1e18 * x[1], -INF, 1, lambda x: [2 * x[0], 1e18]
    )
    given = {"jac": lambda x: [-1, 0], "bounds": Bounds([-5, 0], [5, 0]), "constraints": rows}
    result = lsqn.minimize(lambda x: -x[0], [0, 0], **given)
    assert result.success
    assert_close(result.x, [1, 0], 1e-6)


def test_the_barrier_does_not_push_x_along_a_flat_ray():
    """(aX, Y / a) has the same product for every a > 0."""
    model, rng = Model(), np.random.default_rng(1)
    target = rng.random((12, 2)) @ rng.random((2, 8))
    X, Y = (model.variables(rng.random(2 * k), 0).reshape((k, 2)) for k in target.shape)
    product = model.variables(np.full(target.size, 1e-4), 0).reshape(target.shape)
    model.require(casadi.vec(product - X @ Y.T))
    model.f = casadi.sum1(casadi.vec(target * casadi.log(target / product) - target + product))
    result = model.problem().solve(exact=True, options={"maxiter": 300})
    assert result.success
    assert result.fun == pytest.approx(0, abs=1e-6)
    assert np.abs(result.x).max() < 1e3
