"""The barrier problem: minimize φ = f − μ Σ log distance, subject to equalities in w = (x, s).

Each inequality gets a slack s, with cᵢ(x) − s = 0, so that all limits are bounds on w.
`distances` are those of w from its bounds.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lsqn.kkt.system import KKTMatrix
from lsqn.linalg.arrays import EPS, Array, Indices, empty, largest
from lsqn.linalg.communicator import Communicator
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import Jacobian, as_jacobian, over_ranks
from lsqn.model.bounds import Box
from lsqn.operators._hessian import HessianOperator
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# A start is moved inside by this part of the size of its bound, or of the distance to the other.
BOUND_PUSH = 1e-2

# A start this near a bound, relative to its size, is on it.
ON_BOUND = 1e-13

# A slack starts further inside, by this part of the violation of its constraint.
MARGIN = 0.1

# The weight of the proximal term, in parts of μ.
PROXIMAL_WEIGHT = 1e-2

# A distance below this part of its bound is not recomputed from w, whose rounding would swamp it.
TRACKED_DISTANCE = 1e-6

# A residual is left alone below this part of ctol, and of the length of its row of J. Where the
# constraints leave no interior, removing it would close the distances and blow up the multipliers.
RESIDUAL_TOLERANCE = 1e-2

# A step may miss the linearized constraints by this part of their residual, however large the
# gradient is. A larger error stalls a run near a bound, where the barrier's gradient is huge.
RESIDUAL_LEFT = 0.1


@dataclass(eq=False)
class BarrierIterate(Iterate):
    """x is the first part of w, `jac` is ∇f itself, and `gradient` is that in all of w.

    `residual` is c − s. Its entries count as zero below `residual_tolerance`, and θ leaves out
    the larger part that is `unseen`.
    """

    w: Array = field(default_factory=empty)
    distances: Array = field(default_factory=empty)
    residual: Array = field(default_factory=empty)
    residual_tolerance: Array = field(default_factory=empty)
    unseen: Array = field(default_factory=empty)

    def riesz(self, inner: InnerProduct) -> Array:
        return inner.riesz(self.jac)

    def derivative(self, inner: InnerProduct) -> Array:
        return self.jac.copy()


class Term(NamedTuple):
    """A term of φ for μ = 1, with its gradient in w and the diagonal of its Hessian."""

    value: float
    gradient: Array
    curvature: Array


class Barrier:
    """The finite bounds of w that are not equal. Bound k says sign[k] (w[index[k]] − limit[k]) ≥ 0.

    `weight` is the diagonal of the metric, which keeps the barrier independent of a mesh.
    """

    def __init__(self, box: Box, mass: Array, comm: Communicator) -> None:
        self.box, self.comm, room = box, comm, box.lower < box.upper
        below, above = ((np.isfinite(side) & room).nonzero()[0] for side in (box.lower, box.upper))
        self.index: Indices = np.concatenate([below, above])
        self.sign: Array = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self.limit: Array = np.concatenate([box.lower[below], box.upper[above]])
        self.size = len(box.lower)
        self.weight = np.concatenate((mass, np.ones(self.size - len(mass))))[self.index]
        self.count = int(comm.sum(len(self.index)))  # on all ranks
        self.total = float(comm.sum(self.weight.sum())) if self.count else 1.0
        self._outward, self._narrow = -self.sign, TRACKED_DISTANCE * np.abs(self.limit)

    def scatter(self, values: Array) -> Array:
        """For each entry of w, the sum of the values of its bounds."""
        return np.bincount(self.index, values, self.size).astype(float, copy=False)

    def multipliers(self, z: Array) -> Array:
        """z as a vector like w, in SciPy's signs: positive at an upper bound."""
        return self.scatter(self._outward * z)

    def distances(self, w: Array) -> Array:
        """The distances of w from the bounds."""
        return self.sign * (w[self.index] - self.limit)

    def distance_changes(self, d: Array) -> Array:
        """What a step d adds to the distances."""
        return self.sign * d[self.index]

    def mean(self, z: Array, distances: Array) -> float:
        """The mean complementarity."""
        return self.comm.dot(z, distances) / self.total

    def longest(self, growth: Array, tau: float = 1.0) -> float:
        """The longest α ≤ 1 that takes no more than the part τ off any distance, or off any z.

        `growth` has their changes in parts of their values.
        """
        worst = self.comm.max(-growth.item(growth.argmin()) if len(growth) else 0.0)
        return 1.0 if worst <= tau else tau / worst

    def has_distances(self, w: Array, distances: Array) -> bool:
        """Whether these are the distances of w from the bounds, up to rounding."""
        error = 1e3 * EPS * (np.abs(w[self.index]) + np.abs(self.limit) + EPS)
        return self.comm.all((np.abs(self.distances(w) - distances) <= error).all())

    def move(self, point: BarrierIterate, d: Array) -> tuple[Array, Array]:
        """w + d, which stays inside despite rounding, and its distances."""
        w = point.w + d
        if not len(self.index):
            return w, point.distances
        distances = point.distances + self.distance_changes(d)
        narrow = (distances < self._narrow).nonzero()[0]
        if len(narrow):
            w[self.index[narrow]] = self.limit[narrow] + self.sign[narrow] * distances[narrow]
        np.minimum(np.maximum(w, self.box.lower, out=w), self.box.upper, out=w)
        recomputed = self.distances(w)
        recomputed[narrow] = distances[narrow]
        return w, recomputed


