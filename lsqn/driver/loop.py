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
from lsqn.problem.problem import Goal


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
            self._test()
        else:
            self._start()
        while True:
            self.monitor.mark_resumable()
            self._sharpen_test()
            solved = termination.is_solved(state, state.tolerance)
            if (solved or state.nit) and self._update_penalty(solved):
                continue
            if solved:
                self._certify()
            self._require_iterations()
            self._review()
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
        if method.choice is not None and (setup := self.options.earlier_setup(self.problem.n)):
            method.choice.structure = setup.structure
        method.restart(self.options.initial_radius)
        if pairs := self.options.earlier_pairs:
            method.warm_start(pairs.in_scales(method.inner.scales))
        termination.begin(state, self.problem)
        self._test()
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
        if unsolved := not self._test():
            termination.note_progress(state)
        self.monitor.record(state)
        inner = self.problem.inner
        if unsolved and termination.is_running_away(state, inner):
            if not state.point.nearly_feasible:
                self._restore()  # far from the constraints, a falling f proves nothing
            if state.point.nearly_feasible and termination.is_running_away(state, inner):
                raise Halt(Status.UNBOUNDED)

    def _test(self, stalled: bool = False, point: Iterate | None = None) -> bool:
        """Choose the tolerances for the iterate, or for this `point`, and test it."""
        state = self.state if point is None else replace(self.state, point=point)
        chosen = tolerance.choose(state, self.problem, self.options.gtol, stalled)
        self.state.tolerance = chosen
        self.problem.objective.gtol = chosen.optimality
        return termination.is_solved(state, chosen)

    def _sharpen_test(self, stalled: bool = False) -> None:
        """Get the derivatives and the measurements that the test needs near a solution."""
        state, problem = self.state, self.problem
        if tolerance.needs_better_differences(state, problem):
            self._refine_derivatives()
        for probe in probes.due(state, problem, self.options.gtol is None, stalled):
            if not termination.is_solved(state, state.tolerance):
                probe(state, problem)
                self._test()

    def _refine_derivatives(self) -> bool:
        """Change to the most accurate derivatives. Return whether there were better ones."""
        if refined := self.problem.refine_derivatives():
            self.method.move_to(None)
            self._test()
            self.monitor.mark_resumable()
        return refined

    def _update_penalty(self, finished: bool) -> bool:
        """Where f holds constraints as a penalty, adapt that. Return whether f has changed."""
        state, first = self.state, self.state.progress.first_fun
        least = min(state.progress.curvatures, default=0.0)
        if changed := self.problem.update_penalty(state.point, self._goal, first, least, finished):
            self.problem.user.clock.begin_update()
            self.method.change_objective()
            termination.begin_again(state)
            self._test()
        return changed

    @property
    def _goal(self) -> Goal:
        tolerance = self.state.tolerance
        return Goal(self.problem.ctol, tolerance.complementarity, tolerance.gap)

    def _review(self) -> None:
        """Now and then, stop if a function makes the run crawl, and see if the units still suit."""
        state, problem = self.state, self.problem
        if (reach := termination.crawl(state, problem)) is not None:
            finding = diagnosis.why_crawling(state.point, problem, reach)
            if finding is not None:
                self._sharpen_test(stalled=True)
                self._certify(stalled=True)
                raise finding.halt()
            self._refine_derivatives()
        if rescaling.if_needed(self.method):
            self._test()
            self.monitor.mark_resumable()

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
        if self.options.gtol is None and self._test(stalled):
            probes.check_unmoved(self.state, self.problem)
        solved = self._test(stalled, point := method.measured())
        if solved and self.problem.meets_penalized(point, self._goal):
            measured = replace(self.state, point=point)
            raise method.veto_success() or termination.conclude(measured, self.problem)
        return renewed

    def _recover(self) -> None:
        """Begin again with better derivatives, nearer the constraints, or with a new model."""
        method, state, progress = self.method, self.state, self.state.progress
        self._sharpen_test(stalled=True)
        solved = self._test(stalled=True)
        if solved and (self._certify(stalled=True) or self._update_penalty(True)):
            return
        if termination.has_gone_far(state, self.problem.inner):
            raise Halt(Status.UNBOUNDED)
        if self._refine_derivatives():
            method.restart()
        elif not state.point.feasible:
            self._restore()
        elif tolerance.tighten_ctol(state, self.problem):
            method.move_to(None)
            method.restart()
        elif progress.restarted_at < progress.gained_at:
            method.restart()
        else:  # nothing has been gained since the last restart
            self._certify(stalled=True)
            raise self._explain_stall(method.stall_reason())
        progress.restarted_at = progress.gained_at = state.nit
        self._test()

    def _explain_stall(self, detail: str) -> Halt:
        point, gtol = self.state.point, self.state.tolerance.optimality
        return diagnosis.why_stalled(point, self.problem, gtol, detail)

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
