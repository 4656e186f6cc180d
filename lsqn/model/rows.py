"""The two kinds of constraint in a model: a block of linear rows, and a block of nonlinear ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, Indices, Mask, Sparse, as_matrix
from lsqn.linalg.jacobian import Jacobian, as_jacobian
from lsqn.model.bounds import Box, repeated
from lsqn.model.linear_equality import LinearEquality
from lsqn.model.nonlinear_equality import NonlinearEquality


def around_targets(sides: Box) -> tuple[Array, Box]:
    """What each row is measured from, or NaN if it has no limit; and its limits from there.

    An equality is measured from its right-hand side, so that it reads cᵢ(x) = 0.
    """
    lower, upper = sides.lower, sides.upper
    target = np.where(lower == upper, lower, 0.0)
    relative = Box(lower - target, upper - target)
    return np.where(np.isinf(lower) & np.isinf(upper), np.nan, target), relative


@dataclass(frozen=True, eq=False)
class LinearRows:
    """Limits on Ax. The `active` rows are those with a finite limit.

    `equality` holds A and b of the active rows, and their factors. `limits` are those of Ax − b.
    """

    A: Any
    equality: LinearEquality
    active: Indices
    limits: Box
    keep_feasible: Any = False  # for all rows, or for each

    @classmethod
    def of(cls, equality: LinearEquality) -> "LinearRows":
        """Ax = b."""
        m = len(equality.b)
        return cls(equality.A, equality, np.arange(m), Box(*np.zeros((2, m))))

    @classmethod
    def between(cls, A: Any, sides: Box, keep_feasible: Any = False) -> "LinearRows":
        """`sides`.lower ≤ Ax ≤ `sides`.upper."""
        m, (b, limits) = A.shape[0], around_targets(sides)
        active = (~np.isnan(b := repeated(b, m))).nonzero()[0]
        equality = LinearEquality(A if len(active) == m else (A := as_matrix(A))[active], b[active])
        A = equality.A if len(active) == m else A
        return cls(A, equality, active, limits.select(active, m), keep_feasible)

    def with_sides(self, sides: Box) -> "LinearRows":
        """The same rows with other limits. They keep their factors if the same rows are active."""
        b, limits = around_targets(sides.select(slice(None), self.size))
        if not np.array_equal(np.flatnonzero(~np.isnan(b)), self.active):
            return self.between(self.A, sides, self.keep_feasible)
        equality = self.equality.with_b(b[self.active])
        return replace(self, equality=equality, limits=limits.select(self.active, self.size))

    @property
    def size(self) -> int:
        """The number of rows, active or not."""
        return int(self.A.shape[0])

    @property
    def sides(self) -> Box:
        """The limits of Ax, for all rows."""
        if len(self.active) == self.size:
            return Box(self.limits.lower + self.targets, self.limits.upper + self.targets)
        lower, upper = np.full((2, self.size), [[-np.inf], [np.inf]])
        lower[self.active] = self.limits.lower + self.targets
        upper[self.active] = self.limits.upper + self.targets
        return Box(lower, upper)

    @property
    def targets(self) -> Array:
        """b."""
        return self.equality.b

    @property
    def state(self) -> Indices | None:
        """The variables that these rows determine, if the user has named any."""
        return self.equality.state

    @cached_property
    def keep(self) -> Mask:
        """Which of the active rows are inequalities with `keep_feasible`."""
        if not np.count_nonzero(self.keep_feasible):
            return np.zeros(len(self.active), bool)
        asked = np.broadcast_to(self.keep_feasible, self.size)[self.active].astype(bool)
        return np.asarray(asked & (self.limits.lower < self.limits.upper))

    @cached_property
    def matrix(self) -> Jacobian:
        """The active rows of A."""
        return as_jacobian(self.equality.A)

    def values(self, x: Array) -> Array:
        """Ax − b, in the active rows."""
        return self.matrix.residual(x, self.targets)


@dataclass(frozen=True, eq=False)
class NonlinearRows:
    """Limits on `fun`(x, *args). One pair of `sides` may serve all rows.

    `label` names the block in messages.
    """

    label: str
    fun: Any
    jac: Any  # a function like `fun`, or a scheme of differences
    sides: Box
    hess: Any = None  # a function of x and the multipliers
    args: tuple[Any, ...] | None = ()  # None stands for the parameters of the model
    pattern: Sparse | None = None  # of the Jacobian, for differences
    relative_step: Any = None  # for differences
    equality: NonlinearEquality | None = None  # the user's object, if it has a state,
    state: Indices | None = None  # and the columns of that state
    linear: Mask | None = None  # the rows that a modelling tool has declared linear,
    origin: Array | None = None  # and a point at which they can be read off

    @property
    def size(self) -> int:
        """The number of rows as far as the limits tell, which is one if a pair serves all."""
        return len(self.sides.lower)

    @cached_property
    def limits(self) -> Box:
        """The limits of `fun` less its targets, before the number of rows is known."""
        return around_targets(self.sides)[1]

    def with_sides(self, sides: Box) -> "NonlinearRows":
        """The same rows with other limits."""
        return replace(self, sides=sides)


Rows = LinearRows | NonlinearRows
