import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import cg, eigsh

from lsqn.operators import LBFGS
from tests.reference import assert_acts_as, assert_close, bfgs, cases


@given(cases(), st.sampled_from([0.0, 1e-3, 1.0, 1e4]))
def test_products_match_the_dense_recursion(case, shift):
    shifted = case.B + shift * np.eye(len(case.B))
    assert_acts_as(case.operator, case.B)
    assert_acts_as(case.operator.shifted(shift), shifted)
    assert_acts_as(case.operator.inverse(shift), np.linalg.inv(shifted))


def filled(n=40):
    rng, B, pairs = np.random.default_rng(0), LBFGS(n, 3), []
    for s in rng.standard_normal((5, n)):
        pairs.append((s, np.linspace(1, 50, n) * s))
        B.update(*pairs[-1])
    return B, bfgs(pairs[-3:], n)


def test_scipy_solvers_accept_the_operator():
    B, dense = filled()
    b = np.arange(40.0)
    assert_close(cg(B, b, rtol=1e-12, M=B.inverse())[0], np.linalg.solve(dense, b))
    assert_close(eigsh(B, 2, v0=b)[0], np.linalg.eigvalsh(dense)[-2:])


def test_integer_and_complex_operands_work():
    B, dense = filled()
    for v in (np.arange(40), np.arange(40) * (1 + 2j)):
        assert_close(B @ v, dense @ v)


@pytest.mark.parametrize("sign", [-1.0, 0.0])
def test_a_pair_without_curvature_changes_nothing(sign):
    B, dense = filled()
    assert not B.update(np.ones(40), sign * np.ones(40))
    assert_acts_as(B, dense)


def test_the_inverse_follows_updates_and_resets():
    B, _ = filled()
    H = B.inverse()
    B.reset(4.0)
    assert (B.count, B.gamma) == (0, 4.0)
    assert_acts_as(H, np.eye(40) / 4)
    pair = np.ones(40), np.arange(40.0)
    B.update(*pair)
    assert_acts_as(H, np.linalg.inv(bfgs([pair], 40)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LBFGS(0), "n must be a positive integer"),
        (lambda: LBFGS(3, 1.5), "memory must be a positive integer"),
        (lambda: LBFGS(3, gamma=0), "gamma must be positive"),
        (lambda: LBFGS(3).inverse(-1), "shift must be"),
        (lambda: LBFGS(3).update([1, 2], [1, 2, 3]), r"s has shape \(2,\).*\(3,\)"),
        (lambda: LBFGS(2).update([1, 2], [1, np.nan]), "y .* NaN at index 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
