import numpy as np
import pytest
from hypothesis import given

from lsqn import gallery
from lsqn.operators import NullSpaceBasis
from tests.reference import assert_acts_as, assert_close, cases, null_basis


@given(cases())
def test_it_spans_the_null_space_and_has_its_adjoint(case):
    Z, expected = NullSpaceBasis(case.A), null_basis(case.A)
    dense = Z @ np.eye(Z.shape[1])
    assert dense.shape == expected.shape
    assert_close(dense @ np.linalg.pinv(dense), expected @ expected.T, 1e-8)
    assert_close(Z.T @ case.g, dense.T @ case.g)
    assert_acts_as(Z, dense)
    assert_close(dense[Z.free], np.eye(Z.shape[1]))


@pytest.mark.parametrize(
    "A", [gallery.network_flow(20_000).A, gallery.banded(20_000).A, gallery.dtoc3().constraints.A]
)
def test_a_large_sparse_matrix_gets_a_well_scaled_basis(A):
    Z = NullSpaceBasis(A)
    x = Z @ np.random.default_rng(0).standard_normal(Z.shape[1])
    assert np.abs(x).max() < 1e4
    assert np.abs(A @ x).max() < 1e-10


def test_given_columns_are_used_or_refused():
    A = [[1.0, 2.0, 0.0], [2.0, 4.0, 1.0]]
    assert_close(NullSpaceBasis(A, [0, 2]) @ [1.0], [-2, 1, 0])
    with pytest.raises(ValueError, match="singular"):
        NullSpaceBasis(A, [0, 1])
    with pytest.raises(ValueError, match="2 different columns"):
        NullSpaceBasis(A, [0])
