"""What the methods for equalities share: their start, restart and treatment of degeneracy."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from math import inf, sqrt
from typing import ClassVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn import _clock
from lsqn._status import Halt
from lsqn.driver import progress
from lsqn.driver.method import Method
from lsqn.driver.options import Options
from lsqn.globalization.merit import Merit, Prediction
from lsqn.hessians.quasi_newton import first_curvature
from lsqn.linalg.arrays import Array, length
from lsqn.linalg.operator import Map
from lsqn.methods import restoration
from lsqn.methods.interior import elastic
from lsqn.methods.interior.barrier_problem import BarrierProblem
from lsqn.problem.equalities import Equalities
from lsqn.problem.iterate import NEARLY_FEASIBLE, Iterate
from lsqn.problem.linear.affine_set import AffineSet
from lsqn.problem.problem import Problem
from lsqn.subproblems._vertical import Vertical

# No trial point may have a ‖c‖ this many times that of the start.
CEILING = 10.0

# A feasible start counts with the ‖c‖ that this relative change of x would cause, up to one.
FIRST_CHANGE = 3e-3

# That relative change at a restart.
LATER_CHANGE = 1e-4

# The first radius is this many lengths of the Newton step to the constraints,
RADIUS_PER_NEWTON_STEP = 1.3
# unless that step changes the average variable by this many times the largest.
LONGEST_NEWTON_STEP = 10.0

# The signs of degeneracy: in one step the multipliers grow by this factor,
MULTIPLIER_GROWTH = 1.2
# and ‖c‖ keeps more than this part.
LINEAR_RATE = 0.01

# c is held at a level of at most this part of ctol, which leaves room for the iteration around it.
HIGHEST_LEVEL = 0.5


class EqualityMethod(Method):
    """A trust-region method for c(x) = 0 whose iterates have least-squares multipliers."""

    SAVED: ClassVar[Mapping[str, str]] = {
        "equality.gradient": "state.point.gradient",
        "equality.ceiling": "_ceiling",
        "equality.level": "level",
        "equality.weights": "problem.scaling.weights",
        "equality.longest_rows": "_longest",
    }

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.equalities = Equalities(problem)
        self.level: Array | float = 0.0  # the method solves c(x) = level; see `is_degenerate`
        self._ceiling = inf  # on ‖c‖ at a trial point
        self._longest: Array | float = 0.0  # the greatest length of each row of J so far

    @abstractmethod
    def reset_model(self, gamma: float) -> None:
        """Begin at `state.point` with γI for the Hessian, and with no penalty."""

    def residual(self) -> Array:
        """c − `level` at the iterate, or zero if that is nothing but rounding errors."""
        c = self.state.point.c - self.level
        return c if (np.abs(c) > self.state.point.rounding).any() else np.zeros(len(c))

    def merit(self, model: Prediction, penalty: float = 0.0, level: Array | float = 0.0) -> Merit:
        """The merit function around the iterate, for a step with this prediction."""
        state = self.state
        return Merit(self.equalities, state.point, model, state.progress.fun_scale, penalty, level)

    def trial_point(self, step: Array) -> Iterate | None:
        """x + `step` with c and f, or None if ‖c‖ is too large there.

        Far from the constraints, a merit function can be unbounded below.
        """
        point = self.state.point
        trial = self.equalities.trial_at(point, step)
        ceiling = max(self._ceiling, 0.1 * NEARLY_FEASIBLE * self.problem.scaling.norm(point.terms))
        if not trial.infeasibility <= ceiling:
            return None
        self.problem.evaluate_objective(trial)
        return trial

    def accept(self, trial: Iterate, step_norm: float) -> None:
        """Make a differentiated trial point the iterate. The model is updated after this."""
        if np.ndim(self.level) == 0 and is_degenerate(self.state.point, trial):
            self.level = trial.c
        self.state.step_norm = step_norm
        self._install(trial)

    def first_point(self) -> tuple[str, Halt | None]:
        problem, x = self.problem, self.problem.x0.copy()
        if (equality := problem.constraints.equality) is None:
            self.state.point = problem.at(x)
            return "x0", None
        projector = self.equalities.linearize(x, equality.b)[1]
        b = equality.b - equality.A @ (x - problem.free_part(x))
        nearest, failure = AffineSet(
            projector, b, problem.wanted_violation, problem.constraints
        ).nearest(x)
        nearest.x[problem.fixed] = x[problem.fixed]
        self.state.point = problem.at(nearest.x)
        return "the feasible point nearest to x0", failure

    def evaluate(self, x: Array | None = None) -> None:
        point = self.state.point
        if point.J is not None:  # fill a new point, so that a failure leaves the old one
            point = self.problem.at(point.x if x is None else x)
        self.problem.evaluate_objective(point)
        self.equalities.differentiate(point)
        self._install(point)

    def begin(self, radius: float | None) -> None:
        state, point = self.state, self.state.point
        state.radius = radius or self._first_radius()
        change = LATER_CHANGE if state.nit else FIRST_CHANGE
        unit = change * sqrt(len(point.c))
        point.infeasibility = self.problem.scaling.norm(point.c)
        progress.note_new_model(state, point.infeasibility)
        self._ceiling, self.level = CEILING * max(min(1.0, unit), point.infeasibility), 0.0
        square = self.inner.dot(point.gradient, point.gradient)
        self.reset_model(first_curvature(square, state.radius))

    @property
    def can_rescale(self) -> bool:
        return super().can_rescale and not isinstance(self.state.point.J, LinearOperator)

    def carry_over(self, convert: Map) -> None:
        point = self.state.point
        linearized = self.equalities.linearize(point.x, point.c, point.J)
        self.equalities.project(point, convert(point.jac), *linearized)

    def resume(self) -> str | None:
        saved, point = self.state.point, self.problem.at(self.state.point.x)
        if point.c.shape != saved.c.shape:
            return "the number of constraints"
        point.fun, point.jac, point.gradient = saved.fun, saved.jac, saved.gradient
        point.v, self.state.point = saved.v[: len(point.c)], point
        self.equalities.measure(point, *self.equalities.linearize(point.x, point.c))
        return None if point.has_values(saved.c) else "the value of the constraints"

    def restore_feasibility(self, start: Array | None = None) -> bool:
        if start is not None:
            self.move_to(start)
        point, part = self.state.point, restoration.VIOLATION_REDUCTION if start is None else 0.0
        if self.problem.has_hessian and self.problem.constraints.nonlinear:
            goal, barrier = part * point.infeasibility, BarrierProblem(self.problem)
            descend = partial(elastic.descend, barrier, self.options.kkt, goal)
        else:
            descend = partial(restoration.descend_by_ltr, self.problem, point, part)
        return restoration.restore(self, descend, point.infeasibility, start)

    def row_lengths(self) -> Array:
        """A row that has all but vanished keeps the rounding error of its greatest length."""
        lengths = 1.0 / self.state.point.jacobian.scale
        return np.asarray(np.maximum(self._longest, lengths).clip(max=lengths.max(initial=1.0)))

    def stall_reason(self) -> str:
        return self.state.point.projector.backend.complaint

    def _install(self, point: Iterate) -> None:
        _clock.begin_update()
        self.state.point = point
        self._longest = np.maximum(self._longest, 1.0 / point.jacobian.scale)

    def _first_radius(self) -> float:
        point = self.state.point
        if not self.problem.constraints.nonlinear:
            return self.problem.first_radius(point.x)
        size = self.problem.size_of(point.x)
        vertical = Vertical(point.projector, point.c, "dogleg", self.problem.scaling.weights)
        return max(
            size,
            RADIUS_PER_NEWTON_STEP
            * vertical.at(LONGEST_NEWTON_STEP * size * sqrt(self.problem.model.space.total)).norm,
        )


def is_degenerate(old: Iterate, new: Iterate) -> bool:
    """Whether the iterates are within `ctol` of a solution at which the Jacobian loses rank.

    Newton's method nears such a point only linearly, and its multipliers grow without bound and
    spoil the model. But c(x) = c(xₖ) is a regular problem, and its solution is within `ctol` too.
    """
    slow = LINEAR_RATE * old.infeasibility < new.infeasibility < old.infeasibility
    close = slow and new.violation <= HIGHEST_LEVEL * new.ctol
    return close and length(new.v) > MULTIPLIER_GROWTH * length(old.v)
