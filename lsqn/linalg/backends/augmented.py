"""Sparse LU with pivoting on the augmented system, for matrices too ill conditioned for ÂÂᵀ."""

from functools import partial

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Array, Mask, Sparse
from lsqn.linalg.backends.backend import Backend, Symbolic
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.solvers import cost
from lsqn.linalg.solvers.protocol import Analysis, Kind
from lsqn.linalg.solvers.superlu import PIVOT_THRESHOLD, lu, solve_in_order
from lsqn.linalg.solvers.table import library_for

# The first resolves singular values down to 1e-9. The second goes down to 1e-12, but lets
# more rounding noise into the multipliers of dependent rows.
REGULARIZATIONS = (1e-20, 1e-26)

# Rows of the system with more entries than this, and than ten times the average, are crowded.
CROWDED_ROW = 100

# A pivot in a crowded row spreads its entries over the factors. The weight makes it a last resort.
CROWDED_WEIGHT = 2.0**-30


def factor(
    jacobian: Jacobian,
    regularization: float,
    symbolic: Symbolic | None = None,
    M: Sparse | None = None,
) -> Backend:
    """Factor a matrix that has (ÂÂᵀ + δI)/α as a Schur complement::

        [ αI    Âᵀ     ]
        [ Â   −(δ/α) I ]

    With α near the smallest singular value of Â, its condition number is that of Â, not the
    square of it. A given M takes the place of I in the first block, and gives ÂM⁻¹Âᵀ.
    """
    m, n = jacobian.shape
    A = jacobian.scaled()
    alpha = 100 * regularization**0.5
    corner = -regularization / alpha * sparse.eye_array(m)
    first = alpha * (sparse.eye_array(n) if M is None else M)
    K = sparse.block_array([[first, A.T], [A, corner]], format="csc")
    weights = np.where(_crowded(K), CROWDED_WEIGHT, 1.0)
    K.data *= weights[K.indices]
    analysis = symbolic.analysis("augmented", K) if symbolic else Analysis()
    if (order := analysis.order) is None:
        factors = lu(K, permc_spec="COLAMD", diag_pivot_thresh=PIVOT_THRESHOLD)
        solve, analysis.order = factors.solve, np.argsort(factors.perm_c)
    else:  # the rows are permuted too, since SuperLU prefers pivots on the diagonal
        factors = lu(K[order][:, order], permc_spec="NATURAL", diag_pivot_thresh=PIVOT_THRESHOLD)
        solve = partial(solve_in_order, factors.solve, order)
    padding, scale = np.zeros(n), weights[n:] / -alpha

    def both(r: Array) -> Array:
        return np.asarray(solve(np.concatenate([padding, scale * r])))

    return Backend(
        "augmented", lambda r: both(r)[n:], regularization, lambda r: -alpha * both(r)[:n]
    )


def predicted_entries(jacobian: Jacobian, by_order: bool = False) -> float:
    """About the entries of the factors, from a search, or else `by_order`, which takes longer.

    Each crowded row may fill a whole row of the factors.
    """
    (m, n), A = jacobian.shape, jacobian.A
    if m * n <= cost.COSTLY_ENTRIES or isinstance(A, np.ndarray):
        return float(m * n)
    K = sparse.block_array([[sparse.eye_array(n), A.T], [A, sparse.eye_array(m)]], format="csc")
    K = K[rest := np.flatnonzero(~_crowded(K))][:, rest]
    if by_order:  # pivoting makes a separator about twice as wide
        width = 2 * library_for(Kind.SEMIDEFINITE)(K, Kind.SEMIDEFINITE).analyse().front
    else:
        width = cost.separator(K.T)
    return float(min(m * n, cost.FILL_PER_LEVEL * width**2 + (m + n - len(rest)) * (m + n)))


def would_fit(jacobian: Jacobian) -> bool:
    """Whether there is room for the factors. A search overrates those of a tree, for example."""
    return any(cost.of_entries(predicted_entries(jacobian, by)).fits for by in (False, True))


def _crowded(K: Sparse) -> Mask:
    counts = np.diff(K.indptr)
    return np.asarray(counts > max(CROWDED_ROW, 10 * counts.mean()))
