"""The primal-dual iteration on a barrier problem.

Step numbers are those of the box in docs/inequalities.md. Step 1, the termination test, is in the
driver's loop.
"""

from collections.abc import Mapping
from functools import partial
from math import inf, sqrt
from typing import ClassVar, NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.driver.state import Secant
from lsqn.globalization.filter import THETA_MIN, Filter
from lsqn.hessians.protocol import TANGENTIAL_TOLERANCE, Hessian, SecantPair
from lsqn.hessians.quasi_newton import first_curvature, lagrangian_change
from lsqn.kkt.choice import KKTChoice
from lsqn.kkt.low_rank import LowRankSystem
from lsqn.kkt.system import KKTSystem
from lsqn.linalg.arrays import Array, NotFiniteError, empty, length
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.methods.interior.barrier_parameter import (
    SIGMA_MIN,
    SIGMA_MIN_ON_MESH,
    SOLVED,
    BarrierParameter,
    mehrotra,
    to_boundary,
)
from lsqn.methods.interior.barrier_problem import BarrierIterate, BarrierProblem, Direction
from lsqn.methods.interior.centrality import gondzio_correction, mehrotra_start
from lsqn.methods.interior.line_search import Accepted, LineSearch
from lsqn.subproblems._truncated_cg import IndefiniteError

# The first μ, in parts of the change of f over a typical variable's own size.
FIRST_MU = 0.1
# With Hessians, a large μ soon falls again, and meanwhile keeps long steps clear of the bounds.
FIRST_MU_OF_NEWTON = 10.0

# This part of the typical change of f counts as much as a θ of one.
UNIT = 0.1

# The first z is μ / distance, but no more than for a distance of this part of its variable's size.
# A point that starts nearer to a bound can then leave it in one step.
LEAST_FIRST_DISTANCE = 1e-3

# κ_Σ: each z · distance stays within this factor of μ.
CENTRALITY = 1e10

# No variable changes by more than this many times the longest step so far, or than ‖x₀‖∞.
GROWTH = 10.0

# An affine step that gets less far than this is blocked.
BLOCKED_STEP = 0.1

# If the last step was blocked too, and the constraints are linear, μ rises by this factor.
RECENTRING = 10.0

# After a step shorter than this, μ is at least so many times |vᵀc| for each bound, where c is the
# violation of nonlinear constraints. A lower μ would draw w to its bounds before they are met.
SHORT_STEP = 0.5
MU_PER_COST = 10.0

# Two of Newton's steps that are shorter than this call for a restoration, or for a larger z.
STALLED_STEP = 1e-2

# A barrier problem is solved if Newton's step promises less than this part of μ for each bound.
SOLVED_DECREMENT = 1e-2

# With factors at hand, up to this many centrality correctors are tried, or twice as many if the
# constraints are linear or the metric is coupled,
CORRECTORS = 2
# as long as the step is shorter than this, and each lengthens it by this factor.
CORRECTOR_MAX_STEP = 0.9
CORRECTOR_MIN_GAIN = 1.05

# Conjugate gradients stop at this tolerance,
TOLERANCE = 1e-4
# or at this one in problems of up to `EXACT_MAX_VARIABLES` variables.
EXACT_TOLERANCE = 1e-10
EXACT_MAX_VARIABLES = 200

# W counts as at least this part of ‖∇f‖ / ‖w‖, or the barrier would push w along every flat ray.
LEAST_CURVATURE = 1e-8
# The user's W counts as no more than this many times the barrier's own curvature, or Newton's
# method would crawl along a singular arc. Linear constraints have flat rays far more often.
OF_BARRIER = 0.1
OF_BARRIER_IF_LINEAR = 1e3

# A step is blocked if it removes less than this part of the residual that it aimed at,
MIN_PART_REMOVED = 0.1
# unless that is below this part of the terms of the constraints.
NEGLIGIBLE_RESIDUAL = 1e-10


class Errors(NamedTuple):
    """The mean residuals of the three optimality conditions of a barrier problem."""

    stationarity: float
    feasibility: float
    complementarity: float


class Outcome(NamedTuple):
    """The longest steps along a direction, and the mean complementarity after them."""

    primal: float
    dual: float
    complementarity: float


