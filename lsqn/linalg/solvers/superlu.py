"""SciPy's SuperLU: the Cholesky and pivoting factorizations of a plain install."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from lsqn.linalg.arrays import Array, Indices, Mask
from lsqn.linalg.kernels import csr
from lsqn.linalg.operator import Map
from lsqn.linalg.solvers.protocol import FactorizationError, Kind, LinearSolver

# Pivots from the diagonal keep the fill of a symmetric ordering.
SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
MINIMUM_DEGREE = "MMD_AT_PLUS_A"

# SuperLU's minimum degree takes time quadratic in the length of a row. A row longer than this,
# and than ten times the root of the size, is ordered last without asking it.
CROWDED_ROW = 2000

# A diagonal pivot is kept if it is at least this part of the largest in its column: the usual
# compromise of sparse LU between fill and stability.
PIVOT_THRESHOLD = 0.1


class SuperLU(LinearSolver):
    """LU with pivots from the diagonal. It cannot tell the inertia if it had to take another."""

    NAME = "splu"
    KINDS: ClassVar[tuple[Kind, ...]] = (Kind.DEFINITE, Kind.SEMIDEFINITE)
    SETTINGS: ClassVar[dict[str, Any]] = {"permc_spec": "NATURAL", **SYMMETRIC}

    def factor(self, values: Array) -> None:
        analysis = self.analysis
        if analysis.order is None and not self.kind.is_triangle and _is_even(self.pattern):
            matrix = csr.with_values(self.pattern, values)  # the factorization finds the order too
            self._factors = lu(matrix, permc_spec=MINIMUM_DEGREE, **SYMMETRIC)
            self._solve, analysis.order = self._factors.solve, np.argsort(self._factors.perm_c)
            return
        if self.NAME not in analysis.symbolic:
            ordered = self._numbered()[self.order][:, self.order].sorted_indices()
            ordered.data = ordered.data.astype(np.intp) - 1
            analysis.symbolic[self.NAME] = ordered
        ordered = analysis.symbolic[self.NAME]
        self._factors = lu(csr.with_values(ordered, values[ordered.data]), **self.SETTINGS)
        self._solve = partial(solve_in_order, self._factors.solve, self.order)

    def inertia(self) -> int | None:
        if (self._factors.perm_r != self._factors.perm_c).any():
            return None
        return int(np.count_nonzero(self._factors.U.diagonal() < 0))

    def solve(self, b: Array) -> Array:
        return self.final_solve(0)(b)

    def final_solve(self, length: int) -> Map:
        solve: Map = self._solve
        return solve

    def _find_order(self) -> Indices:
        return minimum_degree(self._numbered())


class PivotingSuperLU(SuperLU):
    """LU with pivoting. That can ruin a symmetric order, so SuperLU chooses its own."""

    KINDS = (Kind.INDEFINITE,)
    SETTINGS: ClassVar[dict[str, Any]] = {"diag_pivot_thresh": PIVOT_THRESHOLD}


def solve_in_order(solve: Map, order: Indices, b: Array) -> Array:
    """A⁻¹b, from the `solve` with A[`order`][:, `order`]."""
    x = np.empty(b.shape)
    x[order] = solve(b[order])
    return x


def lu(matrix: sparse.csc_array, **settings: Any) -> Any:
    """`splu`, for any index type, with a zero pivot reported as a `FactorizationError`."""
    try:
        return splu(_with_32_bit_indices(matrix), **settings)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError(f"SuperLU could not factor a matrix: {error}") from None
        raise FactorizationError("SuperLU met a zero pivot") from None


def minimum_degree(N: sparse.csc_array) -> Indices:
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


def _crowded(N: sparse.csc_array) -> Mask:
    return np.asarray(np.diff(N.indptr) > max(CROWDED_ROW, 10 * N.shape[0] ** 0.5))


def _is_even(N: sparse.csc_array) -> bool:
    """Whether no row has to be ordered apart from the others."""
    crowded = _crowded(N)
    return bool(crowded.all() or not crowded.any())


def _with_32_bit_indices(matrix: sparse.csc_array) -> sparse.csc_array:
    if matrix.nnz > np.iinfo(np.intc).max:
        raise MemoryError(f"SuperLU cannot factor a matrix of {matrix.nnz} entries")
    matrix = matrix.tocsc()
    matrix.indices = matrix.indices.astype(np.intc, copy=False)
    matrix.indptr = matrix.indptr.astype(np.intc, copy=False)
    return matrix
