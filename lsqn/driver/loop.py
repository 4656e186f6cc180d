"""The outer loop of every method: test, step, record, and recover when no step is found."""

from dataclasses import dataclass, replace
from math import isfinite
from typing import NoReturn

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver import termination
from lsqn.driver.method import Method
from lsqn.driver.monitor import Monitor
from lsqn.linalg.arrays import NotFiniteError, not_finite


@dataclass
class Loop:
    """One run of a method."""

    method: Method
    monitor: Monitor

    def __post_init__(self) -> None:
        method = self.method
        self.state, self.problem, self.options = method.state, method.problem, method.options

    def run(self) -> NoReturn:
        """Iterate until `Halt` is raised."""
        method, state = self.method, self.state
        if not self.monitor.resume(method):
            self._start()
        while True:
            self.monitor.mark_resumable()
            if termination.is_solved(state, self.options.gtol):
                self._certify()
            self._require_iterations()
            if not termination.is_stuck(state, method.MOST_BLOCKED) and self._step():
                self._record_step()
            else:
                self._recover()

    def _start(self) -> None:
        method, state = self.method, self.state
        where, failure = method.first_point()
        self.problem.constraints.require_finite(state.point.c, where)
        try:
            method.evaluate()
        except NotFiniteError as error:
            if failure is None and not isfinite(state.point.fun):
                raise not_finite("the objective fun", state.point.fun, where) from None
            raise failure or NotFiniteError(f"{error} (x is {where})") from None
        if failure is not None:
            raise failure
        method.restart(self.options.initial_radius)
        if self.options.earlier_pairs:
            method.warm_start(self.options.earlier_pairs)
        termination.begin(state, self.problem)
        self.monitor.record(state)

    def _step(self) -> bool:
        try:
            return self.method.step()
        except NotFiniteError as error:  # in a Hessian, or an overflow
            if self.problem.has_hessian and self.problem.objective.njev == 1:
                raise  # at the start, it is an error in the input
            advice = "Correct the Hessians or leave them out, or rescale the problem."
            raise Halt(Status.STALLED, advice, f"Stalled: {error}.") from None

    def _record_step(self) -> None:
        state = self.state
        state.nit += 1
        if unsolved := not termination.is_solved(state, self.options.gtol):
            termination.note_progress(state)
        self.monitor.record(state)
        if unsolved and termination.is_running_away(state, self.problem.inner):
            if state.point.nearly_feasible:
                raise Halt(Status.UNBOUNDED)
            self._restore()  # far from the constraints, a falling f proves nothing

    def _certify(self, complementarity: float = termination.TIGHTER) -> bool:
        """Stop if the point passes the test with accurate derivatives and residuals too.

        Otherwise, return whether it had to be evaluated again.
        """
        method = self.method
        polished = method.polish()
        if renewed := self.problem.refine_derivatives() or polished is not None:
            method.move_to(polished)
            self.monitor.mark_resumable()
        measured, gtol = replace(self.state, point=method.measured()), self.options.gtol
        if termination.is_solved(measured, gtol, complementarity):
            raise method.veto_success() or termination.conclude(measured, self.problem, gtol)
        return renewed

    def _recover(self) -> None:
        """Begin again with better derivatives, nearer the constraints, or with a new model."""
        method, state, progress = self.method, self.state, self.state.progress
        acceptable = termination.is_solved(state, self.options.gtol, complementarity=1.0)
        if acceptable and self._certify(complementarity=1.0):
            return
        if termination.has_gone_far(state, self.problem.inner):
            raise Halt(Status.UNBOUNDED)
        if self.problem.refine_derivatives():
            method.move_to(None)
            method.restart()
        elif not state.point.feasible:
            self._restore()
        elif progress.restarted_at < progress.gained_at:
            method.restart()
        else:  # nothing has been gained since the last restart
            self._certify(complementarity=1.0)
            raise Halt(Status.STALLED, method.stall_reason())
        progress.restarted_at = progress.gained_at = state.nit

    def _restore(self) -> None:
        """Run the feasibility phase, which counts as one iteration if it moves x."""
        state, start = self.state, self.state.point.x
        self._require_iterations()
        failure = self.method.restore_feasibility()
        if not np.array_equal(state.point.x, start):
            state.nit += 1
            state.step_norm = self.problem.inner.norm(state.point.x - start)
            self.monitor.record(state)
        if failure is not None:
            raise failure

    def _require_iterations(self) -> None:
        if self.state.nit >= self.options.maxiter:
            raise Halt(Status.MAX_ITERATIONS)
