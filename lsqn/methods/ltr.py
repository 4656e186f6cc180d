"""LTRL2-LEC and LTRSC-LEC: Algorithms 1 and 2 of Brust, Marcia and Petra (2019).

The two differ only in their subproblem. docs/algorithms.md lists where they depart from the paper.
"""

from dataclasses import dataclass
from math import inf, isfinite, nan, sqrt
from typing import NoReturn

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver import termination
from lsqn.driver.monitor import Monitor
from lsqn.driver.options import Options
from lsqn.driver.state import Drift, FeasibleState
from lsqn.globalization.trust_region import MAX_REJECTIONS, next_radius, shrink_factor
from lsqn.hessians import curvature
from lsqn.linalg.arrays import Array, first_not_finite, not_finite
from lsqn.linalg.inner_product import InnerProduct
from lsqn.methods.trial import Trial
from lsqn.operators import LBFGS, KKTInverse
from lsqn.problem import leakage
from lsqn.problem.affine_set import FeasibleSet
from lsqn.problem.objective import Objective
from lsqn.subproblems._model import Model, Subproblem

# The first rejections shorten the step and keep its direction. That takes fewer evaluations than
# a new subproblem, and no eigenvalues.
BACKTRACKS = 2

# Rejections in a row before each further step is checked for being lost in the rounding of x.
SUSPICIOUS = 3

# From each n on, the pairs kept. More save evaluations, but each adds to both passes over memory.
MEMORY_BY_SIZE = ((1_000_000, 5), (20_000, 10), (500, 20), (0, 40))


def default_memory(n: int) -> int:
    """The number of pairs, unless the user chooses it."""
    return next(memory for least, memory in MEMORY_BY_SIZE if n >= least)


def new_matrix(n: int, options: Options, inner: InnerProduct) -> LBFGS:
    """An L-BFGS matrix for a slice of n variables."""
    return LBFGS.under(inner, n, int(options.memory or default_memory(int(inner.comm.sum(n)))))


def initial_state(x0: Array, m: int, options: Options, inner: InnerProduct) -> FeasibleState:
    """The state before the first evaluation."""
    B = new_matrix(len(x0), options, inner)
    jac = np.empty(len(x0)) if m else B.gradient
    jac.fill(nan)
    drift = Drift(leakage.nothing(len(B.gram)))
    return FeasibleState(x0.copy(), jac, np.zeros(m), B, drift)


