"""The primal-dual iteration on a barrier problem.

Step numbers are those of the box in docs/methods/interior.md, where a table gives the source of
each setting. Step 1, the termination test, is in the driver's loop.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from math import hypot, inf, sqrt
from typing import ClassVar, NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.driver.state import Secant
from lsqn.globalization.filter import THETA_MIN, Filter
from lsqn.hessians.protocol import TANGENTIAL_TOLERANCE, Hessian, SecantPair
from lsqn.hessians.quasi_newton import first_curvature, lagrangian_change
from lsqn.kkt.choice import KKTChoice
from lsqn.kkt.system import KKTSystem
from lsqn.linalg.arrays import Array, NotFiniteError, empty
from lsqn.methods.interior.barrier_parameter import (
    SIGMA_MIN,
    SIGMA_MIN_ON_MESH,
    BarrierParameter,
    mehrotra,
)
from lsqn.methods.interior.barrier_problem import BarrierIterate, BarrierProblem
from lsqn.methods.interior.line_search import Accepted, LineSearch
from lsqn.methods.interior.newton import CORRECTORS, Direction, NewtonEquations
from lsqn.methods.interior.regularization import (
    DualRegularization,
    has_large_multipliers,
    primal_shift,
)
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

# A step that goes less than this part of its way is blocked.
BLOCKED_STEP = 0.1

# After two blocked steps near the constraints, μ is this many times the mean complementarity.
RECENTRING = 10.0

# After a step shorter than this, μ is at least so many times |vᵀc| for each bound.
SHORT_STEP = 0.5
MU_PER_COST = 10.0

# Two of Newton's steps that are shorter than this call for a restoration, or for a larger z.
STALLED_STEP = 1e-2

# If the line search keeps less than this part of a step, W is shifted to shorten the next one.
SHORTENED_STEP = 0.3

# v is estimated anew once the gradient of the Lagrangian is this many times that of f.
MOST_UNBALANCED = 1e3


class Errors(NamedTuple):
    """The mean residuals of the three optimality conditions of a barrier problem."""

    stationarity: float
    feasibility: float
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
        "interior.dual_factor": "dual.factor",
        "interior.centre": "problem.centre",
        "barrier.mu": "mu.value",
        "barrier.least_mu": "mu.least",
        "barrier.largest_mu": "mu.largest",
        "barrier.adaptive": "mu.adaptive",
        "barrier.held": "mu.held",
        "barrier.errors": "mu.errors",
        "filter.unit": "filter.unit",
        "filter.pairs": "filter.pairs",
    }

    point: BarrierIterate
    equations: NewtonEquations  # at that point
    _was_direct: bool | None = None

    def __init__(
        self, problem: BarrierProblem, hessian: Hessian, least_mu: float, kkt: str = "auto"
    ) -> None:
        self.problem, self.hessian, self.comm = problem, hessian, problem.comm
        factor = partial(
            problem.constraints.factor, inner=problem.problem.inner.euclidean, rough=True
        )
        self.choice = KKTChoice(kkt, problem.constraints.solver, problem.problem.fixed, factor)
        self.is_newton = hessian.B is None  # whether W consists of second derivatives
        self.is_linear = not problem.constraints.nonlinear
        self.is_monotone = False  # whether μ never follows Mehrotra's rule
        self.mu, self.filter, self.dual = BarrierParameter(least_mu), Filter(), DualRegularization()
        self.v, self.z = empty(), empty()
        self.radius = inf  # on the change of each variable
        self.step_length = 0.0  # the lesser of the last primal and dual ones
        self.blocked = False  # whether the last step fell far short of the constraints
        self.curvature = Secant()  # that of the Lagrangian along it
        self.largest_fun = 0.0  # |f| so far
        self.convex_with: Array | float = inf  # a shift of W that the last step found enough

    @property
    def unit(self) -> float:
        """The change of f that counts as much as a θ of one."""
        return UNIT * self.problem.unit

    @cached_property
    def has_bounds(self) -> bool:
        """Whether w has any bound, and so a barrier."""
        return self.problem.barrier.count > 0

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
        if known is None and len(point.c) and not (self.is_linear and self.kkt.is_direct):
            self._fit_multipliers(point)

    def _fit_multipliers(self, point: BarrierIterate) -> None:
        """Make a point the iterate, with the least-squares estimate of v."""
        problem, was_zero = self.problem, not np.count_nonzero(self.v)
        self.v = np.zeros(len(self.v))
        if not (was_zero and point is self.point):
            self.move_to(point)
        # Equations without an objective have nothing for v to balance.
        if self.has_bounds or problem.problem.has_slope(point):
            self.v = self.multipliers(fit=True)[0]
            self.move_to(point)

    def _reset(self, point: BarrierIterate, mu: float | None, radius: float | None) -> None:
        """Begin with a new μ, filter and model of W."""
        problem, inner = self.problem.problem, self.problem.problem.inner
        g = self.problem.gradient(point, self.v)[: problem.n]
        change = self.comm.dot(np.abs(g), problem.scaling.sizes(point.x)) / problem.total_mass
        self.is_newton = self.hessian.is_newton(point)
        if not self.problem.elasticity:
            self.problem.centre = empty()
        self.mu = BarrierParameter(self.mu.least, held=inf if self.is_monotone else 0)
        first = FIRST_MU_OF_NEWTON if self.is_newton and not self.is_monotone else FIRST_MU
        self.mu.set(mu or first * (change or problem.scaling.fun))
        self.filter, self.largest_fun = Filter(max(1.0, point.infeasibility)), abs(point.fun)
        self.radius, self.convex_with = GROWTH * problem.size_of(point.x), inf
        g, radius = inner.riesz(g), radius or problem.first_radius(point.x)
        _clock.begin_update()
        self.hessian.reset(first_curvature(inner.dot(g, g), radius))

    def step(self) -> bool:
        """Steps 2 to 8. Return False if the iteration needs a restoration or a new start."""
        old_v, old_length = self.v, self.step_length
        if (direction := self._direction()) is None:  # steps 2 to 4
            return False
        if not old_length and self._jumps_to_mehrotra_start():
            return True
        if (found := self._advance(direction)) is None:  # steps 5 and 6
            return False
        new, is_large = found.point, has_large_multipliers(self.problem, self.point, self.v)
        self.blocked = self._is_blocked(found, direction)
        if found.undefined and self.has_bounds:
            self.mu.cap(found.undefined)
            self.filter.clear()
        is_stalled = (
            self.is_newton and old_length > 0 and max(old_length, self.step_length) < STALLED_STEP
        )
        if self.is_linear and is_stalled:
            self._raise_multipliers(new)
        elif not self.is_linear and self._needs_restoration(found, is_stalled, is_large):
            self.step_length = 1.0
            return False
        self._update_model(found, old_v)  # step 7
        needs_large = new.feasible and not self.is_linear  # at a cusp, no small multipliers exist
        if is_large and not (self.dual.factor or self.mu.adaptive or needs_large):
            self.dual.switch_on()
            self.start(self.problem.with_new_slacks(new))
        elif self._has_outdated_multipliers(new):
            self.hessian.relax()
            self._fit_multipliers(new)
        else:
            self._set_up_equations(new)  # step 8
        return True

    def _direction(self) -> Direction | None:
        """Steps 2 to 4."""
        mu, mu_before = self.mu, self.mu.value
        correctors = CORRECTORS * (self.kkt.is_direct or self._is_lbfgs_on_mesh)
        errors = self.errors(0.0)
        error = hypot(*errors)
        # Without bounds μ only sets the proximal terms, and follows the error.
        mean = errors.complementarity if self.has_bounds else min(mu.value, error)
        mu.choose_mode(error, mean, lambda: max(self.errors(mu.value)))  # step 2
        must_descend = errors.feasibility <= THETA_MIN * self.filter.unit * self.unit

        def solve() -> Direction:
            self._place_centre(anew=mu.value < mu_before)
            affine = self._choose_mu(mean)  # step 3
            self._cover_violation()
            return self.equations.corrected(mu.value, affine, correctors, must_descend)  # step 4

        direction = self._regularized(solve, lambda: mu.hold(mean))
        if mu.value != mu_before and self.has_bounds:
            self.filter.clear()
        return direction

    def _regularized(
        self, solve: Callable[[], Direction], if_nonconvex: Callable[[], None] = lambda: None
    ) -> Direction | None:
        """Change the shift of W and the dual term until `solve` gives a useful direction."""
        while True:
            _clock.check()
            try:
                direction = solve()
            except IndefiniteError:
                if not self.hessian.regularize():
                    return None
                if_nonconvex()
            else:
                if self.dual.admits(self.equations, self.mu.value, direction):
                    return direction if self.comm.largest(direction.w) < inf else None
            self._set_up_equations(self.point)

    def _place_centre(self, anew: bool) -> None:
        """A barrier problem that is solved for a fixed μ gets a proximal term around its start.

        A convex one under linear constraints does without, since the term would only slow it.
        """
        problem = self.problem
        if problem.elasticity or not self.has_bounds or not self.is_newton:
            return
        may_drift = self.mu.held or not self.is_linear
        had = self.comm.any(len(problem.centre))
        needs = not self.mu.adaptive and (had or (may_drift and self.point.nearly_feasible))
        if needs != had or (needs and anew):
            problem.centre = self.point.x if needs else empty()
            self.filter.clear()
            self._set_up_equations(self.point)

    def _choose_mu(self, mean: float) -> Direction | None:
        """Step 3. Return the affine direction, if it goes far enough to guide a corrector."""
        mu, problem = self.mu, self.problem
        if not self.has_bounds:
            mu.set(mean)
            return None
        was_blocked = self.step_length < BLOCKED_STEP and (
            self.is_linear
            or (self.step_length > 0 and not problem.elasticity and self.point.nearly_feasible)
        )
        mu.adaptive |= was_blocked and self.is_linear and self.is_newton and not mu.held
        if not (mu.adaptive or (was_blocked and self.is_newton)):
            return None
        affine, was_least = self.equations.affine(mu.value), mu.value <= mu.least
        is_blocked = not affine.step > BLOCKED_STEP
        if was_blocked and is_blocked:
            raised = min(RECENTRING * mean, inf if self.is_linear else mu.largest)
            mu.set(raised if mu.adaptive else max(raised, mu.value))
        elif mu.adaptive:
            least = SIGMA_MIN_ON_MESH if self._is_lbfgs_on_mesh else SIGMA_MIN
            mu.set(mehrotra(mean, self.equations.mean_after(affine), least))
        # While μ stays at its floor, a corrector for μ = 0 would keep moving x off the solution.
        is_falling = mu.adaptive and not (was_least and mu.value <= mu.least)
        return affine if is_falling and not is_blocked else None

    def _cover_violation(self) -> None:
        """After a short step, keep μ above what the violation of nonlinear constraints costs.

        A lower μ would draw w to its bounds before the constraints are met.
        """
        problem, point, mu = self.problem, self.point, self.mu
        applies = self.has_bounds and not (self.is_linear or problem.elasticity)
        if applies and self.step_length < SHORT_STEP and not point.feasible:
            cost = abs(float(self.v @ point.excess)) / problem.barrier.total
            mu.set(max(mu.value, min(MU_PER_COST * cost, mu.largest)))

    @property
    def _is_lbfgs_on_mesh(self) -> bool:
        """Whether W is an L-BFGS matrix under a coupled metric."""
        return self.hessian.B is not None and self.problem.problem.inner.is_coupled

    def _jumps_to_mehrotra_start(self) -> bool:
        """If the bounds block the very first step towards linear constraints, jump past them."""
        problem, equations = self.problem, self.equations
        applies = self.is_linear and self.is_newton and problem.constraints.kept is None
        if not (applies and equations.theta):
            return False
        if not (affine := equations.affine(self.mu.value)).primal <= BLOCKED_STEP:
            return False
        problem.evaluate_objective(new := equations.mehrotra_start(affine))
        try:
            problem.differentiate(new)
        except NotFiniteError:
            return False
        self.start(new)
        self.step_length = 1.0
        return True

    def _advance(self, direction: Direction) -> Accepted | None:
        """Steps 5 and 6: find the next point, and move the multipliers."""
        problem, mu = self.problem, self.mu
        search = LineSearch(self.equations, mu, self.filter, self.unit)
        if (found := search.along(direction, self.radius, self.largest_fun)) is None:
            return None
        alpha_dual = problem.barrier.longest(direction.z / self.z, search.tau)
        if self.has_bounds:
            least = (mu.value / CENTRALITY) * problem.barrier.weight / found.point.distances
            z = np.maximum(self.z + alpha_dual * direction.z, least)
            self.z = np.minimum(z, CENTRALITY**2 * least)
        # Where J changes, Newton's v belongs to the x at the end of the whole step.
        with_x = self.is_newton and not self.is_linear
        self.v = self.v + (found.alpha if with_x else alpha_dual) * direction.v
        self.step_length = min(found.alpha, alpha_dual)
        return found

    def _raise_multipliers(self, point: BarrierIterate) -> None:
        """Give z the values that a larger μ needs. Short steps would never take it there."""
        barrier = self.problem.barrier
        mean = barrier.mean(self.z, point.distances)
        self.z = np.maximum(self.z, RECENTRING * mean * barrier.weight / point.distances)

    def _needs_restoration(self, found: Accepted, is_stalled: bool, has_large_v: bool) -> bool:
        """Whether the linearization of nonlinear constraints has ceased to be of use."""
        is_cut = found.backtracked < STALLED_STEP
        return (is_stalled and is_cut) or (self.blocked and (is_stalled or has_large_v))

    def _has_outdated_multipliers(self, new: BarrierIterate) -> bool:
        """Whether v has left the gradient of the Lagrangian far longer than that of f.

        Such a v spoils the next W, which then makes v worse still.
        """
        problem, n, largest = self.problem.problem, self.problem.n, self.comm.largest
        if self.is_linear or not self.is_newton or self.problem.elasticity:
            return False
        sizes = problem.free_part(problem.scaling.sizes(new.x))
        of_bounds = self.problem.barrier.multipliers(self.z)[:n]
        level = largest(sizes * (new.gradient[:n] + of_bounds)) / MOST_UNBALANCED
        return level > largest(sizes * new.jac) and level > largest(sizes * of_bounds)

    def _update_model(self, found: Accepted, old_v: Array) -> None:
        """Step 7. Conjugate gradients tell only whether they have met negative curvature lately."""
        by_cg = inf if self.mu.held else 0.0
        self.convex_with = self.kkt.K.W.shift if self.kkt.is_direct else by_cg
        problem, old, new, B = self.problem.problem, self.point, found.point, self.hessian.B
        new.gradient = self.problem.gradient(new, self.v)
        _clock.begin_update()
        s = new.x - old.x
        y = problem.inner.riesz(lagrangian_change(problem, old, new, old_v, self.v))
        square = None if B is None else partial(self._tangential_square, B.gamma)
        rho = primal_shift(self.problem, new, self.mu.value if self.is_newton else None)
        self.hessian.update(pair := SecantPair(s, y, square, rho))
        self.curvature = Secant.of(*pair.products(problem.inner))
        if found.backtracked < SHORTENED_STEP and (self.problem.elasticity or old.nearly_feasible):
            self.hessian.shorten(found.backtracked, self.curvature.along)
        self.radius = max(self.radius, GROWTH * problem.inner.scaled_max(s))
        self.largest_fun = max(self.largest_fun, abs(new.fun))

    def _tangential_square(self, gamma: float, y: Array) -> float:
        """yᵀMy, for the part of y along which no constraint or bound holds x back."""
        inner, g = self.problem.problem.inner, np.zeros(len(self.point.w))
        g[: len(y)] = gamma * inner.dual(y)
        free = self.kkt.approximate(g, 0.0 * self.v, TANGENTIAL_TOLERANCE)[0][: len(y)]
        return inner.dot(free, free)

    def _is_blocked(self, found: Accepted, direction: Direction) -> bool:
        """Whether a step removes little of the residual that it aimed at, even to first order."""
        problem, old = self.problem, self.point
        if found.point.infeasibility <= (1 - BLOCKED_STEP) * old.infeasibility or old.feasible:
            return False
        step, (rows, entries) = found.alpha * direction.w, problem.further_columns
        left = old.residual + old.jacobian.times(step[: problem.n])
        left += self.comm.of_first(np.bincount(rows, entries * step[problem.n :], len(left)))
        removed = old.infeasibility - problem.norm(left)
        return removed < BLOCKED_STEP * problem.norm(self.equations.residual)

    def move_to(self, point: BarrierIterate) -> None:
        """Make a differentiated point the iterate, and keep the multipliers."""
        point.gradient = self.problem.gradient(point, self.v)
        self._set_up_equations(point)

    def _set_up_equations(self, point: BarrierIterate) -> None:
        """Step 8. W is evaluated when a solve first needs it, which the last point may never do."""
        matrix = partial(self._system, self.mu.value)
        self.point = point
        self.equations = NewtonEquations(self.problem, point, self.v, self.z, matrix)

    def _system(self, mu: float, equations: NewtonEquations) -> KKTSystem:
        problem, point = self.problem, equations.point
        W = self.hessian.at(point, equations.v)
        sigma = problem.barrier.scatter(equations.z / point.distances)
        sigma[problem.slacks.stop :] = problem.elasticity
        if equations.proximal is not None:
            sigma += mu * equations.proximal.curvature
        K = problem.kkt_matrix(point, sigma, W, self.dual.shift(problem, point, mu))
        system = self.choice.system(K)
        self.is_newton, self._was_direct = self.hessian.is_newton(point), system.is_direct
        return system

    @property
    def kkt(self) -> KKTSystem:
        """The inverse of the matrix of the equations."""
        return self.equations.kkt

    @property
    def is_direct(self) -> bool:
        """Whether the latest system was solved directly, or else whether the first will be."""
        return self.kkt.is_direct if self._was_direct is None else self._was_direct

    def free_factors(self) -> None:
        """The iteration has ended."""
        vars(self).pop("equations", None)
        self.choice.free()

    def multipliers(self, fit: bool) -> tuple[Array, Array]:
        """The multipliers of the constraints and of the bounds of w: as they are, or fitted."""
        of_bounds = self.equations.of_bounds
        if not fit:
            return self.v, of_bounds
        d, change = self.kkt.approximate(self.point.gradient + of_bounds, 0.0 * self.v)
        return self.v + change, of_bounds + self.kkt.K.sigma * d

    def errors(self, mu: float) -> Errors:
        """The residuals of the barrier problem for this μ."""
        problem, point, equations = self.problem, self.point, self.equations
        given, barrier, off_path = problem.problem, problem.barrier, equations.mean
        left = equations.gradient(self.mu.value) + equations.of_bounds
        of_x = left[: problem.n]
        if given.inner.metric is not None:
            of_x = of_x / np.sqrt(given.diagonal)
        norm = given.size_of(point.x) * self.comm.length(of_x)
        if len(left) > problem.n or self.comm.size > 1:
            left[problem.slacks] /= problem.weights[problem.inequalities]
            norm = hypot(norm, self.comm.length(left[problem.n :]))
        if mu:
            misses = np.abs(self.z * point.distances - mu * barrier.weight)
            off_path = float(self.comm.sum(misses.sum())) / barrier.total
        feasibility = self.unit * equations.theta / sqrt(max(1, len(point.c)))
        return Errors(norm / sqrt(given.total_mass), feasibility, off_path)
