"""The exact steps, against the conditions that prove a global minimum."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsqn.subproblems import cdt, more_sorensen
from tests.reference import assert_close, null_basis

norm = np.linalg.norm
seeds = st.integers(0, 2**32)
both = pytest.mark.parametrize("method", ["zhang", "yuan"])


@settings(max_examples=300)
@given(seeds, st.sampled_from([1.0, 1e-6, 1e-12, 0.0]), st.sampled_from([-3.0, 0.0, 0.5]))
def test_more_sorensen_finds_the_global_minimum_also_in_the_hard_case(seed, share, lowest):
    rng = np.random.default_rng(seed)
    n, radius = rng.integers(1, 9), 10 ** rng.uniform(-2, 3)
    Q, repeated = np.linalg.qr(rng.standard_normal((n, n)))[0], np.arange(n) < rng.integers(1, 3)
    B = Q * np.where(repeated, lowest, lowest + rng.uniform(0.1, 5, n)) @ Q.T
    g = Q @ (np.where(repeated, share, 1) * rng.standard_normal(n))
    found = more_sorensen(B, g, radius)
    assert found.shift >= max(0, -lowest - 1e-12)
    assert norm(B @ found.step + found.shift * found.step + g) <= 1e-8 * (1 + radius)
    assert norm(found.step) <= radius * (1 + 1e-9)
    assert found.shift * (radius - norm(found.step)) <= 1e-8 * (1 + radius)
    assert found.iterations < 40


def test_more_sorensen_where_g_barely_meets_a_repeated_lowest_eigenvalue():
    """Rounding then decides the length of the step along each of those eigenvectors."""
    rng = np.random.default_rng(0)
    for share in np.geomspace(1e-16, 1e-12, 1000):
        Q = np.linalg.qr(rng.standard_normal((6, 6)))[0]
        B = Q * [-3, -3, -3, 1, 2, 4] @ Q.T
        g = Q @ (np.repeat([share, 0.5], 3) * rng.standard_normal(6))
        found = more_sorensen(B, g, 1.0)
        assert found.shift == pytest.approx(3)
        assert found.norm == pytest.approx(1)
        assert norm(B @ found.step + found.shift * found.step + g) <= 1e-8


def random_problem(rng, n, m):
    """Section 4.3 of Zhang."""
    C, J, g, c = (rng.standard_normal(shape) for shape in ((n, n), (m, n), n, m))
    radius, descent = abs(rng.standard_normal()), J.T @ c
    alpha = min(radius / norm(descent), (norm(descent) / norm(J @ descent)) ** 2)
    return C.T @ C, g, J, c, radius, norm(c - alpha * J @ descent)


def assert_optimal(found, B, g, J, c, radius, bound, tol=1e-8):
    """Theorem 1.2 of Zhang."""
    d, (shift, weight) = found.step, found.multipliers
    H, residual = B + shift * np.eye(len(g)) + weight * J.T @ J, norm(J @ d + c)
    assert min(shift, weight) >= 0
    assert np.linalg.eigvalsh(H)[0] >= -1e-9 * norm(H)
    assert norm(H @ d + g + weight * J.T @ c) <= 1e-8 * (norm(H) * radius + norm(g))
    for length, limit, multiplier in ((norm(d), radius, shift), (residual, bound, weight)):
        assert length <= limit * (1 + tol) + 1e-13
        assert multiplier < 1e-12 or length >= limit * (1 - tol) - 1e-13
    assert found.residual == pytest.approx(residual)


@both
def test_random_problems_with_every_combination_of_active_constraints(method):
    rng, seen = np.random.default_rng(0), set()
    for _ in range(400):
        B, g, J, c, radius, bound = random_problem(rng, rng.integers(2, 20), rng.integers(2, 12))
        if rng.random() < 0.3:
            J[0], bound = J[1], norm(c)
        problem = B, g, J, c, radius * rng.choice([1, 1, 1e3]), bound * rng.choice([1, 1.1, 1e3])
        assert_optimal(found := cdt(*problem, method), *problem)
        seen.add((found.shift > 0, found.weight > 0))
    assert len(seen) == 4


def test_zhang_needs_the_factorizations_of_his_table_2():
    rng = np.random.default_rng(1)
    problems = [random_problem(rng, 2 * m, m) for m in (2, 4, 6, 8, 10) * 40]
    steps = [cdt(*problem, tol=1e-3) for problem in problems]
    for found, problem in zip(steps, problems, strict=True):
        assert_optimal(found, *problem, tol=1.1e-3)
    counts = [step.factorizations for step in steps if min(step.multipliers) > 0]
    assert len(counts) > 100
    assert 6 <= np.median(counts) <= 12


@both
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
def test_regions_that_barely_overlap(method, gap):
    rng = np.random.default_rng(2)
    for _ in range(30):
        B, g, J, c, _, _ = random_problem(rng, 8, 4)
        least = norm(J @ more_sorensen(J.T @ J, J.T @ c, 0.05, tol=1e-14).step + c)
        for problem in ((B, g, J, c, 0.05, least * (1 + gap)), (B, g, J, c, 50.0, gap)):
            assert_optimal(cdt(*problem, method), *problem)


@both
def test_regions_that_only_touch(method):
    B, g = np.diag([1.0, 2.0]), [1.0, -6.0]
    point = cdt(B, g, [[1, 0]], [-3], 1.0, 2.0, method)
    assert_close(point.step, [1, 0])
    assert point.multipliers == (np.inf, np.inf)
    assert_close(cdt(B, g, [[1, 0]], [-3], 10.0, 0.0, method).step, [3, 3])
    assert_close(cdt(B, g, [[1, 0]], [-3], 13**0.5, 0.0, method).step, [3, 2])
    assert_close(cdt(B, g, [[1, 0], [1, 0]], [-2, -4], 10.0, 2**0.5, method).step, [3, 3])
    assert_close(cdt(B, g, [[0, 0]], [1], 10.0, 1.0, method).step, [-1, 3])


@settings(max_examples=200)
@given(seeds, st.sampled_from([0.0, 0.3, 3.0]), st.booleans())
def test_a_b_that_is_definite_only_on_the_null_space(seed, concavity, projected):
    B, g, J, c, radius, bound = random_problem(np.random.default_rng(seed), 6, 3)
    P = null_basis(J) @ null_basis(J).T
    problem = (
        P @ B @ P - concavity * (np.eye(6) - P),
        P @ g if projected else g,
        J,
        c,
        3 * radius,
        bound,
    )
    try:
        assert_optimal(cdt(*problem), *problem)
    except ValueError as error:
        if not (concavity and "outside the assumptions" in str(error)):
            raise


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bound": 1.9}, "feasible set is empty.* at least 2"),
        ({"B": np.diag([1, -1])}, "positive definite on the null space"),
        ({"B": np.diag([-1, 1]), "method": "yuan"}, "needs a positive definite B"),
        ({"B": [[1, 1], [0, 1]]}, "symmetric"),
        ({"c": [1, 2]}, r"J has shape \(1, 2\)"),
        ({"g": [np.nan, 0]}, "g must be finite"),
        ({"radius": 0}, "radius must be positive"),
        ({"method": "newton"}, "method must be one of"),
    ],
)
def test_what_cdt_cannot_solve_is_an_error(given, message):
    problem = {"B": np.eye(2), "g": [1, 1], "J": [[1, 0]], "c": [-3], "radius": 1, "bound": 2.5}
    with pytest.raises(ValueError, match=message):
        cdt(**problem | given)