class BarrierProblem:
    """The functions of w. What depends on the number of constraints is built on first use."""

    elasticity = 0.0  # the curvature of the objective in any variables that follow the slacks
    proximal_weight = restoration_weight = PROXIMAL_WEIGHT
    _jacobian: Jacobian | None = None  # the latest

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n, self.comm = problem, problem.n, problem.comm
        self.constraints, self.bounds = problem.constraints, problem.constraints.bounds
        self._free = problem.free_part(np.ones(self.n)) if len(problem.fixed) else None
        self.centre = empty()  # of the proximal term, if there is one
        self._curvature = empty(), empty()  # a centre, and the Hessian of its term
        self.norm = problem.scaling.norm  # of a vector with an entry for each constraint

    @property
    def weights(self) -> Array:
        """The weights of the constraints, in the norm of a residual."""
        weights, m = self.problem.scaling.weights, len(self.constraints.limits.lower)
        return weights if getattr(weights, "shape", ()) == (m,) else np.full(m, weights)

    @cached_property
    def inequalities(self) -> Indices:
        """The constraints that have a slack on this rank."""
        return self.constraints.slack_rows

    @cached_property
    def slacks(self) -> slice:
        """The place of the slacks in w."""
        return slice(self.n, self.n + len(self.inequalities))

    @cached_property
    def barrier(self) -> Barrier:
        """The bounds of w."""
        return Barrier(self.constraints.box_with_slacks, self.problem.mass, self.comm)

    @property
    def unit(self) -> float:
        """The typical change of the objective."""
        return self.problem.scaling.fun

    def sizes(self, point: BarrierIterate) -> Array:
        """The typical size of the variable or slack that each distance belongs to."""
        of_slacks = 1 / self.weights[self.inequalities]
        sizes: Array = np.concatenate((self.problem.scaling.sizes(0 * point.x), of_slacks))
        return sizes[self.barrier.index]

    def inside(self, x: Array) -> Array:
        """x, moved clear of its bounds."""
        return push_inside(x, self.bounds, self.problem.scaling.sizes(0 * x))

    def start_from(self, x0: Array) -> Array:
        """x0, in which the variables that are not strictly inside their bounds are moved there."""
        box = self.bounds
        distances = np.minimum(x0 - box.lower, box.upper - x0)
        if self.comm.all((is_inside := distances > ON_BOUND * np.abs(x0)).all()):
            return x0.copy()
        nearest = np.abs(box.clip(x0))
        sizes = np.where(nearest > 0, 0.0, min(1.0, self.comm.largest(x0) or 1.0))
        return np.where(is_inside, x0, push_inside(x0, box, sizes))

    def at(self, x: Array, c: Array | None = None) -> BarrierIterate:
        """The point with this x, and with slacks well inside their limits."""
        c = self.constraints.values(x) if c is None else c
        w = np.zeros(self.barrier.size)
        w[: self.n] = x
        if len(self.inequalities):
            w[self.slacks] = self._first_slacks(c)
        least = 4 * EPS * np.maximum(np.abs(self.barrier.limit), EPS)
        return self.point(w, np.maximum(self.barrier.distances(w), least), c)

    def _first_slacks(self, c: Array) -> Array:
        rows = self.inequalities
        limits, values = self.constraints.limits.select(rows, len(c)), c[rows]
        margin = MARGIN * np.abs(limits.excess(values))
        slacks = push_inside(values, limits, 1 / self.weights[rows], margin)
        if self.constraints.kept is None:
            return slacks
        # The kept rows start without a residual, and so never get one.
        inside = (limits.lower < values) & (values < limits.upper)
        return np.where(inside & np.isin(rows, self.constraints.kept_rows), values, slacks)

    def with_new_slacks(self, point: BarrierIterate) -> BarrierIterate:
        """A differentiated point, with the slacks that `at` would give it now."""
        new = self.at(point.x, point.c)
        return self.with_slacks(point, new.w, new.distances)

    def with_slacks(self, point: BarrierIterate, w: Array, distances: Array) -> BarrierIterate:
        """A differentiated point, with a w that has the same x."""
        new = self.point(w, distances, point.c)
        return replace(
            point,
            w=new.w,
            distances=new.distances,
            residual=new.residual,
            infeasibility=new.infeasibility,
        )

    def trial_at(self, point: BarrierIterate, d: Array) -> BarrierIterate:
        """The point w + d. A slack is reset to its constraint if that keeps half of its room."""
        w, distances = self.barrier.move(point, d)
        c = self.constraints.values(w[: self.n])
        if len(self.inequalities):
            which, slack, sign, limit = self._bounds_of_slacks
            values, now = c[self.inequalities], distances[which]
            then = sign * (values[slack] - limit)
            moves = np.bincount(slack, ~(then + then >= now), len(values)) == 0
            np.putmask(w[self.slacks], moves, values)
            np.putmask(now, moves[slack], then)
            distances[which] = now
        return self.point(w, distances, c)

    @cached_property
    def _bounds_of_slacks(self) -> tuple[Indices, Indices, Array, Array]:
        """Their places in the barrier, their slacks, their signs and their limits."""
        barrier = self.barrier
        which = (barrier.index >= self.n).nonzero()[0]
        return which, barrier.index[which] - self.n, barrier.sign[which], barrier.limit[which]

    def point(self, w: Array, distances: Array, c: Array) -> BarrierIterate:
        """The point with these parts, still without f."""
        residual = excess = c
        if len((limits := self.constraints.limits).limited):
            residual, excess = c.copy(), limits.excess(c)
            residual[self.inequalities] -= w[self.slacks]
            residual = self.comm.of_first(residual)
        measures = (c, excess, largest(excess), self.norm(residual))
        x, ctol = w[: self.n], self.problem.wanted_violation
        return BarrierIterate(x, ctol, *measures, w=w, distances=distances, residual=residual)

    def evaluate_objective(self, point: BarrierIterate) -> None:
        """Add f."""
        self.problem.evaluate_objective(point)

    def differentiate(self, point: BarrierIterate) -> None:
        """Add ∇f and J, where f was last evaluated. Raises `NotFiniteError`."""
        point.jac = self.problem.objective_gradient(point, riesz=False)
        self.linearize(point)

    def linearize(self, point: BarrierIterate) -> None:
        """Add J, and the tolerances that follow from it. Raises `NotFiniteError`."""
        if self.constraints.nonlinear or self._jacobian is None:
            J = self.constraints.jacobian(point.x, point.c)
            earlier = self._jacobian and self._jacobian.local
            self._jacobian = over_ranks(as_jacobian(J, self._free, earlier), self.comm)
        point.J, point.jacobian = self._jacobian.A, self._jacobian
        self.problem.estimate_rounding(point)
        allowed = RESIDUAL_TOLERANCE * point.ctol / np.maximum(point.jacobian.scale, 1.0)
        if len(kept := self.constraints.kept_rows):
            allowed[kept] = 0.0
        point.residual_tolerance = np.maximum(allowed, EPS * point.terms + 1e-300)
        point.unseen = 4 * point.residual_tolerance

    def first_multipliers(self, point: BarrierIterate) -> Array | None:
        """The multipliers of the constraints, if they need no least-squares estimate."""
        return None

    def gradient(self, point: BarrierIterate, v: Array) -> Array:
        """The gradient of the Lagrangian f + vᵀ(c − s), in w."""
        of_x, rows = self.problem.lagrangian_gradient(point, v), self.inequalities
        return np.concatenate((of_x, -v[rows])) if len(rows) else of_x

    def leaves_kept(self, trial: BarrierIterate, point: BarrierIterate) -> bool:
        """Whether a step breaks a constraint with `keep_feasible` that held."""
        rows = self.constraints.kept_rows
        return bool(len(rows) and ((trial.excess[rows] != 0) & (point.excess[rows] == 0)).any())

    def proximal(self, point: BarrierIterate) -> Term | None:
        """The term of φ in the squared distance from the `centre`, if there is one.

        Without it, the barrier would push x along any ray on which f is flat.
        """
        if not self.comm.any(len(centre := self.centre)):
            return None
        if self._curvature[0] is not centre:
            sizes, curvature = self.problem.scaling.sizes(centre), np.zeros(len(point.w))
            curvature[: self.n] = self.proximal_weight * self.problem.mass / sizes**2
            self._curvature = centre, curvature
        move, curvature = point.w.copy(), self._curvature[1]
        move[: self.n] -= centre
        return Term(0.5 * self.comm.dot(move, gradient := curvature * move), gradient, curvature)

    def phi(self, point: BarrierIterate, mu: float) -> float:
        """φ, the barrier function."""
        of_mu = 0.0 if (term := self.proximal(point)) is None else term.value
        if self.barrier.count:
            of_mu -= self.comm.dot(self.barrier.weight, np.log(point.distances))
        return point.fun + mu * of_mu

    def theta(self, trial: BarrierIterate, point: BarrierIterate) -> float:
        """θ, the norm of what the residual of `trial` has beyond the tolerance at `point`."""
        return self.norm(np.maximum(np.abs(trial.residual), point.unseen) - point.unseen)

    def kkt_matrix(
        self, point: BarrierIterate, sigma: Array, W: HessianOperator, dual_shift: Array | None
    ) -> KKTMatrix:
        """The matrix of the primal-dual equations, with this diagonal Σ."""
        inner, scaling = self.problem.inner, self.problem.scaling
        units = partial(scaling.of_kkt, point.x, len(point.c), self.unit)
        weights, negligible = scaling.weights, point.residual_tolerance
        allowed = RESIDUAL_LEFT * largest(weights * point.residual) / weights + negligible
        accuracy = weights, negligible, allowed
        return KKTMatrix(
            W, point.J, sigma, units, inner, *self.further_columns, *accuracy, dual_shift
        )

    @cached_property
    def further_columns(self) -> tuple[Indices, Array]:
        """The row and the value of the one entry in each column after those of x."""
        return self.inequalities, -np.ones(len(self.inequalities))


def push_inside(
    w: Array, box: Box, sizes: Array | float, margin: Array | float = 0.0, part: float = BOUND_PUSH
) -> Array:
    """The nearest point clear of the bounds by a `part` of its sizes, or by `margin` if it can."""
    sides = np.array((box.lower, box.upper))
    most = (box.upper - box.lower) * np.where(np.greater(margin, 0), 0.25, BOUND_PUSH)
    pushes = np.minimum(np.maximum(part * np.maximum(sizes, np.abs(sides)), margin), most)
    below, above = np.where(pushes < np.inf, pushes, 0.0)
    return Box(box.lower + below, box.upper - above).clip(w)
