"""The `Loop` of the methods for equalities, each of which gives only its step."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import sqrt
from typing import NoReturn, Protocol

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver import termination
from lsqn.driver.loop import GAIN, NOT_FINITE, STALLED, Loop, Standing
from lsqn.driver.state import ConstrainedState
from lsqn.linalg.arrays import Array, NotFiniteError
from lsqn.methods import degeneracy, restoration
from lsqn.problem.iterate import Iterate, Values, length
from lsqn.subproblems._vertical import Vertical

# No trial point may have a ‖c‖ this many times that of the start. A start counts as violated by
# what a change of x by the next part would do, or by one if that is less. A restart is stricter.
CEILING, AT_FIRST, NEGLIGIBLE = 10.0, 3e-3, 1e-4

# The first radius leaves room for the Newton step to the constraints, unless that changes the
# average variable by this many times the largest.
ROOM, FARTHEST = 1.3, 10.0


class Stepper(Protocol):
    """What sets one method apart from another."""

    def restart(self, point: Iterate) -> None:
        """Forget what was learnt. `state.radius` has been set."""

    def recall(self, point: Iterate, pairs: Iterable[tuple[Array, Array]]) -> None:
        """Learn from the pairs of an earlier run."""

    def step(self, point: Iterate) -> Iterate | None:
        """The next iterate, if one can be found. It sets `radius`, `step_norm` and `blocked`."""


@dataclass
class Outer(Loop):
    """One run. `enter` moves the start onto linear constraints, or says why it cannot."""

    state: ConstrainedState
    stepper: Stepper
    enter: Callable[[Array], tuple[Array, Halt | None]] | None = None

    @property
    def _standing(self) -> Standing:
        p = self._point
        return Standing(p.c, p.infeasibility, p.terms, p.rounding, p.v, self.state.blocked)

    def _step(self) -> bool:
        state = self.state
        try:
            point = self.stepper.step(self._point)
        except NotFiniteError as error:  # in a Hessian, which is first asked for here
            if state.nit == 0:
                raise
            detail = "Correct the Hessians, or leave them out."
            raise Halt(Status.STALLED, detail, f"Stalled: {error}.") from None
        if point is None:
            return False
        if np.ndim(state.level) == 0 and degeneracy.sets_in(self._point, point):
            state.level = point.c
        self._install(point)
        return True

    def _start(self) -> None:
        state, evaluator, where, failure = self.state, self.evaluator, "x0", None
        if self.enter is not None:
            (state.x, failure), where = self.enter(state.x), "the feasible point nearest to x0"
        values = evaluator.constraints(state.x)
        evaluator.equations.require_finite(values.c, where)
        state.v = np.zeros(len(values.c) + len(evaluator.objective.fixed))
        state.violation = float(np.abs(values.c).max(initial=0.0))
        values = evaluator.with_objective(values)
        state.fun = values.fun  # worth keeping even if the budget ends inside the gradient
        try:
            point = evaluator.complete(values)
        except NotFiniteError as error:
            raise failure or ValueError(f"{error} (x is {where})") from None
        self._install(point)
        if failure is not None:
            raise failure
        self._restart(evaluator.options.initial_radius)
        if pairs := evaluator.options.earlier_pairs:
            self.stepper.recall(point, pairs)

    def _resume(self) -> None:
        state, evaluator = self.state, self.evaluator
        values = evaluator.constraints(state.x)._replace(fun=state.fun)
        if values.c.shape != state.c.shape:
            self.monitor.disown("the number of constraints")
        v, linearization = state.v[: len(state.c)], evaluator.equations.linearize(state.x, values.c)
        self._point = evaluator.assemble(values, state.jac, linearization, v, state.projected)
        self._require_same(values.c, self._point.terms)

    def _install(self, point: Iterate) -> None:
        state, self._point = self.state, point
        state.c, state.projected = point.c, point.gradient
        state.x, state.fun, state.jac = point.x, point.fun, point.jac
        state.v, state.optimality = self.evaluator.multipliers(point), point.optimality
        state.violation = float(np.abs(point.c).max(initial=0.0))
        state.longest = np.maximum(state.longest, 1.0 / point.linearization.rows.scale)

    def _restart(self, radius: float | None = None) -> None:
        state, point = self.state, self._point
        state.radius = radius or self._natural_radius()
        state.least_infeasibility, state.unblocked_at = point.infeasibility, state.nit
        steepness = length(1.0 / point.linearization.rows.scale)
        unit = min(
            1.0,
            (NEGLIGIBLE if state.nit else AT_FIRST)
            * steepness
            * max(1.0, self._inner.max_norm(point.x)),
        )
        state.ceiling, state.level = CEILING * max(unit, point.infeasibility), 0.0
        self.stepper.restart(point)

    def _natural_radius(self) -> float:
        point, equations = self._point, self.evaluator.equations
        if not equations.curved:
            return max(1.0, sqrt(equations.inner.dot(point.x, point.x)))
        size = max(1.0, equations.inner.max_norm(point.x))
        vertical = Vertical(point.linearization.factorization, point.c, "dogleg")
        return max(size, ROOM * vertical.at(FARTHEST * size * sqrt(len(point.x))).norm)

    def _conclude(self) -> NoReturn:
        if self.evaluator.equations.curved:
            gtol = self.evaluator.options.gtol
            degeneracy.require_multipliers(self._point, self.state.longest, gtol)
        super()._conclude()

    def _reevaluate(self) -> None:
        self._move(Values(self._point.x, self._point.c, self._point.infeasibility))

    def _move(self, values: Values) -> None:
        point = self.evaluator.attempt(self.evaluator.with_objective(values))
        if point is None:
            raise Halt(Status.STALLED, NOT_FINITE, STALLED)
        self._install(point)

    def _obstacle(self) -> str:
        factorization, gtol = self._point.linearization.factorization, self.evaluator.options.gtol
        return factorization.backend.complaint or termination.obstacle(
            factorization.jacobian, self._point.v, gtol, "J"
        )

    def _restore(self) -> None:
        state, before, earlier = self.state, self._point, self.state.restored
        values, stationary = restoration.restore(self.evaluator, before)
        if moved := values.infeasibility < before.infeasibility:
            self._move(values)
        if not self._feasible:
            state.restored = values.infeasibility
        self._restart()
        if moved:
            self._count_move(before.x)
        if self._feasible:
            return
        detail = self._judge().describe(self.evaluator.equations.name)
        if stationary:
            raise Halt(Status.INFEASIBLE, detail, restoration.LOCALLY_INFEASIBLE)
        # Measured against the last restoration too, since the method may undo each of them.
        if not values.infeasibility < GAIN * min(before.infeasibility, earlier):
            raise Halt(Status.STALLED, detail, STALLED)
