"""SciPy's SuperLU on the normal equations: the sparse back end that is always there."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from lsqn.linalg.arrays import Array
from lsqn.linalg.backends.backend import Backend, FactorizationError, Symbolic
from lsqn.linalg.backends.normal_equations import REGULARIZATION, leading_block, normal_matrix
from lsqn.linalg.jacobian import Jacobian

# Pivots from the diagonal keep the fill of a symmetric ordering.
SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
MINIMUM_DEGREE = "MMD_AT_PLUS_A"

# SuperLU's minimum degree takes time quadratic in the length of a row. A row longer than this,
# and than ten times the root of the size, is ordered last without asking it.
CROWDED_ROW = 2000


def factor(jacobian: Jacobian, symbolic: Symbolic | None = None) -> Backend:
    """Factor ÂÂᵀ + δI."""
    N = normal_matrix(jacobian)
    size = N.shape[0]
    N = N + REGULARIZATION * sparse.eye_array(size, format="csc")
    N.sort_indices()
    crowded = _crowded(N)
    order = symbolic.get("splu", N) if symbolic else None
    if order is None and (crowded.all() or not crowded.any()):
        factors = lu(N, permc_spec=MINIMUM_DEGREE, **SYMMETRIC)
        solve, order = factors.solve, np.argsort(factors.perm_c)
    else:
        order = minimum_degree(N) if order is None else order
        factors = lu(N[order][:, order], permc_spec="NATURAL", **SYMMETRIC)

        def solve(r: Array) -> Array:
            w = np.empty(size)
            w[order] = factors.solve(r[order])
            return w

    if symbolic:
        symbolic.keep("splu", N, order)
    return Backend("splu", leading_block(solve, jacobian.shape[0], size), REGULARIZATION)


def lu(matrix: sparse.csc_array, **settings: Any) -> Any:
    """`splu`, for any index type, with a zero pivot reported as a `FactorizationError`."""
    try:
        return splu(_with_32_bit_indices(matrix), **settings)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError(f"SuperLU could not factor the constraints: {error}") from None
        raise FactorizationError("SuperLU met a zero pivot") from None


def minimum_degree(N: sparse.csc_array) -> NDArray[np.intp]:
    """A fill-reducing order for a symmetric pattern."""
    crowded = _crowded(N)
    if not len(rest := np.flatnonzero(~crowded)):
        return np.arange(len(crowded))
    # SciPy gives an ordering only with a factorization. An incomplete one of a nearly diagonal
    # matrix with the same pattern costs next to nothing.
    pattern = N[rest][:, rest]
    pattern.data[:] = 1e-12
    pattern = _with_32_bit_indices(pattern + sparse.eye_array(len(rest), format="csc"))
    place = spilu(pattern, drop_tol=0.5, permc_spec=MINIMUM_DEGREE, **SYMMETRIC).perm_c
    return np.concatenate([rest[np.argsort(place)], np.flatnonzero(crowded)])


def _crowded(N: sparse.csc_array) -> NDArray[np.bool_]:
    return np.asarray(np.diff(N.indptr) > max(CROWDED_ROW, 10 * N.shape[0] ** 0.5))


def _with_32_bit_indices(matrix: sparse.csc_array) -> sparse.csc_array:
    if matrix.nnz > np.iinfo(np.intc).max:
        raise MemoryError(f"SuperLU cannot factor a matrix of {matrix.nnz} entries")
    matrix = matrix.tocsc()
    matrix.indices = matrix.indices.astype(np.intc, copy=False)
    matrix.indptr = matrix.indptr.astype(np.intc, copy=False)
    return matrix
