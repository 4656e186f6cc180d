"""The orthogonal projector onto the null space of A."""

from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, as_constraint_matrix, as_vector
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Factorization, factorize
from lsqn.linalg.selection import check_solver


class NullSpaceProjector(SymmetricOperator):
    """P = I − A⁺A, with the other two solves that the same factorization gives.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator, shape (m, n)
        Its rows may be dependent, empty, badly scaled, or more than n. It is factored once.
        It is not copied, so do not change it afterwards. An operator needs `rmatvec`, and is
        solved with by LSQR.
    solver : {"auto", "dense", "cholmod", "splu", "augmented", "amg", "lsqr"} or an operator
        The back end. ``"auto"`` takes the fastest one that proves accurate on A. An operator
        stands for (AAᵀ)⁻¹.

    Examples
    --------
    >>> import numpy as np
    >>> P = NullSpaceProjector([[1.0, 1.0, 0.0]])
    >>> P @ np.array([3.0, 1.0, 5.0])
    array([ 1., -1.,  5.])
    >>> P.multipliers([3.0, 1.0, 5.0])
    array([-2.])
    >>> P.minimum_norm([4.0])
    array([2., 2., 0.])
    """

    def __init__(self, A: Any, solver: Any = "auto") -> None:
        A = as_constraint_matrix(A)
        check_solver(solver, A)
        self._adopt(factorize(A, solver))

    @classmethod
    def _of(cls, factorization: Factorization) -> "NullSpaceProjector":
        projector = object.__new__(cls)
        projector._adopt(factorization)
        return projector

    def _adopt(self, factorization: Factorization) -> None:
        super().__init__(factorization.rows.shape[1])
        self._factorization = factorization

    @property
    def solver(self) -> str:
        """The name of the back end in use."""
        return self._factorization.backend.name

    def multipliers(self, g: Any) -> Array:
        """A v that minimizes ‖g + Aᵀv‖, so that Pg = g + Aᵀv."""
        return self._factorization.project(as_vector(g, "g", self.shape[0])).multipliers

    def minimum_norm(self, b: Any) -> Array:
        """The shortest x with Ax = b, for a b in the range of A."""
        m, n = self._factorization.rows.shape
        return self._factorization.restore(np.zeros(n), as_vector(b, "b", m))[0]

    def _product(self, X: Array) -> Array:
        return self._factorization.project(X).vector
