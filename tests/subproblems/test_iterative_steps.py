"""Steihaug's method, projected conjugate gradients and the dogleg, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from lsqn.operators import LBFGS, NullSpaceProjector
from lsqn.subproblems import dogleg, projected_cg, steihaug
from tests.reference import assert_close, cases, kkt_inverse, null_basis

radii = st.sampled_from([1e-3, 0.1, 1.0, 10.0])


def decrease(B, g, s):
    return -g @ s - 0.5 * s @ B @ s


def cauchy_decrease(B, g, radius):
    t, curvature = radius / np.linalg.norm(g), g @ B @ g
    return decrease(B, g, -(min(t, g @ g / curvature) if curvature > 0 else t) * g)


@given(cases())
def test_a_wide_region_gives_newtons_step(case):
    B, g = case.B, case.g
    for solve in (steihaug, dogleg):
        assert_close(solve(case.operator, g, np.inf).step, -np.linalg.solve(B, g), 1e-6)
    assert_close(dogleg(B, g, np.inf).step, -np.linalg.solve(B, g), 1e-6)
    for A in (case.A, NullSpaceProjector(case.A), aslinearoperator(case.A)):
        assert_close(projected_cg(B, g, A, np.inf).step, -kkt_inverse(B, case.A) @ g, 1e-6)


@given(cases(), radii, st.sampled_from([0.0, 1.0, 5.0]))
def test_steps_stay_inside_and_beat_the_cauchy_point_whatever_the_curvature(case, radius, shift):
    B, g, Z = case.B - shift * np.eye(len(case.g)), case.g, null_basis(case.A)
    found = [(steihaug(B, g, radius), g), (projected_cg(B, g, case.A, radius), Z @ Z.T @ g)]
    assert_close(case.A @ found[1][0].step, 0, 1e-10)
    for step, descent in found + [(dogleg(B, g, radius), g) for _ in range(shift == 0)]:
        assert step.norm == pytest.approx(np.linalg.norm(step.step))
        assert step.norm <= radius * (1 + 1e-12)
        assert step.predicted == pytest.approx(decrease(B, g, step.step))
        assert step.predicted >= cauchy_decrease(B, descent, radius) * (1 - 1e-9)


@given(cases(), radii)
def test_a_scaled_region_is_a_change_of_variables(case, radius):
    n = len(case.g)
    C = np.eye(n) + 0.3 * np.tri(n, k=-1)
    inverse = np.linalg.inv(C)
    plain = steihaug(inverse.T @ case.B @ inverse, inverse.T @ case.g, radius)
    assert_close(C @ steihaug(case.B, case.g, radius, scale=C).step, plain.step, 1e-5)


def test_a_preconditioner_saves_iterations():
    d = np.geomspace(1, 1e6, 200)
    B, M, g, A = sparse.diags_array(d), sparse.diags_array(1 / d), np.ones(200), np.eye(1, 200)
    assert steihaug(B, g, 1e9, preconditioner=M).iterations == 1
    assert steihaug(B, g, 1e9).iterations > 100
    step = projected_cg(B, g, A, 1e9, preconditioner=M)
    assert step.iterations == 1
    assert_close(step.step, np.r_[0, -1 / d[1:]])


def test_iterates_stay_in_the_null_space_under_a_gradient_that_is_nearly_all_outside():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 80)) * np.geomspace(1, 1e-4, 80)
    g = 1e8 * A.T @ rng.standard_normal(30) + rng.standard_normal(80)
    step = projected_cg(np.diag(np.geomspace(1, 1e3, 80)), g, A, np.inf, tol=1e-12).step
    assert np.abs(A @ step).max() < 1e-12 * np.abs(step).max()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: steihaug(-np.eye(2), [1, 0], np.inf), "radius must be finite"),
        (lambda: steihaug(np.eye(3), [1, 0], 1), r"\(3, 3\).*\(2, 2\)"),
        (lambda: steihaug(np.eye(2), [1, 0], 1, preconditioner=-np.eye(2)), "positive definite"),
        (lambda: projected_cg(np.eye(2), [1, 0], [[1, 1, 1]], 1), r"\(1, 3\).*\(2,\)"),
        (lambda: dogleg(-np.eye(2), [1, 0], 1), "positive definite"),
        (lambda: dogleg(LBFGS(2), [1, 0], 0), "radius must be positive"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
