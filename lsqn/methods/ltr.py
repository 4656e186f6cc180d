"""LTRL2-LEC and LTRSC-LEC: Algorithms 1 and 2 of Brust, Marcia and Petra (2019).

They minimize f(x) subject to Ax = b through feasible points, and differ only in their subproblem.
Line numbers are those of Algorithm 1. From line 17 on, those of Algorithm 2 are one less. Line 1,
the termination test, is in the driver's loop. docs/methods/ltr.md gives the reason for each
departure from the paper.

The iteration works in place. B holds the projected gradient and the pairs as the rows of one
array, a step is a combination of those rows, and a trial point exists only while f is evaluated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, isfinite, nan
from typing import Any, ClassVar

import numpy as np

from lsqn import _clock
from lsqn._status import Halt
from lsqn.driver import progress
from lsqn.driver.method import Method
from lsqn.driver.options import Options
from lsqn.driver.state import Secant
from lsqn.globalization.reduction import below_noise
from lsqn.globalization.trust_region import MAX_REJECTIONS, next_radius, shrink_factor
from lsqn.hessians.protocol import SecantPairs
from lsqn.hessians.quasi_newton import (
    damping,
    default_memory,
    first_curvature,
    interpolating_factor,
)
from lsqn.linalg.arrays import Array, first_not_finite, not_finite
from lsqn.linalg.kernels import vector
from lsqn.linalg.operator import Map
from lsqn.linalg.projection import Projection
from lsqn.methods.feasible import (
    BACKTRACKS,
    COST_OF_PASSES,
    REJECTIONS_BEFORE_CHECK,
    hidden_by_noise,
    require_finite_gradient,
)
from lsqn.operators import LBFGS, KKTInverse
from lsqn.operators._single import SingleLBFGS
from lsqn.problem.iterate import Iterate
from lsqn.problem.linear.affine_set import AffineSet
from lsqn.problem.linear.drift import Drift
from lsqn.problem.objective import Point
from lsqn.problem.problem import Problem
from lsqn.subproblems._euclidean import euclidean_step
from lsqn.subproblems._model import Model, ReducedStep
from lsqn.subproblems._shape_changing import shape_changing_step

# A step that is not this many times longer than its drift correction gives no usable pair.
DOMINANCE = 10.0

# Such a step is taken for the sake of the correction, if it changes f by less than this part.
NEGLIGIBLE_CHANGE = 1e-8

# Under Ax = b, a scaling takes another factorization. See `Method.scaling_cost`.
COST_OF_FACTORS = 1e4

MATRICES = {"double": LBFGS, "single": SingleLBFGS}

# g, and its projection onto the null space of A.
Gradient = tuple[Array, Projection]


@dataclass(frozen=True)
class LTROptions(Options):
    """How the pairs are stored."""

    pair_precision: str = "double"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_choice("pair_precision", tuple(MATRICES))


@dataclass
class Trial:
    """Each call makes x + s + `correction` as a new array, which the user's function may keep."""

    x: Array
    s: Array
    ready: Array | None  # x + s, from the pass that formed s. It serves the first call.
    correction: Array | None = None

    def __call__(self) -> Array:
        trial, self.ready = vector.add(self.x, self.s) if self.ready is None else self.ready, None
        if self.correction is not None:
            trial += self.correction
        return trial


