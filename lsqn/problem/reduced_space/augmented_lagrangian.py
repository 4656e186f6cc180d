"""Bounds on the state, and other constraints that depend on it, by the method of multipliers.

For rows c(x) with limits, multipliers v and penalties ρ, let v⁺ be ρ times the excess of c + v/ρ
beyond the limits. A method minimizes f + Σ (v⁺² − v²) / 2ρ, whose gradient ∇f + Jᵀv⁺ takes no
further solve. Now and then v becomes v⁺, and ρ grows if the rows converge slowly. This is the
augmented Lagrangian of Hestenes (1969), Powell (1969) and Rockafellar (1973).
"""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Array, Indices, NotFiniteError, empty, scale_columns
from lsqn.linalg.communicator import SERIAL, Communicator
from lsqn.linalg.jacobian import Jacobian, as_jacobian, over_ranks
from lsqn.linalg.operator import Map
from lsqn.model.bounds import Box
from lsqn.model.rows import LinearRows
from lsqn.problem.constraints import Block, values_of
from lsqn.problem.iterate import Iterate
from lsqn.problem.linear.affine_set import with_excess
from lsqn.problem.nonlinear_constraint import Nonlinear

# The first penalty curves this many times as much as f seems to, along the way from the start.
FIRST_PENALTY = 10.0

# The multipliers are updated once further steps would gain less than this part of what that does.
INNER_ACCURACY = 0.5

# The penalties of a constraint grow by this factor, unless its residual has fallen to this part.
GROWTH = 3.0
OUTER_FALL = 0.5

# The iterates come from outside, so the limits are moved inwards. That uses this part of what the
# tolerances on the complementarity allow,
MARGIN = 0.5
# and at most this part of the size of the rows.
LARGEST_MARGIN = 2e-5

# The penalty has outgrown f once it is this many times the change of f.
MAX_PENALTY_RATIO = 1e8


class Goal(NamedTuple):
    """The most violation, and the most complementarity: of one row, and of all together."""

    ctol: float
    complementarity: float
    gap: float


