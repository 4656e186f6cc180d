"""The loop around a method that is free to leave the constraints: start, certificate, recovery."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import sqrt
from typing import NoReturn, Protocol

import numpy as np

from lsqn.linalg.arrays import Array, NotFiniteError
from lsqn.linalg.space import Space
from lsqn.methods import degeneracy, restoration, stopping, verdict
from lsqn.methods.iterate import Evaluator, Iterate, Values, length
from lsqn.methods.monitor import Monitor
from lsqn.methods.state import ConstrainedState
from lsqn.methods.status import Halt, Status
from lsqn.subproblems._vertical import Vertical

# The violation is stuck after this many blocked steps that have not brought it down to this part.
STUCK, GAIN = 25, 0.9

# No trial point may have a ‖c‖ this many times that of the start. A start counts as violated by
# what a change of x by the next part would do, or by one if that is less. A restart is stricter.
CEILING, AT_FIRST, NEGLIGIBLE = 10.0, 3e-3, 1e-4

# The first radius leaves room for the Newton step to the constraints, unless that changes the
# average variable by this many times the largest.
ROOM, FARTHEST = 1.3, 10.0

# Rounding excuses a nonlinear row up to this many times ctol, or this part of its size at the
# start. Beyond that the iterates have run away, and the excuse would cover any violation.
EXCUSED_CTOLS, EXCUSED_SHARE = 100.0, 1e-10

# A step this short beside the path so far is nearly lost in the rounding of x.
CRAWL = 1e-12
# The constraints of a checkpoint must give its values again, to this part of their terms.
SAME = 1e-8
# A run that has come no closer to stationarity in this many iterations may be running away.
AIMLESS = 100

STALLED = (
    "Stalled: no step makes progress, and the tolerances are not met. Check the derivatives with "
    "lsqn.check_derivatives, and that all functions are smooth and finite near x. If so, rounding "
    "errors or dependent constraint gradients limit the accuracy: raise gtol or ctol, or rescale."
)


class Stepper(Protocol):
    """What sets one method apart from another."""

    def restart(self, point: Iterate) -> None:
        """Forget what was learnt. `state.radius` has been set."""

    def recall(self, point: Iterate, pairs: Iterable[tuple[Array, Array]]) -> None:
        """Learn from the pairs of an earlier run."""

    def step(self, point: Iterate) -> Iterate | None:
        """The next iterate, if one can be found. It sets `radius`, `step_norm` and `blocked`."""


@dataclass
class Outer:
    """One run. `enter` moves the start onto linear constraints, or says why it cannot."""

    state: ConstrainedState
    stepper: Stepper
    evaluator: Evaluator
    monitor: Monitor
    enter: Callable[[Array], tuple[Array, Halt | None]] | None = None

    def run(self) -> NoReturn:
        """Iterate until `Halt` is raised."""
        state = self.state
        if self.monitor.resume(state):
            self._resume()
        else:
            self._start()
        while True:
            self.monitor.settle()
            if self._solved():
                self._certify()
                continue
            if state.nit >= self.evaluator.options.maxiter:
                raise Halt(Status.MAX_ITERATIONS)
            stuck = state.nit > state.unblocked_at + STUCK or stopping.out_of_patience(state)
            if stuck or (point := self._step()) is None:
                self._recover()
            else:
                self._advance(point)

    @property
    def _space(self) -> Space:
        return self.evaluator.equations.space

    def _step(self) -> Iterate | None:
        try:
            return self.stepper.step(self._point)
        except NotFiniteError as error:  # in a Hessian, which is first asked for here
            if self.state.nit == 0:
                raise
            headline = f"Stalled: {error}."
            raise Halt(
                Status.STALLED, "Correct the Hessians, or leave them out.", headline
            ) from None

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
        if evaluator.equations.curved:
            size = np.abs(point.c) + point.terms
            state.excused = np.maximum(EXCUSED_CTOLS * point.ctol, EXCUSED_SHARE * size)
        stopping.begin(state, self._space)
        self._restart(evaluator.options.initial_radius)
        if pairs := evaluator.options.earlier_pairs:
            self.stepper.recall(point, pairs)
        self.monitor.record(state)

    def _resume(self) -> None:
        """Complete the point of a checkpoint, which lacks the Jacobian."""
        state, evaluator = self.state, self.evaluator
        values = evaluator.constraints(state.x)._replace(fun=state.fun)
        if values.c.shape != state.c.shape:
            self.monitor.disown("the number of constraints")
        v, linearization = state.v[: len(state.c)], evaluator.equations.linearize(state.x, values.c)
        self._point = evaluator.assemble(values, state.jac, linearization, v, state.projected)
        if (np.abs(values.c - state.c) > SAME * self._point.terms).any():
            self.monitor.disown("the value of the constraints")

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
            * max(1.0, self._space.max_norm(point.x)),
        )
        state.ceiling, state.level = CEILING * max(unit, point.infeasibility), 0.0
        self.stepper.restart(point)

    def _natural_radius(self) -> float:
        point, equations = self._point, self.evaluator.equations
        if not equations.curved:
            return max(1.0, sqrt(equations.space.dot(point.x, point.x)))
        size = max(1.0, equations.space.max_norm(point.x))
        vertical = Vertical(point.linearization.factorization, point.c, "dogleg")
        return max(size, ROOM * vertical.at(FARTHEST * size * sqrt(len(point.x))).norm)

    def _advance(self, point: Iterate) -> None:
        state = self.state
        if np.ndim(state.level) == 0 and degeneracy.sets_in(self._point, point):
            state.level = point.c
        self._install(point)
        state.nit += 1
        try:
            runaway = self._note_progress(point)
        finally:
            self.monitor.record(state)
        if runaway:
            self._restore()  # far from the constraints, a falling f proves nothing
            self._restart()

    def _note_progress(self, point: Iterate) -> bool:
        """Return whether the iterates run away off the constraints. On them, that is the end."""
        state = self.state
        if gained := point.infeasibility < GAIN * state.least_infeasibility:
            state.least_infeasibility = point.infeasibility
            if not point.feasible:  # f and optimality may well have been better further out
                state.progress.gained_at = state.nit
        if gained or point.feasible or not state.blocked:
            state.unblocked_at = state.nit
        crawling = state.step_norm < CRAWL * state.progress.reach
        aimless = state.nit > 2 * state.progress.closer_at + AIMLESS
        if point.nearly_feasible and (crawling or aimless):
            stopping.require_bounded(state, self._space)
        try:
            if not self._solved():
                stopping.note_progress(state, self._space)
        except Halt:
            if point.nearly_feasible:
                raise
            return True
        return False

    def _solved(self) -> bool:
        return self._point.optimality <= self.evaluator.options.gtol and not self._judge().rows.size

    def _judge(self) -> verdict.Verdict:
        point = self._point
        excused = np.minimum(point.rounding, self.state.excused)
        return verdict.judge(point.c, point.ctol, excused.__getitem__)

    def _certify(self) -> None:
        """Stop, unless more accurate differences have to look at the point first."""
        evaluator, options, point = self.evaluator, self.evaluator.options, self._point
        if self._sharpen():
            return
        if evaluator.equations.curved:
            degeneracy.require_multipliers(point, self.state.longest, options.gtol)
        error = evaluator.objective.gradient_error + evaluator.equations.gradient_error(point.v)
        raise verdict.conclude(self.state.violation, options.ctol, error, options.gtol)

    def _sharpen(self) -> bool:
        if changed := self.evaluator.sharpen():
            self._move(Values(self._point.x, self._point.c, self._point.infeasibility))
        return changed

    def _move(self, values: Values) -> None:
        point = self.evaluator.attempt(self.evaluator.with_objective(values))
        if point is None:
            detail = "A function is not finite where the constraints lead."
            raise Halt(Status.STALLED, detail, STALLED)
        self._install(point)

    def _recover(self) -> None:
        """Begin again, from a more feasible point if there is one, or give up."""
        state, progress, point = self.state, self.state.progress, self._point
        if point.nearly_feasible:
            stopping.require_bounded(state, self._space)
        if self._sharpen():
            pass
        elif not point.feasible:
            self._restore()
        elif progress.restarted_at >= progress.gained_at:
            gtol = self.evaluator.options.gtol
            detail = point.linearization.factorization.complaint or verdict.obstacle(
                point.linearization.rows, point.v, gtol, "J"
            )
            raise Halt(Status.STALLED, detail, STALLED)
        progress.restarted_at = progress.gained_at = state.nit
        self._restart()

    def _restore(self) -> None:
        """Reduce the violation alone. That counts as one iteration."""
        state, before = self.state, self._point
        if state.nit >= self.evaluator.options.maxiter:
            raise Halt(Status.MAX_ITERATIONS)
        values, stationary = restoration.restore(self.evaluator, before)
        if values.infeasibility < before.infeasibility:
            self._move(values)
            move = values.x - before.x
            state.step_norm = sqrt(self._space.dot(move, move))
            state.nit += 1
            self.monitor.record(state)
        if self._point.feasible:
            return
        detail = self._judge().describe(self.evaluator.equations.name)
        if stationary:
            raise Halt(Status.INFEASIBLE, detail, restoration.LOCALLY_INFEASIBLE)
        # Measured against the last restoration too, since the method may undo each of them.
        if not values.infeasibility < GAIN * min(before.infeasibility, state.restored):
            raise Halt(Status.STALLED, detail, STALLED)
        state.restored = values.infeasibility