class LTR(Method):
    """What the two algorithms share."""

    OPTIONS = LTROptions
    TAKES = ("metric", "comm")
    MOST_BLOCKED = inf  # it never leaves the constraints

    subproblem: ClassVar[Callable[[Model, float], ReducedStep]]
    B: LBFGS

    def __init__(self, problem: Problem, options: LTROptions) -> None:
        super().__init__(problem, options)
        point, equality = self.state.point, problem.constraints.equality
        self.P = None if equality is None else equality.projector_in(self.inner)
        memory = default_memory(problem.n, options.memory, self.inner)
        self.B = MATRICES[options.pair_precision].under(self.inner, problem.n, memory)
        self.V = KKTInverse(self.B, self.P, projected=True)
        self.drift: Drift | None = None
        self.scaling_cost = COST_OF_PASSES if equality is None else COST_OF_FACTORS
        point.x, point.jac = point.x.copy(), self.B.gradient  # without constraints, Pg is g
        if equality is not None and self.P is not None:
            affine_set = AffineSet(
                self.P, equality.b, problem.wanted_violation, problem.constraints
            )
            self.drift = Drift(affine_set, len(self.B.gram), self.B.rounding)
            point.jac, point.v = np.empty(problem.n), np.zeros(len(equality.b))
            point.jacobian = self.P.jacobian
        point.jac.fill(nan)
        point.stationarity = self.B.gradient

    def step(self) -> bool:
        """Lines 2 to 32."""
        state, B, s = self.state, self.B, self._s
        subproblem, model = type(self).subproblem, Model(self.V, B.gram)
        step = model.newton  # line 2: s = −Vg
        if not step.norm <= state.radius:
            step = subproblem(model, state.radius)  # lines 9 to 16
        trial = Trial(state.point.x, s, B.step(step.coefficients, state.point.x, s))
        for rejections in range(MAX_REJECTIONS):
            if not step.predicted > 0:
                break
            correction = self._correct_drift(step, trial)
            f = self.problem.objective.value(trial)
            decrease, has_pair = self._decrease(step, f, correction)
            decrease, gradient = self._confirm_by_gradient(step, trial, f, decrease)
            ratio = decrease / step.predicted  # lines 4 to 5, and 17 to 20
            if ratio > 0 and gradient is not None:
                state.radius = next_radius(state.radius, step.norm, ratio)  # lines 27 to 29
                self._accept(step, f, gradient, correction, has_pair)  # line 26
                if has_pair:
                    update(B, step, f, decrease, self.drift)  # lines 30 to 32
                return True
            del gradient  # before the next is made
            if rejections >= REJECTIONS_BEFORE_CHECK and not self._moves_x():
                break
            factor = shrink_factor(step.slope, decrease)  # lines 21 to 23
            if rejections < BACKTRACKS:
                step = step.scaled(factor)
                state.radius = step.norm
                vector.scale(s, factor)
            else:
                state.radius = factor * min(step.norm, subproblem(model, inf).norm)
                step = subproblem(model, state.radius)  # lines 9 to 16
                trial = Trial(state.point.x, s, B.step(step.coefficients, state.point.x, s))
        return False

    def _accept(
        self, step: ReducedStep, f: float, gradient: Gradient, correction: Array | None, pair: bool
    ) -> None:
        """Move x in place, with the rounding of `Trial`. B stores s and y if `pair`."""
        state, point, B, (g, Pg) = self.state, self.state.point, self.B, gradient
        _clock.begin_update()
        if pair:
            point.optimality = B.advance(step.coefficients, self._s, Pg.vector, Pg.square, point.x)
            i, entry = B.newest, B.gram.item
            state.curvature = Secant.of(entry(i, i), entry(i, i + 1), entry(i + 1, i + 1))
        else:
            point.x += self._s
            B.set_gradient(Pg.vector)
            point.optimality = self.inner.measure(B.gradient)
        if correction is not None:
            point.x += correction
        if self.drift is not None:
            self.drift.record(Pg, state.nit + 1, step.norm, B.newest if pair else None)
            vector.copy(g, point.jac)
        point.fun, point.v, state.step_norm = f, Pg.multipliers, step.norm

    def _gradient(self, x: Point, f: float) -> Gradient:
        g, v = self.problem.objective.gradient(x, f), self.state.point.v
        if self.drift is None:
            return g, Projection(g, v, self.inner.dot(g, g), 0.0)
        return g, self.drift.project_gradient(g, v, self.B.gram[0, 0])

    @cached_property
    def _s(self) -> Array:
        """The step. It is allocated after the set-up has freed its memory."""
        return np.empty(self.problem.n)

    # Departures from the paper, all because of rounding.

    def _correct_drift(self, step: ReducedStep, trial: Trial) -> Array | None:
        """Keep s in the null space, and return the move that puts x + s back on Ax = b, if any."""
        if self.drift is None:
            return None
        point, nit = self.state.point, self.state.nit
        if self.drift.reproject(self._s, step.coefficients, step.norm, nit):
            trial.ready = None
        trial.correction = None
        trial.correction = self.drift.correction(point, trial, step.norm, nit)
        return trial.correction

    def _decrease(
        self, step: ReducedStep, f: float, correction: Array | None
    ) -> tuple[float, bool]:
        """The decrease of f that is due to the step, and whether the step gives a usable pair."""
        point = self.state.point
        if not isfinite(f):
            return -inf, False
        if correction is None:
            return point.fun - f, True
        decrease = point.fun - f + self.inner.dot(point.jac, correction)
        dominant = DOMINANCE * self.inner.norm(correction) > step.norm
        if dominant and abs(decrease) <= NEGLIGIBLE_CHANGE * max(
            self.state.progress.fun_scale, abs(point.fun)
        ):
            progress.note_value(self.state, f)
            return step.predicted, False
        return decrease, True

    def _confirm_by_gradient(
        self, step: ReducedStep, trial: Point, f: float, decrease: float
    ) -> tuple[float, Gradient | None]:
        """Evaluate the gradient, unless f has surely risen. It decides where noise hides f."""
        relative_step = hidden_by_noise(
            self.state, self.problem, step.norm, step.predicted, f, decrease
        )
        if relative_step is None and decrease <= 0:
            return decrease, None
        _, Pg = gradient = self._gradient(trial, f)
        if not isfinite(Pg.square):
            return -inf, None
        if relative_step is not None:
            slopes = self.inner.dot(self.B.gradient, self._s), self.inner.dot(Pg.vector, self._s)
            decrease = below_noise(decrease, *slopes, relative_step)
        return decrease, gradient

    def _moves_x(self) -> bool:
        x = self.state.point.x
        return self.inner.comm.any((x + self._s != x).any())

    # What the loop needs beside the step.

    def first_point(self) -> tuple[str, Halt | None]:
        if self.drift is None:
            return "x0", None
        point = self.state.point
        nearest, failure = self.drift.affine_set.nearest(point.x)
        point.x, point.violation = nearest.x, nearest.violation
        return "the feasible point nearest to x0", failure

    def evaluate(self, x: Array | None = None) -> None:
        state, point = self.state, self.state.point
        x = point.x if x is None else x
        f = self.problem.objective.value(x.copy)
        if x is point.x:  # worth keeping even if the budget ends inside the gradient
            point.fun = f
        if not isfinite(f):
            raise not_finite("the objective fun", f, "x")
        g, Pg = self._gradient(x.copy, f)
        _clock.begin_update()
        self.B.set_gradient(Pg.vector)
        if self.drift is not None:
            self.drift.record(Pg, state.nit, 0.0, None)
            np.copyto(point.jac, g)
        point.x, point.fun, point.v = x, f, Pg.multipliers
        progress.note_value(state, f)
        point.optimality = self.inner.measure(Pg.vector)
        require_finite_gradient(g, Pg.square, self.inner.comm)

    def begin(self, radius: float | None) -> None:
        self.state.radius = radius or self.problem.first_radius(self.state.point.x)
        self.B.reset(first_curvature(self.B.gram[0, 0], self.state.radius))

    def warm_start(self, pairs: SecantPairs) -> None:
        for s, y in pairs:
            self.B.update(self.V.project(s), self.V.project(y))

    def use_scales(self, scales: Array) -> None:
        super().use_scales(scales)
        if (
            self.drift is not None
            and self.P is not None
            and (equality := self.problem.constraints.equality) is not None
        ):
            stage, self.P = self.P.stage, equality.projector_in(self.inner)
            self.P.stage, self.state.point.jacobian = stage, self.P.jacobian
            self.V = KKTInverse(self.B, self.P, projected=True)
            self.drift.use(self.P)

    def carry_over(self, convert: Map) -> None:
        point = self.state.point
        g = convert(point.jac)
        if self.drift is None:
            self.B.set_gradient(g)
        else:
            Pg = self.drift.project_gradient(g, point.v, 0.0)
            self.B.set_gradient(Pg.vector)
            self.drift.record(Pg, self.state.nit, 0.0, None)
            point.jac, point.v = g, Pg.multipliers
        self.B.convert(lambda y: self.V.project(convert(y)))
        point.optimality = self.inner.measure(self.B.gradient)

    def resume(self) -> None:
        if self.drift is None:
            self.state.point.jac = self.B.gradient

    def polish(self) -> Array | None:
        return None if self.drift is None else self.drift.affine_set.polish(self.state.point.x)

    def measured(self) -> Iterate:
        point = self.state.point
        left = point.jac if self.P is None else self.P.jacobian.stationarity(point.jac, point.v)
        finite = not self.inner.comm.any(first_not_finite(left) is not None)
        optimality = self.inner.measure(left) if finite else nan
        bare = point if self.drift is None else self.drift.affine_set.measure(point.x)
        feasibility = {name: getattr(bare, name) for name in ("excess", "violation", "rounding")}
        return replace(point, **feasibility, stationarity=left, optimality=optimality)

    def linear_solver(self) -> str:
        return "none" if self.P is None else self.P.name

    def stall_reason(self) -> str:
        return "" if self.P is None else self.P.backend.complaint

    def free_workspace(self) -> None:
        vars(self).pop("_s", None)

    def saved(self) -> list[Any]:
        return [self.B] if self.drift is None else [self.B, self.drift]


