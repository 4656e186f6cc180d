"""The loop of every method: test, step, record, and recover when no step is found."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isfinite, isnan
from typing import NoReturn

from lsqn import _clock
from lsqn._status import Cause, Halt, Status
from lsqn.driver import progress, rescaling, tolerance
from lsqn.driver.method import Method
from lsqn.driver.monitor import Monitor
from lsqn.driver.verdict import diagnosis, saddle
from lsqn.driver.verdict.certificate import GTOL
from lsqn.driver.verdict.judge import Judge
from lsqn.linalg.arrays import Array, NotFiniteError, empty, not_finite

# An outer loop's test of whether to change f. It is told whether the method can do no better.
Until = Callable[[bool], bool]


@dataclass
class Loop:
    """One run of a method."""

    method: Method
    monitor: Monitor
    may_move_start: bool = False  # whether a start without derivatives leads to another attempt

    def __post_init__(self) -> None:
        method = self.method
        self.state, self.problem, self.options = method.state, method.problem, method.options
        self.judge = Judge(method, self.monitor.history)
        self._before_restart = empty(), inf  # x and f at the best feasible point of any restart
        self._after_saddle = inf  # f after the last move off a saddle
        self._started_at = self.state.nit  # which is one if the start has been moved
        self._stale_at = -1  # the iteration whose values are from a checkpoint, and not renewed

    def run(self) -> NoReturn:
        """Iterate until `Halt` is raised."""
        self.begin()
        while True:
            self.iterate(until=lambda finished: False)

    def begin(self) -> None:
        """Evaluate the start, or take up the run in the checkpoint."""
        if self.monitor.resume(self.method):
            self._stale_at = self.state.nit
            self._test()
        else:
            self._start()

    def iterate(self, until: Until) -> None:
        """Take steps until `Halt` is raised, or an outer loop wants to change f."""
        method, state = self.method, self.state
        while True:
            self.monitor.mark_resumable()
            self._sharpen_test()
            close = tolerance.is_met(state)
            if (close or state.nit) and until(close):
                return
            hopeful = not close or self._certify(tolerance.is_exhausted(state, self.problem))
            self._require_iterations()
            self._review()
            if hopeful and not progress.is_stuck(state, method.MOST_BLOCKED) and self._step():
                self._record_step()
            elif self._recover(until):
                return

    def change_objective(self) -> None:
        """Go on at the iterate with a slightly different f, and keep the method's model."""
        _clock.begin_update()
        self.method.move_to(None)
        self._before_restart = empty(), inf
        progress.begin_again(self.state)
        tolerance.begin_again(self.state)
        self.judge.forget()
        self._test()

    def _start(self) -> None:
        method, state = self.method, self.state
        where, failure = method.first_point()
        try:
            self.problem.constraints.require_finite(state.point.c, where)
        except NotFiniteError as error:
            if not self.problem.model.has_fixed:
                raise
            self._refuse_start(error)  # fixing a variable may have moved the start onto a pole
        try:
            method.evaluate()
        except NotFiniteError as error:
            if failure is None and not isfinite(state.point.fun):
                raise not_finite("the objective fun", state.point.fun, where) from None
            if failure is None:
                self._refuse_start(NotFiniteError(f"{error} (x is {where})"))
        if failure is not None:
            raise self.judge.confirmed(failure)
        rescaling.at_start(method)
        method.restart(self.options.initial_radius)
        if pairs := self.options.earlier_pairs:
            method.warm_start(pairs.in_scales(method.inner.scales))
        progress.begin(state, self.problem)
        self._test()
        self.monitor.record(state)

    def _refuse_start(self, error: NotFiniteError) -> NoReturn:
        """Something is not finite at the start. If that is so nearby too, the input is wrong."""
        if self.may_move_start:
            raise Halt(Status.STALLED, headline=f"Stalled: {error}.", cause=Cause.START) from None
        raise error from None

    def _step(self) -> bool:
        try:
            return self.method.step()
        except NotFiniteError as error:  # in a Hessian, or an overflow
            if self.problem.has_hessian and self.state.nit == self._started_at <= 1:
                self._refuse_start(error)
            advice = "Correct the Hessians or leave them out, or rescale the problem."
            raise Halt(Status.STALLED, advice, f"Stalled: {error}.") from None

    def _record_step(self) -> None:
        state = self.state
        state.nit += 1
        progress.note_step(state, self.problem)
        self.judge.forget()
        if not (close := self._test()):
            progress.note_progress(state)
        self.monitor.record(state)
        if not close and progress.is_running_away(state, self.problem):
            self._follow_runaway(stalled=False)

    def _test(self) -> bool:
        """Choose the tolerances for the iterate, and return whether it meets them."""
        tolerance.update(self.state, self.problem, self.options.gtol)
        return tolerance.is_met(self.state)

    def _sharpen_test(self) -> None:
        """Get the derivatives and the curvature that the test needs near a solution."""
        state, point = self.state, self.state.point
        if tolerance.needs_better_differences(state, self.problem):
            self._refine_derivatives()
        at_start = self.options.gtol is None and not state.progress.path
        if at_start and state.tolerance.optimality < point.optimality <= GTOL and point.feasible:
            self.judge.probe()  # which tells a solution from a start at which f is merely small
            self._test()

    def _refine_derivatives(self) -> bool:
        """Change to the most accurate derivatives. Return whether there were better ones."""
        if refined := self.problem.refine_derivatives():
            self.method.move_to(None)
            self._test()
            self.monitor.mark_resumable()
        return refined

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
        acceptable = stalled and self.judge.is_acceptably_feasible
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
        found = self.judge.assess(exhausted)
        penalty, goal = self.problem.penalty, tolerance.goal(state, self.problem)
        if found.is_solved and (penalty is None or penalty.is_met(state.point, goal)):
            if self._leaves_saddle():
                return True
            raise self.judge.success(found)
        tolerance.aim_higher(state, found)
        self._test()
        return found.is_solved or not (found.uncertainty > 1 or found.is_stationary)

    def _leaves_saddle(self) -> bool:
        """If a point that meets the first-order conditions is a saddle, go on from a lower one."""
        state = self.state
        if (lower := saddle.lower_point(self.method, self.judge.point)) is None:
            return False
        self._require_iterations()
        if self._after_saddle <= state.point.fun:
            raise Halt(Status.STALLED, "Try another start.", "Stalled: x is a saddle point.")
        self._after_saddle = state.point.fun - lower.decrease
        self._jump_to(*lower)
        progress.begin_again(state)
        return True

    def _recover(self, until: Until) -> bool:
        """Begin again with better derivatives, nearer the constraints, or with a new model.

        Return whether the outer loop wants to change f instead.
        """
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
        else:
            # A restart is the last if the one before it has gained nothing.
            fun, is_last = state.point.fun, state.progress.restarted_at >= state.progress.gained_at
            self._certify(exhausted=is_last, stalled=True)
            if state.point.fun < fun:
                return False
            if self.judge.latest.is_stationary and until(True):
                return True
            self._restart(is_last)
        progress.note_restart(state)
        self._test()
        return False

    def _restart(self, is_last: bool) -> None:
        """Begin with a new model at a feasible point that the certificate has refused."""
        if tolerance.lower_violation(self.problem, self.judge.latest):
            self.method.move_to(None)
        elif is_last:
            self._give_up()
        if self.state.point.fun <= self._before_restart[1]:
            self._before_restart = self.state.point.x.copy(), self.state.point.fun
        self.method.restart()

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
                self._restore_near_and_far()
            return
        self.judge.require_bounded(stalled)
        if progress.is_far(state, problem, stalled) and not state.point.nearly_feasible:
            self._restore()
            self.judge.require_bounded(stalled)
        if progress.is_far(state, problem, stalled=False):
            self._certify(exhausted=True, stalled=True)
            raise self.judge.divergence()

    def _restore_near_and_far(self) -> None:
        """Steps that were never feasible have run away, so their fall of f proves nothing.

        Meet the constraints beside the start, and then out there. Go on from the better point.
        """
        state, problem, far = self.state, self.problem, self.state.point.x
        may_be_met = not problem.rounding_hides(state.point)
        if (projector := getattr(state.point, "projector", None)) is not None:
            far = projector.correct(far, state.point.excess)  # out there, a descent loses its way
        self._restore(problem.origin)
        near, fun = state.point.x, state.point.fun
        if not (may_be_met and state.point.feasible) or progress.has_grown(state, problem):
            return
        self._require_iterations()
        self.method.restore_feasibility(far)
        self._record_jump(near)
        if state.point.feasible and state.point.fun < fun:
            self.judge.require_bounded(stalled=True)
        elif state.nit < self.options.maxiter:
            self._jump_to(near)

    def _restore(self, start: Array | None = None) -> None:
        """Run the feasibility phase, from the iterate or from another `start`."""
        state, before = self.state, self.state.point.x
        self._require_iterations()
        gained = self.method.restore_feasibility(start)
        self._record_jump(before)
        if not state.point.feasible:
            self.judge.require_feasible()
        if not gained or self._has_run_away_infeasible:
            self._give_up()

    def _give_up(self) -> NoReturn:
        """End the run as stalled. If restarts have led to a worse point, go back first."""
        state, (x, fun) = self.state, self._before_restart
        is_better = fun < (state.point.fun if state.point.feasible else inf)
        if is_better and state.nit < self.options.maxiter:
            self._jump_to(x)
            self._certify(exhausted=True, stalled=True)
        raise self.judge.stall()

    def _jump_to(self, x: Array, decrease: float = 0.0) -> None:
        before = self.state.point.x
        self.method.jump_to(x, decrease)
        self._record_jump(before)

    def _record_jump(self, before: Array) -> None:
        """A move that is not a step of the method counts as one iteration."""
        state = self.state
        progress.note_feasibility(state, self.problem)
        self.judge.forget()
        if not self.problem.comm.equal(state.point.x, before):
            state.nit += 1
            state.step_norm = self.problem.inner.norm(state.point.x - before)
            self.monitor.record(state)
        self._test()

    def _require_iterations(self) -> None:
        if self.state.nit >= self.options.maxiter:
            raise Halt(Status.MAX_ITERATIONS)
