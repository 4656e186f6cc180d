"""The Lagrangian of a model near a solution, with second derivatives that are never a guess."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lsqn.hessians.exact import Exact, Shifted
from lsqn.linalg.arrays import EPS, Array, UnsupportedError, largest
from lsqn.linalg.jacobian import Jacobian, as_jacobian
from lsqn.linalg.operator import SymmetricOperator
from lsqn.model.model import Model
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem
from lsqn.problem.user_code import UserCode

# Steps of differences are shortened by this factor at a time, and by a million at most.
SHORTER, MOST_SHORTENINGS = 0.25, 10


class Lagrangian:
    """f + vᵀc, on the user's own rows and variables. `typical` is the size of each variable."""

    def __init__(self, model: Model, x: Array, typical: Array | float) -> None:
        if model.space.uses_mpi:
            raise UnsupportedError("sensitivities are not supported with comm")
        inner = model.space.inner_product(model.bounds.fixed)
        self.problem, self.sizes = Problem(model, x, UserCode(), inner), np.maximum(abs(x), typical)
        self.problem.refine_derivatives()
        for function in self.problem.differenced:  # x near zero must not pass for small units
            function.sizes = np.minimum(self.sizes, 1.0)
        self._lengths = self.sizes  # over which the curvature changes little
        self._jacobian: Jacobian | None = None  # the latest
        lacking = any(rows.hess is None for rows in model.nonlinear)
        self.is_exact = model.lagrangian_hess is not None or (model.has_hessian and not lacking)

    @property
    def precision(self) -> float:
        """The relative error of the gradient. Differences lose a third of the digits."""
        return float(self.problem.precision ** (2 / 3 if self.problem.differenced else 1))

    @property
    def accuracy(self) -> float:
        """The relative error of the `hessian`."""
        return EPS if self.is_exact else float(self.precision ** (2 / 3))

    def at(self, x: Array) -> Iterate:
        """The point x, with c, ∇f and J. Raises `NotFiniteError`."""
        problem = self.problem
        point = Iterate(x, c=problem.constraints.values(x))
        problem.evaluate_objective(point)
        point.jac = problem.objective_gradient(point, riesz=False)
        point.J = problem.constraints.jacobian(x, point.c)
        if self._jacobian is None or self._jacobian.A is not point.J:
            self._jacobian = as_jacobian(point.J)
        point.jacobian = self._jacobian
        return point

    def hessian(self, point: Iterate, v: Array) -> list[Any]:
        """Matrices or operators whose sum is W: the user's, or else differences of gradients."""
        if self.is_exact:
            return Exact(self.problem).terms(point, v)
        n, product = len(point.x), partial(self._change, point, v)
        self._shorten(product)
        if n > Shifted.FORMED:
            return [SymmetricOperator(n, product)]
        H = np.array([product(unit) for unit in np.eye(n)])
        return [(H + H.T) / 2]

    def _shorten(self, product: Callable[[Array], Array]) -> None:
        """Shorten the steps of the variables whose entries of a product have a truncation error.

        That error falls with the square of the step, whereas the rounding error rises.
        """
        u = np.random.default_rng(0).uniform(0.5, 1, len(self.sizes))

        def with_steps(lengths: Array, part: float) -> Array:
            self._lengths = lengths * part
            return product(u * lengths)

        for _ in range(MOST_SHORTENINGS):
            lengths = self._lengths
            first, second = with_steps(lengths, 1.0), with_steps(lengths, SHORTER)
            error = np.abs(first - second)
            if (is_off := error > self.accuracy**0.5 * np.abs(first)).any():
                is_off &= SHORTER * error > np.abs(second - with_steps(lengths, SHORTER**2))
            self._lengths = np.where(is_off, SHORTER * lengths, lengths)
            if not is_off.any():
                return
        self._lengths = np.where(is_off, self.sizes, self._lengths)  # their curvature is zero

    def _change(self, point: Iterate, v: Array, p: Array) -> Array:
        """Wp to second order: by central differences, or from one side where a bound is near."""
        problem, box, x = self.problem, self.problem.constraints.bounds, point.x
        if not (p := problem.free_part(p)).any():
            return 0.0 * p
        below, above = x - box.lower, box.upper - x
        # Near a bound, as of x log x, the curvature may change on the scale of the distance.
        nearest = np.minimum(below, above)
        lengths = np.where(nearest > EPS**0.25 * self._lengths, nearest, np.maximum(below, above))
        h = self.precision ** (1 / 3) / largest(
            np.where(p, p / np.minimum(self._lengths, lengths), 0)
        )

        def gradient(step: Array) -> Array:
            there = self.at(box.clip(x + step)) if step.any() else point
            is_curved = problem.constraints.nonlinear
            return (
                problem.lagrangian_gradient(there, v) if is_curved else problem.free_part(there.jac)
            )

        def one_sided(step: Array) -> Array | float:
            return (
                4 * gradient(step) - gradient(2 * step) - 3 * gradient(0 * step)
                if step.any()
                else 0.0
            )

        step = h * p
        near = np.where(2 * np.abs(step) > nearest, step, 0.0)
        inward = np.where((near > 0) == (below < above), near, 0.0)
        change = gradient(step - near) - gradient(near - step)
        return np.asarray((change + one_sided(inward) - one_sided(inward - near)) / (2 * h))
