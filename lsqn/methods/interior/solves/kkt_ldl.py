"""The primal-dual equations, solved by a factorization of their whole matrix.

Each slack appears in one constraint only, so it is eliminated beforehand. That leaves
[[W + Σ, Jᵀ], [J, −E]] in x and v, with a diagonal E.
"""

from functools import cached_property

import numpy as np

from lsqn.hessians.protocol import HessianOperator
from lsqn.linalg.arrays import TINY, Array, Matrix, largest
from lsqn.linalg.kkt.inverse import TOLERANCE, SparseKKTInverse
from lsqn.methods.interior.barrier_problem import BarrierIterate, BarrierProblem
from lsqn.methods.interior.solves.protocol import KKTSolve
from lsqn.subproblems._truncated_cg import IndefiniteError

# A step may miss linear constraints by this part of their residual.
LEFT = 0.1


class DirectSolve(KKTSolve):
    """Its `inverse` is factored on first use, in place."""

    DIRECT = True

    def __init__(
        self,
        problem: BarrierProblem,
        point: BarrierIterate,
        z: Array,
        W: HessianOperator,
        inverse: SparseKKTInverse,
    ) -> None:
        super().__init__(problem, point, z, W)
        self._inverse, self._terms = inverse, W.terms or []
        np.maximum(self._sigma, TINY**0.5, out=self._sigma)
        self._sigma[problem.slacks.stop :] = problem.elasticity

    def normal_step(self, residual: Array) -> Array:
        return residual

    def correction(self, residual: Array) -> Array:
        return self._solve(np.zeros(len(self._sigma)), residual)[0]

    def solve(self, g: Array, normal: Array, tol: float) -> tuple[Array, Array]:
        """It is refined to the square of `tol`, which is meant for conjugate gradients."""
        convex = self._is_convex
        if convex is None:  # the curvature along the tangential step stands in for the inertia
            convex = bool(g @ self._solve(g, 0.0 * normal)[0] <= 0)
        if not convex:
            raise IndefiniteError("the KKT matrix has the wrong inertia")
        return self._solve(g, normal, max(tol * tol, TOLERANCE), self._allowed)

    def fit_multipliers(self, gradient: Array, of_bounds: Array) -> tuple[Array, Array]:
        """It takes a factorization of its own, with a diagonal matrix in the place of W."""
        self.__dict__.pop("_is_convex", None)
        self._factor([0.0 * term for term in self._terms], self._W.diagonal())
        d, v = self._solve(gradient + of_bounds, np.zeros(len(self._point.c)))
        return v, of_bounds + self._sigma * d

    @cached_property
    def _is_convex(self) -> bool | None:
        """Factor the matrix, and return whether it has the right inertia, if that is known."""
        return self._factor(self._terms, self._W.shift)

    @cached_property
    def _allowed(self) -> Array | None:
        """How far a step may miss each linear constraint, however large the gradient is.

        Where they leave no interior, a larger error closes gaps and blows up their multipliers.
        """
        point, weights = self._point, self._problem.weights
        if self._problem.constraints.nonlinear:
            return None
        return LEFT * largest(weights * point.residual) / weights + point.residual_tolerance

    def _factor(self, terms: list[Matrix], shift: Array | float) -> bool | None:
        problem, point, n = self._problem, self._point, self._problem.n
        rows, entries = problem.further_columns
        E = np.bincount(rows, entries**2 / self._sigma[n:], len(point.c))
        diagonal: Array = np.concatenate([self._sigma[:n] + shift, -1.0 * E])
        units = problem.problem.scaling.of_kkt(point.x, len(point.c), problem.unit)
        return self._inverse.factor(terms, point.J, diagonal, units)

    def _solve(
        self, g: Array, residual: Array, tol: float = TOLERANCE, allowed: Array | None = None
    ) -> tuple[Array, Array]:
        n, (rows, entries) = self._problem.n, self._problem.further_columns
        sigma = self._sigma[n:]
        second = np.bincount(rows, entries * g[n:] / sigma, len(residual)) - residual
        y = self._inverse.solve(np.concatenate([-g[:n], second]), tol, allowed)
        v = y[n:]
        return np.concatenate([y[:n], -(g[n:] + entries * v[rows]) / sigma]), v
