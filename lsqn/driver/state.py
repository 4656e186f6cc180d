"""What every method carries from one iteration to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, nan, sqrt
from typing import ClassVar, NamedTuple

import numpy as np

from lsqn.linalg.arrays import Array, empty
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
    """The bounds of the termination test, and the `cause` if they are looser than usual."""

    optimality: float
    complementarity: float
    gap: float = inf
    violation: Array | float = inf  # of each constraint, beside `ctol`
    cause: str = ""


@dataclass
class Progress:
    """The evidence that a method is stuck, or running away. `termination` reads it."""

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
    allowance: Array | float = inf  # the most violation of each constraint that rounding excuses
    stretch: Array = field(
        default_factory=lambda: np.array([0, nan, 0, inf])
    )  # nit, f, path at its start
    fun_scale: float = 1.0  # the size of the terms of f, as far as it is known
    rescaled_at: int = 0  # the last iteration that scaled the variables,
    rescale_at: int = 0  # and the next that may
    within_gtol_at: float = inf  # the first iteration whose optimality was within 1e-6
    path: float = 0.0  # the summed length of the steps
    steepest: float = 0.0  # the largest slope so far
    curvatures: Sequence[float] = ()  # along the latest steps
    most_curvature: float = 0.0  # the largest that is known to hold nearby
    peaks: Array = field(default_factory=empty)  # the largest |∂L/∂xᵢ| so far, for a sample of i
    most_optimality: float = inf  # that a success may have, since some variable has far to go
    probed_at: int = -1  # the last iteration at which the curvature was measured apart from a step
    noise: float = 0.0  # the rounding error of the slope,
    noise_at: int = -1  # and the iteration at which that was measured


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
        "progress.allowance": "progress.allowance",
        "progress.within_gtol_at": "progress.within_gtol_at",
        "progress.fun_scale": "progress.fun_scale",
        "progress.rescaled_at": "progress.rescaled_at",
        "progress.rescale_at": "progress.rescale_at",
        "progress.stretch": "progress.stretch",
        "progress.peaks": "progress.peaks",
        "progress.most_optimality": "progress.most_optimality",
        "progress.path": "progress.path",
        "progress.steepest": "progress.steepest",
        "progress.curvatures": "progress.curvatures",
        "progress.most_curvature": "progress.most_curvature",
        "progress.probed_at": "progress.probed_at",
        "progress.noise": "progress.noise",
        "progress.noise_at": "progress.noise_at",
    }
