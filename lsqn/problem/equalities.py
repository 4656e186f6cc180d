"""The points of a problem whose constraints are all equalities, with least-squares multipliers."""

from math import isfinite
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, NotFiniteError, scale_columns
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.projection import Projector
from lsqn.problem.iterate import Iterate
from lsqn.problem.linear.affine_set import PROJECTION_TOLERANCE
from lsqn.problem.problem import Problem


class Equalities:
    """Each differentiated point gets the projector onto the null space of its Jacobian."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._constant: tuple[InnerProduct, Any, Projector] | None = None  # of linear constraints

    def trial_at(self, point: Iterate, step: Array) -> Iterate:
        """The point x + `step`. Fixed variables keep their exact values."""
        x, fixed = point.x + step, self.problem.fixed
        x[fixed] = point.x[fixed]
        return self.problem.at(x)

    def differentiate(self, point: Iterate, guess: Array | None = None) -> None:
        """Add the derivatives and the least-squares multipliers. Raises `NotFiniteError`."""
        jac = self.problem.objective_gradient(point)
        self.project(point, jac, *self.linearize(point.x, point.c), guess)

    def try_differentiate(self, point: Iterate, guess: Array | None = None) -> bool:
        """`differentiate`, unless that has been done. Return whether all is finite."""
        try:
            if point.J is None:
                self.differentiate(point, guess)
        except NotFiniteError:
            return False
        return True

    def linearize(self, x: Array, c: Array, J: Any = None) -> tuple[Any, Projector]:
        """J(x), and its projector, which moves no fixed variable. A linear J is factored once."""
        problem, constraints, inner = self.problem, self.problem.constraints, self.problem.inner
        if self._constant is not None and self._constant[0] is inner:
            return self._constant[1:]
        self._constant = None  # which frees its factors before the next are made
        J, equality = constraints.jacobian(x, c) if J is None else J, constraints.equality
        # Differences make dependent rows look independent, so tiny singular values mean nothing.
        rough = any(part.is_differenced for part in constraints.nonlinear)
        if problem.model.has_fixed:
            free = scale_columns(J, problem.free_part(np.ones(problem.n)))
            projector = constraints.factor(free, inner, rough)
        elif equality is not None and equality.projection_solver == constraints.solver:
            projector = equality.projector_in(inner)  # which is kept for the next solve
        else:
            projector = constraints.factor(J, inner, rough)
        self._constant = None if constraints.nonlinear else (inner, J, projector)
        return J, projector

    def project(
        self, point: Iterate, jac: Array, J: Any, projector: Projector, guess: Array | None = None
    ) -> None:
        """Add the least-squares multipliers for these derivatives. Raises `NotFiniteError`."""
        projection = projector.project(self.problem.free_part(jac), guess, PROJECTION_TOLERANCE)
        if not isfinite(projection.square):
            raise NotFiniteError("the gradient is too large to square; rescale fun")
        point.jac, point.v, point.gradient = jac, projection.multipliers, projection.vector
        self.measure(point, J, projector)

    def measure(self, point: Iterate, J: Any, projector: Projector) -> None:
        """Add the Jacobian to a point that has `jac` and `v`, and all that follows from them."""
        problem = self.problem
        point.J, point.projector, point.jacobian = J, projector, projector.jacobian
        point.stationarity = problem.lagrangian_gradient(point, point.v)
        point.optimality = problem.inner.measure(point.stationarity)
        if problem.model.has_fixed:
            point.z = problem.fixed_multipliers(point.jac + J.T @ point.v)
        problem.estimate_rounding(point)
