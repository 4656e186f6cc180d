"""Choosing a square nonsingular block of a rectangular matrix, by sparse Gaussian elimination.

SciPy's sparse LU takes only square matrices. Here each round eliminates many pivots at once, which
share no row or column entry, so that the Schur complement is one sparse product.
"""

import numpy as np
from scipy import linalg, sparse

from lsqn import _clock
from lsqn.linalg.arrays import Indices, Sparse
from lsqn.linalg.selection import DENSE_LIMIT

# A pivot is at least this part of the largest entry in its row. Less would allow sparser factors,
# but along a chain of rows the entries of B⁻¹N can grow by the inverse of it at every link.
THRESHOLD = 0.9

# A row of unit length that elimination has reduced to this depends on the others.
DEPENDENT = 1e-11

# The remainder goes to a dense QR factorization once this part of it is filled.
FILLED = 0.1


def nonsingular_block(A: Sparse) -> tuple[Indices, Indices]:
    """Rows and columns of a block that has the rank of A, whose rows have unit length."""
    rows, columns = np.arange(A.shape[0]), np.arange(A.shape[1])
    found, rng = [(rows[:0], columns[:0])], np.random.default_rng(0)
    while A.nnz:
        _clock.check()
        alive = np.flatnonzero(abs(A).max(axis=1).toarray().ravel() > DEPENDENT)
        A = A[alive]
        used = np.flatnonzero(np.bincount(A.indices))
        A, rows, columns = A[:, used], rows[alive], columns[used]
        if not A.nnz:
            break
        if A.shape[0] * A.shape[1] <= min(A.nnz / FILLED, max(DENSE_LIMIT, 2 * A.nnz)):
            i, j = _dense_block(A)
            found.append((rows[i], columns[j]))
            break
        i, j = _independent_pivots(A, rng)
        found.append((rows[i], columns[j]))
        pivot_rows, rest = A[i], np.delete(np.arange(len(rows)), i)
        others = np.delete(np.arange(len(columns)), j)
        ratios = A[rest][:, j] @ sparse.diags_array(1 / pivot_rows[:, j].diagonal())
        A = sparse.csr_array(A[rest] - ratios @ pivot_rows)[:, others]
        rows, columns = rows[rest], columns[others]
    chosen_rows, chosen_columns = zip(*found, strict=True)
    return np.sort(np.concatenate(chosen_rows)), np.sort(np.concatenate(chosen_columns))


def _independent_pivots(A: Sparse, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """Each row proposes a pivot, and gets it if no proposal in its way would cause less fill."""
    m, starts, size = A.shape[0], A.indptr[:-1], np.abs(A.data)
    row_counts, column_counts = np.diff(A.indptr), np.bincount(A.indices)
    owner = np.repeat(np.arange(m), row_counts)
    share = size / np.maximum.reduceat(size, starts)[owner]
    cost = np.where(share >= THRESHOLD, column_counts[A.indices] - share / 2, np.inf)
    proposed = A.indices[np.lexsort((cost, owner))[starts]]
    markowitz = row_counts * column_counts[proposed] * rng.uniform(1, 2, m)
    place = np.argsort(np.argsort(markowitz))
    # Two proposals collide if the row of one has an entry in the column of the other.
    first_to_propose, first_to_hold = np.full((2, A.shape[1]), m)
    np.minimum.at(first_to_propose, proposed, place)
    np.minimum.at(first_to_hold, A.indices, place[owner])
    rival = np.minimum.reduceat(first_to_propose[A.indices], starts)
    winners = np.flatnonzero(place <= np.minimum(rival, first_to_hold[proposed]))
    return winners, proposed[winners]


def _dense_block(A: Sparse) -> tuple[Indices, Indices]:
    dense = A.toarray()
    R, columns = linalg.qr(dense, mode="r", pivoting=True)
    columns = columns[: np.count_nonzero(np.abs(R.diagonal()) > DEPENDENT)]
    rows = linalg.qr(dense[:, columns].T, mode="r", pivoting=True)[1]
    return rows[: len(columns)], columns
