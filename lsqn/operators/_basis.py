"""A basis of the null space of A by direct elimination: section 4.3 of Lalee et al. (1998)."""

from math import inf
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg import superlu
from lsqn.linalg.arrays import Array, as_matrix, as_real
from lsqn.linalg.backend import FactorizationError
from lsqn.linalg.elimination import Indices, nonsingular_block
from lsqn.linalg.rows import Rows

# B, with rows of unit length, is singular if it shortens some vector to this part.
SMALLEST_GAIN = 1e-15

SINGULAR = "the basic columns of A form a singular matrix"


class NullSpaceBasis(LinearOperator):
    """Z = [−B⁻¹N; I], where B is a square nonsingular block of A and N holds the other columns.

    AZ = 0, and Z has n − rank(A) columns. They are not orthogonal. Z is never formed: a product
    with it or its transpose takes one solve with the sparse LU factors of B.

    Parameters
    ----------
    A : array_like or sparse matrix, shape (m, n)
    basic : array_like of m integers, optional
        The columns of B. By default, sparse elimination chooses them for large pivots and little
        fill, and leaves out dependent rows.

    Attributes
    ----------
    basic, free : ndarray
        The columns of B and of N. ``(Z @ u)[free]`` is u.

    Examples
    --------
    >>> Z = NullSpaceBasis([[1.0, 2.0, 4.0]])
    >>> Z.basic, Z @ [2.0, 1.0]
    (array([2]), array([ 2.,  1., -1.]))
    """

    def __init__(self, A: Any, basic: Any = None) -> None:
        scaled = Rows(as_matrix(A)).scaled()
        m, n = scaled.shape
        if basic is None:
            independent, self.basic = nonsingular_block(scaled)
            scaled = scaled[independent]
        else:
            self.basic = _as_columns(basic, m, n)
        self.free = np.delete(np.arange(n), self.basic)
        super().__init__(np.dtype(np.float64), (n, len(self.free)))
        self._N = scaled[:, self.free]
        try:
            self._factors = superlu.lu(scaled[:, self.basic].tocsc()) if len(self.basic) else None
        except FactorizationError:
            raise SingularBasisError(SINGULAR) from None
        self._gains = (inf, 0.0)
        self._solve(np.random.default_rng(0).standard_normal(len(self.basic)), "N")
        if basic is not None and self._gains[0] < SMALLEST_GAIN:
            raise SingularBasisError(SINGULAR)

    @property
    def condition(self) -> float:
        """A lower bound on the condition number of B, from the solves so far (Heuristic I)."""
        return max(1.0, self._gains[1] / self._gains[0])

    def _solve(self, right: Array, trans: str) -> Array:
        if self._factors is None:
            return right
        solution: Array = self._factors.solve(right, trans)
        if (length := float(np.linalg.norm(solution))) > 0:
            gain = max(float(np.linalg.norm(right)) / length, 1e-300)
            self._gains = (min(self._gains[0], gain), max(self._gains[1], gain))
        return solution

    def _matmat(self, U: Any) -> Array:
        U = as_real(U, "the operand")
        X = np.empty((self.shape[0], *U.shape[1:]))
        X[self.free], X[self.basic] = U, -self._solve(self._N @ U, "N")
        return X

    def _rmatmat(self, X: Any) -> Array:
        X = as_real(X, "the operand")
        U: Array = X[self.free] - self._N.T @ self._solve(X[self.basic], "T")
        return U

    _matvec = _matmat
    _rmatvec = _rmatmat


class SingularBasisError(ValueError):
    """The columns that were asked for are dependent."""


def _as_columns(basic: Any, m: int, n: int) -> Indices:
    columns = np.array(basic)
    whole = columns.dtype.kind in "iu" or columns.size == 0
    if not whole or columns.shape != (m,) or len(np.unique(columns)) != m:
        raise ValueError(f"basic must list {m} different columns, one for each row of A")
    if m and not 0 <= columns.min() <= columns.max() < n:
        raise ValueError(f"basic must lie in 0 to {n - 1}, the columns of A")
    return columns.astype(np.intp)
