"""A basis of the null space of A by direct elimination: section 4.3 of Lalee et al. (1998)."""

from math import inf
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lsqn import _clock
from lsqn.linalg.arrays import Array, Indices, adopted, as_matrix, as_operator, as_real
from lsqn.linalg.communicator import SERIAL, Communicator
from lsqn.linalg.elimination import nonsingular_block
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.operator import Operator
from lsqn.linalg.selection import check_block_solver
from lsqn.linalg.square import Square


class NullSpaceBasis(Operator):
    """Z = [−B⁻¹N; I], where B is a square nonsingular block of A and N holds the other columns.

    AZ = 0, and Z has n − rank(A) columns. They are not orthogonal. Z is never formed: a product
    with it or its transpose takes one solve with B.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator, shape (m, n)
    basic : array_like of m integers, optional
        The columns of B. By default, sparse elimination chooses them for large pivots and little
        fill, and leaves out dependent rows. An operator needs them.
    solver : {"splu", "auto", "cholmod", "amg", "lsqr"} or your own
        How to solve with the given B; see `LinearEquality`.

    Attributes
    ----------
    basic : ndarray
        The columns of B.
    free : ndarray
        The columns of N. ``(Z @ u)[free]`` is u.
    solver : str
        The back end in use.

    Examples
    --------
    >>> Z = NullSpaceBasis([[1.0, 2.0, 4.0]])
    >>> Z.basic, Z @ [2.0, 1.0]
    (array([2]), array([ 2.,  1., -1.]))
    """

    def __init__(
        self, A: Any, basic: Any = None, solver: Any = "splu", *, _comm: Communicator = SERIAL
    ) -> None:
        if basic is None:
            A = Jacobian(as_matrix(A)).scaled()
            independent, self.basic = nonsingular_block(A)
            A = A[independent]
        else:
            matrix_free = isinstance(A := adopted(A), LinearOperator)
            A = as_operator(A, "A") if matrix_free else sparse.csr_array(as_matrix(A))
            self.basic = as_columns(basic, "basic", *A.shape)
            solver = "lsqr" if matrix_free and solver == "splu" else solver
        check_block_solver(solver, A)
        self.free = np.delete(np.arange(A.shape[1]), self.basic)
        super().__init__(np.dtype(np.float64), (A.shape[1], len(self.free)))
        self.N = take_columns(A, self.free)
        self.block = Square(take_columns(A, self.basic), solver, "the state block of A", _comm)
        self.solver, self._gains = self.block.name, (inf, 0.0)

    @property
    def condition(self) -> float:
        """A lower bound on the condition number of B, from the solves so far."""
        return max(1.0, self._gains[1] / self._gains[0])

    def _solve(self, right: Array, transpose: bool) -> Array:
        if right.ndim > 1:
            solve = _clock.checking(lambda r: self._solve(r, transpose))
            return np.array([*map(solve, right.T)]).T.reshape(right.shape)
        solution = self.block.solve(right, transpose)
        if (length := float(np.linalg.norm(solution))) > 0:
            gain = max(float(np.linalg.norm(right)) / length, 1e-300)
            self._gains = (min(self._gains[0], gain), max(self._gains[1], gain))
        return solution

    def _apply(self, U: Any) -> Array:
        U = as_real(U, "the operand")
        X = np.empty((self.shape[0], *U.shape[1:]))
        X[self.free], X[self.basic] = U, -self._solve(self.N @ U, False)
        return X

    def _apply_transpose(self, X: Any) -> Array:
        X = as_real(X, "the operand")
        U: Array = X[self.free] - self.N.T @ self._solve(X[self.basic], True)
        return U


def take_columns(A: Any, which: Indices) -> Any:
    """The given columns of a matrix or an operator."""
    if not isinstance(A, LinearOperator):
        return A[:, which]
    return A @ aslinearoperator(sparse.eye_array(A.shape[1], format="csc")[:, which])


def as_columns(given: Any, name: str, m: int | None, n: int, owner: str = "A") -> Indices:
    """Check the columns of a square block, given as numbers, a slice or a mask.

    m is the number of rows, if it is known.
    """
    mask = np.asarray(given).dtype == bool and np.shape(given) == (n,)
    columns = np.arange(n)[given] if mask or isinstance(given, slice) else np.array(given)
    if columns.size and (columns.dtype.kind not in "iu" or columns.min() < 0 or columns.max() >= n):
        raise ValueError(f"{name} must hold integers from 0 to {n - 1}, the columns of {owner}")
    m = columns.size if m is None else m
    if columns.shape != (m,) or len(np.unique(columns)) != m:
        raise ValueError(
            f"{name} must list {m} different columns, one for each row of {owner}, so that their "
            f"block is square; it lists {len(np.unique(columns))}. Under MPI, each rank gives only "
            "the rows of its own state"
        )
    return columns.astype(np.intp)
