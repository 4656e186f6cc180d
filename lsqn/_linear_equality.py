"""Ax = b, with control over the linear algebra."""

from functools import cached_property
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, Matrix, UnsupportedError, as_matrix, as_vector
from lsqn.linalg.choice import check_solver
from lsqn.operators import NullSpaceProjector


class LinearEquality:
    """The constraint Ax = b. It keeps its factorization from one solve to the next.

    Parameters
    ----------
    A : array_like or sparse matrix, shape (m, n)
        Its rows may be dependent, empty, badly scaled, or more than n. It is not copied, so do
        not change it afterwards.
    b : array_like, shape (m,), or a number for all rows
        It can be assigned later, at no cost for the factorization.
    solver : {"auto", "dense", "cholmod", "splu", "augmented"}
        The back end. ``"auto"`` takes the fastest one that proves accurate on A.
    state : None
        Reserved for the columns of a nonsingular block of A. Not supported yet.

    Examples
    --------
    >>> import lsqn
    >>> total = LinearEquality([[1.0, 1.0]], 2.0)
    >>> lsqn.minimize(lambda x: (x @ x, 2 * x), [5.0, 0.0], jac=True, constraints=total).x
    array([1., 1.])
    """

    def __init__(self, A: Any, b: Any, *, solver: str = "auto", state: Any = None) -> None:
        if state is not None:
            raise UnsupportedError("LinearEquality(state=...) is not supported yet")
        self._A, self._solver = as_matrix(A), solver
        check_solver(solver, self._A)
        self.b = b

    @property
    def A(self) -> Matrix:
        """A as a float64 array or CSR array."""
        return self._A

    @property
    def b(self) -> Array:
        """The right-hand side."""
        return self._b

    @b.setter
    def b(self, b: Any) -> None:
        m, vector = self._A.shape[0], as_vector(b, "b")
        if np.ndim(b) and vector.size != m:
            raise ValueError(f"b has shape {vector.shape}, but A has shape {self._A.shape}")
        self._b: Array = vector.copy() if np.ndim(b) else np.full(m, vector[0])

    @property
    def solver(self) -> str:
        """The back end that was asked for. ``projector.solver`` is the one in use."""
        return self._solver

    @cached_property
    def projector(self) -> NullSpaceProjector:
        """The projector onto the null space of A. The first use factors A."""
        return NullSpaceProjector(self._A, self._solver)

    def __getstate__(self) -> dict[str, Any]:
        # Factors cannot be pickled, so a copy in another process makes its own.
        return {name: value for name, value in vars(self).items() if name != "projector"}

    def __repr__(self) -> str:
        return f"LinearEquality(A of shape {self._A.shape}, solver={self._solver!r})"
