"""The active-set trust-region method. docs/methods/active-set.md has the algorithm in one box."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from math import inf, isfinite, nan
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lsqn import _clock
from lsqn._status import Halt, Status
from lsqn.driver import progress
from lsqn.driver.method import FIXED, HESSIANS, INEQUALITIES, Method
from lsqn.driver.options import Options
from lsqn.globalization.reduction import ROUNDING, below_noise
from lsqn.globalization.trust_region import MAX_REJECTIONS, MOST_SHRINK, shrink_factor
from lsqn.hessians.protocol import SecantPairs
from lsqn.hessians.quasi_newton import first_curvature
from lsqn.kkt.choice import KKTChoice
from lsqn.linalg.arrays import Array, UnsupportedError, largest, not_finite
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.linalg.kernels import vector
from lsqn.linalg.operator import Map
from lsqn.methods.active_set.feasible_set import Face, FeasibleSet
from lsqn.methods.active_set.newton import NewtonModel
from lsqn.methods.active_set.quasi_newton import QuasiNewtonModel
from lsqn.methods.active_set.subproblem import Step, Subproblem
from lsqn.methods.feasible import (
    BACKTRACKS,
    COST_OF_PASSES,
    REJECTIONS_BEFORE_CHECK,
    hidden_by_noise,
    require_finite_gradient,
)
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# The most rows that the method takes. It holds them as a dense matrix.
MOST_ROWS = 100

# Up to this many variables, passes over them cost next to nothing.
CHEAP_PASS_VARIABLES = 1000

# After a step along which f falls as fast as its slope says, the radius grows by this factor.
LINEAR_RATIO = 0.99
GROWTH_IF_LINEAR = 10.0

# The first step has no curvature to go by. If it gains less than this part of what it promised, it
# may have passed the minimum and landed on a plateau, so it is shortened.
FIRST_RATIO = 0.05

# To test a bound whose multiplier is zero, its variable moves this part of its size or its range.
INWARD_STEP = 1e-2


class Trial(NamedTuple):
    """f at the end of a step, its decrease, and ∇f there if the step is acceptable."""

    fun: float
    decrease: float
    derivative: Array | None = None


class ActiveSet(Method):
    """Feasible steps, each of which minimizes a model of f over the whole feasible set."""

    TAKES = (FIXED, INEQUALITIES, HESSIANS, "metric", "preconditioner", "comm")
    MOST_BLOCKED = inf  # it never leaves the constraints
    SAVED: ClassVar[Mapping[str, str]] = {"active_set.fixed_gradient": "_fixed_gradient"}

    _face: Face

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        _require_supported(problem)
        n, point = problem.n, self.state.point
        self.feasible = FeasibleSet(problem)
        rows = self.feasible.rows
        self.model: NewtonModel | QuasiNewtonModel
        if problem.has_hessian:
            if options.kkt == "ldl" and self.inner.comm.size == 1:
                self.choice = KKTChoice("ldl", "auto", problem.fixed)
            A = np.zeros((0, n)) if rows is None else rows.A.dense()
            self.model = NewtonModel(problem, A, self.choice)
            self.hessian = self.model.hessian
        else:
            self.model = QuasiNewtonModel(n, options.memory, self.inner)
            self.B = self.model.B
        self.scaling_cost = COST_OF_PASSES if self.inner.comm.sum(n) > CHEAP_PASS_VARIABLES else 0.0
        # The entries of ∇f for fixed variables may be NaN, so the model holds zeros for them.
        self._fixed_gradient = np.full(len(problem.fixed), nan)
        point.jac, point.stationarity = self.model.gradient, np.empty(n)
        point.jac.fill(nan)
        if rows is not None:
            point.v, point.J, point.jacobian = np.zeros(len(rows.b)), rows.A.A, rows.A

    def step(self) -> bool:
        state, subproblem, x = self.state, self._subproblem, self.state.point.x
        step = subproblem.solve(x, self._face, state.radius)
        for rejections in range(MAX_REJECTIONS):
            if step is None or not step.predicted > 0:
                break
            f, decrease, derivative = self._try(step)
            if derivative is not None:
                self._accept(step, f, decrease, derivative)
                return True
            if rejections >= REJECTIONS_BEFORE_CHECK and not self.inner.comm.any(
                (step.x != x).any()
            ):
                break
            factor = MOST_SHRINK if decrease > 0 else shrink_factor(step.slope, decrease)
            state.radius = factor * step.norm
            if rejections < BACKTRACKS and self.B is not None:
                step = subproblem.shortened(x, step, factor)
            else:
                step = subproblem.solve(x, self._face, state.radius, rejected=True)
        return False

    def _try(self, step: Step) -> Trial:
        problem, inner, point = self.problem, self.inner, self.state.point
        if not isfinite(f := self._value(step.x)):
            return Trial(f, -inf)
        decrease = point.fun - f
        relative_step = hidden_by_noise(self.state, problem, step.norm, step.predicted, f, decrease)
        least = 0.0 if self.state.nit else FIRST_RATIO * step.predicted
        if relative_step is None and decrease <= least:
            return Trial(f, decrease)
        derivative = problem.objective.derivative(partial(vector.fresh, step.x), f)
        g = problem.free_part(derivative)
        if not isfinite(inner.comm.sum(EUCLIDEAN.dot(g, g))):
            return Trial(f, -inf)
        if relative_step is not None:
            new_slope = step.slope + inner.dot(step.s, inner.riesz(g) - point.jac)
            decrease = below_noise(decrease, step.slope, new_slope, relative_step)
        return Trial(f, decrease, derivative if decrease > 0 else None)

    def _value(self, x: Array) -> float:
        return self.problem.objective.value(partial(vector.fresh, x))

    def _accept(self, step: Step, f: float, decrease: float, derivative: Array) -> None:
        state, model = self.state, self.model
        state.radius = model.next_radius(state.radius, step.norm, decrease / step.predicted)
        if decrease >= LINEAR_RATIO * -step.slope and self.B is not None:
            state.radius = max(state.radius, GROWTH_IF_LINEAR * step.norm)
        self._subproblem.x = state.point.x  # the old x holds the next trial point
        g = self._move(step.x, f, derivative)
        state.curvature, state.step_norm = model.update(step, g, self._face, f, decrease), step.norm

    def _move(self, x: Array, f: float, derivative: Array) -> Array:
        """Make x the iterate, and return the gradient that the model needs."""
        point, g = self.state.point, self.inner.riesz(self.problem.free_part(derivative))
        _clock.begin_update()
        point.x, point.fun, self._fixed_gradient = x, f, derivative[self.problem.fixed]
        point.v = self.feasible.multipliers(x, g, point.v)
        self._find_face(g)
        return g

    def _find_face(self, g: Array) -> None:
        point = self.state.point
        self._face = self.feasible.face(point.x, g, point.v, point.stationarity)
        point.optimality = self.inner.measure(point.stationarity)
        self._measure_rows(point)

    def _measure_rows(self, point: Iterate) -> None:
        if (rows := self.feasible.rows) is not None:
            point.c = self.problem.constraints.values(point.x)
            point.excess = rows.limits.excess(point.c)
            point.violation = largest(point.excess)
            self.problem.estimate_rounding(point)
            gaps = rows.limits.products(point.v, point.c, point.rounding)
            point.complementarity, point.gap = largest(gaps), float(gaps.sum())

    @cached_property
    def _subproblem(self) -> Subproblem:
        return Subproblem(self.feasible, self.model, self.problem.n)

    # What the loop needs beside the step.

    def first_point(self) -> tuple[str, Halt | None]:
        point, x0, failure = self.state.point, self.problem.x0, None
        point.x, _, meets = self.feasible.nearest(x0)
        self._measure_rows(point)
        if not meets or self.problem.rounding_hides(point):
            point.x = self.feasible.least_violated(x0)
            self.feasible.relax(point.x)
            self._measure_rows(point)
        if not point.feasible:
            failure = Halt(Status.INFEASIBLE, self.problem.constraints.describe(point))
        moved = self.inner.comm.any(not np.array_equal(point.x, x0))
        return "the feasible point nearest to x0" if moved else "x0", failure

    def evaluate(self, x: Array | None = None) -> None:
        problem, point = self.problem, self.state.point
        x = point.x if x is None else x
        f = self._value(x)
        if x is point.x:  # worth keeping even if the budget ends inside the gradient
            point.fun = f
        if not isfinite(f):
            raise not_finite("the objective fun", f, "x")
        derivative = problem.objective.derivative(x.copy, f)
        g = problem.free_part(derivative)
        require_finite_gradient(g, self.inner.comm.dot(g, g), self.inner.comm)
        self.model.set_gradient(self._move(x, f, derivative), self._face)
        progress.note_value(self.state, f)

    def begin(self, radius: float | None) -> None:
        state, point = self.state, self.state.point
        if self.feasible.rows is not None and self.problem.scaling.size < 1:
            # The first face was found before the size of x was known, on which it depends.
            point.v = self.feasible.multipliers(point.x, point.jac, point.v)
            self._find_face(point.jac)
        r = self._face.gradient
        state.radius = radius or self.problem.first_radius(state.point.x)
        if self.B is not None:
            self.B.reset(first_curvature(self.inner.dot(r, r), state.radius))

    def warm_start(self, pairs: SecantPairs) -> None:
        if self.B is not None:
            for s, y in pairs:
                self.B.update(self.problem.free_part(s), self.problem.free_part(y))

    @property
    def can_rescale(self) -> bool:
        return not self.inner.has_own_metric

    def carry_over(self, convert: Map) -> None:
        point = self.state.point
        point.jac[:] = convert(point.jac)
        point.v = self.feasible.multipliers(point.x, point.jac, point.v)
        self._find_face(point.jac)
        if isinstance(self.model, QuasiNewtonModel):
            self.model.B.pairs.free = self._face.free
            self.model.B.convert(convert)

    def resume(self) -> None:
        point = self.state.point
        self.model.gradient[:] = point.jac
        point.jac = self.model.gradient
        self.feasible.relax(point.x)
        self._find_face(point.jac)

    def polish(self) -> Array | None:
        """Move off the bounds that have no multiplier, if that lowers f.

        The first-order test cannot tell a minimum from a saddle point there. Such points are rare,
        but a projection can land on one exactly: a product of variables at zero is an example.
        """
        problem, point, box = self.problem, self.state.point, self.feasible.box
        objective, x = problem.objective, point.x
        of_rows = point.v @ point.J if len(point.v) else 0.0
        zero = self.state.tolerance.optimality * problem.mass
        weak = np.abs(point.derivative(self.inner) + of_rows) <= zero
        inward = 1.0 * (weak & (x == box.lower)) - (weak & (x == box.upper))
        for last in (False, True):
            if not self.inner.comm.any(inward.any()) or objective.nfev + 2 > self.options.maxfun:
                break
            reach = INWARD_STEP * np.minimum(problem.scaling.sizes(x), box.upper - box.lower)
            moved, _, meets = self.feasible.nearest(x + inward * reach)
            if not (meets and isfinite(f := self._value(moved))):
                break
            if f < point.fun - ROUNDING * abs(point.fun):
                return moved
            if last or (objective.is_differenced and self.options.maxfun < inf):
                break  # differences could spend the budget of a run that has succeeded
            # The rise along some variables may hide a fall along others, so try those alone.
            inward *= inward * (objective.derivative(moved.copy, f) + of_rows) < -zero
        return None

    def measured(self) -> Iterate:
        problem, point, box = self.problem, self.state.point, self.problem.constraints.box
        left = point.derivative(self.inner)
        left[problem.fixed] = self._fixed_gradient
        jac = self.inner.riesz(left.copy())
        if len(point.v):
            left += point.v @ point.J
        z = np.zeros(0)
        if len(box.lower):
            held = ((point.x == box.lower) & (left > 0)) | ((point.x == box.upper) & (left < 0))
            z = np.where(held, -left, 0.0)
            z[problem.fixed] = -left[problem.fixed]
            left += z
            z = np.concatenate([z[box.fixed], z[box.limited]])
        left = self.inner.riesz(problem.free_part(left))
        finite = not self.inner.comm.any(not np.isfinite(left).all())
        optimality = self.inner.measure(left) if finite else nan
        return replace(point, jac=jac, z=z, stationarity=left, optimality=optimality)

    def free_workspace(self) -> None:
        vars(self).pop("_subproblem", None)

    def saved(self) -> list[Any]:
        return super().saved() if self.choice is None else [self, self.choice]


def _require_supported(problem: Problem) -> None:
    m = sum(len(part.b) for part in problem.constraints.linear)
    if m > MOST_ROWS:
        raise UnsupportedError(
            f"method 'active-set' takes at most {MOST_ROWS} linear constraints, but there are {m}"
            "; leave it out, or use 'interior'"
        )
    if problem.inner.is_coupled:
        raise UnsupportedError(
            "method 'active-set' needs a diagonal metric, such as a lumped mass matrix"
            "; or leave the method out"
        )
