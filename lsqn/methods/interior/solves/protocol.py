"""What the iteration asks of a solver of the primal-dual equations."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from lsqn.hessians.protocol import HessianOperator
from lsqn.linalg.arrays import Array
from lsqn.linalg.operator import SymmetricOperator
from lsqn.methods.interior.barrier_problem import BarrierIterate, BarrierProblem


class KKTSolve(SymmetricOperator):
    """The inverse of [[W + Σ, Jᵀ], [J, 0]] at one point. J is the Jacobian in w, and Σ = z / gap.

    A product is a `normal_step` and then a `solve`. An iteration calls those itself, since its
    several right-hand sides share one normal step.
    """

    DIRECT: ClassVar[bool]  # whether solves are accurate, and further ones cheap

    def __init__(
        self, problem: BarrierProblem, point: BarrierIterate, z: Array, W: HessianOperator
    ) -> None:
        super().__init__(len(point.w) + len(point.c))
        self._problem, self._point, self._W = problem, point, W
        self._sigma = problem.barrier.scatter(z / point.gaps)

    @abstractmethod
    def normal_step(self, residual: Array) -> Array:
        """What `solve` needs to remove a residual of the linearized constraints."""

    @abstractmethod
    def solve(self, g: Array, normal: Array, tol: float) -> tuple[Array, Array]:
        """d and v with (W + Σ)d + Jᵀv = −g, where d removes the residual of the `normal` step.

        Raises `IndefiniteError` if W + Σ is not positive definite on the null space of J.
        """

    @abstractmethod
    def correction(self, residual: Array) -> Array:
        """A short step that removes a residual. It follows a `solve`."""

    @abstractmethod
    def fit_multipliers(self, gradient: Array, of_bounds: Array) -> tuple[Array, Array]:
        """The change of v, and the new multipliers `of_bounds`, that best cancel the gradient."""

    @property
    def tangential_square(self) -> Callable[[Array], float] | None:
        """That of `SecantPair`, if W can be a quasi-Newton matrix."""
        return None

    def _product(self, X: Array) -> Array:
        first, second = np.split(-X, [len(self._sigma)])
        return np.concatenate(self.solve(first, self.normal_step(second), 1e-10))
