"""The loop of every method that is free to leave the constraints: certificate and recovery."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver import termination
from lsqn.driver.monitor import Monitor
from lsqn.driver.state import LoopState
from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import InnerProduct
from lsqn.problem.iterate import NEARLY, Evaluator

# The violation has gained when it has fallen to this part.
GAIN = 0.9

# Rounding excuses a nonlinear row up to this many times ctol, or this part of its size at the
# start. Beyond that the iterates have run away, and the excuse would cover any violation.
EXCUSED_CTOLS, EXCUSED_SHARE = 100.0, 1e-10

# A step this short beside the path so far is nearly lost in the rounding of x.
CRAWL = 1e-12

# A run that has come no closer to stationarity in this many iterations may be running away.
AIMLESS = 100

# The constraints of a checkpoint must give its values again, to this part of their terms.
SAME = 1e-8

STALLED = (
    "Stalled: no step makes progress, and the tolerances are not met. Check the derivatives with "
    "lsqn.check_derivatives, and that all functions are smooth and finite near x. If so, rounding "
    "errors or dependent constraint gradients limit the accuracy: raise gtol or ctol, or rescale."
)
NOT_FINITE = "A function is not finite where the constraints lead."


class Standing(NamedTuple):
    """The rows at the present point.

    `excess` is what is beyond their limits, and `infeasibility` the method's own measure of it.
    `blocked` says that the last step fell far short of them.
    """

    excess: Array
    infeasibility: float
    terms: Array
    rounding: Array
    v: Array
    blocked: bool


@dataclass
class Loop(ABC):
    """One run. A method gives the abstract parts, and its limit on blocked steps, `STUCK`."""

    state: LoopState
    evaluator: Evaluator
    monitor: Monitor

    STUCK = 25

    def run(self) -> NoReturn:
        """Iterate until `Halt` is raised."""
        state, options = self.state, self.evaluator.options
        if self.monitor.resume(state):
            self._resume()
        else:
            self._start()
            if self.evaluator.equations.curved:
                size = np.abs(state.c) + self._standing.terms
                state.excused = np.maximum(EXCUSED_CTOLS * options.ctol, EXCUSED_SHARE * size)
            termination.begin(state, self._inner)
            self.monitor.record(state)
        while True:
            self.monitor.settle()
            if self._solved():
                self._certify()
                continue
            self._require_iterations()
            stuck = state.nit > state.unblocked_at + self.STUCK or termination.out_of_patience(
                state
            )
            if stuck or not self._step():
                self._recover()
            else:
                self._advance()

    @property
    @abstractmethod
    def _standing(self) -> Standing: ...

    @abstractmethod
    def _start(self) -> None:
        """Evaluate the first point."""

    @abstractmethod
    def _resume(self) -> None:
        """Complete the point of a checkpoint, which lacks the Jacobian."""

    @abstractmethod
    def _step(self) -> bool:
        """Move the state to the next point, if one can be found."""

    @abstractmethod
    def _reevaluate(self) -> None:
        """Evaluate the present point again."""

    @abstractmethod
    def _restart(self) -> None:
        """Forget what was learnt."""

    @abstractmethod
    def _restore(self) -> None:
        """Reduce the violation alone, and restart; or end the run."""

    @abstractmethod
    def _obstacle(self) -> str:
        """Say so if the constraints are why `gtol` is out of reach."""

    @property
    def _inner(self) -> InnerProduct:
        return self.evaluator.equations.inner

    @property
    def _feasible(self) -> bool:
        return self._within(self._standing.rounding)

    @property
    def _nearly_feasible(self) -> bool:
        return self._within(NEARLY * self._standing.terms)

    def _within(self, allowed: Array) -> bool:
        return bool(
            (
                np.abs(self._standing.excess) <= np.maximum(allowed, self.evaluator.options.ctol)
            ).all()
        )

    def _judge(self) -> termination.Verdict:
        excused = np.minimum(self._standing.rounding, self.state.excused)
        return termination.judge(
            self._standing.excess, self.evaluator.options.ctol, excused.__getitem__
        )

    def _solved(self) -> bool:
        return self.state.optimality <= self.evaluator.options.gtol and not self._judge().rows.size

    def _certify(self) -> None:
        """Stop, unless more accurate derivatives have to look at the point first."""
        if not self._sharpen():
            self._conclude()

    def _conclude(self) -> NoReturn:
        objective, equations, options = (
            self.evaluator.objective,
            self.evaluator.equations,
            self.evaluator.options,
        )
        box = objective.box
        if len(box.lower) == len(self.state.x) and box.excess(self.state.x).any():
            raise Halt(Status.STALLED, headline="Stalled: x is outside its bounds.")
        error = objective.gradient_error + equations.gradient_error(self._standing.v)
        raise termination.conclude(self.state.violation, options.ctol, error, options.gtol)

    def _sharpen(self) -> bool:
        if changed := self.evaluator.sharpen():
            self._reevaluate()
        return changed

    def _require_iterations(self) -> None:
        if self.state.nit >= self.evaluator.options.maxiter:
            raise Halt(Status.MAX_ITERATIONS)

    def _require_same(self, c: Array, terms: Array) -> None:
        if (np.abs(c - self.state.c) > SAME * terms).any():
            self.monitor.disown("the value of the constraints")

    def _count_move(self, start: Array) -> None:
        """Report a restoration, which counts as one iteration."""
        state = self.state
        state.nit, state.step_norm = state.nit + 1, self._inner.norm(state.x - start)
        self.monitor.record(state)

    def _advance(self) -> None:
        self.state.nit += 1
        try:
            runaway = self._note_progress()
        finally:
            self.monitor.record(self.state)
        if runaway:  # far from the constraints, a falling f proves nothing
            self._require_iterations()
            self._restore()

    def _note_progress(self) -> bool:
        """Return whether the iterates run away off the constraints. On them, that is the end."""
        state, progress, standing = self.state, self.state.progress, self._standing
        if gained := standing.infeasibility < GAIN * state.least_infeasibility:
            state.least_infeasibility = standing.infeasibility
            if not self._feasible:  # f and optimality may well have been better further out
                progress.mark, progress.gained_at = state.fun, state.nit
        if gained or not standing.blocked or self._feasible:
            state.unblocked_at = state.nit
        crawling = state.step_norm < CRAWL * progress.reach
        if (crawling or state.nit > 2 * progress.closer_at + AIMLESS) and self._nearly_feasible:
            termination.require_bounded(state, self._inner)
        try:
            if not self._solved():
                termination.note_progress(state, self._inner)
        except Halt:
            if self._nearly_feasible:
                raise
            return True
        return False

    def _recover(self) -> None:
        """Begin again, from a more feasible point if there is one, or give up."""
        state, progress = self.state, self.state.progress
        if self._nearly_feasible:
            termination.require_bounded(state, self._inner)
        if self._sharpen():
            self._restart()
        elif not self._feasible:
            self._require_iterations()
            self._restore()
        elif progress.restarted_at >= progress.gained_at:
            raise Halt(Status.STALLED, self._obstacle(), STALLED)
        else:
            self._restart()
        progress.restarted_at = progress.gained_at = state.nit
