import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

from lsqn.operators import LBFGS, KKTInverse, NullSpaceProjector
from lsqn.subproblems import euclidean, shape_changing
from tests.reference import assert_close, cases, kkt_inverse, null_basis

radii = st.sampled_from([1e-3, 0.1, 1.0, 1e6])


def operator_of(case):
    return KKTInverse(case.operator, NullSpaceProjector(case.A), projected=case.projected)


def decrease(case, s):
    return -case.g @ s - 0.5 * s @ case.B @ s


@given(cases(), radii)
def test_the_euclidean_step_matches_a_dense_root_search(case, radius):
    def step(shift):
        return -kkt_inverse(case.B + shift * np.eye(len(case.B)), case.A) @ case.g

    shift = 0.0
    if linalg.norm(step(0.0)) > radius:
        shift = optimize.brentq(lambda s: linalg.norm(step(s)) - radius, 0, 1e6, xtol=1e-14)
    solution = euclidean(operator_of(case), case.g, radius)
    assert linalg.norm(solution.step - step(shift)) <= 1e-6 * linalg.norm(step(shift))
    assert solution.shift == pytest.approx(shift, rel=1e-6, abs=1e-7)
    assert solution.norm == pytest.approx(linalg.norm(solution.step), rel=1e-6)
    assert solution.predicted == pytest.approx(decrease(case, solution.step), rel=1e-6)


@given(cases(), radii)
def test_the_shape_changing_step_matches_a_dense_solution(case, radius):
    V, Z = operator_of(case), null_basis(case.A)
    Q = V.eigen()[1]  # checked against the dense matrix in the tests of KKTInverse
    parallel = np.clip(-np.linalg.solve(Q.T @ case.B @ Q, Q.T @ case.g), -radius, radius)
    rest = Z @ null_basis(Q.T @ Z)
    free = -np.linalg.solve(rest.T @ case.B @ rest, rest.T @ case.g)
    perpendicular = free * min(1.0, radius / max(linalg.norm(free), 1e-300))
    expected = Q @ parallel + rest @ perpendicular
    solution = shape_changing(V, case.g, radius)
    assert linalg.norm(solution.step - expected) <= 1e-5 * linalg.norm(expected)
    norm = max(np.abs(parallel).max(initial=0), linalg.norm(perpendicular))
    assert solution.norm == pytest.approx(norm, rel=1e-6)
    assert solution.predicted == pytest.approx(decrease(case, solution.step), rel=1e-5)


@given(cases(), radii)
def test_the_box_contains_the_ball_so_its_step_gains_as_much(case, radius):
    V = operator_of(case)
    box, ball = (decrease(case, f(V, case.g, radius).step) for f in (shape_changing, euclidean))
    assert box >= ball * (1 - 1e-6) > 0


@pytest.mark.parametrize("subproblem", [euclidean, shape_changing])
def test_edge_cases(subproblem):
    assert_close(subproblem(LBFGS(2), [3e160, 4e160], 1.0).step, [-0.6, -0.8])
    assert not subproblem(LBFGS(2), [0, 0], 1.0).step.any()
    assert_close(subproblem(LBFGS(2), [1, 2], np.inf).step, [-1, -2])
    assert_close(subproblem(KKTInverse(LBFGS(2), NullSpaceProjector(np.eye(2))), [1, 2], 1).step, 0)
    with pytest.raises(ValueError, match="radius must be positive"):
        subproblem(LBFGS(2), [1, 2], 0.0)
    with pytest.raises(ValueError, match=r"g has shape \(3,\)"):
        subproblem(LBFGS(2), [1, 2, 3], 1.0)
