"""An equation that determines the state y from the free variables u, and its derivatives."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, Indices
from lsqn.linalg.communicator import Communicator
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.square import Square
from lsqn.model.rows import LinearRows
from lsqn.problem.constraints import Block
from lsqn.problem.iterate import Iterate


class ForwardError(ValueError):
    """No state was found: an error at the start, but only a failed step at a trial point."""


class StateEquation(ABC):
    """The user's constraint `part`. Its Jacobian has the `block` B for y, and N for u.

    Both are those at the point of the last `linearize`. Z = [−B⁻¹N; I] spans their null space.
    Under MPI, each rank has one row for each variable of the state in its slice.
    """

    part: Block
    block: Square
    N: Any
    exact = False  # whether every solve is accurate to rounding

    def __init__(self, basic: Indices, n: int, comm: Communicator) -> None:
        self.comm = comm
        self.basic, self.free, self.n = basic, np.delete(np.arange(n), basic), n

    @abstractmethod
    def solve(self, u: Array, guess: Array | None, tol: float) -> Iterate:
        """The point with these free variables. Unless it is `exact`, it has its residual in `c`.

        An iteration starts from the state of the point `guess`, and reduces that residual by the
        factor `tol`, or to rounding. Raises `ForwardError`.
        """

    @abstractmethod
    def linearize(self, x: Array) -> None:
        """Take the Jacobian at x. Raises `ForwardError`."""

    @property
    @abstractmethod
    def jacobian(self) -> Jacobian:
        """The whole Jacobian at the point of the last `linearize`."""

    def tangent(self, p: Array, tol: float = 0.0) -> Array:
        """Zp, by the incremental state equation."""
        x = np.empty(self.n)
        x[self.free], x[self.basic] = p, self.block.solve(-(self.N @ p), tol=tol)
        return x

    def reduce(self, g: Array, guess: Array | None = None, tol: float = 0.0) -> tuple[Array, Array]:
        """Zᵀg, and the adjoint state −B⁻ᵀg that gives it."""
        v = self.block.solve(-g[self.basic], True, guess, tol)
        return g[self.free] + self.N.T @ v, v


class LinearState(StateEquation):
    """Ax = b."""

    part: LinearRows

    def __init__(self, part: LinearRows, comm: Communicator) -> None:
        Z = part.equality.basis_on(comm)
        super().__init__(Z.basic, Z.shape[0], comm)
        self.part, self.block, self.N, self.exact = part, Z.block, Z.N, Z.block.exact

    def solve(self, u: Array, guess: Array | None, tol: float) -> Iterate:
        x, right = np.empty(self.n), self.part.targets - self.N @ u
        y = self.block.solve(right, False, None if guess is None else guess[self.basic], tol)
        x[self.free], x[self.basic] = u, y
        return Iterate(x) if self.exact else Iterate(x, c=self.block.times(y) - right)

    def linearize(self, x: Array) -> None:
        """The Jacobian is the same everywhere."""

    @property
    def jacobian(self) -> Jacobian:
        return self.part.matrix