class EuclideanLTR(LTR):
    """Algorithm 1, whose trust region is a ball."""

    subproblem = euclidean_step


class ShapeChangingLTR(LTR):
    """Algorithm 2, whose trust region is a box in the eigenvectors of V."""

    subproblem = shape_changing_step


def update(B: LBFGS, step: ReducedStep, f: float, decrease: float, drift: Drift | None) -> None:
    """Update B by the pair (s, Py) that `step` has just left in its store.

    The paper takes y as it is. Here it is scaled to fit the values of f, or else damped. Where f is
    nearly quadratic, the pair is made conjugate to the one before.
    """
    i = B.newest
    sy, new_slope = B.gram.item(i, i + 1), B.gram.item(0, i)
    factor = interpolating_factor(sy, new_slope, f, decrease)
    if factor == 1 and (change := B.admit_conjugate()):
        if drift is not None:
            drift.subtract(i, change.k, change.of_s, change.of_y)
        return
    if B.admit(factor):
        return
    sBs = -2 * (step.predicted + step.slope)
    if (theta := damping(sy, sBs)) < 1:
        # In place of Bs, take the multiple u of the old gradient with sᵀu = sᵀBs. For a
        # quasi-Newton step they are the same. The old gradient is the new one less y.
        weight = (1 - theta) * sBs / step.slope
        B.mix(theta - weight, weight)
    if not B.admit():
        B.reset(B.gamma)
