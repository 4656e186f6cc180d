"""Ax = b, with control over the linear algebra."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import (
    Array,
    Indices,
    as_constraint_matrix,
    as_operator,
    as_vector,
    require_adjoint,
    stack,
)
from lsqn.linalg.communicator import SERIAL, Communicator
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.projection import Projector
from lsqn.linalg.selection import check_block_solver, check_solver
from lsqn.linalg.solvers import petsc
from lsqn.operators import NullSpaceBasis, NullSpaceProjector
from lsqn.operators._basis import as_columns


class LinearEquality:
    """The constraint Ax = b. It keeps its factorization from one solve to the next.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or PETSc's Mat, shape (m, n)
        Its rows may be dependent, empty, badly scaled, or more than n. It is not copied, so do
        not change it afterwards. An operator needs `rmatvec`.
    b : array_like, shape (m,), or a number for all rows
        It can be assigned later, at no cost for the factorization.
    solver : {"auto", "dense", "cholmod", "splu", "augmented", "amg", "lsqr"} or an operator
        The back end. ``"auto"`` takes the fastest one that proves accurate on A. An operator
        stands for (AAᵀ)⁻¹, or with `state` for the inverse of that block, as PETSc's KSP does.
        With `state`, it can also be a pair of functions or KSPs, for the block and its transpose.
    state : m integers, a slice or a mask, optional
        The columns of a nonsingular block of A, such as the stiffness matrix of a PDE. Only that
        block is then solved with, and the other variables determine those of the state.

    Examples
    --------
    >>> import lsqn
    >>> total = LinearEquality([[1.0, 1.0]], 2.0)
    >>> lsqn.minimize(lambda x: (x @ x, 2 * x), [5.0, 0.0], jac=True, constraints=total).x
    array([1., 1.])
    """

    _in_inner: Projector | None = None
    _stacked: "tuple[Any, LinearEquality, Any] | None" = None

    def __init__(self, A: Any, b: Any, *, solver: Any = "auto", state: Any = None) -> None:
        if state is None and petsc.is_a(solver, "KSP"):
            raise ValueError("a KSP as solver is for the block of a state, so state is needed too")
        # An operator that may communicate is tested once the ranks are known.
        is_local = state is None and not petsc.is_a(A, "Mat")
        A = A if state is not None else petsc.own_columns(A)
        self._A, self._solver = as_constraint_matrix(A, test=is_local), solver
        self._state = None if state is None else as_columns(state, "state", *self._A.shape)
        (check_solver if state is None else check_block_solver)(solver, self._A)
        self.b = b

    @property
    def A(self) -> Any:
        """A as a float64 array, a CSR array or an operator."""
        return self._A

    @property
    def state(self) -> Indices | None:
        """The columns of the state block."""
        return self._state

    @property
    def b(self) -> Array:
        """The right-hand side."""
        return self._b

    @b.setter
    def b(self, b: Any) -> None:
        b = petsc.whole(b) if self._state is None else b
        m, vector = self._A.shape[0], as_vector(b, "b")
        if np.ndim(b) and vector.size != m:
            raise ValueError(f"b has shape {vector.shape}, but A has shape {self._A.shape}")
        self._b: Array = vector.copy() if np.ndim(b) else np.full(m, vector[0])

    @property
    def solver(self) -> Any:
        """The back end that was asked for. `projector` or `basis` has the one in use."""
        return self._solver

    @cached_property
    def projector(self) -> NullSpaceProjector:
        """The projector onto the null space of A. The first use factors A."""
        return NullSpaceProjector(self._A, self.projection_solver, check=False)

    @cached_property
    def basis(self) -> NullSpaceBasis:
        """A basis of the null space of A. The first use factors the state block, or finds one."""
        if self._state is None:
            return NullSpaceBasis(self._A)
        return self.basis_on(SERIAL)

    def basis_on(self, comm: Communicator) -> NullSpaceBasis:
        """`basis`, for a `state` whose rows are divided among these ranks."""
        if "basis" not in vars(self) or self.basis.block.comm.size != comm.size:
            if isinstance(self._A, LinearOperator):
                require_adjoint(as_operator(self._A, "A"), "A", comm.sum)
            self.basis = NullSpaceBasis(self._A, self._state, self._solver, _comm=comm)
        self.basis.block.comm = comm  # that of this run, which shares its errors
        return self.basis

    @property
    def projection_solver(self) -> Any:
        """The back end for projections. With `state`, `solver` is for that block instead."""
        return self._solver if self._state is None else "auto"

    def projector_in(self, inner: InnerProduct) -> Projector:
        """The projector that is orthogonal in this inner product. The latest is kept."""
        if inner.plain:
            return self.projector
        kept = self._in_inner
        if inner.comm.any(kept is None or not inner.same_as(kept.inner)):
            kept = Projector(self._A, self.projection_solver, inner)
        assert kept is not None
        self._in_inner = kept
        return kept

    def with_b(self, b: Any) -> "LinearEquality":
        """A copy with another right-hand side, which shares the factors."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other.b = b
        return other

    def stacked_on(self, others: Sequence["LinearEquality"], solver: Any) -> "LinearEquality":
        """All rows as one equation. The latest is kept, with its factors, for the next solve."""
        parts, key = [self, *others], (solver, *(id(other.A) for other in others))
        if self._stacked is None or self._stacked[0] != key:
            A = stack([part.A for part in parts], self._A.shape[1])
            # The others are held too, so that no new matrix can get the id of one of theirs.
            self._stacked = key, LinearEquality(A, 0.0, solver=solver), others
        self._stacked[1].b = np.concatenate([part.b for part in parts])
        return self._stacked[1]

    def __getstate__(self) -> dict[str, Any]:
        # Factors cannot be pickled, so a copy in another process makes its own.
        factors = ("projector", "basis", "_in_inner", "_stacked")
        return {name: value for name, value in vars(self).items() if name not in factors}

    def __repr__(self) -> str:
        return f"LinearEquality(A of shape {self._A.shape}, solver={self._solver!r})"
