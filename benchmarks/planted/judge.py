"""Whether a point solves a planted problem, and what a status then amounts to."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from benchmarks.planted.convex import Block, Planted
from benchmarks.planted.disguise import Disguise
from lsqn import Status
from lsqn.linalg.arrays import Array

# In the planted variables, a solution may be this far above the minimum for each variable,
FUN_TOLERANCE = 1e-4
# and may violate a constraint by this much.
VIOLATION_TOLERANCE = 1e-5

# The default `ctol`. It is in the user's units, so it allows more in a row that has small ones.
CTOL = 1e-8

# An error of this many roundings cannot be held against a solver.
ROUNDINGS = 100


class Verdict(StrEnum):
    """What a run came to. A limit is one on iterations or on time."""

    RIGHT = "right"
    FALSE_SUCCESS = "false success"
    FALSE_INFEASIBLE = "false infeasible"
    FALSE_UNBOUNDED = "false unbounded"
    EXCEPTION = "exception"
    HANG = "hang"
    STALLED_AT_SOLUTION = "stalled at the solution"
    STALLED_AWAY = "stalled elsewhere"
    LIMIT_AT_SOLUTION = "limit at the solution"
    LIMIT_AWAY = "limit elsewhere"


FALSE_CLAIMS = {
    Status.SOLVED: Verdict.FALSE_SUCCESS,
    Status.INFEASIBLE: Verdict.FALSE_INFEASIBLE,
    Status.UNBOUNDED: Verdict.FALSE_UNBOUNDED,
}
FAILURES = (*FALSE_CLAIMS.values(), Verdict.EXCEPTION, Verdict.HANG)


@dataclass(frozen=True)
class Case:
    """The `arguments` of `minimize`, and the right answer.

    `is_optimal` is asked only if the problem is solvable. `may_seem_infeasible` says whether x is
    feasible as far as rounded data can tell, though that is not within `ctol`.
    """

    label: str
    arguments: dict[str, Any]
    truth: Status
    is_optimal: Callable[[Array], bool]
    may_seem_infeasible: Callable[[Array], bool] = lambda x: False


def verdict(case: Case, status: Status, x: Array) -> Verdict:
    """That on a run which ended at x with this status."""
    at_solution = case.truth is Status.SOLVED and case.is_optimal(x)
    if status is case.truth and (at_solution or status is not Status.SOLVED):
        return Verdict.RIGHT
    is_excused = status is Status.INFEASIBLE and case.may_seem_infeasible(x)
    if status in FALSE_CLAIMS and not is_excused:
        return FALSE_CLAIMS[status]
    if is_excused or status in (Status.STALLED, Status.ILL_CONDITIONED):
        return Verdict.STALLED_AT_SOLUTION if at_solution else Verdict.STALLED_AWAY
    return Verdict.LIMIT_AT_SOLUTION if at_solution else Verdict.LIMIT_AWAY


@dataclass(frozen=True)
class PlantedJudge:
    """It works in the planted variables, and measures every allowance at the planted point.

    So no allowance grows when a run goes astray.
    """

    problem: Planted
    disguise: Disguise

    def is_optimal(self, x: Array) -> bool:
        """Whether x is feasible, and f is as low there as at the solution."""
        problem, z = self.problem, self.disguise.z_of(x)
        is_feasible = all(
            (block.violation(z) <= VIOLATION_TOLERANCE + ctol + self._rounding(block)).all()
            for block, ctol in zip(problem.blocks, self._ctols(), strict=True)
        )
        excess = (problem.objective.value(z) - problem.objective.value(problem.point)).item()
        return is_feasible and excess <= FUN_TOLERANCE * len(z) + self._rounding_of_fun()

    def may_seem_infeasible(self, x: Array) -> bool:
        """Whether x is feasible up to rounding, and one rounding of some row exceeds `ctol`."""
        z, rows = self.disguise.z_of(x), [*zip(self.problem.blocks, self._ctols(), strict=True)]
        is_coarse = any((self._rounding(b) > ROUNDINGS * ctol).any() for b, ctol in rows[1:])
        return is_coarse and all((b.violation(z) <= c + self._rounding(b)).all() for b, c in rows)

    def _ctols(self) -> list[Array]:
        return [CTOL / units for units in (self.disguise.units, *self.disguise.row_units)]

    def _sizes(self) -> Array:
        return np.abs(self.problem.point) + np.abs(self.disguise.origin)

    def _rounding(self, block: Block) -> Array:
        terms = np.abs(block.function.jacobian(self.problem.point)) @ self._sizes()
        return ROUNDINGS * np.finfo(float).eps * terms

    def _rounding_of_fun(self) -> float:
        f, point = self.problem.objective, self.problem.point
        terms = np.abs(f.value(point)) + np.abs(f.jacobian(point)) @ self._sizes()
        eps = float(np.finfo(self.disguise.precision).eps)
        return ROUNDINGS * eps * (terms.item() + abs(self.disguise.f_offset))