class PrimalDual:
    """The iterate `point` with its multipliers: v of the constraints, and z > 0 of the bounds."""

    SAVED: ClassVar[Mapping[str, str]] = {
        "interior.weights": "problem.problem.scaling.weights",
        "interior.z": "z",
        "interior.v": "v",
        "interior.radius": "radius",
        "interior.step_length": "step_length",
        "interior.largest_fun": "largest_fun",
        "barrier.mu": "mu.value",
        "barrier.least_mu": "mu.least",
        "barrier.largest_mu": "mu.largest",
        "barrier.first_theta": "mu.first_theta",
        "barrier.adaptive": "mu.adaptive",
        "barrier.errors": "mu.errors",
        "filter.unit": "filter.unit",
        "filter.pairs": "filter.pairs",
    }

    point: BarrierIterate
    kkt: KKTSystem

    def __init__(
        self, problem: BarrierProblem, hessian: Hessian, least_mu: float, kkt: str = "auto"
    ) -> None:
        self.problem, self.hessian = problem, hessian
        factor = partial(problem.constraints.factor, inner=EUCLIDEAN, rough=True)
        self.choice = KKTChoice(kkt, problem.constraints.solver, problem.problem.fixed, factor)
        self.is_newton = hessian.B is None  # whether W is the user's
        self.mu, self.filter = BarrierParameter(least_mu), Filter()
        self.v, self.z = empty(), empty()
        self.radius = inf  # on the change of each variable
        self.step_length = 0.0  # the lesser of the last primal and dual ones
        self.blocked = False  # whether the last step fell far short of the constraints
        self.curvature = Secant()  # that of the Lagrangian along it
        self.largest_fun = 0.0  # |f| so far

    @property
    def unit(self) -> float:
        """The change of f that counts as much as a θ of one."""
        return UNIT * self.problem.unit

    def start(
        self, point: BarrierIterate, mu: float | None = None, radius: float | None = None
    ) -> None:
        """Step 0, at a differentiated point. `radius` is the length of a first free step."""
        problem = self.problem
        known = problem.first_multipliers(point)
        self.v = np.zeros(len(point.c)) if known is None else known
        self._reset(point, mu, radius)
        distances = np.maximum(point.distances, LEAST_FIRST_DISTANCE * problem.sizes(point))
        self.z = self.mu.value * problem.barrier.weight / distances
        self.move_to(point)
        # Under linear constraints, Newton's step does not depend on v.
        if known is None and len(point.c) and not (self._is_linear_newton and self.kkt.is_direct):
            self.v = self.multipliers(fit=True)[0]
            self.move_to(point)

    def _reset(self, point: BarrierIterate, mu: float | None, radius: float | None) -> None:
        """Begin with a new μ, filter and model of W."""
        problem, inner = self.problem.problem, self.problem.problem.inner
        g = self.problem.gradient(point, self.v)[: problem.n]
        change = float(np.abs(g) @ problem.scaling.sizes(point.x) / problem.mass.sum())
        self.mu = BarrierParameter(self.mu.least, first_theta=point.infeasibility)
        first = FIRST_MU_OF_NEWTON if self.is_newton else FIRST_MU
        self.mu.set(mu or first * (change or problem.scaling.fun))
        self.filter, self.largest_fun = Filter(max(1.0, point.infeasibility)), abs(point.fun)
        self.radius = GROWTH * problem.size_of(point.x)
        g, radius = inner.riesz(g), radius or problem.first_radius(point.x)
        _clock.begin_update()
        self.hessian.reset(first_curvature(inner.dot(g, g), radius))

    def step(self) -> bool:
        """Steps 2 to 8. Return False if no acceptable point can be found."""
        problem, old, weight = self.problem, self.point, self.problem.barrier.weight
        while True:
            _clock.check()
            try:
                if self._start_anew():
                    return True
                direction = self._direction()  # steps 2 to 4
                break
            except IndefiniteError:
                if not self.hessian.regularize():
                    return False
                self._factor(old)
        if not np.isfinite(direction.w).all():
            return False

        old_v, before = self.v, self.step_length
        if (found := self._advance(direction)) is None:  # steps 5 and 6
            return False
        new = found.point
        self.blocked = self._is_blocked(found, direction)
        stuck = before and max(before, self.step_length) < STALLED_STEP
        curved = self.is_newton and problem.constraints.nonlinear
        if stuck and curved and self.blocked and not old.feasible:
            self.step_length = 1.0
            return False
        new.gradient = problem.gradient(new, self.v)

        _clock.begin_update()
        self.hessian.update(pair := self._secant_pair(found, old_v))  # step 7
        self.curvature = Secant.of(*pair.products(problem.problem.inner))
        self.radius = max(self.radius, GROWTH * problem.problem.inner.scaled_max(new.x - old.x))
        if stuck and self._is_linear_newton:
            mean = self.z @ new.distances / problem.barrier.total  # short steps would not raise z
            self.z = np.maximum(self.z, RECENTRING * mean * weight / new.distances)
        self.largest_fun = max(self.largest_fun, abs(new.fun))
        self._factor(new)  # step 8
        return True

    def _advance(self, direction: Direction) -> Accepted | None:
        """Steps 5 and 6: find the next point, and move the multipliers."""
        problem, mu = self.problem, self.mu
        search = LineSearch(problem, self.point, self.v, mu, self.filter, self.kkt, self.unit)
        if (found := search.along(direction, self.radius, self.largest_fun)) is None:
            return None
        alpha_dual = to_boundary(self.z, direction.z, mu.tau(self.unit))
        z = self.z + alpha_dual * direction.z
        central = mu.value * problem.barrier.weight / found.point.distances
        self.z = z.clip(central / CENTRALITY, central * CENTRALITY)
        # Where J changes, Newton's v belongs to the x at the end of the whole step.
        with_x = self.is_newton and problem.constraints.nonlinear
        self.v = self.v + (found.alpha if with_x else alpha_dual) * direction.v
        self.step_length = min(found.alpha, alpha_dual)
        return found

    @property
    def _is_linear_newton(self) -> bool:
        """Whether W is the user's, and the constraints are linear."""
        return self.is_newton and not self.problem.constraints.nonlinear

    @property
    def _is_lbfgs_on_mesh(self) -> bool:
        """Whether W is an L-BFGS matrix under a coupled metric, which has been factored."""
        is_coupled = self.problem.problem.inner.coupled_matrix is not None
        return is_coupled and isinstance(self.kkt, LowRankSystem)

    def _start_anew(self) -> bool:
        """If the bounds block the very first step towards linear constraints, jump past them."""
        problem, point = self.problem, self.point
        applies = self._is_linear_newton and problem.constraints.kept is None
        if self.step_length or not applies or not problem.theta(point, point):
            return False
        removed = removable(point)
        affine = self._newton(0.0 * self.z, removed, TOLERANCE**0.5)
        if not self._outcome(affine).primal <= BLOCKED_STEP:
            return False
        new = mehrotra_start(problem, point, affine)
        problem.evaluate_objective(new)
        try:
            problem.differentiate(new)
        except NotFiniteError:
            return False
        self.start(new)
        self.step_length = 1.0
        return True

    def _direction(self) -> Direction:
        """Steps 2 to 4: choose μ, and solve the primal-dual equations for it."""
        problem, point, mu, mu_before = self.problem, self.point, self.mu, self.mu.value
        tol = EXACT_TOLERANCE if problem.n <= EXACT_MAX_VARIABLES else TOLERANCE
        linear, weight = not problem.constraints.nonlinear, problem.barrier.weight
        removed = removable(point, each=not linear)
        affine = None

        errors = self.errors(0.0)  # step 2
        mean = errors.complementarity
        mu.choose_mode(length(np.array(errors)), mean, self._barrier_error)
        mu.adaptive |= self._is_linear_newton and self.step_length < BLOCKED_STEP
        off_centre = (
            len(mu.errors) == 1 and (self.z * point.distances < 0.5 * mu.value * weight).any()
        )
        if mu.adaptive and not off_centre:  # step 3, unless the first μ has to move x off a bound
            affine = self._newton(0.0 * weight, removed, tol**0.5)
            predicted = self._outcome(affine)
            is_blocked = not min(predicted.primal, predicted.dual) > BLOCKED_STEP
            recentre = is_blocked and linear and self.step_length < BLOCKED_STEP
            least = SIGMA_MIN_ON_MESH if self._is_lbfgs_on_mesh else SIGMA_MIN
            lowered = mehrotra(mean, predicted.complementarity, least)
            mu.set(RECENTRING * mean if recentre else lowered)
            affine = None if is_blocked else affine
        if self.step_length < SHORT_STEP and not (linear or problem.elasticity or point.feasible):
            cost = abs(float(self.v @ point.excess)) / problem.barrier.total
            mu.set(max(mu.value, min(MU_PER_COST * cost, mu.largest)))
        if mu.value != mu_before:
            self.filter.clear()

        part = mu.part_to_remove(point.infeasibility) if linear else 1.0  # step 4
        removed = part * removed
        if affine is not None:
            target = mu.value * weight - affine.distances * affine.z  # Mehrotra's corrector
            corrected = self._newton(target, removed, tol)
            if self._corrector_helps(corrected, predicted, errors):
                return self._centred(corrected, target, errors)
        target = mu.value * weight
        return self._centred(self._newton(target, removed, tol), target, errors)

    def _barrier_error(self) -> float:
        """How far the barrier problem is from solved.

        Rounding in large multipliers, or a flat valley, can keep its gradient large. With factors
        at hand, it is then enough that Newton's step promises little.
        """
        problem, point, mu = self.problem, self.point, self.mu.value
        stationarity, *others = self.errors(mu)
        if self.kkt.is_direct and max(others) <= SOLVED * mu < stationarity:
            zero = np.zeros(len(point.c))
            step = self._newton(mu * problem.barrier.weight, zero, TOLERANCE**0.5)
            promised = abs(problem.slope(point, self.v, mu, step)) / problem.barrier.total
            stationarity = SOLVED * promised / SOLVED_DECREMENT
        return max(stationarity, *others)

    def _centred(self, direction: Direction, target: Array, errors: Errors) -> Direction:
        """The direction after centrality correctors, each of which costs only a solve."""
        if not (self.kkt.is_direct or self._is_lbfgs_on_mesh):
            return direction
        centre, now = self.mu.value * self.problem.barrier.weight, self._outcome(direction)
        for _ in range(CORRECTORS * (1 + (self._is_linear_newton or self._is_lbfgs_on_mesh))):
            _clock.check()
            if min(now.primal, now.dual) > CORRECTOR_MAX_STEP:
                break
            change = gondzio_correction(self.point.distances, self.z, direction, *now[:2], centre)
            other = self._newton(target + change, direction.removed, TOLERANCE)
            then = self._outcome(other)
            longer = then.primal * then.dual >= CORRECTOR_MIN_GAIN * now.primal * now.dual
            if not (longer and then.primal >= CORRECTOR_MAX_STEP * now.primal) or self._ascends(
                other, errors
            ):
                break
            direction, target, now = other, target + change, then
        return direction

    def _newton(self, target: Array, removed: Array, tol: float) -> Direction:
        """Newton's direction towards z · distance = `target`, which takes `removed` off c − s."""
        barrier, distances = self.problem.barrier, self.point.distances
        push = target / distances - self.problem.damping(self.point, self.mu.value)[1]
        g = self.point.gradient - barrier.scatter(barrier.sign * push)
        d, v = self.kkt.solve(g, removed, tol)
        changes = barrier.distance_changes(d)
        return Direction(
            d, changes, (target - self.z * (distances + changes)) / distances, v, removed
        )

    def _outcome(self, direction: Direction) -> Outcome:
        distances, z = self.point.distances, self.z
        primal, dual = to_boundary(distances, direction.distances), to_boundary(z, direction.z)
        total = (distances + primal * direction.distances) @ (z + dual * direction.z)
        return Outcome(primal, dual, float(total / self.problem.barrier.total))

    def _corrector_helps(self, corrected: Direction, affine: Outcome, errors: Errors) -> bool:
        """Mehrotra's corrector is made for linear programs, and can do harm in others."""
        mu, outcome = self.mu.value, self._outcome(corrected)
        if self._ascends(corrected, errors):
            return False
        allowed = mu + 0.5 * (affine.complementarity + errors.complementarity)
        return outcome.primal >= 0.5 * affine.primal and outcome.complementarity <= allowed

    def _ascends(self, direction: Direction, errors: Errors) -> bool:
        """Whether φ rises along a direction, at a point where the filter asks it to fall."""
        feasible = errors.feasibility <= THETA_MIN * self.filter.unit * self.unit
        return feasible and self.problem.slope(self.point, self.v, self.mu.value, direction) > 0

    def _secant_pair(self, found: Accepted, old_v: Array) -> SecantPair:
        problem, old, new = self.problem.problem, self.point, found.point
        y = problem.inner.riesz(lagrangian_change(problem, old, new, old_v, self.v))
        slope = problem.inner.scaled_max(problem.free_part(new.jac) / problem.diagonal)
        flattest = LEAST_CURVATURE * slope / (size := problem.size_of(new.x))
        if self.is_newton:
            factor = OF_BARRIER if problem.constraints.nonlinear else OF_BARRIER_IF_LINEAR
            flattest = min(flattest, factor * self.mu.value / size**2)
        B = self.hessian.B
        square = None if B is None else partial(self._tangential_square, B.gamma)
        return SecantPair(new.x - old.x, y, square, found.shortened, flattest)

    def _tangential_square(self, gamma: float, y: Array) -> float:
        """yᵀMy, for the part of y along which no constraint or bound holds x back."""
        inner, g = self.problem.problem.inner, np.zeros(len(self.point.w))
        g[: len(y)] = gamma * inner.dual(y)
        free = self.kkt.approximate(g, 0.0 * self.v, TANGENTIAL_TOLERANCE)[0][: len(y)]
        return inner.dot(free, free)

    def _is_blocked(self, found: Accepted, direction: Direction) -> bool:
        problem, old = self.problem, self.point
        if problem.constraints.nonlinear and found.alpha >= MIN_PART_REMOVED:
            return False
        wanted = MIN_PART_REMOVED * problem.norm(
            direction.removed
        ) - NEGLIGIBLE_RESIDUAL * problem.norm(old.terms)
        return old.infeasibility - found.point.infeasibility < wanted

    def move_to(self, point: BarrierIterate) -> None:
        """Make a differentiated point the iterate, and keep the multipliers."""
        point.gradient = self.problem.gradient(point, self.v)
        self._factor(point)

    def _factor(self, point: BarrierIterate) -> None:
        W = self.hessian.at(point, self.v)
        self.kkt = self.choice.system(self.problem.kkt_matrix(point, self.z, W))
        self.point = point

    def free_factors(self) -> None:
        """The iteration has ended."""
        vars(self).pop("kkt", None)
        self.choice.free()

    @property
    def _of_bounds(self) -> Array:
        barrier = self.problem.barrier
        return -barrier.scatter(barrier.sign * self.z)

    def multipliers(self, fit: bool) -> tuple[Array, Array]:
        """The multipliers of the constraints and of the bounds of w: as they are, or fitted."""
        if not fit:
            return self.v, self._of_bounds
        of_bounds = self._of_bounds
        d, change = self.kkt.approximate(self.point.gradient + of_bounds, 0.0 * self.v)
        return self.v + change, of_bounds + self.kkt.K.sigma * d

    def errors(self, mu: float) -> Errors:
        """The residuals of the barrier problem for this μ."""
        problem, point, barrier = self.problem, self.point, self.problem.barrier
        mass, left = problem.problem.mass, point.gradient - barrier.scatter(barrier.sign * self.z)
        left[: problem.n] *= problem.problem.size_of(point.x) / np.sqrt(problem.problem.diagonal)
        left[problem.slacks] /= problem.weights[problem.inequalities]
        return Errors(
            length(left) / sqrt(mass.sum()),
            self.unit * problem.theta(point, point) / sqrt(max(1, len(point.c))),
            float(np.abs(self.z * point.distances - mu * barrier.weight).sum() / barrier.total),
        )


def removable(point: BarrierIterate, each: bool = False) -> Array:
    """The multiple of the residual, or of `each` entry, whose removal brings it within tolerance.

    A linear problem keeps an interior as long as its residual keeps its direction.
    """
    if each:
        tolerance = point.residual_tolerance
        return np.asarray(point.residual - np.clip(point.residual, -tolerance, tolerance))
    worst = float(np.abs(point.residual / point.residual_tolerance).max(initial=1.0))
    return (1 - 1 / worst) * point.residual
