"""What every method carries from one iteration to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, nan, sqrt
from typing import ClassVar, NamedTuple

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.problem.iterate import Iterate


class Secant(NamedTuple):
    """The curvature `along` a step s, which is |sᵀy| / sᵀs, and the `whole` one, ‖y‖ / ‖s‖."""

    along: float = 0.0
    whole: float = 0.0

    @classmethod
    def of(cls, ss: float, sy: float, yy: float) -> "Secant":
        """From the inner products of s and the change y of the gradient."""
        return cls(abs(sy) / ss, sqrt(abs(yy) / ss)) if ss > 0 and abs(yy) / ss < inf else cls()


class Tolerance(NamedTuple):
    """What a run aims at. `gap` bounds the sum of the products of the complementarity."""

    optimality: float
    complementarity: float
    gap: float = inf


@dataclass
class Progress:
    """The evidence that a method is stuck, or running away. Only progress.py writes it."""

    first_fun: float = nan
    lowest_fun: float = inf
    reference_fun: float = inf  # f when it last fell by more than its rounding error
    best_optimality: float = inf
    gained_at: int = 0  # the last iteration that improved either of those two
    closer_at: int = 0  # the last that improved the optimality
    restarted_at: int = -1
    first_size: float = 1.0  # max(1, ‖x₀‖∞)
    size_bound: float = 0.0  # on ‖x‖∞, by the lengths of the steps
    least_infeasibility: float = inf  # when it last fell markedly
    unblocked_at: int = 0  # the last iteration that was not blocked, or gained in feasibility
    restored: float = inf  # the violation after the last restoration
    feasible_fun: float = nan  # f at the first feasible point
    # nit, f, the path and the best optimality at the start of the latest stretch of iterations
    stretch: Array = field(default_factory=lambda: np.array([0, nan, 0, inf]))
    fun_scale: float = 1.0  # the size of the terms of f, as far as it is known
    within_gtol_at: float = inf  # the first iteration whose optimality was within 1e-6
    path: float = 0.0  # the summed length of the steps
    steepest: float = 0.0  # the largest slope so far
    curvatures: Sequence[float] = ()  # along the latest steps
    most_curvature: float = 0.0  # the largest that is known to hold nearby


@dataclass
class Aim:
    """The residuals that the certificate has asked the run for. Only tolerance.py writes them."""

    optimality: float = inf
    complementarity: float = inf


@dataclass
class Schedule:
    """The last iteration that scaled the variables, and the next that may. rescaling.py owns it."""

    last: int = 0
    next: int = 0


@dataclass
class State:
    """The last accepted point, and the step that led to it."""

    point: Iterate
    nit: int = 0
    radius: float = nan
    step_norm: float = 0.0
    curvature: Secant = Secant()  # noqa: RUF009
    blocked: bool = False  # whether the step fell far short of the constraints
    progress: Progress = field(default_factory=Progress)
    tolerance: Tolerance = Tolerance(nan, nan)  # noqa: RUF009
    aim: Aim = field(default_factory=Aim)
    schedule: Schedule = field(default_factory=Schedule)

    SAVED: ClassVar[Mapping[str, str]] = {
        "state.x": "point.x",
        "state.jac": "point.jac",
        "state.v": "point.multipliers",
        "state.c": "point.c",
        "state.fun": "point.fun",
        "state.optimality": "point.optimality",
        "state.violation": "point.violation",
        "state.complementarity": "point.complementarity",
        "state.radius": "radius",
        "state.step_norm": "step_norm",
        "state.nit": "nit",
        "progress.first_fun": "progress.first_fun",
        "progress.lowest_fun": "progress.lowest_fun",
        "progress.reference_fun": "progress.reference_fun",
        "progress.best_optimality": "progress.best_optimality",
        "progress.gained_at": "progress.gained_at",
        "progress.closer_at": "progress.closer_at",
        "progress.restarted_at": "progress.restarted_at",
        "progress.first_size": "progress.first_size",
        "progress.size_bound": "progress.size_bound",
        "progress.least_infeasibility": "progress.least_infeasibility",
        "progress.unblocked_at": "progress.unblocked_at",
        "progress.restored": "progress.restored",
        "progress.feasible_fun": "progress.feasible_fun",
        "progress.within_gtol_at": "progress.within_gtol_at",
        "progress.fun_scale": "progress.fun_scale",
        "progress.rescaled_at": "schedule.last",
        "progress.rescale_at": "schedule.next",
        "progress.stretch": "progress.stretch",
        "progress.most_complementarity": "aim.complementarity",
        "progress.most_optimality": "aim.optimality",
        "progress.path": "progress.path",
        "progress.steepest": "progress.steepest",
        "progress.curvatures": "progress.curvatures",
        "progress.most_curvature": "progress.most_curvature",
    }
