"""The orthogonal projector onto the null space of A."""

from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, as_constraint_matrix, as_vector
from lsqn.linalg.projection import Projector
from lsqn.linalg.selection import check_solver


class NullSpaceProjector(Projector):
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
    check : bool
        False is a promise that A is a finite float64 array, a canonical CSR array or an operator
        with a true adjoint, and that `solver` suits it.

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

    def __init__(self, A: Any, solver: Any = "auto", *, check: bool = True) -> None:
        if check:
            A = as_constraint_matrix(A)
            check_solver(solver, A)
        super().__init__(A, solver)

    @property
    def solver(self) -> str:
        """The name of the back end in use."""
        return self.backend.name

    def multipliers(self, g: Any) -> Array:
        """A v that minimizes ‖g + Aᵀv‖, so that Pg = g + Aᵀv."""
        return self.project(as_vector(g, "g", self.shape[0])).multipliers

    def minimum_norm(self, b: Any) -> Array:
        """The shortest x with Ax = b, for a b in the range of A."""
        m, n = self.jacobian.shape
        return self.restore(np.zeros(n), as_vector(b, "b", m))[0]
