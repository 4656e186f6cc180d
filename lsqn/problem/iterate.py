"""A point, with all that has been evaluated there."""

from dataclasses import dataclass, field
from math import nan
from typing import Any

import numpy as np

from lsqn.linalg.arrays import EPS, Array, Indices, empty, is_within, largest
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.projection import Projector

# A violation below this part of the terms of its constraint would not show in their first digits.
NEARLY_FEASIBLE = 1e-2

# Two evaluations of a constraint at the same point may differ by this part of its terms.
REPRODUCIBLE = 1e-8


NO_JACOBIAN = Jacobian(np.zeros((0, 0)))


@dataclass(eq=False)
class Iterate:
    """`Problem` fills it in three stages, so that a bad trial point costs little."""

    x: Array
    ctol: float = 0.0

    # The first stage: the constraints.
    c: Array = field(default_factory=empty)
    excess: Array = field(default_factory=empty)  # the part of c that is beyond its limits
    violation: float = 0.0  # the largest excess
    infeasibility: float = 0.0  # the norm of the residual that the method reduces

    # The second: the objective.
    fun: float = nan

    # The third: the derivatives, and what follows from them.
    jac: Array = field(default_factory=empty)  # M⁻¹∇f, where M is the metric
    J: Any = None  # the Jacobian as the user gave it
    jacobian: Jacobian = NO_JACOBIAN  # J as the method multiplies with it
    projector: Projector = field(init=False, repr=False)  # onto its null space
    v: Array = field(default_factory=empty)  # the multipliers of the constraints
    z: Array = field(default_factory=empty)  # of the fixed, and then the other bounded variables
    gradient: Array = field(default_factory=empty)  # of the Lagrangian; zero in fixed variables
    stationarity: Array = field(default_factory=empty)  # M⁻¹(∇f + Jᵀv), with the bounds
    optimality: float = nan  # this and the next are what `gtol` bounds
    complementarity: float = 0.0
    gap: float = 0.0  # the sum of the products of which that is the largest
    terms: Array = field(default_factory=empty)  # |J| |x| + |b|, the size of what each cᵢ sums
    rounding: Array = field(default_factory=empty)  # the rounding error of c

    @property
    def multipliers(self) -> Array:
        """v and z as one vector. Assigning it puts all in v, until the method splits them."""
        return np.concatenate([self.v, self.z]) if len(self.z) else self.v

    @multipliers.setter
    def multipliers(self, multipliers: Array) -> None:
        self.v, self.z = multipliers, empty()

    @property
    def feasible(self) -> bool:
        """Whether each constraint is within `ctol`, or within its own rounding error."""
        return self.tolerates(self.excess)

    @property
    def nearly_feasible(self) -> bool:
        """Whether each violation is within `ctol`, or small beside the terms of its constraint."""
        return self.tolerates(self.excess, NEARLY_FEASIBLE * self.terms)

    def tolerates(self, excess: Array, allowed: Array | None = None) -> bool:
        """Whether an excess from nearby is within `ctol` or `allowed`, by default the rounding."""
        limit = self.rounding if allowed is None else allowed
        if not len(excess):
            return True
        sizes = np.abs(excess)
        if (worst := sizes.item(k := sizes.argmax())) <= self.ctol:
            return True
        return worst <= limit.item(k) and is_within(sizes, np.maximum(limit, self.ctol))

    def violated(self) -> Indices:
        """The constraints that are not met, worst first."""
        size = np.abs(self.excess)
        which = np.flatnonzero(~(size <= np.fmax(self.rounding, self.ctol)))
        return which[np.argsort(-size[which], kind="stable")]

    def has_values(self, c: Array) -> bool:
        """Whether c is that of this point, as far as another machine would reproduce it."""
        return not (np.abs(c - self.c) > REPRODUCIBLE * self.terms).any()

    def multiplier_rounding(self, lengths: Array | None = None) -> float:
        """The rounding error of Jᵀv, from the `lengths` of the rows, by default those of J."""
        if not len(self.v):
            return 0.0
        return EPS * largest(self.v * (self.jacobian.lengths if lengths is None else lengths))

    def riesz(self, inner: InnerProduct) -> Array:
        """M⁻¹∇f, which must not be changed."""
        return self.jac

    def derivative(self, inner: InnerProduct) -> Array:
        """∇f itself, as a new array."""
        return inner.dual(self.jac.copy())
