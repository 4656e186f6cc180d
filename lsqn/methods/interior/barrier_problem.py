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
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import Jacobian, as_jacobian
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

# A distance that grows by more than this factor gains far less than the slope of its logarithm
# says.
MOST_GROWTH = 1e3

# The weight of the proximal term, in parts of μ, and that in a restoration.
PROXIMAL_WEIGHT = 0.1
RESTORATION_WEIGHT = 1e-2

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

    `residual` is c − s. Its entries count as zero below `residual_tolerance`.
    """

    w: Array = field(default_factory=empty)
    distances: Array = field(default_factory=empty)
    residual: Array = field(default_factory=empty)
    residual_tolerance: Array = field(default_factory=empty)

    def riesz(self, inner: InnerProduct) -> Array:
        return inner.riesz(self.jac)

    def derivative(self, inner: InnerProduct) -> Array:
        return self.jac.copy()


class Direction(NamedTuple):
    """The changes of w, of its distances and of the multipliers, and the residual removed."""

    w: Array
    distances: Array
    z: Array
    v: Array
    removed: Array


class Term(NamedTuple):
    """A term of φ, with its gradient in w and the diagonal of its Hessian."""

    value: float = 0.0
    gradient: Array | float = 0.0
    curvature: Array | float = 0.0


class Barrier:
    """The finite bounds of w that are not equal. Bound k says sign[k] (w[index[k]] − limit[k]) ≥ 0.

    `weight` is the diagonal of the metric, which keeps the barrier independent of a mesh.
    """

    def __init__(self, box: Box, mass: Array) -> None:
        self.box, room = box, box.lower < box.upper
        below, above = (np.flatnonzero(np.isfinite(side) & room) for side in (box.lower, box.upper))
        self.index = np.concatenate([below, above])
        self.sign = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self.limit = np.concatenate([box.lower[below], box.upper[above]])
        self.weight = np.r_[mass, np.ones(len(box.lower) - len(mass))][self.index]
        self.total = float(self.weight.sum()) or 1.0  # a constraint may turn out to be empty

    def scatter(self, values: Array) -> Array:
        """For each entry of w, the sum of the values of its bounds."""
        return np.bincount(self.index, values, len(self.box.lower)).astype(float, copy=False)

    def distances(self, w: Array) -> Array:
        """The distances of w from the bounds."""
        return np.asarray(self.sign * (w[self.index] - self.limit))

    def distance_changes(self, d: Array) -> Array:
        """What a step d adds to the distances."""
        return np.asarray(self.sign * d[self.index])

    def has_distances(self, w: Array, distances: Array) -> bool:
        """Whether these are the distances of w from the bounds, up to rounding."""
        error = 1e3 * EPS * (np.abs(w[self.index]) + np.abs(self.limit) + EPS)
        return bool((np.abs(self.distances(w) - distances) <= error).all())

    def move(self, point: BarrierIterate, d: Array) -> tuple[Array, Array]:
        """w + d, which stays inside despite rounding, and its distances."""
        w, distances = point.w + d, point.distances + self.distance_changes(d)
        narrow = distances < TRACKED_DISTANCE * np.abs(self.limit)
        w[self.index[narrow]] = (self.limit + self.sign * distances)[narrow]
        w.clip(self.box.lower, self.box.upper, out=w)
        return w, np.where(narrow, distances, self.distances(w))


class BarrierProblem:
    """The functions of w. What depends on the number of constraints is built on first use."""

    elasticity = 0.0  # the curvature of the objective in any variables that follow the slacks
    proximal_weight, restoration_weight = PROXIMAL_WEIGHT, RESTORATION_WEIGHT
    _jacobian: Jacobian | None = None  # the latest

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.n
        self.constraints, self.bounds = problem.constraints, problem.constraints.bounds
        self._free = problem.free_part(np.ones(self.n)) if len(problem.fixed) else None
        self.centre = empty()  # of the proximal term

    @property
    def weights(self) -> Array:
        """The weights of the constraints, in the norm of a residual."""
        weights, m = self.problem.scaling.weights, len(self.constraints.limits.lower)
        return weights if np.shape(weights) == (m,) else np.full(m, weights)

    @cached_property
    def inequalities(self) -> Indices:
        """The constraints that have a slack."""
        return self.constraints.limits.limited

    @cached_property
    def slacks(self) -> slice:
        """The place of the slacks in w."""
        return slice(self.n, self.n + len(self.inequalities))

    @cached_property
    def barrier(self) -> Barrier:
        """The bounds of w."""
        return Barrier(self.constraints.box_with_slacks, self.problem.mass)

    @property
    def unit(self) -> float:
        """The typical change of the objective."""
        return self.problem.scaling.fun

    def sizes(self, point: BarrierIterate) -> Array:
        """The typical size of the variable or slack that each distance belongs to."""
        of_slacks = 1 / self.weights[self.inequalities]
        return np.asarray(
            np.r_[self.problem.scaling.sizes(0 * point.x), of_slacks][self.barrier.index]
        )

    def inside(self, x: Array) -> Array:
        """x, moved clear of its bounds."""
        return push_inside(x, self.bounds, self.problem.scaling.sizes(0 * x))

    def start_from(self, x0: Array) -> Array:
        """x0, in which the variables that are not strictly inside their bounds are moved there."""
        box = self.bounds
        distances = np.minimum(x0 - box.lower, box.upper - x0)
        nearest = np.abs(box.clip(x0))
        sizes = np.where(nearest > 0, 0.0, min(1.0, largest(x0) or 1.0))
        return np.where(distances > ON_BOUND * np.abs(x0), x0, push_inside(x0, box, sizes))

    def at(self, x: Array, c: Array | None = None) -> BarrierIterate:
        """The point with this x, and with slacks well inside their limits."""
        c = self.constraints.values(x) if c is None else c
        limits = self.constraints.limits.select(self.inequalities, len(c))
        values = c[self.inequalities]
        w = np.zeros(len(self.barrier.box.lower))
        w[: self.n] = x
        w[self.slacks] = push_inside(
            values,
            limits,
            1 / self.weights[self.inequalities],
            MARGIN * np.abs(limits.excess(values)),
        )
        if (
            self.constraints.kept is not None
        ):  # these start without a residual, and so never get one
            kept = np.isin(self.inequalities, self.constraints.kept_rows)
            inside = kept & (limits.lower < values) & (values < limits.upper)
            w[self.slacks] = np.where(inside, values, w[self.slacks])
        least = 4 * EPS * np.maximum(np.abs(self.barrier.limit), EPS)
        return self.point(w, np.maximum(self.barrier.distances(w), least), c)

    def with_new_slacks(self, point: BarrierIterate) -> BarrierIterate:
        """A differentiated point, with the slacks that `at` would give it now."""
        new = self.at(point.x, point.c)
        return replace(
            point,
            w=new.w,
            distances=new.distances,
            residual=new.residual,
            infeasibility=new.infeasibility,
        )

    def trial_at(self, point: BarrierIterate, d: Array) -> BarrierIterate:
        """The point w + d. A slack is reset to its constraint if that keeps half of its room."""
        barrier = self.barrier
        w, distances = barrier.move(point, d)
        c = self.constraints.values(w[: self.n])
        if len(self.inequalities):
            reset = w.copy()
            reset[self.slacks] = c[self.inequalities]
            its_distances = barrier.distances(reset)
            stays = barrier.scatter(np.where(its_distances >= 0.5 * distances, 0.0, 1.0)) > 0
            stays[: self.n] = True
            w, distances = (
                np.where(stays, w, reset),
                np.where(stays[barrier.index], distances, its_distances),
            )
        return self.point(w, distances, c)

    def point(self, w: Array, distances: Array, c: Array) -> BarrierIterate:
        """The point with these parts, still without f."""
        residual, excess = c.copy(), self.constraints.limits.excess(c)
        residual[self.inequalities] -= w[self.slacks]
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
            self._jacobian = as_jacobian(J, self._free, self._jacobian)
        point.J, point.jacobian = self._jacobian.A, self._jacobian
        self.problem.estimate_rounding(point)
        allowed = RESIDUAL_TOLERANCE * point.ctol * np.minimum(1.0, 1 / point.jacobian.scale)
        allowed[self.constraints.kept_rows] = 0.0
        point.residual_tolerance = np.maximum(allowed, EPS * point.terms + 1e-300)

    def first_multipliers(self, point: BarrierIterate) -> Array | None:
        """The multipliers of the constraints, if they need no least-squares estimate."""
        return None

    def gradient(self, point: BarrierIterate, v: Array) -> Array:
        """The gradient of the Lagrangian f + vᵀ(c − s), in w."""
        return np.concatenate([self.problem.lagrangian_gradient(point, v), -v[self.inequalities]])

    def leaves_kept(self, trial: BarrierIterate, point: BarrierIterate) -> bool:
        """Whether a step breaks a constraint with `keep_feasible` that held."""
        rows = self.constraints.kept_rows
        return bool(len(rows) and ((trial.excess[rows] != 0) & (point.excess[rows] == 0)).any())

    def proximal(self, point: BarrierIterate, mu: float) -> Term:
        """The term of φ in μ and the squared distance from the `centre`, if there is one.

        Without it, the barrier would push x along any ray on which f is flat.
        """
        if not len(self.centre):
            return Term()
        move, curvature = np.zeros((2, len(point.w)))
        move[: self.n] = point.x - self.centre
        sizes = self.problem.scaling.sizes(self.centre)
        curvature[: self.n] = self.proximal_weight * mu * self.problem.mass / sizes**2
        return Term(0.5 * float(move @ (curvature * move)), curvature * move, curvature)

    def phi(self, point: BarrierIterate, mu: float) -> float:
        """φ, the barrier function."""
        of_barrier = mu * float(self.barrier.weight @ np.log(point.distances))
        return point.fun - of_barrier + self.proximal(point, mu).value

    def slope(self, point: BarrierIterate, v: Array, mu: float, direction: Direction) -> float:
        """The slope of φ along a direction, through the Lagrangian, in which little cancels."""
        growth = np.minimum(direction.distances / point.distances, MOST_GROWTH)
        of_barrier = mu * float(self.barrier.weight @ growth)
        gradient = point.gradient + self.proximal(point, mu).gradient
        return float(gradient @ direction.w + v @ direction.removed) - of_barrier

    def theta(self, trial: BarrierIterate, point: BarrierIterate) -> float:
        """θ, the norm of what the residual of `trial` has beyond the tolerance at `point`."""
        return self.norm(np.maximum(np.abs(trial.residual) - 4 * point.residual_tolerance, 0.0))

    def norm(self, residual: Array) -> float:
        """The weighted norm of a vector with an entry for each constraint."""
        return self.problem.scaling.norm(residual)

    def kkt_matrix(
        self, point: BarrierIterate, z: Array, W: HessianOperator, mu: float
    ) -> KKTMatrix:
        """The matrix of the primal-dual equations, in which Σ = z / distance."""
        inner, scaling = self.problem.inner, self.problem.scaling
        sigma = self.barrier.scatter(z / point.distances)
        sigma[self.slacks.stop :] = self.elasticity
        sigma += self.proximal(point, mu).curvature
        units = partial(scaling.of_kkt, point.x, len(point.c), self.unit)
        weights, negligible = scaling.weights, point.residual_tolerance
        allowed = RESIDUAL_LEFT * largest(weights * point.residual) / weights + negligible
        return KKTMatrix(
            W, point.J, sigma, units, inner, *self.further_columns, weights, negligible, allowed
        )

    @cached_property
    def further_columns(self) -> tuple[Indices, Array]:
        """The row and the value of the one entry in each column after those of x."""
        return self.inequalities, -np.ones(len(self.inequalities))


def push_inside(w: Array, box: Box, sizes: Array | float, margin: Array | float = 0.0) -> Array:
    """The nearest point that keeps clear of the bounds, by `margin` if there is room."""
    lower, upper = box.lower, box.upper
    most = (upper - lower) * np.where(np.asarray(margin) > 0, 0.25, BOUND_PUSH)
    wanted = (
        np.maximum(BOUND_PUSH * np.maximum(sizes, abs(side)), margin) for side in (lower, upper)
    )
    pushes = (np.minimum(push, most) for push in wanted)
    below, above = (np.where(np.isfinite(push), push, 0.0) for push in pushes)
    return np.clip(w, lower + below, upper - above)
