"""The primal-dual equations, solved on one factorization of the scaled Jacobian.

With Σ = z / gap, the step minimizes gᵀd + ½dᵀ(W + Σ)d subject to the linearized constraints.
Scaling w by D = (diag W + Σ)^(-1/2) removes the barrier's ill-conditioning from the model. What is
left of an L-BFGS matrix has low rank, and is solved for directly. Any other W takes projected
conjugate gradients, which also remove whatever error the direct solve leaves.
"""

from collections.abc import Callable
from functools import cached_property
from math import inf, sqrt
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn import _clock
from lsqn.hessians.protocol import TANGENTIAL_TOLERANCE, HessianOperator
from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projector
from lsqn.methods.interior.barrier_problem import BarrierIterate, BarrierProblem
from lsqn.methods.interior.solves.low_rank import LowRankInverse
from lsqn.methods.interior.solves.protocol import KKTSolve
from lsqn.subproblems._truncated_cg import truncated_cg

# The part of a residual that a step may leave before a better back end is tried.
LEFT = 1e-2

# The accuracy of projections that find multipliers.
TOLERANCE = 1e-10


class ProjectedSolve(KKTSolve):
    """It needs only products with W."""

    DIRECT = False

    def __init__(
        self, problem: BarrierProblem, point: BarrierIterate, z: Array, W: HessianOperator
    ) -> None:
        super().__init__(problem, point, z, W)
        self._W_diagonal = W.diagonal()
        self._diagonal = self._sigma.copy()  # the curvature that is exactly diagonal
        self._diagonal[problem.slacks.stop :] = problem.elasticity
        total = self._diagonal.copy()
        total[: problem.n] += self._W_diagonal
        self.scaling: Array = np.maximum(total, 1e-300) ** -0.5  # D
        self.scaling[problem.barrier.box.fixed] = 0.0
        self._projector = self._factor(point.J)

    def _factor(self, J: Any) -> Projector:
        scaled = self._problem.scaled_jacobian(J, self.scaling)
        return self._problem.constraints.factor(scaled, EUCLIDEAN, rough=True)

    def normal_step(self, residual: Array) -> Array:
        """The shortest u for which the step Du removes a residual of the linearized constraints."""
        P, norm, tolerance = self._projector, self._problem.norm, self._point.residual_tolerance
        target = LEFT * tolerance + TOLERANCE * abs(residual)
        while True:
            _clock.check()
            u, left = P.restore(np.zeros(len(self.scaling)), -residual, target)
            enough = norm(left) <= norm(LEFT * abs(residual) + tolerance)
            if enough or P.accurate or not P.improve():
                return u

    def correction(self, residual: Array) -> Array:
        return self.scaling * self.normal_step(residual)

    def solve(self, g: Array, normal: Array, tol: float) -> tuple[Array, Array]:
        D, P, u = self.scaling, self._projector, normal
        g, H = D * g, self._H
        residual = g + H @ u if u.any() else g
        if self._inverse is not None:
            before = P.project(residual, None, TOLERANCE)
            step = u - P.project(self._inverse @ before.vector, None, TOLERANCE).vector
            after = P.project(left := g + H @ step, None, TOLERANCE)
            if after.square <= tol * tol * before.square:
                return D * step, after.multipliers
            if after.square < before.square:
                u, residual, tol = step, left, tol * sqrt(before.square / after.square)
        found = truncated_cg(H, residual, inf, tol, projector=P)
        self._problem.cg_iterations += found.iterations
        step = u + found.step
        return D * step, P.project(g + H @ step, None, TOLERANCE).multipliers

    @property
    def _H(self) -> LinearOperator:
        """D(W + Σ)D."""
        return SymmetricOperator(len(self.scaling), self._scaled_product)

    @cached_property
    def _inverse(self) -> LinearOperator | None:
        return self._invert()

    def _invert(self) -> LinearOperator | None:
        """The inverse of `_H` on the null space, if there is a direct way to it."""
        B, P, problem = self._W.compact, self._projector, self._problem
        if B is None or not B.count or P.backend.least_squares is not None:
            return None
        return LowRankInverse(B, self.scaling[: problem.n] * problem.problem.diagonal, P)

    def fit_multipliers(self, gradient: Array, of_bounds: Array) -> tuple[Array, Array]:
        fit = self._projector.project(self.scaling * (gradient + of_bounds), None, TOLERANCE)
        return fit.multipliers, of_bounds - self._sigma * self.scaling * fit.vector

    @property
    def tangential_square(self) -> Callable[[Array], float]:
        return self._tangential_square

    def _tangential_square(self, y: Array) -> float:
        """yᵀMy, for the part of y along which no constraint or bound holds x back."""
        problem, n, D = self._problem.problem, self._problem.n, self.scaling
        scaled = D * np.concatenate([problem.inner.dual(y), np.zeros(len(D) - n)])
        p = self._projector.project(scaled, None, TANGENTIAL_TOLERANCE).vector[:n]
        return float(((D[:n] * self._W_diagonal * p) ** 2 / problem.diagonal).sum())

    def _scaled_product(self, p: Array) -> Array:
        d, n = self.scaling * p, self._problem.n
        image = self._diagonal * d
        image[:n] += self._W @ d[:n]
        image *= self.scaling
        return image
