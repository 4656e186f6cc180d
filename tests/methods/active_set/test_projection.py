"""The projection onto a box and a few rows, against its optimality conditions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from lsqn.linalg.jacobian import Jacobian
from lsqn.methods.active_set.projection import Rows
from lsqn.model.bounds import Box
from tests.reference import assert_close

ROOM = np.array([[0, 0], [-1, np.inf], [-np.inf, 0.5], [-0.1, 2], [0, 1], [-np.inf, np.inf]])


@pytest.fixture(autouse=True, scope="module")
def quiet_as_in_a_run():
    with np.errstate(all="ignore"):
        yield


def around(values, rng):
    return Box(*(values + ROOM[rng.integers(len(ROOM), size=len(values))].T))


@given(st.integers(0, 2**32), st.integers(1, 30), st.integers(1, 8), st.booleans())
def test_the_result_is_the_nearest_point(seed, n, m, repeated):
    rng = np.random.default_rng(seed)
    A, inside = rng.integers(-2, 3, (m, n)) * 10.0 ** rng.integers(-3, 4, (m, 1)), rng.random(n)
    A[-1] = A[0] if repeated else A[-1]
    box, limits, mass = around(inside, rng), around(np.zeros(m), rng), 10 ** rng.uniform(-2, 2, n)
    p = inside + 10.0 ** rng.integers(-2, 4) * rng.standard_normal(n)
    x, v, meets = Rows(Jacobian(A), A @ inside, limits, mass).project(p, box)
    assert meets
    c, error = A @ (x - inside), 1e-12 * (np.abs(A) @ (1 + np.abs(x)))
    assert (np.abs(limits.excess(c)) <= error).all()
    assert not limits.products(v, c, error).any()
    assert_close(x, box.clip(p - v @ A / mass), 1e-6)


def test_the_simplex_by_sorting():
    p = np.random.default_rng(0).standard_normal(100_000)
    descending = np.sort(p)[::-1]
    threshold = ((np.cumsum(descending) - 1) / np.arange(1, len(p) + 1)).max()
    rows = Rows(Jacobian(np.ones((1, len(p)))), np.ones(1), Box(*np.zeros((2, 1))), np.ones(len(p)))
    x, v, meets = rows.project(p, Box(np.zeros(len(p)), np.full(len(p), np.inf)))
    assert meets
    assert v == pytest.approx(threshold, rel=1e-13)
    assert_close(x, np.maximum(p - threshold, 0), 1e-13)


@pytest.mark.parametrize("seed", range(30))
def test_an_empty_set_is_told_from_one_with_points(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.integers(-3, 4, (4, 5)).astype(float), rng.integers(-3, 4, 4).astype(float)
    limits, box = around(np.zeros(4), rng), Box(np.zeros(5), np.ones(5))
    rows = optimize.LinearConstraint(A, b + limits.lower, b + limits.upper)
    expected = optimize.milp(np.zeros(5), constraints=rows, bounds=(0, 1)).success
    assert Rows(Jacobian(A), b, limits, np.ones(5)).project(rng.random(5), box).meets == expected


def test_dependent_rows_do_not_make_the_projection_cycle(count):
    """The last row is the first less the second, and the second has no terms at the solution."""
    A = np.array([[0, -1.513, -0.4445, 1.4757, 0.2249, -0.8534], [0, 0, 0, 0, -1.461, 0]])
    A, calls = np.vstack([A, A[0] - A[1]]), count(Rows, "_newton")
    rows = Rows(Jacobian(A), np.zeros(3), Box(np.zeros(3), np.zeros(3)), np.ones(6))
    for p in np.random.default_rng(0).standard_normal((20, 6)):
        found = rows.project(p, Box(np.full(6, -np.inf), np.full(6, np.inf)))
        assert found.meets
        np.testing.assert_allclose(found.x, p - np.linalg.pinv(A) @ A @ p, atol=1e-12)
    assert calls["_newton"] <= 20 * 10
