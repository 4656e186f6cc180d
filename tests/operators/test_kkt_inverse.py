import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import eigsh

from lsqn.operators import LBFGS, KKTInverse, NullSpaceProjector
from tests.reference import assert_acts_as, assert_close, bfgs, cases, kkt_inverse, null_basis

shifts = st.sampled_from([0.0, 1e-3, 2.5])


@given(cases(), shifts)
def test_products_match_the_inverse_of_the_reduced_hessian(case, shift):
    V = KKTInverse(case.operator, NullSpaceProjector(case.A), projected=case.projected)
    assert_acts_as(V.shifted(shift), kkt_inverse(case.B + shift * np.eye(len(case.B)), case.A))


@given(cases(), shifts)
def test_the_partial_eigendecomposition_rebuilds_the_matrix(case, shift):
    P, Z = NullSpaceProjector(case.A), null_basis(case.A)
    values, Q = KKTInverse(case.operator, P, shift, projected=case.projected).eigen()
    assert len(values) <= min(2 * case.operator.count, Z.shape[1])
    assert_close(Q.T @ Q, np.eye(len(values)), 1e-7)
    rebuilt = Q * values @ Q.T + (Z @ Z.T - Q @ Q.T) / (case.operator.gamma + shift)
    assert_close(rebuilt, kkt_inverse(case.B + shift * np.eye(len(case.B)), case.A), 1e-7)


@pytest.fixture
def paper():
    """The setting of the paper: A of full rank, feasible steps, and y as it comes."""
    rng = np.random.default_rng(3)
    A = rng.standard_normal((4, 20))
    S = null_basis(A) @ rng.standard_normal((16, 3))
    Y = np.linspace(1, 9, 20)[:, None] * S
    return A, S, Y


def operator_of(S, Y):
    B = LBFGS(len(S), S.shape[1])
    for s, y in zip(S.T, Y.T, strict=True):
        B.update(s, y)
    return B


@pytest.mark.parametrize("shift", [0.0, 0.7])
def test_it_equals_formulas_12_13_and_24_and_the_dense_kkt_inverse(paper, shift):
    A, S, Y = paper
    gamma, SY = Y[:, -1] @ Y[:, -1] / (Y[:, -1] @ S[:, -1]), S.T @ Y
    L, D, pairs = np.tril(SY, -1), np.diag(np.diag(SY)), np.hstack([S, Y])
    Xi = -gamma * np.linalg.inv(np.block([[S.T @ S, L], [L.T, -gamma * D]]))
    tau = 1 / (gamma + shift)
    small = -np.linalg.inv(np.linalg.inv(Xi) / tau**2 + pairs.T @ pairs / tau)
    Omega = np.linalg.inv(A @ (tau * np.eye(20) + pairs @ small @ pairs.T) @ A.T)
    C, Psi = A @ pairs @ small, np.hstack([A.T, pairs])
    M = np.block(
        [[-(tau**2) * Omega, -tau * Omega @ C], [-tau * C.T @ Omega, small - C.T @ Omega @ C]]
    )
    V = KKTInverse(operator_of(S, Y), NullSpaceProjector(A), shift)
    assert_acts_as(V, tau * np.eye(20) + Psi @ M @ Psi.T)
    B = bfgs(list(zip(S.T, Y.T, strict=True)), 20) + shift * np.eye(20)
    assert_acts_as(V, np.linalg.inv(np.block([[B, A.T], [A, np.zeros((4, 4))]]))[:20, :20])


def test_projected_pairs_give_the_same_matrix_for_the_same_gamma(paper):
    A, S, Y = paper
    P = NullSpaceProjector(A)
    Y[:, -1] = P @ Y[:, -1]  # the last pair sets γ
    V = KKTInverse(operator_of(S, P @ Y), P, projected=True)
    assert_acts_as(V, kkt_inverse(bfgs(list(zip(S.T, Y.T, strict=True)), 20), A))


def test_it_follows_updates_and_works_in_eigsh(paper):
    A, S, Y = paper
    B = LBFGS(20)
    V = KKTInverse(B, NullSpaceProjector(A))
    assert_acts_as(V, kkt_inverse(np.eye(20), A))
    B.update(S[:, 0], Y[:, 0])
    dense = kkt_inverse(bfgs([(S[:, 0], Y[:, 0])], 20), A)
    assert_close(eigsh(V, 1, v0=np.arange(20.0))[0], np.linalg.eigvalsh(dense)[-1:])


def test_a_pair_outside_the_null_space_adds_no_eigenvector(paper):
    A = paper[0]
    B = LBFGS(20)
    B.update(A[0], 2 * A[0] + A[1])
    assert KKTInverse(B, NullSpaceProjector(A)).eigen()[1].shape == (20, 0)


def test_operands_of_the_wrong_kind_are_named():
    with pytest.raises(TypeError, match="must be an LBFGS"):
        KKTInverse(np.eye(3))
    with pytest.raises(TypeError, match=r"NullSpaceProjector\(A\)"):
        KKTInverse(LBFGS(3), np.ones((1, 3)))
    with pytest.raises(ValueError, match=r"\(3, 3\).*\(2, 2\)"):
        KKTInverse(LBFGS(3), NullSpaceProjector(np.ones((1, 2))))
