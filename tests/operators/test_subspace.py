import numpy as np
import pytest

from lsqn.operators import SubspaceMatrix
from tests.reference import assert_acts_as, assert_close


def dense_update(B, s, y, formula, theta):
    r, Bs = y - B @ s, B @ s
    if formula == "sr1":
        return B + np.outer(r, r) / (r @ s)
    if formula == "psb":
        ss = s @ s
        return B + (np.outer(r, s) + np.outer(s, r)) / ss - (r @ s) * np.outer(s, s) / ss**2
    bfgs = B - np.outer(Bs, Bs) / (s @ Bs) + np.outer(y, y) / (s @ y)
    E = np.eye(len(s)) - np.outer(y, s) / (s @ y)
    dfp = E @ B @ E.T + np.outer(y, y) / (s @ y)
    return bfgs if formula == "bfgs" else (1 - theta) * bfgs + theta * dfp


@pytest.mark.parametrize("formula", ["bfgs", "sr1", "psb", "broyden"])
@pytest.mark.parametrize("n", [3, 30])
def test_it_is_the_dense_update(formula, n):
    rng, B, dense = (
        np.random.default_rng(0),
        SubspaceMatrix(n, 40, 2.0, formula, 0.3),
        2 * np.eye(n),
    )
    for _ in range(6):
        s = rng.standard_normal(n)
        y = rng.uniform(1, 9, n) * s
        assert B.update(s, y)
        dense = dense_update(dense, s, y, formula, 0.3)
    assert_acts_as(B, dense)
    assert_close(B.basis.T @ dense @ B.basis, B.reduced)


def test_nearly_dependent_vectors_leave_the_basis_orthonormal():
    rng, B = np.random.default_rng(0), SubspaceMatrix(50)
    v = rng.standard_normal(50)
    B.extend(v + 1e-6 * rng.standard_normal((10, 50)))
    B.update(v + 1e-7 * rng.standard_normal(50), v)
    assert_close(B.basis.T @ B.basis, np.eye(B.dimension), 1e-13)


def test_a_full_basis_is_compressed_and_keeps_the_latest_pair():
    rng, B = np.random.default_rng(0), SubspaceMatrix(100, 8)
    for _ in range(30):
        s = rng.standard_normal(100)
        B.update(s, y := np.linspace(1, 5, 100) * s)
        assert B.dimension <= 8
        assert_close(B @ s, y)
    assert np.linalg.eigvalsh(B @ np.eye(100)).min() > 0