class Penalized:
    """One constraint. `root_mass` is the root of the metric's diagonal, in all variables.

    The rows that are `bounds` have no tolerance on their violation. Under MPI each rank has its own
    bounds, and its columns of all other rows.
    """

    SAVED: ClassVar[Mapping[str, str]] = {
        "penalized{}.multipliers": "multipliers",
        "penalized{}.penalties": "penalties",
        "penalized{}.margin": "margin",
        "penalized{}.residual": "residual",
        "penalized{}.first_values": "first_values",
    }

    def __init__(
        self, part: Block, root_mass: Array, comm: Communicator, bounds: bool = False
    ) -> None:
        self.part, self._root_mass, self._strict = part, root_mass, bounds
        self.rows, self._columns = (comm, SERIAL) if bounds else (SERIAL, comm)
        self.multipliers = self.penalties = empty()  # there are none before the first violation
        self.first_values = empty()
        self.margin, self.residual = 0.0, inf
        self._values: tuple[Any, Array] = (None, empty())
        self._jacobian: tuple[Any, Any] = (None, None)

    @property
    def has_begun(self) -> bool:
        """Whether there are penalties."""
        return self.rows.any(len(self.penalties))

    def values(self, x: Array) -> Array:
        """c(x), which is kept for the latest array x."""
        if self._values[0] is not x:
            self._values = x, values_of(self.part, x, self._columns)
        if len(self.first_values) != len(self._values[1]):  # at the start, unless it is a warm one
            self.first_values, self.multipliers, self.penalties = self._values[1], empty(), empty()
        return self._values[1]

    def jacobian(self, x: Array) -> Jacobian:
        """J(x), which is kept likewise. Raises `NotFiniteError`."""
        if isinstance(self.part, LinearRows):
            return over_ranks(self.part.matrix, self._columns)
        if self._jacobian[0] is not x:
            J = as_jacobian(self.part.jacobian(x, self.values(x)))
            self._jacobian = x, over_ranks(J, self._columns)
        jacobian: Jacobian = self._jacobian[1]
        return jacobian

    def estimate(self, x: Array) -> Array:
        """v⁺."""
        c, limits = self.values(x), self.part.limits
        if not len(self.penalties):
            return 0.0 * c
        margin = np.minimum(self.margin, (limits.upper - limits.lower) / 4)
        narrowed = Box(limits.lower + margin, limits.upper - margin)
        return self.penalties * narrowed.excess(c + self.multipliers / self.penalties)

    def penalty(self, x: Array) -> float:
        """What is added to f."""
        new, old = self.estimate(x), self.multipliers
        own = (new - old) @ ((new + old) / self.penalties) / 2 if len(old) else new.sum()
        return float(self.rows.sum(own))

    def hessian(self, x: Array) -> Map:
        """The product with JᵀDJ, where D has the penalties of the rows that are at a limit."""
        J, limits = self.jacobian(x), self.part.limits
        D = self.penalties * ((self.estimate(x) != 0) | (limits.lower == limits.upper))
        return lambda p: J.plus_transpose_times(0.0 * p, D * J.times(p))

    def measure(self, x: Array, ctol: float) -> Iterate:
        """The point x with its excess."""
        excess = self.part.limits.excess(self.values(x))
        if self._strict:
            return Iterate(x, excess=excess, rounding=0.0 * excess)
        return with_excess(self.jacobian(x), self.part.targets, x, excess, ctol)

    def products(self, x: Array, v: Array) -> Array:
        """Each of the multipliers v times the distance to its limit."""
        return self.part.limits.products(v, self.values(x))

    def is_met(self, x: Array, goal: Goal) -> bool:
        """Whether x and v⁺ are feasible and complementary."""
        products = self.products(x, self.estimate(x))
        worst, gap = self.rows.largest(products), self.rows.sum(products.sum())
        complementary = worst <= goal.complementarity and gap <= goal.gap
        return complementary and self.rows.all(self.measure(x, goal.ctol).feasible)

    def begin(self, x: Array, change: float) -> None:
        """Choose the first penalties. f has changed by `change` on the way from the start to x."""
        c, scaled = self.values(x), scale_columns(self.jacobian(x).A, 1 / self._root_mass)
        weights = over_ranks(as_jacobian(scaled), self._columns).scale ** 2  # a bound's is its mass
        moves = c - self.first_values, self.part.limits.excess(c)
        moved = max(self.rows.dot(weights, d**2) for d in moves)
        self.multipliers, self.penalties = 0.0 * c, FIRST_PENALTY * change / moved * weights

    def update(self, x: Array, goal: Goal) -> None:
        """Take v⁺ for v, and adapt the penalties and the margin."""
        v, is_met, largest = self.estimate(x), self.is_met(x, goal), self.rows.largest
        before, self.residual = self.residual, largest((v - self.multipliers) / self.penalties)
        if not is_met and self.residual > OUTER_FALL * before:
            self.penalties = GROWTH * self.penalties
        self.multipliers, size = v, largest(self.values(x) - self.first_values)
        if total := self.rows.sum(np.abs(v).sum()):
            allowed = min(goal.gap / total, goal.complementarity / largest(v))
            wanted = min(MARGIN * allowed, LARGEST_MARGIN * size)
            if not wanted / 2 <= self.margin <= 1.5 * wanted:  # each change disturbs the iteration
                self.margin = wanted


