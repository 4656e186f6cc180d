"""The `Loop` of the interior method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import ClassVar

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver import termination
from lsqn.driver.loop import GAIN, NOT_FINITE, STALLED, Loop, Standing
from lsqn.driver.state import LoopState
from lsqn.linalg.arrays import Array, NotFiniteError, empty
from lsqn.linalg.jacobian import as_jacobian
from lsqn.methods.interior import restoration
from lsqn.methods.interior.certificate import certify
from lsqn.methods.interior.form import Derivatives, Form, Point, inside
from lsqn.methods.interior.hessian import Curvature, LimitedMemory
from lsqn.methods.interior.iteration import Iteration
from lsqn.methods.interior.site import Dual
from lsqn.methods.restoration import LOCALLY_INFEASIBLE
from lsqn.problem.bounds import Box

# The method aims at this part of gtol for the complementarity, and lets μ fall to the next.
TIGHTER, LEAST_MU = 0.1, 1e-3

# Rows that are longer than this at the start are scaled down to it.
STEEPEST = 100.0

# A restoration ends at this part of the least violation so far.
ENOUGH = 1e-2


@dataclass
class InteriorState(LoopState):
    """With the point in standard form."""

    w: Array = field(default_factory=empty)
    gaps: Array = field(default_factory=empty)
    weights: Array = field(default_factory=empty)  # of the rows
    dual: Dual = field(default_factory=Dual)
    best_error: float = inf

    SAVED: ClassVar[Mapping[str, str]] = {
        **LoopState.SAVED,
        "interior.w": "w",
        "interior.gaps": "gaps",
        "interior.weights": "weights",
        "interior.best_error": "best_error",
        "interior.z": "dual.z",
        "interior.v": "dual.v",
        "interior.radius": "dual.radius",
        "interior.step_length": "dual.taken",
        "interior.largest_fun": "dual.size",
        "barrier.mu": "dual.mu",
        "barrier.largest_mu": "dual.most_mu",
        "barrier.first_theta": "dual.first_theta",
        "barrier.adaptive": "dual.free",
        "barrier.errors": "dual.errors",
        "filter.unit": "dual.filter.unit",
        "filter.pairs": "dual.filter.pairs",
    }


@dataclass
class Interior(Loop):
    """One run. `limits` gives those of the rows, once each function has been called."""

    state: InteriorState
    curvature: Curvature
    box: Box
    limits: Callable[[], Box]

    STUCK = 15

    @property
    def _standing(self) -> Standing:
        site, found = self._iteration.site, self._found
        theta = site.form.infeasibility(site.point)
        return Standing(found.excess, theta, site.terms, site.rounding, found.v, site.dual.blocked)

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
        state.violation = float(np.abs(form.rows.excess(c)).max(initial=0.0))
        point = form.start(x, c)
        point = form.with_objective(point)
        state.fun = point.fun  # worth keeping even if the budget ends inside the gradient
        try:
            at = form.derivatives(point)
        except NotFiniteError as error:
            raise ValueError(f"{error} (x is {where})") from None
        state.weights[:] = np.minimum(1.0, STEEPEST * as_jacobian(at.J).scale)
        self._iteration.start(point, at, radius=options.initial_radius)
        if options.earlier_pairs and isinstance(self.curvature, LimitedMemory):
            for pair in options.earlier_pairs:
                self.curvature.B.update(*map(evaluator.free_part, pair))
            self._iteration.install(point, at)
        self._publish()

    def _resume(self) -> None:
        state, equations = self.state, self.evaluator.equations
        c = equations.residual(state.x)
        if c.shape != state.c.shape or len((form := self._prepare()).barrier.at) != len(state.gaps):
            self.monitor.disown("the number of constraints")
        if not form.barrier.has_gaps(state.w, state.gaps):
            self.monitor.disown("the bounds, or the limits of the constraints")
        point = form.complete(state.w, state.gaps, c)._replace(fun=state.fun)
        self._iteration.install(point, Derivatives(state.jac, equations.jacobian(state.x, c)))
        self._require_same(c, self._iteration.site.terms)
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
        state, before = self.state, self.state.x
        try:
            if not self._iteration.step():
                return False
        except NotFiniteError as error:  # in a Hessian, or an overflow
            detail = "Correct the Hessians, or rescale the problem."
            raise Halt(Status.STALLED, detail, f"Stalled: {error}.") from None
        self._publish()
        state.step_norm = self._inner.norm(state.x - before)
        worst = max(state.optimality, state.complementarity, state.violation)
        if worst < GAIN * state.best_error:
            state.best_error, state.progress.gained_at = worst, state.nit + 1
        return True

    def _solved(self, share: float = TIGHTER) -> bool:
        return (
            self.state.complementarity <= share * self.evaluator.options.gtol and super()._solved()
        )

    def _recover(self) -> None:
        if self._solved(1.0):
            self._certify()
        else:
            super()._recover()

    def _reevaluate(self) -> None:
        self._iteration.install(*self._evaluate(self._iteration.site.point))
        self._publish()

    def _evaluate(self, point: Point) -> tuple[Point, Derivatives]:
        form = self._iteration.form
        try:
            return (point := form.with_objective(point)), form.derivatives(point)
        except NotFiniteError:
            raise Halt(Status.STALLED, NOT_FINITE, STALLED) from None

    def _obstacle(self) -> str:
        gtol = self.evaluator.options.gtol
        return termination.obstacle(self._iteration.site.rows, self._found.v, gtol, "J")

    def _restart(self, place: tuple[Point, Derivatives] | None = None) -> None:
        self._iteration.start(*(place or (self._iteration.site.point, self._iteration.site.at)))
        self._publish()
        self.state.least_infeasibility, self.state.unblocked_at = inf, self.state.nit

    def _restore(self) -> None:
        state, form, equations = self.state, self._iteration.form, self.evaluator.equations
        before, earlier, start = restoration.violation(form, state.c), state.restored, state.x
        met = 0.5 * self.evaluator.options.ctol * float(form.weights.min())
        x, c, stationary = restoration.restore(form, start, max(ENOUGH * min(before, earlier), met))
        after = restoration.violation(form, c)
        if after <= before or stationary:
            self._restart(self._evaluate(form.start(x, c)))
            state.restored = after
            self._count_move(start)
        detail = "" if self._feasible else self._judge().describe(equations.name)
        if stationary and detail:
            raise Halt(Status.INFEASIBLE, detail, LOCALLY_INFEASIBLE if equations.curved else "")
        if not after < GAIN * min(before, earlier):
            raise Halt(Status.STALLED, detail, STALLED)
