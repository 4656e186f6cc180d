"""The augmented Lagrangian at the points of a method, which hold only the free variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, largest
from lsqn.linalg.jacobian import over_ranks
from lsqn.problem.constraints import Constraints, values_of
from lsqn.problem.iterate import Iterate
from lsqn.problem.linear.affine_set import with_excess
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.reduced_space.augmented_lagrangian import AugmentedLagrangian, Goal
from lsqn.problem.reduced_space.objective import ReducedObjective


@dataclass(frozen=True)
class Penalty:
    """`constraints` are all of the user's, in all variables."""

    objective: ReducedObjective
    constraints: Constraints
    ctol: float

    @property
    def lagrangian(self) -> AugmentedLagrangian:
        """The multipliers and the penalties."""
        return self.objective.lagrangian

    def is_met(self, point: Iterate, goal: Goal) -> bool:
        """Whether the penalized constraints hold."""
        return self.lagrangian.is_met(self.objective.lift(point.x).x, goal)

    def without_penalty(self, point: Iterate) -> tuple[float, float]:
        """The user's f, and the violation of all constraints."""
        lifted = self.objective.lift(point.x)
        return lifted.fun, max(point.violation, self.lagrangian.violation(lifted.x))

    def describe(self, lifted: Iterate) -> str:
        """A sentence that names the violated constraints, or else the worst bound."""
        if violated := self.describe_rows(self.measure(lifted)):
            return violated
        excess = self._bound_excess(lifted.x)
        worst = self.lagrangian.bounded[np.argmax(excess)] if len(excess) else 0
        comm = self.constraints.comm
        place = f"index {worst}" + f" of rank {comm.rank}" * (comm.size > 1)
        most, place = max(comm.gather((largest(excess), place)))
        return f"The state is up to {most:.3g} outside its bounds, at {place}."

    def describe_rows(self, point: Iterate) -> str:
        """A sentence on the constraints that a measured point violates, if there are any."""
        own = "" if point.feasible else self.constraints.describe(point)
        return next(filter(None, self.constraints.comm.gather(own)), "")

    def measure(self, lifted: Iterate) -> Iterate:
        """The point with the values, excesses and rounding errors of all the user's constraints."""
        x, terms = lifted.x, {term.part: term for term in self.lagrangian.terms}
        each: list[Any] = []
        space, comm = self.constraints.space, self.constraints.comm
        for part in self.constraints.objects:
            if not isinstance(part, Nonlinear):
                columns = space.columns_of(part)
                A, c = over_ranks(part.matrix, columns), values_of(part, x, columns)
            elif (term := terms.get(part)) is not None:
                A, c = term.jacobian(x), term.values(x)
            else:
                A, c = self.objective.equation.jacobian, lifted.c
            excess = part.limits.excess(c)
            point = with_excess(A, part.targets, x, excess, self.ctol, space.rows_of(part))
            each.append((c, point.excess, point.rounding))
        c, excess, rounding = map(np.concatenate, zip(*each, strict=True))
        violation = comm.max(max(largest(excess), largest(self._bound_excess(x))))
        return Iterate(x, self.ctol, c, excess, violation, rounding=rounding)

    def _bound_excess(self, x: Array) -> Array:
        if not len(bounded := self.lagrangian.bounded):
            return np.zeros(0)
        return np.abs(self.constraints.box.select(bounded, len(x)).excess(x[bounded]))
