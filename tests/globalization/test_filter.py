"""The acceptance rules (18) to (22) of Wächter and Biegler (2006). A point is (θ, φ)."""

import numpy as np
import pytest

from lsqn.globalization.filter import Filter


def admits(filter, old, new, slope=-1.0, alpha=1.0, noise=0.0):
    return filter.admits(old, new, slope, alpha, noise)


@pytest.mark.parametrize(
    ("new", "admitted"),
    [((0.5, 11), True), ((2, 9), True), ((1, 10), False), ((1 - 1e-7, 10 - 1e-9), False)],
)
def test_an_infeasible_point_must_gain_a_margin_in_theta_or_phi(new, admitted):
    assert admits(Filter(), (1, 10), new) is admitted


def test_a_nearly_feasible_point_with_a_descent_direction_must_decrease_phi():
    assert not admits(Filter(), (1e-6, 10), (0, 10))
    assert admits(Filter(), (1e-6, 10), (1e-3, 10 - 2e-8))
    assert admits(Filter(), (1e-6, 10), (0, 10), slope=-1e-4)  # φ promises less than θ
    assert admits(Filter(), (1e-6, 10), (0, 10), noise=1e-7)


def test_a_step_for_feasibility_bars_the_way_back_until_the_filter_is_cleared():
    filter = Filter()
    filter.accept((1, 10), slope=-1.0, alpha=1.0)
    assert not admits(filter, (0.5, 11), (1, 10))
    assert not admits(filter, (0.5, 11), (3, 10.5))
    assert admits(filter, (0.5, 11), (0.9, 10.5))
    assert admits(filter, (0.5, 11), (3, 9))
    filter.clear()
    assert admits(filter, (0.5, 11), (3, 10.5))


@pytest.mark.parametrize("theta", [0, 1e-6])
def test_an_armijo_step_adds_nothing_to_the_filter(theta):
    filter = Filter()
    filter.accept((theta, 10), slope=-1.0, alpha=1.0)
    assert len(filter.pairs) == 0


@pytest.mark.parametrize("phi", [np.nan, np.inf, -np.inf, 1e5])
def test_no_gain_in_theta_makes_up_for_a_wild_phi(phi):
    assert not admits(Filter(), (1, 10), (0, phi))
