"""Points of a method that is free to leave the constraints, and their evaluation."""

from dataclasses import dataclass
from functools import cached_property
from math import inf, isfinite, nan
from typing import NamedTuple

import numpy as np

from lsqn.driver.options import Options
from lsqn.linalg.arrays import Array, NotFiniteError, first_not_finite, not_finite
from lsqn.problem.affine_set import PROJECTION_TOLERANCE
from lsqn.problem.equations import Equations, Linearization
from lsqn.problem.objective import Objective

# A violation this small beside the terms of its row would not show in their leading digits.
NEARLY = 1e-2


def length(c: Array) -> float:
    """‖c‖₂ without overflow, or infinity if c is not finite."""
    size = float(np.abs(c).max(initial=0.0))
    if not 0 < size < inf:
        return 0.0 if size == 0 else inf
    return size * float(np.linalg.norm(c / size))


class Values(NamedTuple):
    """f and c at x, with ‖c‖₂ as `infeasibility`. f is NaN until it is evaluated."""

    x: Array
    c: Array
    infeasibility: float
    fun: float = nan


@dataclass(frozen=True)
class Iterate:
    """A point with its first derivatives.

    Attributes
    ----------
    jac
        ∇f.
    v
        The least-squares multipliers.
    gradient
        ∇f + Jᵀv, with zeros for the fixed variables.
    terms, rounding
        |J| |x| + |b|, the size of what is summed in each entry of c, and its rounding error.
    """

    x: Array
    c: Array
    infeasibility: float
    fun: float
    jac: Array
    linearization: Linearization
    v: Array
    gradient: Array
    optimality: float
    terms: Array
    rounding: Array
    ctol: float

    @cached_property
    def feasible(self) -> bool:
        """Whether each row is within `ctol`, or within its own rounding error."""
        return self.is_met(self.c)

    def is_met(self, c: Array) -> bool:
        """`feasible`, for a c from nearby."""
        return bool((np.abs(c) <= np.maximum(self.rounding, self.ctol)).all())

    def ceiling(self, absolute: float) -> float:
        """The largest ‖c‖ of a trial point: `absolute`, unless that is small beside the terms."""
        return max(absolute, 0.1 * NEARLY * length(self.terms))

    def excess(self, level: Array | float) -> Array:
        """c − `level`, or zero if that is nothing but rounding errors."""
        c = self.c - level
        return c if (np.abs(c) > self.rounding).any() else np.zeros(len(c))


@dataclass(frozen=True)
class Evaluator:
    """The objective and the constraints, evaluated in stages so that a trial can end early."""

    objective: Objective
    equations: Equations
    options: Options

    def constraints(self, x: Array) -> Values:
        """c at x."""
        c = self.equations.residual(x)
        return Values(x, c, length(c))

    def beside(self, x: Array, step: Array) -> Values:
        """c at x + `step`. Fixed variables keep their exact values."""
        fixed, moved = self.objective.fixed, x + step
        moved[fixed] = x[fixed]
        return self.constraints(moved)

    def with_objective(self, values: Values) -> Values:
        """Add f, unless c has already ruled the point out."""
        if values.infeasibility == inf:
            return values
        return values._replace(fun=self.objective.value(values.x.copy))

    def complete(self, values: Values, guess: Array | None = None) -> Iterate:
        """Add the derivatives to the latest `values`. Raises `NotFiniteError`."""
        x, c, _, f = values
        if not isfinite(f):
            raise not_finite("the objective fun", f, "x")
        jac = self.objective.gradient(x.copy, f).copy()
        g = self.free_part(jac)
        if (index := first_not_finite(g)) is not None:
            raise not_finite("the gradient jac", g[index], f"index {index[0]}")
        linearization = self.equations.linearize(x, c)
        projection = linearization.factorization.project(g, guess, PROJECTION_TOLERANCE)
        if not isfinite(projection.square):
            raise NotFiniteError("the gradient is too large to square; rescale fun")
        return self.assemble(values, jac, linearization, projection.multipliers, projection.vector)

    def assemble(
        self, values: Values, jac: Array, linearization: Linearization, v: Array, gradient: Array
    ) -> Iterate:
        """Add the measures."""
        (x, c, infeasibility, f), rows = values, linearization.rows
        optimality = self.equations.inner.measure(rows.stationarity(self.free_part(jac), v))
        terms = rows.terms(slice(None), x) + np.abs(self.equations.targets)
        derivatives = (jac, linearization, v, gradient, optimality)
        return Iterate(
            x, c, infeasibility, f, *derivatives, terms, rows.precision * terms, self.options.ctol
        )

    def attempt(self, values: Values, guess: Array | None = None) -> Iterate | None:
        """`complete`, or None if something is not finite."""
        try:
            return self.complete(values, guess)
        except NotFiniteError:
            return None

    def free_part(self, vector: Array) -> Array:
        """The vector with zeros for the fixed variables."""
        if len(fixed := self.objective.fixed):
            vector = vector.copy()
            vector[fixed] = 0.0
        return vector

    def multipliers(self, point: Iterate) -> Array:
        """Those of the rows, and then those of the fixed variables."""
        if not len(fixed := self.objective.fixed):
            return point.v
        balance = -(point.jac + point.linearization.J.T @ point.v)[fixed]
        if not all(callable(part.jac) for part in self.equations.curved):
            balance[:] = nan  # differences do not move fixed variables
        return np.concatenate([point.v, balance])

    def sharpen(self) -> bool:
        """Change to the most accurate differences. Return whether anything changed."""
        return self.objective.sharpen() | self.equations.sharpen()