class AugmentedLagrangian:
    """The `others` of the user's constraints, and the `bounds` of the variables `bounded`."""

    SAVED: ClassVar[Mapping[str, str]] = {"augmented_lagrangian.curvature": "_curvature"}

    def __init__(
        self, others: list[Block], bounds: Box, bounded: Indices, mass: Array, comm: Communicator
    ) -> None:
        root, m = np.sqrt(mass), len(bounded)
        self.bounded, self.terms = bounded, [Penalized(part, root, comm) for part in others]
        if comm.any(m):
            rows = sparse.csr_array((np.ones(m), bounded, np.arange(m + 1)), (m, len(mass)))
            part = LinearRows.between(rows, Box(bounds.lower[bounded], bounds.upper[bounded]))
            self.terms.append(Penalized(part, root, comm, bounds=True))
        self._curvature = inf  # the least along the steps

    @property
    def progress(self) -> list[dict[str, Any]]:
        """The multipliers and the penalties, as a warm start takes them over."""
        names = ("multipliers", "penalties", "margin", "first_values")
        return [{name: getattr(term, name) for name in names} for term in self.terms]

    def warm_start(self, earlier: Sequence[Mapping[str, Any]]) -> None:
        """Begin with the `progress` of another run, if that had as many constraints."""
        if len(earlier) == len(self.terms):
            for term, values in zip(self.terms, earlier, strict=True):
                vars(term).update(values)

    def penalty(self, x: Array) -> float:
        """What is added to f. It is NaN where a constraint is not finite."""
        return sum((term.penalty(x) for term in self.terms), 0.0)

    def require_finite(self, x: Array) -> None:
        """Refuse a start at which a constraint is not finite."""
        for term in self.terms:
            if isinstance(part := term.part, Nonlinear) and not np.isfinite(term.values(x)).all():
                raise NotFiniteError(f"the value of {part.label} is not finite at the state of x0")

    def estimates(self, x: Array) -> Array:
        """v⁺ of all rows."""
        return np.concatenate([empty(), *(term.estimate(x) for term in self.terms)])

    def each(self, v: Array) -> list[tuple[Penalized, Array]]:
        """Each constraint with its part of the multipliers v, which are zero if v is empty."""
        ends = np.cumsum([0] + [len(term.part.active) for term in self.terms])
        v = v if len(v) else np.zeros(ends[-1])
        return list(zip(self.terms, np.split(v, ends[1:-1]), strict=False))

    def gradient(self, x: Array, g: Array, v: Array) -> Array:
        """g + Jᵀv. Raises `NotFiniteError`."""
        for term, own in self.each(v):
            if own.any():
                g = term.jacobian(x).plus_transpose_times(g, own)
        return g

    def is_met(self, x: Array, goal: Goal) -> bool:
        """Whether a minimizer x of the augmented Lagrangian solves the problem."""
        return all(term.is_met(x, self._share(goal)) for term in self.terms)

    def violation(self, x: Array) -> float:
        """The largest violation of any row."""
        return max(t.rows.largest(t.part.limits.excess(t.values(x))) for t in self.terms)

    def has_outgrown(self, x: Array, change: float, goal: Goal) -> bool:
        """Whether f, which has changed by `change`, no longer counts beside the penalty."""
        return self.penalty(x) > MAX_PENALTY_RATIO * change and not self.is_met(x, goal)

    def update(
        self, x: Array, square: float, curvature: float, change: float, goal: Goal, finished: bool
    ) -> bool:
        """Change the function if it is minimized well enough. Return whether it was changed.

        `square` is the squared length of its gradient, and `curvature` that along the last steps.
        `change` is that of f since the start. `finished` says that the method can do no better.
        """
        self._curvature = min(curvature or inf, self._curvature)
        waiting = [term for term in self.terms if not term.has_begun]
        if violated := [term for term in waiting if not term.is_met(x, goal)]:
            for term in violated:
                term.begin(x, change)
        elif (finished or self._is_near_minimum(x, square)) and not self.is_met(x, goal):
            for term in self.terms:
                if term.has_begun:
                    term.update(x, self._share(goal))
        else:
            return False
        return True

    def _is_near_minimum(self, x: Array, square: float) -> bool:
        """Rockafellar's test: whether steps would gain less than an update of the multipliers."""
        begun = (term for term in self.terms if term.has_begun)
        gain = sum(t.rows.dot((t.estimate(x) - t.multipliers) ** 2, 1 / t.penalties) for t in begun)
        return (
            bool(square / self._curvature <= INNER_ACCURACY * gain < inf) and self._curvature < inf
        )

    def _share(self, goal: Goal) -> Goal:
        return goal._replace(gap=goal.gap / len(self.terms))
