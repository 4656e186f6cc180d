"""Matrices whose pattern is handled once must still be right when anything about them changes."""

import numpy as np
import pytest
from scipy import sparse

from lsqn.linalg.arrays import NotFiniteError, as_matrix
from lsqn.problem.patterns import COMPRESSED, Copies, Stacks


def dense(A):
    return A.toarray() if sparse.issparse(A) else A


def sample(seed):
    return sparse.random_array((6, 8), density=0.4, random_state=seed).toarray()


@pytest.mark.parametrize("form", [*COMPRESSED, sparse.coo_array, np.array])
@pytest.mark.parametrize("rows", [slice(None), [4, 1]])
@pytest.mark.parametrize("as_dense", [False, True])
def test_copies_follow_new_values_and_new_patterns(form, rows, as_dense):
    copy = Copies(lambda A: as_matrix(A) if rows == slice(None) else as_matrix(A)[rows], as_dense)
    given = [k * sample(seed) for k, seed in enumerate([0, 0, 0, 1, 1, 0], 1)]
    for own, A in zip([copy(form(A)) for A in given], given, strict=True):
        np.testing.assert_array_equal(dense(own), A[rows])


def test_a_matrix_that_is_rewritten_in_place_leaves_earlier_copies_alone():
    copy, A = Copies(as_matrix, False), sparse.csr_array(np.eye(2))
    first, second = copy(A), copy(A)
    A.data[:], A.indices[:] = [2, 3], [1, 0]
    np.testing.assert_array_equal(copy(A).toarray(), [[0, 2], [3, 0]])
    np.testing.assert_array_equal(second.toarray(), np.eye(2))
    assert first.indices is second.indices


def test_repeated_entries_are_summed_every_time():
    copy, A = Copies(as_matrix, False), sparse.csr_array(([1.0, 2.0], [0, 0], [0, 2]), (1, 2))
    assert [copy(A).toarray().tolist() for _ in range(2)] == [[[3, 0]]] * 2


def test_a_known_pattern_is_still_checked_for_nan():
    copy, A = Copies(as_matrix, False), sparse.csr_array(np.eye(2))
    copy(A)
    A.data[1] = np.nan
    with pytest.raises(NotFiniteError, match="row 1, column 1"):
        copy(A)


def test_stacks_follow_their_blocks():
    copy, stack, fixed = Copies(as_matrix, False), Stacks(8), sparse.csr_array(sample(9))
    for k, seed in enumerate([0, 0, 0, 1, 1], 1):
        stacked = stack([copy(sparse.csr_array(k * sample(seed))), fixed])
        np.testing.assert_array_equal(stacked.toarray(), np.vstack([k * sample(seed), sample(9)]))
