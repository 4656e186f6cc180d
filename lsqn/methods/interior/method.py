"""The loop of the interior method: start, certificate, recovery."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import NoReturn

import numpy as np

from lsqn.linalg.arrays import Array, NotFiniteError
from lsqn.linalg.operator_rows import rows_of
from lsqn.methods import stopping, verdict
from lsqn.methods.box import Box
from lsqn.methods.interior import restoration
from lsqn.methods.interior.certificate import certify
from lsqn.methods.interior.form import Derivatives, Form, Point, inside
from lsqn.methods.interior.hessian import Curvature, LimitedMemory
from lsqn.methods.interior.iteration import Iteration
from lsqn.methods.interior.site import Dual, empty
from lsqn.methods.iterate import NEARLY, Evaluator
from lsqn.methods.monitor import Monitor
from lsqn.methods.outer import AIMLESS, EXCUSED_CTOLS, EXCUSED_SHARE, SAME, STALLED
from lsqn.methods.restoration import LOCALLY_INFEASIBLE
from lsqn.methods.state import State
from lsqn.methods.status import Halt, Status

# The method aims at this part of gtol for the complementarity, and lets μ fall to the next.
TIGHTER, LEAST_MU = 0.1, 1e-3

# Rows that are longer than this at the start are scaled down to it.
STEEPEST = 100.0

# The violation is stuck after this many blocked steps that have not brought it down to this part.
STUCK, GAIN = 15, 0.9

# A restoration ends at this part of the least violation so far.
ENOUGH = 1e-2


@dataclass
class InteriorState(State):
    """With the point in standard form."""

    w: Array = field(default_factory=empty)
    gaps: Array = field(default_factory=empty)
    c: Array = field(default_factory=empty)
    weights: Array = field(default_factory=empty)  # of the rows
    dual: Dual = field(default_factory=Dual)
    excused: Array | float = inf  # the most violation in each row that rounding can excuse
    least_infeasibility: float = inf
    unblocked_at: int = 0
    restored: float = inf  # the violation after the last restoration
    best_error: float = inf


@dataclass
class Interior:
    """One run. `limits` gives those of the rows, once each function has been called."""

    state: InteriorState
    evaluator: Evaluator
    monitor: Monitor
    curvature: Curvature
    box: Box
    limits: Callable[[], Box]

    def run(self) -> NoReturn:
        """Iterate until `Halt` is raised."""
        state, options = self.state, self.evaluator.options
        if self.monitor.resume(state):
            self._resume()
        else:
            self._start()
        while True:
            self.monitor.settle()
            if self._solved(TIGHTER):
                self._certify()
                continue
            if state.nit >= options.maxiter:
                raise Halt(Status.MAX_ITERATIONS)
            stuck = state.nit > state.unblocked_at + STUCK or stopping.out_of_patience(state)
            if stuck or not self._step():
                self._recover()
            else:
                self._advance()

    def _prepare(self) -> Form:
        form = Form.of(self.evaluator, self.box, self.limits(), self.state.weights)
        least_mu = max(LEAST_MU * self.evaluator.options.gtol, 1e-100)
        self._iteration = Iteration(form, self.state.dual, self.curvature, least_mu)
        return form

    def _start(self) -> None:
        state, evaluator, options = self.state, self.evaluator, self.evaluator.options
        x = inside(state.x, self.box)
        where = "x0" if np.array_equal(x, state.x) else "x0, moved inside the bounds"
        c = evaluator.equations.residual(x)
        evaluator.equations.require_finite(c, where)
        state.x, state.weights = x, np.ones(len(c))
        form = self._prepare()
        state.v = np.zeros(len(c) + len(self.box.fixed) + len(self.box.limited))
        state.violation = float(
            np.abs(c - np.clip(c, form.rows.lower, form.rows.upper)).max(initial=0.0)
        )
        point = form.start(x, c)
        point = form.with_objective(point)
        state.fun = point.fun  # worth keeping even if the budget ends inside the gradient
        try:
            at = form.derivatives(point)
        except NotFiniteError as error:
            raise ValueError(f"{error} (x is {where})") from None
        state.weights[:] = np.minimum(1.0, STEEPEST * rows_of(at.J).scale)
        self._iteration.start(point, at, radius=options.initial_radius)
        if options.earlier_pairs and isinstance(self.curvature, LimitedMemory):
            for pair in options.earlier_pairs:
                self.curvature.B.update(*map(evaluator.free_part, pair))
            self._iteration.install(point, at)
        if evaluator.equations.curved:
            size = np.abs(c) + self._iteration.site.terms
            state.excused = np.maximum(EXCUSED_CTOLS * options.ctol, EXCUSED_SHARE * size)
        self._publish()
        stopping.begin(state, evaluator.equations.space)
        self.monitor.record(state)

    def _resume(self) -> None:
        state, equations = self.state, self.evaluator.equations
        c = equations.residual(state.x)
        if c.shape != state.c.shape or len((form := self._prepare()).barrier.at) != len(state.gaps):
            self.monitor.disown("the number of constraints")
        point = form.complete(state.w, state.gaps, c)._replace(fun=state.fun)
        self._iteration.install(point, Derivatives(state.jac, equations.jacobian(state.x, c)))
        if (np.abs(c - state.c) > SAME * self._iteration.site.terms).any():
            self.monitor.disown("the value of the constraints")
        self._publish()

    def _publish(self) -> None:
        """Bring the state up to the iteration's point."""
        state, iteration, box = self.state, self._iteration, self.box
        self._found = found = certify(iteration.site)
        state.w, state.gaps, state.c, _, state.fun = iteration.site.point
        state.x, state.jac, state.radius = (
            state.w[: len(state.x)],
            iteration.site.at.jac,
            state.dual.radius,
        )
        held = found.z[box.fixed]
        if not all(callable(part.jac) for part in self.evaluator.equations.curved):
            held[:] = np.nan  # differences do not move fixed variables
        state.v = np.concatenate([found.v, held, found.z[box.limited]])
        state.optimality, state.complementarity = found.optimality, found.complementarity
        state.violation = float(np.abs(found.excess).max(initial=0.0))

    def _step(self) -> bool:
        try:
            return self._iteration.step()
        except NotFiniteError as error:  # in a Hessian, or an overflow
            detail = "Correct the Hessians, or rescale the problem."
            raise Halt(Status.STALLED, detail, f"Stalled: {error}.") from None

    def _advance(self) -> None:
        state, before = self.state, self.state.x
        self._publish()
        state.nit, state.step_norm = (
            state.nit + 1,
            self.evaluator.equations.space.norm(state.x - before),
        )
        try:
            runaway = self._note_progress()
        finally:
            self.monitor.record(state)
        if runaway:
            self._restore()  # far from the constraints, a falling f proves nothing

    def _note_progress(self) -> bool:
        state, iteration, space = self.state, self._iteration, self.evaluator.equations.space
        theta = iteration.form.infeasibility(iteration.site.point)
        if gained := theta < GAIN * state.least_infeasibility:
            state.least_infeasibility = theta
            if not self._feasible:  # f may well have been lower further out
                state.progress.mark, state.progress.gained_at = state.fun, state.nit
        if gained or self._feasible or not state.dual.blocked:
            state.unblocked_at = state.nit
        if (
            error := max(state.optimality, state.complementarity, state.violation)
        ) < GAIN * state.best_error:
            state.best_error, state.progress.gained_at = error, state.nit
        try:
            if state.nit > 2 * state.progress.closer_at + AIMLESS:
                stopping.require_bounded(state, space)
            if not self._solved(1.0):
                stopping.note_progress(state, space)
        except Halt:
            if self._nearly_feasible:
                raise
            return True
        return False

    def _judge(self) -> verdict.Verdict:
        excused = np.minimum(self._iteration.site.rounding, self.state.excused)
        return verdict.judge(self._found.excess, self.evaluator.options.ctol, excused.__getitem__)

    @property
    def _feasible(self) -> bool:
        return not self._judge().rows.size

    @property
    def _nearly_feasible(self) -> bool:
        allowed = np.maximum(NEARLY * self._iteration.site.terms, self.evaluator.options.ctol)
        return bool((np.abs(self._found.excess) <= allowed).all())

    def _solved(self, share: float) -> bool:
        state, gtol = self.state, self.evaluator.options.gtol
        return state.optimality <= gtol and state.complementarity <= share * gtol and self._feasible

    def _certify(self) -> None:
        """Stop, unless more accurate derivatives have to look at the point first."""
        evaluator, options = self.evaluator, self.evaluator.options
        if not self._sharpen():
            error = evaluator.objective.gradient_error + evaluator.equations.gradient_error(
                self._found.v
            )
            raise verdict.conclude(self.state.violation, options.ctol, error, options.gtol)

    def _sharpen(self) -> bool:
        if changed := self.evaluator.sharpen():
            self._iteration.install(*self._evaluate(self._iteration.site.point))
            self._publish()
        return changed

    def _evaluate(self, point: Point) -> tuple[Point, Derivatives]:
        form = self._iteration.form
        try:
            return (point := form.with_objective(point)), form.derivatives(point)
        except NotFiniteError:
            raise Halt(
                Status.STALLED, "A function is not finite where the constraints lead.", STALLED
            ) from None

    def _recover(self) -> None:
        """Begin again, from a more feasible point if there is one, or give up."""
        state, progress, iteration = self.state, self.state.progress, self._iteration
        if self._solved(1.0):
            return self._certify()
        if self._nearly_feasible:
            stopping.require_bounded(state, self.evaluator.equations.space)
        if self._sharpen():
            self._restart(iteration.site.point, iteration.site.at)
        elif not self._feasible:
            self._restore()
        elif progress.restarted_at >= progress.gained_at:
            gtol = self.evaluator.options.gtol
            raise Halt(
                Status.STALLED,
                verdict.obstacle(iteration.site.rows, self._found.v, gtol, "J"),
                STALLED,
            )
        else:
            self._restart(iteration.site.point, iteration.site.at)

    def _restart(self, point: Point, at: Derivatives) -> None:
        state = self.state
        self._iteration.start(point, at)
        self._publish()
        state.least_infeasibility, state.unblocked_at = inf, state.nit
        state.progress.restarted_at = state.progress.gained_at = state.nit

    def _restore(self) -> None:
        """Reduce the violation alone. That counts as one iteration."""
        state, form, options = self.state, self._iteration.form, self.evaluator.options
        if state.nit >= options.maxiter:
            raise Halt(Status.MAX_ITERATIONS)
        before, start = restoration.violation(form, state.c), state.x
        met = 0.5 * options.ctol * float(form.weights.min())
        goal = max(ENOUGH * min(before, state.restored), met)
        x, c, stationary = restoration.restore(form, state.x, goal)
        after, earlier = restoration.violation(form, c), state.restored
        state.restored = after
        if after <= before or stationary:
            self._restart(*self._evaluate(form.start(x, c)))
            state.nit, state.step_norm = (
                state.nit + 1,
                self.evaluator.equations.space.norm(x - start),
            )
            self.monitor.record(state)
        if self._feasible and after < GAIN * earlier:
            return
        detail = self._judge().describe(self.evaluator.equations.name) if not self._feasible else ""
        if stationary and detail:
            curved = self.evaluator.equations.curved
            raise Halt(Status.INFEASIBLE, detail, LOCALLY_INFEASIBLE if curved else "")
        if not after < GAIN * min(before, earlier):
            raise Halt(Status.STALLED, detail, STALLED)