@dataclass(frozen=True)
class LTR:
    """One run of either method. All that changes is in `state`."""

    state: FeasibleState
    subproblem: Subproblem
    objective: Objective
    feasible: FeasibleSet
    monitor: Monitor
    options: Options
    inner: InnerProduct

    def run(self) -> NoReturn:
        """Iterate until `Halt` is raised."""
        state = self.state
        if not self.monitor.resume(state):
            self._start()
        elif self.feasible.projector is None:
            state.jac = state.B.gradient
        V = KKTInverse(state.B, self.feasible.projector, projected=True)
        s = np.empty_like(state.x)
        while True:
            self.monitor.settle()
            if state.optimality <= self.options.gtol:
                self._certify()
            if state.nit >= self.options.maxiter:
                raise Halt(Status.MAX_ITERATIONS)
            if termination.out_of_patience(state) or not self._iterate(V, s):
                self._restart()
                continue
            try:
                if not state.optimality <= self.options.gtol:
                    termination.note_progress(state, self.inner)
            finally:
                self.monitor.record(state)

    def _iterate(self, V: KKTInverse, s: Array) -> bool:
        """Try shorter and shorter steps, and take the first that decreases f, if any does."""
        state, B = self.state, self.state.B
        model = Model(V, B.gram)
        step = model.newton  # line 2
        if not step.norm <= state.radius:
            step = self.subproblem(model, state.radius)
        factor = 1.0
        for rejections in range(MAX_REJECTIONS):
            if not step.predicted > 0:
                break
            if 0 < rejections <= BACKTRACKS:
                s *= factor
            else:
                B.combine(step.coefficients, out=s)
            trial = Trial(state, step, s, self.objective, self.feasible)
            if trial.ratio > 0:
                state.radius = next_radius(state.radius, step.norm, trial.ratio)
                trial.accept()
                return True
            if rejections >= SUSPICIOUS and not self.inner.comm.any((state.x + s != state.x).any()):
                break
            factor = shrink_factor(step.slope, trial.decrease)
            del trial  # with its gradient, before the next is made
            if rejections < BACKTRACKS:
                step = step.scaled(factor)
                state.radius = step.norm
            else:
                state.radius = factor * min(step.norm, self.subproblem(model, inf).norm)
                step = self.subproblem(model, state.radius)
        return False

    def _start(self) -> None:
        state = self.state
        state.x, state.violation, failure = self.feasible.enter(state.x)
        if failure is not None:
            self._evaluate(state.x)
            raise failure
        where = "x0" if self.feasible.projector is None else "the feasible point nearest to x0"
        if not self._evaluate(state.x):
            if not isfinite(state.fun):
                raise not_finite("the objective fun", state.fun, where)
            with self.inner.comm.sharing_errors():
                if (index := first_not_finite(state.jac)) is not None:
                    place = f"{where}, index {index[0]}"
                    raise not_finite("the gradient jac", state.jac[index], place)
            raise ValueError(f"the gradient at {where} is too large to square; rescale fun")
        termination.begin(state, self.inner)
        state.radius = self.options.initial_radius or self._natural_radius()
        curvature.start(state.B, state.radius)
        P = self.feasible.projector
        for s, y in self.options.earlier_pairs:
            state.B.update(*((s, y) if P is None else (P @ s, P @ y)))
        self.monitor.record(state)

    def _natural_radius(self) -> float:
        return max(1.0, sqrt(self.inner.dot(self.state.x, self.state.x)))

    def _evaluate(self, x: Array) -> bool:
        """Make x the current point without a step. Return whether all is finite there."""
        state, B = self.state, self.state.B
        f = self.objective.value(x.copy)
        if x is state.x:  # worth keeping even if the budget ends inside the gradient
            state.fun = f
        if not isfinite(f):
            state.x, state.fun = x, f
            return False
        g = self.objective.gradient(x.copy, f)
        reduced = self.feasible.reduce(g, state)
        B.set_gradient(reduced.vector)
        state.drift.errors[0] = leakage.fresh(reduced.error, state.nit)
        if state.jac is not B.gradient:
            np.copyto(state.jac, g)
        state.x, state.fun, state.v = x, f, reduced.multipliers
        state.optimality = self.inner.measure(reduced.vector)
        return isfinite(reduced.square)

    def _reevaluate(self, x: Array) -> None:
        if not self._evaluate(x):
            raise Halt(Status.STALLED)
        self.state.progress.lowest = self.state.fun
        self.monitor.settle()

    def _certify(self) -> None:
        """Stop if the point stands up to an accurate check. Otherwise the iteration goes on."""
        state, gtol = self.state, self.options.gtol
        polished = self.feasible.polish(state.x)
        if self.objective.sharpen() or polished is not None:
            self._reevaluate(state.x if polished is None else polished)
        if not self.feasible.optimality(state.jac, state.v) <= gtol:
            return
        violation = self._require_feasible()
        raise termination.conclude(
            violation, self.options.ctol, self.objective.gradient_error, gtol
        )

    def _require_feasible(self) -> float:
        if (judged := self.feasible.judge(self.state.x)).rows.size:
            raise Halt(Status.ILL_CONDITIONED, self.feasible.describe(judged))
        return judged.violation

    def _restart(self) -> None:
        """Begin again from steepest descent, or give up if that has just been tried."""
        state, progress = self.state, self.state.progress
        if self.objective.sharpen():
            self._reevaluate(state.x)
        elif progress.restarted_at >= progress.gained_at:
            self._certify()
            self._require_feasible()
            raise Halt(Status.STALLED, self.feasible.obstacle(state.v, self.options.gtol))
        progress.restarted_at = progress.gained_at = state.nit
        state.radius = self._natural_radius()
        curvature.start(state.B, state.radius)
