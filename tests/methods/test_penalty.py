"""Section 4.6 of Lalee, Nocedal and Plantenga (1998), with the documented departures."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsqn.globalization.merit import Prediction
from lsqn.methods.byrd_omojokun import Penalty

SIZES = st.floats(1e-6, 1e6)


def step(decrease, reduction):
    """A step that promises these decreases of f and of ‖c‖."""
    return Prediction(1.0, decrease, decrease, np.zeros(1), reduction)


@given(st.floats(-1e6, 1e6), SIZES, SIZES, SIZES, SIZES, st.integers(0, 3))
def test_the_merit_function_is_exact_and_must_fall(decrease, reduction, v, mu, previous, since):
    penalty = Penalty(mu, previous, 2 * reduction, since)
    new = penalty.propose(step(decrease, reduction), reduction, v)
    assert new >= v
    assert decrease + new * reduction >= 0.3 * new * reduction * (1 - 1e-12)


def test_mu_does_not_depend_on_the_units_of_f_and_c():
    plain = Penalty().propose(step(-7.0, 2.0), 3.0, 1.0)
    assert plain == pytest.approx(5)
    assert Penalty().propose(step(-7e-6, 2e3), 3e3, 1e-9) == pytest.approx(1e-9 * plain, abs=0)


@pytest.mark.parametrize(
    ("past", "least", "expected"),
    [
        ((10, 9.9, 1, 0), 10.1, 10.1 + 25 * 0.2),
        ((10, 5, 1, 1), 11, 50),
        ((10, 5, 1, 2), 11, 11),  # neither of the last two steps was rejected
        ((10, 10, 1, 0), 11, 11),  # μ was not rising
        ((10, 5, 6, 0), 11, 11),  # ‖c‖ has fallen to a fifth
        ((10, 5, 1, 0), 60, 60),  # μ rises fivefold anyway
    ],
)
def test_heuristic_2(past, least, expected):
    assert Penalty(*past).propose(step(0.0, 0.5), 1.0, least) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("before", "reduction", "v", "expected"),
    [(2, 0.95, 1, 10), (2, 0.95, 30, 30), (2, 0.5, 1, 100), (0.5, 0.95, 1, 100), (2, 0, 1, 100)],
)
def test_mu_falls_only_on_a_fast_approach_to_the_constraints(before, reduction, v, expected):
    assert Penalty(100, 100, before).propose(step(1.0, reduction), 1.0, v) == expected


def test_only_an_accepted_step_changes_mu():
    penalty = Penalty(1.0)
    penalty.propose(step(-7.0, 2.0), 3.0, 1.0)
    penalty.reject()
    assert penalty == Penalty(1.0, 0.0, np.inf, 0)
    penalty.accept(5.0, 3.0)
    assert penalty == Penalty(5.0, 1.0, 3.0, 1)
