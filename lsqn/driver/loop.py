"""The outer loop of every method: test, step, record, and recover when no step is found."""

from dataclasses import dataclass
from math import inf, isfinite, isnan
from typing import NoReturn

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver import progress, rescaling, tolerance
from lsqn.driver.method import Method
from lsqn.driver.monitor import Monitor
from lsqn.driver.verdict import diagnosis
from lsqn.driver.verdict.certificate import GTOL, Assessment
from lsqn.driver.verdict.judge import Judge
from lsqn.linalg.arrays import Array, NotFiniteError, empty, not_finite
from lsqn.problem.problem import Goal

# After a refused certificate, the next is asked for when the residuals have fallen by as much as it
# lacked, between these factors.
LEAST_FALL, MOST_FALL = 2.0, 100.0


@dataclass
class Loop:
    """One run of a method."""

    method: Method
    monitor: Monitor

    def __post_init__(self) -> None:
        method = self.method
        self.state, self.problem, self.options = method.state, method.problem, method.options
        self._judge = Judge(method, self.monitor.history)
        self._before_restart = empty(), inf  # x and f at the last restart from a feasible point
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
            close = tolerance.is_met(state)
            if (close or state.nit) and self._update_penalty(close):
                continue
            hopeful = not close or self._certify(tolerance.is_exhausted(state, self.problem))
            self._require_iterations()
            self._review()
            if hopeful and not progress.is_stuck(state, method.MOST_BLOCKED) and self._step():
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
            if failure is None:
                raise NotFiniteError(f"{error} (x is {where})") from None
        if failure is not None:
            raise self._judge.confirmed(failure)
        rescaling.at_start(method)
        if method.choice is not None and (setup := self.options.earlier_setup(self.problem.n)):
            method.choice.structure = setup.structure
        method.restart(self.options.initial_radius)
        if pairs := self.options.earlier_pairs:
            method.warm_start(pairs.in_scales(method.inner.scales))
        progress.begin(state, self.problem)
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
        progress.note_step(state, self.problem)
        self._judge.forget()
        if not (close := self._test()):
            progress.note_progress(state)
        self.monitor.record(state)
        if not close and progress.is_running_away(state, self.problem):
            self._follow_runaway(stalled=False)

    def _test(self) -> bool:
        """Choose the tolerances for the iterate, and return whether it meets them."""
        self.state.tolerance = tolerance.choose(self.state, self.problem, self.options.gtol)
        self.problem.objective.gtol = self.state.tolerance.optimality
        return tolerance.is_met(self.state)

    def _sharpen_test(self) -> None:
        """Get the derivatives and the curvature that the test needs near a solution."""
        state, point = self.state, self.state.point
        if tolerance.needs_better_differences(state, self.problem):
            self._refine_derivatives()
        at_start = self.options.gtol is None and not state.progress.path
        if at_start and state.tolerance.optimality < point.optimality <= GTOL and point.feasible:
            self._judge.probe()  # which tells a solution from a start at which f is merely small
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
            progress.begin_again(state)
            self._judge.forget()
            self._test()
        return changed

    @property
    def _goal(self) -> Goal:
        tolerance = self.state.tolerance
        return Goal(self.problem.ctol, tolerance.complementarity, tolerance.gap)

    def _review(self) -> None:
        """Now and then, stop if a function makes the run crawl, and see if the units still suit."""
        state, problem = self.state, self.problem
        if (reach := progress.crawl(state, problem)) is not None:
            finding = diagnosis.why_crawling(state.point, problem, reach)
            if finding is not None:
                self._certify(exhausted=True, stalled=True)
                raise finding.halt()
            self._refine_derivatives()
        if rescaling.if_needed(self.method):
            self._test()
            self.monitor.mark_resumable()

    def _certify(self, exhausted: bool, stalled: bool = False) -> bool:
        """Stop if the point is a solution. Otherwise, return whether more steps may make it one."""
        method, state = self.method, self.state
        progress.note_feasibility(state, self.problem)
        acceptable = stalled and self._judge.is_acceptably_feasible
        if not (state.point.feasible or acceptable) or self._has_run_away_infeasible:
            return False
        if (x := method.escape()) is not None and state.nit < self.options.maxiter:
            self._jump_to(x)
            return True
        polished = method.polish()
        stale, self._stale_at = self._stale_at == state.nit, -1
        if self.problem.refine_derivatives() or polished is not None or stale:
            method.move_to(polished)
            self.monitor.mark_resumable()
            if not self._test() and not stalled:
                return True
        found = self._judge.assess(exhausted)
        if found.is_solved and self.problem.meets_penalized(state.point, self._goal):
            raise self._judge.success(found)
        return self._aim_higher(found)

    def _aim_higher(self, found: Assessment) -> bool:
        """Tighten the tolerances that the certificate misses. Return whether steps can help."""
        point, aims = self.state.point, self.state.progress
        falls = np.clip([found.optimality, found.complementarity], LEAST_FALL, MOST_FALL)
        if found.optimality > 1:
            aims.most_optimality = point.optimality / falls[0]
        if found.complementarity > 1:
            aims.most_complementarity = point.complementarity / falls[1] / tolerance.TIGHTER
        self._test()
        return found.is_solved or not (found.uncertainty > 1 or found.is_stationary)

    def _recover(self) -> None:
        """Begin again with better derivatives, nearer the constraints, or with a new model."""
        state, problem = self.state, self.problem
        if progress.has_grown(state, problem):
            self._follow_runaway(stalled=True)
        if self._has_run_away_infeasible:
            self._restore(problem.origin)
        elif self._refine_derivatives():
            self.method.restart()
        elif not state.point.feasible:
            self._certify(exhausted=True, stalled=True)
            self._restore()
        elif not self._restart():
            return
        state.progress.restarted_at = state.progress.gained_at = state.nit
        self._test()

    def _restart(self) -> bool:
        """Stop at a feasible point, or restart there. Return False if it can go on without."""
        state, problem, fun = self.state, self.problem, self.state.point.fun
        is_last = state.progress.restarted_at >= state.progress.gained_at  # the last was no use
        self._certify(exhausted=is_last, stalled=True)
        found = self._judge.latest
        if state.point.fun < fun or (found.is_stationary and self._update_penalty(True)):
            return False
        if found.is_stationary and found.ctol < problem.ctol:
            problem.ctol = found.ctol / MOST_FALL  # so that the method sees the violation
            self.method.move_to(None)
        elif is_last:
            self._give_up()
        self._before_restart = state.point.x.copy(), state.point.fun
        self.method.restart()
        return True

    @property
    def _has_run_away_infeasible(self) -> bool:
        """Whether x is so far out that rounding hides if the constraints can be met at all."""
        state, problem = self.state, self.problem
        never_feasible = isnan(state.progress.feasible_fun) and len(state.point.c) > 0
        return (
            never_feasible
            and progress.has_grown(state, problem)
            and problem.rounding_hides(state.point)
        )

    def _follow_runaway(self, stalled: bool) -> None:
        """x has grown very large. Stop if f is unbounded, or x has diverged all the same."""
        state, problem = self.state, self.problem
        if isnan(state.progress.feasible_fun):
            if not stalled and progress.is_far(state, problem, stalled=True):
                self._restore(problem.origin)
            return
        self._judge.require_bounded(stalled)
        if progress.is_far(state, problem, stalled) and not state.point.nearly_feasible:
            self._restore()
            self._judge.require_bounded(stalled)
        if progress.is_far(state, problem, stalled=False):
            self._certify(exhausted=True, stalled=True)
            raise self._judge.divergence()

    def _restore(self, start: Array | None = None) -> None:
        """Run the feasibility phase, from the iterate or from another `start`."""
        state, before = self.state, self.state.point.x
        self._require_iterations()
        gained = self.method.restore_feasibility(start)
        self._record_jump(before)
        if not state.point.feasible:
            self._judge.require_feasible()
        if not gained or self._has_run_away_infeasible:
            self._give_up()

    def _give_up(self) -> NoReturn:
        """End the run as stalled. If the last restart has led to a worse point, go back first."""
        state, (x, fun) = self.state, self._before_restart
        is_better = fun < (state.point.fun if state.point.feasible else inf)
        if is_better and state.nit < self.options.maxiter:
            self._jump_to(x)
            self._certify(exhausted=True, stalled=True)
        raise self._judge.stall()

    def _jump_to(self, x: Array) -> None:
        before = self.state.point.x
        self.method.move_to(x)
        self.method.restart()
        self._record_jump(before)

    def _record_jump(self, before: Array) -> None:
        """A move that is not a step of the method counts as one iteration."""
        state = self.state
        progress.note_feasibility(state, self.problem)
        self._judge.forget()
        if self.problem.inner.comm.any(not np.array_equal(state.point.x, before)):
            state.nit += 1
            state.step_norm = self.problem.inner.norm(state.point.x - before)
            self.monitor.record(state)
        self._test()

    def _require_iterations(self) -> None:
        if self.state.nit >= self.options.maxiter:
            raise Halt(Status.MAX_ITERATIONS)
