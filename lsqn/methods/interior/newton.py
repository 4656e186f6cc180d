"""Newton's equations for the barrier problem, on one factorization.

With Σ = z / gap, the step minimizes gᵀd + ½dᵀ(W + Σ)d subject to the linearized rows. Scaling w
by D = (diag W + Σ)^(-1/2) removes the barrier's ill-conditioning from the model, so projected
conjugate gradients need only deal with the rest of W. With L-BFGS that has low rank.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.linalg.operator import SymmetricOperator
from lsqn.methods.interior.form import Derivatives, Form, Point
from lsqn.methods.interior.hessian import Model
from lsqn.problem.iterate import length
from lsqn.subproblems._truncated_cg import truncated_cg

# The part of a residual that a step may leave before a better back end is tried.
LEFT = 1e-2

# The accuracy of projections that find multipliers.
TOLERANCE = 1e-10


class Direction(NamedTuple):
    """The changes of w, of its gaps, and of the multipliers of the bounds and of the rows."""

    w: Array
    gaps: Array
    z: Array
    v: Array


class Newton:
    """The equations at one primal-dual point."""

    def __init__(
        self, form: Form, point: Point, at: Derivatives, z: Array, v: Array, model: Model
    ) -> None:
        self._form, self._point, self._z, self.model = form, point, z, model
        self._sigma = form.barrier.spread(z / point.gaps)
        self._known = self._sigma.copy()  # the curvature that is exactly diagonal
        self._known[form.slacks.stop :] = form.elasticity
        total = self._known.copy()
        total[: form.n] += model.diagonal
        self._D = np.maximum(total, 1e-300) ** -0.5
        self._D[form.barrier.box.fixed] = 0.0
        self.gradient = form.gradient(point, at, v)
        scaled = form.jacobian(at.J, self._D)
        self._factorization = form.evaluator.equations.factorize(scaled, EUCLIDEAN, rough=True)

    def estimate(self) -> tuple[Array, Array]:
        """The change of v, and the multipliers of w's bounds, that best fit the gradient."""
        barrier, D = self._form.barrier, self._D
        net = -barrier.spread(barrier.sign * self._z)
        fit = self._factorization.project(D * (self.gradient + net), None, TOLERANCE)
        return fit.multipliers, net - self._sigma * D * fit.vector

    def correction(self, residual: Array, harmless: Array) -> Array:
        """The shortest scaled step that removes a residual from the linearized rows."""
        factorization, weights = self._factorization, self._form.weights
        while True:
            u, left = factorization.restore(
                np.zeros(len(self._D)), -residual, LEFT * harmless + TOLERANCE * abs(residual)
            )
            if length(weights * left) <= length(weights * (LEFT * abs(residual) + harmless)):
                return u
            if factorization.accurate or not factorization.improve():
                return u

    def solve(self, target: Array, u: Array, tol: float) -> Direction:
        """The step towards z · gap = `target` that starts with the `correction` u.

        Raises `IndefiniteError` if the model has no minimum.
        """
        barrier, gaps, D = self._form.barrier, self._point.gaps, self._D
        g = D * (self.gradient - barrier.spread(barrier.sign * target / gaps))
        W = SymmetricOperator(len(D), self._product)
        step = u + truncated_cg(W, g + W @ u, inf, tol, projector=self._factorization).step
        v = self._factorization.project(g + self._product(step), None, TOLERANCE).multipliers
        d = D * step
        change = barrier.sign * d[barrier.at]
        return Direction(d, change, (target - self._z * (gaps + change)) / gaps, v)

    def inside(self, y: Array) -> float:
        """yᵀM⁻¹y, for the part of y along which neither the rows nor the bounds hold x back."""
        n, D = self._form.n, self._D
        p = self._factorization.project(D * np.r_[y, np.zeros(len(D) - n)], None, 1e-3).vector[:n]
        return float(np.sum((D[:n] * self.model.diagonal * p) ** 2 / self._form.mass))

    def unscaled(self, u: Array) -> Array:
        """A scaled step in the units of w."""
        return self._D * u

    def _product(self, p: Array) -> Array:
        d, n = self._D * p, self._form.n
        image = self._known * d
        image[:n] += self.model.times(d[:n])
        image *= self._D
        return image
