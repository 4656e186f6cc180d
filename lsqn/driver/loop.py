"""The outer loop of every method: test, step, record, and recover when no step is found."""

from dataclasses import dataclass, replace
from math import isfinite
from typing import NoReturn

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver import diagnosis, probes, rescaling, termination, tolerance
from lsqn.driver.method import Method
from lsqn.driver.monitor import Monitor
from lsqn.linalg.arrays import NotFiniteError, not_finite
from lsqn.problem.iterate import Iterate


@dataclass
class Loop:
    """One run of a method."""

    method: Method
    monitor: Monitor

    def __post_init__(self) -> None:
        method = self.method
        self.state, self.problem, self.options = method.state, method.problem, method.options
        self._stale_at = -1  # the iteration whose values are from a checkpoint, and not renewed

    def run(self) -> NoReturn:
        """Iterate until `Halt` is raised."""
        method, state = self.method, self.state
        if self.monitor.resume(method):
            self._stale_at = state.nit
            self._is_solved()
        else:
            self._start()
        while True:
            self.monitor.mark_resumable()
            if tolerance.needs_better_differences(state, self.problem):
                self.problem.refine_derivatives()
                method.move_to(None)
                self._is_solved()
                continue
            self._probe()
            if termination.is_solved(state, state.tolerance):
                self._certify()
            self._require_iterations()
            if (reach := termination.crawl(state, self.problem)) is not None:
                self._look_for_cause(reach)
            rescaling.if_needed(method)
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
        rescaling.at_start(method)
        method.restart(self.options.initial_radius)
        if pairs := self.options.earlier_pairs:
            inner = method.inner
            method.warm_start(
                pairs if inner.scales is None else ((s, inner.riesz(y)) for s, y in pairs)
            )
        termination.begin(state, self.problem)
        self._is_solved()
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
        termination.note_step(state, self.problem)
        if unsolved := not self._is_solved():
            termination.note_progress(state)
        self.monitor.record(state)
        if unsolved and termination.is_running_away(state, self.problem.inner):
            if state.point.nearly_feasible:
                raise Halt(Status.UNBOUNDED)
            self._restore()  # far from the constraints, a falling f proves nothing

    def _is_solved(self, stalled: bool = False, point: Iterate | None = None) -> bool:
        """Choose the tolerances for the iterate, or for this `point`, and test it."""
        state = self.state if point is None else replace(self.state, point=point)
        chosen = tolerance.choose(state, self.problem, self.options.gtol, stalled)
        self.state.tolerance = chosen
        self.problem.objective.gtol = chosen.optimality
        return termination.is_solved(state, chosen)

    def _probe(self, stalled: bool = False) -> None:
        """Measure what the default tolerance depends on, if that may end the run."""
        state, progress, problem = self.state, self.state.progress, self.problem
        if self.options.gtol is not None or not state.point.optimality > 0:
            return
        if termination.is_solved(state, state.tolerance) or not state.point.feasible:
            return
        close = stalled or state.point.optimality <= tolerance.GTOL
        if close and progress.probed_at < state.nit and (stalled or not progress.path):
            probes.measure_curvature(state, problem)
            self._is_solved()
        if state.point.optimality > state.tolerance.optimality and not problem.differenced:
            due = stalled or progress.noise_at < 0 or state.nit > progress.noise_at + 10
            if due and (stalled or tolerance.may_be_rounding(state, problem)):
                probes.measure_rounding(state, problem)
                self._is_solved()

    def _certify(self, stalled: bool = False) -> bool:
        """Stop if the point passes the test with accurate derivatives and residuals too.

        Otherwise, return whether it had to be evaluated again.
        """
        method = self.method
        polished = method.polish()
        stale, self._stale_at = self._stale_at == self.state.nit, -1
        if renewed := self.problem.refine_derivatives() or polished is not None or stale:
            method.move_to(polished)
            self.monitor.mark_resumable()
        if self._is_solved(stalled, point := method.measured()):
            measured = replace(self.state, point=point)
            raise method.veto_success() or termination.conclude(measured, self.problem)
        return renewed

    def _recover(self) -> None:
        """Begin again with better derivatives, nearer the constraints, or with a new model."""
        method, state, progress = self.method, self.state, self.state.progress
        self._probe(stalled=True)
        if self._is_solved(stalled=True) and self._certify(stalled=True):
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
            self._certify(stalled=True)
            raise self._explain_stall()
        progress.restarted_at = progress.gained_at = state.nit
        self._is_solved()

    def _look_for_cause(self, reach: float) -> None:
        """Steps are accepted, but gain next to nothing. Stop if a function is to blame."""
        point, problem = self.state.point, self.problem
        finding = diagnosis.examine(point, problem, reach)
        if (finding is None or finding.minor) and problem.refine_derivatives():
            self.method.move_to(None)
            self._is_solved()
            return
        if (finding is None or finding.minor) and point.feasible:
            finding = diagnosis.uncertain_differences(point, problem, point.optimality)
        if finding is not None and not finding.minor:
            self._probe(stalled=True)
            self._certify(stalled=True)
            raise finding.halt()

    def _explain_stall(self, detail: str = "") -> Halt:
        point, problem, gtol = self.state.point, self.problem, self.state.tolerance.optimality
        finding = diagnosis.examine(point, problem)
        if finding is None or finding.minor:
            finding = diagnosis.uncertain_differences(point, problem, gtol) or finding
        if finding is not None:
            return finding.halt(detail)
        detail = detail or self.method.stall_reason()
        if not detail and len(problem.differenced) <= len(problem.constraints.nonlinear):
            detail = "lsqn.check_derivatives can tell whether a derivative is wrong."
        return Halt(Status.STALLED, detail)

    def _restore(self) -> None:
        """Run the feasibility phase, which counts as one iteration if it moves x."""
        state, start = self.state, self.state.point.x
        self._require_iterations()
        failure = self.method.restore_feasibility()
        if not np.array_equal(state.point.x, start):
            state.nit += 1
            state.step_norm = self.problem.inner.norm(state.point.x - start)
            self.monitor.record(state)
        if failure is not None and failure.status is Status.STALLED:
            raise self._explain_stall(failure.detail)
        if failure is not None:
            raise failure

    def _require_iterations(self) -> None:
        if self.state.nit >= self.options.maxiter:
            raise Halt(Status.MAX_ITERATIONS)
