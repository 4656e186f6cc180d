"""The descent of a feasibility phase that stays within the bounds, and uses the Hessians."""

from contextlib import suppress
from functools import cached_property
from math import inf

import numpy as np

from lsqn.driver.verdict.certificate import STATIONARY, violation_slope
from lsqn.hessians.exact import OfConstraints
from lsqn.hessians.quasi_newton import QuasiNewton
from lsqn.linalg.arrays import Array, Indices, NotFiniteError
from lsqn.methods.interior.barrier_problem import Barrier, BarrierIterate, BarrierProblem
from lsqn.methods.interior.primal_dual import PrimalDual
from lsqn.methods.restoration import Descent
from lsqn.model.bounds import Box

# A descent ends after this many iterations,
MAX_ITERATIONS = 300
# or at this relative gradient of the violation.
TOLERANCE = 1e-8

# With Hessians, up to this many Gauss–Newton steps come first. They find a feasible point sooner,
# and only a minimum of the violation that is not zero needs the curvature of the constraints.
GAUSS_NEWTON_STEPS = 40

# The pairs of its L-BFGS matrix, if there are no Hessians.
MEMORY = 10


class ElasticProblem(BarrierProblem):
    """Minimize ½‖r‖² / `size` in w = (x, s, r), where r is the weighted residual of `original`.

    A proximal term keeps x near its `start` (Wächter and Biegler, 2006, section 3.3).
    Its multipliers have unit length where ‖r‖ = `size`. Unless it is `monotone`, r may stay below
    the true residual, and the filter then allows long steps along curved constraints.
    """

    monotone = True

    def __init__(self, original: BarrierProblem, size: float, start: Array) -> None:
        super().__init__(original.problem)
        self.centre, self.proximal_weight = start, original.restoration_weight
        self.elasticity = 1 / size
        self._rows = np.arange(0 if self.comm.rank else len(self.weights))  # whose r is held here
        box, free = original.barrier.box, np.full(len(self._rows), inf)
        wider = Box(np.r_[box.lower, -free], np.r_[box.upper, free])
        self.barrier = Barrier(wider, self.problem.mass, self.comm)
        self._r = slice(self.slacks.stop, None)

    @property
    def unit(self) -> float:
        return 1 / self.elasticity

    def point(self, w: Array, distances: Array, c: Array) -> BarrierIterate:
        point = super().point(w, distances, c)
        r = true = self.weights * point.residual
        if not self.monotone:
            r = np.where(np.abs(old := self._all_r(w)) < np.abs(true), old, true)
        w[self._r], point.residual = r[self._rows], (true - r) / self.weights
        point.fun = 0.5 * self.elasticity * float(r @ r)
        point.infeasibility = self.norm(point.residual)
        return point

    def _all_r(self, w: Array) -> Array:
        return self.comm.of_first(np.bincount(self._rows, w[self._r], len(self.weights)))

    def evaluate_objective(self, point: BarrierIterate) -> None:
        """`point` has done so."""

    def differentiate(self, point: BarrierIterate) -> None:
        if not point.fun < inf:
            raise NotFiniteError("the violation is too large to square")
        point.jac = np.zeros(self.n)
        self.linearize(point)

    def first_multipliers(self, point: BarrierIterate) -> Array:
        return np.asarray(self.elasticity * self.weights * self._all_r(point.w))

    def gradient(self, point: BarrierIterate, v: Array) -> Array:
        of_r = self.elasticity * point.w[self._r] - (v / self.weights)[self._rows]
        return np.concatenate([super().gradient(point, v), of_r])

    @cached_property
    def further_columns(self) -> tuple[Indices, Array]:
        rows = np.r_[self.inequalities, self._rows]
        return rows, -1 / np.r_[np.ones(len(self.inequalities)), self.weights[self._rows]]


def descend(problem: BarrierProblem, kkt: str, goal: float, start: Array) -> Descent:
    """Run the primal-dual iteration on the elastic problem, until the violation is at `goal`."""
    goal = max(goal, 0.5 * problem.problem.wanted_violation * float(problem.weights.min()))
    if problem.problem.has_hessian and problem.constraints.nonlinear:
        found = _iterate(problem, kkt, goal, start, gauss_newton=True)
        if found.violation <= goal or found.stationary:
            return found
        start = found.x
    return _iterate(problem, kkt, goal, start, gauss_newton=False)


def _iterate(
    problem: BarrierProblem, kkt: str, goal: float, start: Array, gauss_newton: bool
) -> Descent:
    """The last point, or the least violated one of Gauss–Newton steps."""
    point = problem.at(problem.inside(start))
    found = Descent(point.x, size := problem.norm(point.excess))
    if not goal < size < inf:
        return found
    elastic, given = ElasticProblem(problem, size, point.x), problem.problem
    hessian = (
        OfConstraints(given, not gauss_newton) if given.has_hessian else QuasiNewton(given, MEMORY)
    )
    iteration = PrimalDual(elastic, hessian, 1e-2 * TOLERANCE * goal * goal / size, kkt)
    with suppress(NotFiniteError):
        elastic.differentiate(point := elastic.at(point.x))
        iteration.start(point, 0.1 * size / elastic.barrier.total)
        elastic.monotone = not gauss_newton
        for _ in range(GAUSS_NEWTON_STEPS if gauss_newton else MAX_ITERATIONS):
            given.user.clock.check()
            point = iteration.point
            if (violation := problem.norm(point.excess)) <= goal or point.feasible:
                return Descent(point.x, violation)
            error = violation_slope(given, point, given.scaling.weights)
            has_settled = found.stationary and violation >= found.violation
            if elastic.monotone or violation <= found.violation:
                found = Descent(point.x, violation, error <= STATIONARY)
            if error <= TOLERANCE or (has_settled and found.stationary) or not iteration.step():
                break
    return found
