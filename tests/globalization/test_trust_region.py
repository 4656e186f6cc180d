from math import inf, nan

import pytest

from lsqn.globalization.reduction import below_noise, hiding_noise, noise_level
from lsqn.globalization.trust_region import next_radius, reduction_ratio, shrink_factor
from lsqn.methods import byrd_omojokun, powell_yuan


@pytest.mark.parametrize(("actual", "predicted"), [(nan, 1), (1, nan), (1, 0), (-1, -1), (-inf, 1)])
def test_a_ratio_without_meaning_rejects_the_step(actual, predicted):
    assert reduction_ratio(actual, predicted) == -inf


@pytest.mark.parametrize(
    ("norm", "ratio", "expected"), [(1, 0.1, 2), (1, 0.25, 10), (10, 0.25, 40), (10, 0.1, 20)]
)
def test_the_radius_of_ltr_and_wang_yuan(norm, ratio, expected):
    assert next_radius(10, norm, ratio) == expected


@pytest.mark.parametrize(("minimum", "expected"), [(0.3, 0.3), (0.01, 0.1), (0.5, 0.5), (0.7, 0.5)])
def test_a_rejected_step_shrinks_to_the_minimum_of_a_parabola(minimum, expected):
    decrease = minimum**2 - (1 - minimum) ** 2  # of (t − minimum)², from 0 to 1
    assert shrink_factor(-2 * minimum, decrease) == pytest.approx(expected)


@pytest.mark.parametrize("decrease", [nan, -inf])
def test_a_step_to_where_f_is_not_finite_shrinks_the_most(decrease):
    assert shrink_factor(-1.0, decrease) == 0.1


@pytest.mark.parametrize(
    ("norm", "ratio", "expected"), [(10, 0.1, 10), (10, 0.3, 20), (10, 0.9, 40), (1, 1, 10)]
)
def test_the_radius_of_byrd_omojokun_never_falls_after_an_accepted_step(norm, ratio, expected):
    assert byrd_omojokun.grown_radius(10, norm, ratio) == expected


@pytest.mark.parametrize(("ratio", "expected"), [(0, 5), (-2, 3), (-100, 1), (-inf, 1)])
def test_byrd_omojokun_interpolates_the_ratio_of_a_rejected_step(ratio, expected):
    assert byrd_omojokun.shrunk_radius(10, ratio) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("size", "ratio", "expected"),
    [(8, 0.95, 32), (1, 0.95, 10), (8, 0.5, 10), (8, 0.05, 4), (8, -1, 2.5), (2, -inf, 1)],
)
def test_the_radius_of_powell_yuan(size, ratio, expected):
    assert powell_yuan.updated_radius(10, size, ratio) == expected


def test_only_a_short_step_doubts_more_than_the_last_digits_of_f():
    assert noise_level(2.0, 1e3, 1e-2) == pytest.approx(2e-13)
    assert noise_level(2.0, 1e3, 1e-5) == pytest.approx(1e-6)


def test_noise_hides_a_small_change_only_in_a_short_step():
    assert hiding_noise(1e-7, 2.0, 1e3, 2e-16, lambda: 1e-5) == pytest.approx((1e-6, 1e-5))
    assert hiding_noise(1e-7, 2.0, 1e3, 2e-16, lambda: 1e-2) is None


def test_a_clear_change_needs_no_pass_over_x():
    assert hiding_noise(1e-5, 2.0, 1e3, 2e-16, pytest.fail) is None


def test_gradients_find_the_reduction_of_a_quadratic_that_rounding_hides():
    x, s = 1e-9, -0.9e-9  # f = 1 + x²
    exact = x**2 - (x + s) ** 2
    assert below_noise(-1e-16, 2 * x * s, 2 * (x + s) * s, 1e-12) == pytest.approx(exact, abs=0)


def test_gradients_without_curvature_do_not_overrule_a_rise_of_f():
    assert below_noise(-1e-16, -1e-18, -1e-18, 1e-6) == -1e-16
    assert below_noise(0.0, -1e-18, -1e-18, 1e-12) == 0.0
    assert below_noise(0.0, -1e-18, -1e-18, 1e-6) == 1e-18
