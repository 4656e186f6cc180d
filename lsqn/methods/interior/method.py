"""The interior method as the loop sees it, with its residuals in the terms of the user."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any, ClassVar

import numpy as np

from lsqn import _clock
from lsqn._status import Halt
from lsqn.driver import progress
from lsqn.driver.method import FIXED, HESSIANS, INEQUALITIES, NONLINEAR, Method
from lsqn.driver.options import Options
from lsqn.driver.progress import GAIN
from lsqn.driver.tolerance import COMPLEMENTARITY_MARGIN
from lsqn.driver.verdict.certificate import GTOL
from lsqn.hessians.exact import Shifted
from lsqn.hessians.protocol import Hessian, SecantPairs
from lsqn.hessians.quasi_newton import QuasiNewton
from lsqn.hessians.separable import Separable, may_be_separable
from lsqn.linalg.arrays import Array, NotFiniteError, largest
from lsqn.linalg.operator import Map
from lsqn.methods import restoration
from lsqn.methods.interior import elastic
from lsqn.methods.interior.barrier_parameter import SOLVED
from lsqn.methods.interior.barrier_problem import BarrierIterate, BarrierProblem, push_inside
from lsqn.methods.interior.strictly_feasible import strictly_feasible
from lsqn.methods.interior.warm_start import WarmStarted
from lsqn.problem.problem import Problem

# μ falls to this part of the tolerance on the complementarity at most.
LEAST_MU = 1e-2

# If the constraints are not finite at the start, its move off the bounds is cut to this part.
SHORTER_PUSH = 1e-4

# Multipliers are huge if a term of Jᵀv is this many times ∇f. The way out of such a point is looked
# for at this part of each variable's size.
HUGE_MULTIPLIERS = 1e4
ESCAPE_STEP = 1e-2

# Where no multipliers exist, they grow at least like 1/√μ. They count as settled if they have not
# doubled while μ fell by this factor.
MU_FALL = 100.0

# The weight of the restoration's proximal term in a second attempt.
FAR_RESTORATION = 1e-8

# With Hessians, only the start could give the variables scales. Among more than this many, some
# start near zero by chance, and Newton's method needs no scales.
MOST_SCALED = 200


class Interior(Method):
    """`PrimalDual` on the barrier problem."""

    TAKES = (NONLINEAR, FIXED, INEQUALITIES, HESSIANS, "metric", "comm")
    MOST_BLOCKED = 15
    SAVED: ClassVar[Mapping[str, str]] = {
        "interior.w": "point.w",
        "interior.gaps": "point.distances",
        "interior.best_error": "_best_error",
    }

    hessian: Hessian

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        model = Separable if may_be_separable(problem) else QuasiNewton
        self.hessian = Shifted(problem) if problem.has_hessian else model(problem, options.memory)
        self.B, self.barrier_problem = self.hessian.B, BarrierProblem(problem)
        self.iteration = WarmStarted(self.barrier_problem, self.hessian, 1e-100, options.kkt)
        self.choice = self.iteration.choice
        self.state.point = BarrierIterate(problem.x0, problem.wanted_violation)
        self._best_error = inf
        self._has_looked = False  # for an `escape`
        # μ and v at two earlier points, between which μ has changed by `MU_FALL`.
        self._earlier: list[tuple[float, Array | float]] = [(inf, 0.0), (inf, 0.0)]
        self._restart_at: BarrierIterate | None = None
        self._next_mu: float | None = None  # of that restart

    @property
    def point(self) -> BarrierIterate:
        """The iterate."""
        assert isinstance(self.state.point, BarrierIterate)
        return self.state.point

    @property
    def _has_z(self) -> bool:
        """Whether there are bounds, and the iteration has started."""
        return self.problem.comm.any(len(self.iteration.z))

    def step(self) -> bool:
        state, before = self.state, self.point.x
        self._limit_mu()
        if not self.iteration.step():
            if not self.iteration.warm_steps:
                return False
            self._start_cold()
        point = self._measure()
        state.step_norm, state.blocked = self.inner.norm(point.x - before), self.iteration.blocked
        state.curvature, self.convex_with = self.iteration.curvature, self.iteration.convex_with
        mu, latest = self.iteration.mu.value, self._earlier[1]
        if not latest[0] / MU_FALL < mu < latest[0] * MU_FALL:
            self._earlier = [latest, (mu, point.v.copy())]
        error = self.problem.relative_error(point)
        if error < GAIN * self._best_error:  # progress, even if f and the optimality stand still
            self._best_error = error
            progress.note_gain(state)
        return True

    def _start_warm(self, point: BarrierIterate) -> bool:
        """Begin with the multipliers and μ of an earlier solution. Return whether there is one."""
        problem, earlier = self.problem, self.options.warm_start
        if problem.constraints.kept is not None or earlier is None or not earlier.get("success"):
            return False
        multipliers = problem.constraints.join(earlier.get("v", ()))
        if problem.comm.any(multipliers is None) or multipliers is None:
            return False
        mu = earlier.get("barrier_parameter", inf)
        with suppress(NotFiniteError):
            self.iteration.start_warm(point, *multipliers, mu if mu > 0 else inf)
            point = self._measure()
            self._earlier = [(self.iteration.mu.value, point.v.copy())] * 2
            # The slopes are judged by how far they have fallen, and the earlier run saw that fall.
            progress.note_slope(self.state, problem.gradient_norm(point))
            return True
        return False

    def _start_cold(self) -> None:
        """Give up a warm start that has failed. Its x0 is near many bounds, so go well inside."""
        x0 = self.problem.x0
        sizes = self.problem.scaling.sizes(0 * x0)
        self.move_to(push_inside(x0, self.barrier_problem.bounds, sizes, margin=sizes))
        self.restart(self.options.initial_radius)
        if pairs := self.options.earlier_pairs:
            self.warm_start(pairs.in_scales(self.inner.scales))

    def _limit_mu(self) -> None:
        """Let μ fall as far as the tolerances need. Its floor never rises."""
        tolerance, mu = self.state.tolerance, self.iteration.mu
        if self.point.feasible:  # before that, a lower μ could close the distances too early
            each = tolerance.gap / self.barrier_problem.barrier.total
            mu.least = max(min(mu.least, LEAST_MU * tolerance.complementarity, 0.1 * each), 1e-100)

    def _measure(self) -> BarrierIterate:
        """Take over the iteration's point, with the multipliers that fit it best.

        Those of a direct solve are accurate. They need a fit only at the very end, where the
        rounding of x shows in the gradient.
        """
        _clock.begin_update()
        iteration, direct = self.iteration, self.iteration.is_direct
        point = self._measure_with(*iteration.multipliers(fit=not direct))
        at_end = direct and iteration.mu.value <= iteration.mu.least and point.feasible
        if at_end and point.optimality > self.state.tolerance.optimality:
            return self._measure_with(*iteration.multipliers(fit=True))
        return point

    def _measure_with(self, v: Array, z: Array) -> BarrierIterate:
        """The multipliers have SciPy's signs: positive at an upper limit, negative at a lower."""
        problem, point, box = self.problem, self.iteration.point, self.barrier_problem.bounds
        limits = problem.constraints.limits
        v, z = limits.with_possible_signs(v), box.with_possible_signs(z[: problem.n])
        if not problem.has_slope(point):  # then none at all fit best
            v, z = 0.0 * v, 0.0 * z
        problem.set_multipliers(point, point.jacobian.stationarity(point.jac, v), v, z)
        self.state.point, self.state.radius = point, self.iteration.radius
        return point

    def first_point(self) -> tuple[str, Halt | None]:
        x0, x = self.problem.x0, self.barrier_problem.start_from(self.problem.x0)
        x = strictly_feasible(self.problem, x)
        self.state.point = self.barrier_problem.at(x)
        nearest = self.barrier_problem.bounds.clip(x0)
        if not np.isfinite(self.point.c).all() and self.problem.constraints.kept is None:
            # The push is a part of |x|, which is far too long if that is mostly an offset.
            self.state.point = self.barrier_problem.at(x := nearest + SHORTER_PUSH * (x - nearest))
        return "x0" if self.problem.comm.equal(x, x0) else "x0, moved inside the bounds", None

    def evaluate(self, x: Array | None = None) -> None:
        problem, point, first = self.barrier_problem, self.point, self.point.J is None
        x = x if x is None else strictly_feasible(self.problem, x)
        if not first:  # fill a new point, so that a failure leaves the old one
            point = problem.point(point.w, point.distances, point.c) if x is None else problem.at(x)
        problem.evaluate_objective(point)
        problem.differentiate(point)
        if first:
            return
        if x is None:
            if self.problem.penalty is not None and point.fun != self.point.fun:
                self.iteration.filter.clear()  # its values and errors are those of another f
                self.iteration.mu.errors, self._best_error = (), inf
            self.iteration.move_to(point)
            self._measure()
        else:
            self._restart_at = point  # it has no multipliers before the restart

    def begin(self, radius: float | None) -> None:
        point, self._restart_at = self._restart_at or self.point, None
        if not self._has_z:  # the slacks of the first point were set without the weights
            point = self.barrier_problem.with_new_slacks(point)
            gtol = self.options.gtol
            gtol = GTOL * min(1.0, self.problem.scaling.fun) if gtol is None else gtol
            self.iteration.mu.least = max(LEAST_MU * COMPLEMENTARITY_MARGIN * gtol, 1e-100)
            if self._start_warm(point):
                return
        if point.feasible and not self.iteration.is_monotone:
            self.iteration.dual.factor = 0.0
        self.iteration.start(point, self._next_mu, radius)
        self._next_mu = None
        self._measure()
        progress.note_new_model(self.state, inf)

    def warm_start(self, pairs: SecantPairs) -> None:
        self.hessian.warm_start(pairs)
        self.iteration.move_to(self.point)
        self._measure()

    @property
    def can_rescale(self) -> bool:
        by_chance = self.B is None and self.problem.model.space.total > MOST_SCALED
        return not (self.inner.has_own_metric or by_chance or self.iteration.is_monotone)

    def carry_over(self, convert: Map) -> None:
        if self.B is not None and self.B.count:
            self.B.convert(convert)
        if self._has_z:  # before that, the point has nothing but derivatives
            self.iteration.move_to(self.point)
            self._measure()

    def resume(self) -> str | None:
        problem, saved = self.barrier_problem, self.point
        c = problem.constraints.values(saved.x)
        fits = c.shape == saved.c.shape and len(problem.barrier.index) == len(saved.distances)
        if not problem.comm.all(fits):
            return "the number of constraints"
        if not problem.barrier.has_distances(saved.w, saved.distances):
            return "the bounds, or the limits of the constraints"
        point = problem.point(saved.w, saved.distances, c)
        point.fun, point.jac = saved.fun, saved.jac
        problem.linearize(point)
        if not point.has_values(saved.c):
            return "the value of the constraints"
        self.iteration.move_to(point)
        self._measure()
        return None

    def restore_feasibility(self, start: Array | None = None) -> bool:
        violation = self.barrier_problem.norm(self.point.excess)
        goal = restoration.VIOLATION_REDUCTION * min(violation, self.state.progress.restored)
        descend = partial(self._descend, goal if start is None else 0.0)
        return restoration.restore(self, descend, violation, start)

    def _descend(self, goal: float, start: Array) -> restoration.Descent:
        """Reduce the violation to the goal, or until the constraints are met."""
        return elastic.descend(self.barrier_problem, self.options.kkt, goal, start)

    def escape(self) -> Array | None:
        """Step downhill and back to the constraints, once, if huge multipliers keep growing.

        The barrier cannot pass a point where a constraint only touches a limit. Huge multipliers
        then make that point look stationary, although f may fall beyond it.
        """
        problem, point = self.problem, self.point
        g, sizes = problem.free_part(point.jac), problem.scaling.sizes(point.x)
        growing = point.v * (np.abs(point.v) > 2 * np.abs(self._earlier[0][1]))
        steepest = problem.comm.largest(g)
        is_huge = largest(growing * point.jacobian.lengths) > HUGE_MULTIPLIERS * steepest > 0
        if self._has_looked or not (is_huge and problem.constraints.nonlinear):
            return None
        if problem.constraints.kept is not None:  # the step might leave those limits
            return None
        self._has_looked, step = True, -ESCAPE_STEP * np.sign(g) * sizes
        with _clock.auxiliary():
            x = self._descend(0.0, point.x + step).x
        if point.tolerates((trial := self.barrier_problem.at(x)).excess):
            problem.evaluate_objective(trial)
            if trial.fun < point.fun - problem.comm.largest(g * step) / 2:
                return x
        if problem.differenced:  # their errors have to be those of the iterate again
            self.move_to(None)
        return None

    def jump_to(self, x: Array, decrease: float) -> None:
        """The usual first μ would draw x back to the centre, from where it came to the saddle."""
        self._next_mu = decrease / self.barrier_problem.barrier.total
        super().jump_to(x, decrease)

    def details(self) -> dict[str, float]:
        mu, count = self.iteration.mu.value, self.iteration.choice.iterations
        return {"barrier_parameter": mu, "barrier_tolerance": SOLVED * mu, "cg_niter": count}

    def free_factors(self) -> None:
        self.iteration.free_factors()

    def saved(self) -> list[Any]:
        return [*super().saved(), self.iteration, self.choice, self.hessian]


class MonotoneInterior(Interior):
    """The method of Wächter and Biegler (2006): μ starts low and is monotone, and x is not scaled.

    The dual regularization is on from the start, and a restoration may go far. It takes more
    steps, but seldom fails on the same problems.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self.iteration.is_monotone, self.barrier_problem.restoration_weight = True, FAR_RESTORATION
        self.iteration.dual.switch_on()
