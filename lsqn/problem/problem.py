"""A checked problem: what a method evaluates, and how its points are shown to the user."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, isfinite, nan
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from lsqn._status import Halt
from lsqn.linalg import arrays
from lsqn.linalg.arrays import (
    EPS,
    Array,
    NotFiniteError,
    first_not_finite,
    largest,
    not_finite,
)
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import as_jacobian
from lsqn.linalg.metric import scaled_inner_product
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projector
from lsqn.problem.constraints import Constraints
from lsqn.problem.differences.schemes import Differentiable
from lsqn.problem.iterate import Iterate
from lsqn.problem.linear.affine_set import PROJECTION_TOLERANCE
from lsqn.problem.objective import Objective
from lsqn.problem.scaling import Scaling, common_size, weights_for

# Rounding excuses the violation of a constraint up to this many times ctol,
ALLOWED_CTOLS = 100.0
# or up to this part of its terms at the start. Beyond that the iterates have run away, and their
# rounding errors would excuse any violation.
ALLOWED_TERMS = 1e-10


class Goal(NamedTuple):
    """The most violation, and the most complementarity: of one row, and of all together."""

    ctol: float
    complementarity: float
    gap: float


@dataclass(eq=False)
class Problem:
    """Minimize `objective` under `constraints`, from x0.

    `hess` and `hessp` are the user's functions, which take `args`, or None.
    """

    x0: Array
    objective: Objective
    constraints: Constraints
    ctol: float
    hess: Any = None
    hessp: Any = None
    args: tuple[Any, ...] = ()

    has_penalty = False  # whether the objective holds constraints as an augmented Lagrangian

    def __post_init__(self) -> None:
        self.n, self.inner, self.user = len(self.x0), self.objective.inner, self.objective.user
        self.fixed = self.constraints.box.fixed  # the variables that no step may move
        self.given_ctol = self.ctol  # `ctol` itself is lowered if it hides a small constraint
        self.scaling = self.constraints.scaling = Scaling()
        self.origin = self.x0  # the start of the whole run, which another method may have begun
        self.nhev = 0
        self.preconditioner: LinearOperator | None = None  # see `use_preconditioner`
        self._constant: tuple[Any, Projector] | None = None

    @property
    def has_hessian(self) -> bool:
        """SciPy's `BFGS()` and "2-point" are not callable: they only say that there is none."""
        return callable(self.hess) or callable(self.hessp)

    @cached_property
    def mass(self) -> Array:
        """The diagonal of the user's metric."""
        own = self.inner.metric if self.inner.scales is None else None
        return np.ones(self.n) if own is None else own.diagonal

    @property
    def diagonal(self) -> Array:
        """That of the metric in use, which may be a scaling instead."""
        return self.mass if self.inner.metric is None else self.inner.metric.diagonal

    def use_scales(self, scales: Array) -> InnerProduct:
        """Measure steps in the variables x / `scales` from now on."""
        self.inner = self.objective.inner = scaled_inner_product(scales, self.inner.comm)
        self.scaling.variables, self._constant = scales, None
        return self.inner

    def use_preconditioner(self, given: Any) -> None:
        """Take an approximate inverse of the Hessian, as an operator on gradients M⁻¹g."""
        inverse = arrays.as_square(given, "preconditioner", self.n)

        def precondition(r: Array) -> Array:
            derivative = self.inner.dual(r.copy())
            t = arrays.as_product(self.user.call(inverse.dot, derivative), "preconditioner", r)
            if self.inner.dot(r, t) <= 0 < self.inner.dot(r, r):
                raise ValueError("preconditioner must be positive definite, but is not")
            return t

        self.preconditioner = SymmetricOperator(self.n, precondition)

    def choose_units(self, point: Iterate) -> None:
        """Take the common size of x, and the sizes of f and c, from the first point."""
        scaling, inner, slope = self.scaling, self.inner, self.gradient_norm(point)
        scaling.size = common_size(inner.scaled_max(self.free_part(self.x0)), point.fun, slope)
        scaling.fun = slope * self.size_of(point.x) or abs(point.fun) or 1.0
        if point.J is not None and len(point.c):
            scaling.weights = self.constraint_weights(point)

    def constraint_weights(self, point: Iterate) -> Array:
        """Those that suit the Jacobian at this point."""
        scales, J = self.inner.scales, point.jacobian
        lengths = (J if scales is None else as_jacobian(arrays.scale_columns(J.A, scales))).lengths
        return weights_for(self.constraints.sizes(point.c, self.size_of(point.x) * lengths))

    def size_of(self, x: Array) -> float:
        """‖x‖∞ in the scaled variables, but no less than their typical size."""
        return max(self.scaling.size, self.inner.scaled_max(self.free_part(x)))

    def first_radius(self, x: Array) -> float:
        """The length of a first step that no constraint has a say in."""
        radius = max(self.scaling.size, self.inner.norm(self.free_part(x)))
        inferred = self.inner.scales is not None or self.scaling.size < 1
        return radius / 2 if inferred else radius  # a whole one could take such variables to zero

    def free_part(self, vector: Array) -> Array:
        """The vector with zeros for the fixed variables."""
        if len(self.fixed):
            vector = vector.copy()
            vector[self.fixed] = 0.0
        return vector

    def at(self, x: Array) -> Iterate:
        """The point x, with the values of constraints that are all equalities."""
        c = self.constraints.values(x)
        return Iterate(x, self.ctol, c, c, largest(c), self.scaling.norm(c))

    def trial_at(self, point: Iterate, step: Array) -> Iterate:
        """The point x + `step`. Fixed variables keep their exact values."""
        x = point.x + step
        x[self.fixed] = point.x[self.fixed]
        return self.at(x)

    def evaluate_objective(self, point: Iterate) -> None:
        """Add f, unless c has already ruled the point out."""
        if point.infeasibility < inf:
            point.fun = self.objective.value(point.x.copy)

    def objective_gradient(self, point: Iterate, riesz: bool = True) -> Array:
        """M⁻¹∇f, or else ∇f, where f was last evaluated. Raises `NotFiniteError`."""
        if not isfinite(point.fun):
            raise not_finite("the objective fun", point.fun, "x")
        function = self.objective.gradient if riesz else self.objective.derivative
        jac = function(point.x.copy, point.fun).copy()
        if (index := first_not_finite(g := self.free_part(jac))) is not None:
            raise not_finite("the gradient jac", g[index], f"index {index[0]}")
        return jac

    def differentiate(self, point: Iterate, guess: Array | None = None) -> None:
        """Add the derivatives and the least-squares multipliers. Raises `NotFiniteError`."""
        jac = self.objective_gradient(point)
        self.project(point, jac, *self.linearize(point.x, point.c), guess)

    def project(
        self, point: Iterate, jac: Array, J: Any, projector: Projector, guess: Array | None = None
    ) -> None:
        """Add the least-squares multipliers for these derivatives. Raises `NotFiniteError`."""
        projection = projector.project(self.free_part(jac), guess, PROJECTION_TOLERANCE)
        if not isfinite(projection.square):
            raise NotFiniteError("the gradient is too large to square; rescale fun")
        point.jac, point.v, point.gradient = jac, projection.multipliers, projection.vector
        self.measure(point, J, projector)

    def try_differentiate(self, point: Iterate, guess: Array | None = None) -> bool:
        """`differentiate`, unless that has been done. Return whether all is finite."""
        try:
            if point.J is None:
                self.differentiate(point, guess)
        except NotFiniteError:
            return False
        return True

    def linearize(self, x: Array, c: Array, J: Any = None) -> tuple[Any, Projector]:
        """J(x), and its projector, which moves no fixed variable. A linear J is factored once."""
        if self._constant is not None:
            return self._constant
        J, equality = self.constraints.jacobian(x, c) if J is None else J, self.constraints.equality
        # Differences make dependent rows look independent, so tiny singular values mean nothing.
        rough = any(part.is_differenced for part in self.constraints.nonlinear)
        if len(self.fixed):
            free = arrays.scale_columns(J, self.free_part(np.ones(self.n)))
            projector = self.constraints.factor(free, self.inner, rough)
        elif equality is not None and equality.projection_solver == self.constraints.solver:
            projector = equality.projector_in(self.inner)  # which is kept for the next solve
        else:
            projector = self.constraints.factor(J, self.inner, rough)
        self._constant = None if self.constraints.nonlinear else (J, projector)
        return J, projector

    def measure(self, point: Iterate, J: Any, projector: Projector) -> None:
        """Add the Jacobian to a point that has `jac` and `v`, and all that follows from them."""
        point.J, point.projector, point.jacobian = J, projector, projector.jacobian
        point.stationarity = self.lagrangian_gradient(point, point.v)
        point.optimality = self.inner.measure(point.stationarity)
        if len(self.fixed):
            point.z = self.fixed_multipliers(point.jac + J.T @ point.v)
        self.estimate_rounding(point)

    def lagrangian_gradient(self, point: Iterate, v: Array) -> Array:
        """∇f + Jᵀv, in the form that `point.jac` has."""
        return self.free_part(point.jacobian.stationarity(self.free_part(point.jac), v))

    def fixed_multipliers(self, stationarity: Array) -> Array:
        """Those of the fixed variables, which balance their entries of ∇f + Jᵀv."""
        if not all(callable(part.jac) for part in self.constraints.nonlinear):
            return np.full(len(self.fixed), nan)  # finite differences do not move them
        return -stationarity[self.fixed]

    def estimate_rounding(self, point: Iterate) -> None:
        """Add `terms` and `rounding` to a point that has its Jacobian."""
        point.terms = point.jacobian.terms(slice(None), point.x) + np.abs(self.constraints.targets)
        constraints, is_first = self.constraints, isinstance(self.scaling.allowance, float)
        if is_first and (constraints.nonlinear or constraints.has_inequalities):  # x can run away
            self.scaling.allowance = self._first_allowance(point)
        point.rounding = np.minimum(point.jacobian.precision * point.terms, self.scaling.allowance)

    def _first_allowance(self, point: Iterate) -> Array:
        """The most violation of each row that rounding excuses, from its size at the start."""
        J, constraints = point.jacobian, self.constraints
        size = np.abs(point.c) + point.terms
        if not constraints.nonlinear and len(size):  # the point may be a projection that ran away
            c = constraints.values(self.x0)
            furthest = largest(constraints.limits.excess(c) * J.scale)
            size = (
                J.terms(slice(None), self.x0) + np.abs(constraints.targets) + furthest * J.lengths
            )
        return np.maximum(ALLOWED_CTOLS * self.ctol, ALLOWED_TERMS * size)

    def set_multipliers(self, point: Iterate, left: Array, v: Array, z: Array) -> None:
        """Give a point these multipliers of the rows and the bounds, and their residuals.

        `left` is ∇f + Jᵀv.
        """
        box, limits = self.constraints.bounds, self.constraints.limits
        point.v, point.z = v, np.concatenate([self.fixed_multipliers(left), z[box.limited]])
        point.stationarity = self.inner.riesz(self.free_part(left + z))
        point.optimality = self.inner.measure(point.stationarity)
        of_rows, of_bounds = limits.products(v, point.c, point.rounding), box.products(z, point.x)
        point.complementarity = max(largest(of_rows), largest(of_bounds / self.mass))
        point.gap = float(of_rows.sum() + of_bounds.sum())

    def slope(self, point: Iterate) -> float:
        """The optimality in the scaled variables."""
        return (
            point.optimality
            if self.inner.scales is None
            else self.inner.magnitude(point.stationarity)
        )

    def relative_error(self, point: Iterate) -> float:
        """The largest residual of the optimality conditions, without units."""
        scaling = self.scaling
        of_fun = max(self.slope(point) * scaling.size, point.complementarity) / scaling.fun
        return max(of_fun, scaling.norm(point.excess))

    def gradient_norm(self, point: Iterate) -> float:
        """‖∇f‖, in the same norm."""
        return self.inner.magnitude(self.free_part(point.riesz(self.inner)))

    def multiplier_rounding(self, point: Iterate) -> float:
        """The rounding error of ∇f + Jᵀv."""
        if not len(point.v):
            return 0.0
        if self.inner.scales is None or isinstance(A := point.jacobian.A, LinearOperator):
            return 4 * EPS * largest(point.v * point.jacobian.lengths)
        return 4 * EPS * self.inner.max_norm(self.inner.scales * (abs(A).T @ np.abs(point.v)))

    def derivative_errors(self, point: Iterate) -> dict[str, Array]:
        """The uncertainty of `stationarity` that each function's extrapolated differences cause."""
        if not self.is_extrapolated:
            return {}
        errors = dict(self.constraints.gradient_errors(point.v))
        if self.objective.is_differenced:
            errors["fun"] = self.objective.error_of_derivative()
        return {name: error / self.diagonal for name, error in errors.items()}

    def derivative_error(self, point: Iterate) -> Array:
        """Their sum, which is empty if there are none."""
        errors = list(self.derivative_errors(point).values())
        return np.sum(errors, axis=0) if errors else arrays.empty()

    @cached_property
    def differenced(self) -> list[Differentiable]:
        """The functions that have no derivative of their own."""
        functions = [self.objective, *self.constraints.nonlinear]
        return [function for function in functions if function.is_differenced]

    @property
    def precision(self) -> float:
        """That of the least precise of the user's functions."""
        return max([self.objective.precision, *(c.precision for c in self.constraints.nonlinear)])

    @property
    def is_extrapolated(self) -> bool:
        """Whether there are finite differences, and they know their errors."""
        return bool(self.differenced) and self.differenced[0].extrapolated

    def tangent(self, point: Iterate, step: Array) -> Array:
        """The part of a step that keeps to Ax = b, for the methods that never leave it."""
        step, equality = self.free_part(step), self.constraints.equality
        if equality is None or self.constraints.has_inequalities:
            return step
        projector = getattr(point, "projector", None) or equality.projector_in(self.inner)
        return self.free_part(projector @ step)

    def allowed_step(self, point: Iterate, step: Array) -> Array:
        """A step like this one on which f may be evaluated. It turns round at a bound."""
        if len((box := self.constraints.box).lower):
            step = np.where(box.excess(point.x + 2 * step) != 0, -step, step)
        return self.constraints.shortened(point.x, self.tangent(point, step))

    def rounding_hides(self, point: Iterate) -> bool:
        """Whether x is so large that some row can seem to be met by the chance of rounding."""
        if not len(c := point.c):
            return False
        room = np.minimum(c - self.constraints.limits.lower, self.constraints.limits.upper - c)
        return bool((EPS * point.terms > self.scaling.allowance + np.maximum(room, 0.0)).any())

    def refine_derivatives(self) -> bool:
        """Change to the most accurate derivatives. Return whether to evaluate the point again."""
        changes = [part.refine_derivatives() for part in self.constraints.nonlinear]
        return self.objective.refine_derivatives() or any(changes)

    def meets_penalized(self, point: Iterate, goal: Goal) -> bool:
        """Whether the constraints hold that the method sees only as a penalty in f."""
        return True

    def update_penalty(
        self, point: Iterate, goal: Goal, first_fun: float, curvature: float, finished: bool
    ) -> bool:
        """Change that penalty if it is time to, and return whether f has changed.

        `finished` says that the method can do no better. Raises `Halt` if no penalty would do.
        """
        return False

    @property
    def penalties(self) -> Sequence[Mapping[str, Any]]:
        """What a warm start takes over of the penalty."""
        return ()

    def progress(self, point: Iterate) -> tuple[float, float]:
        """The user's f and the violation, as far as they are known without further work."""
        return point.fun, point.violation

    def saved(self) -> list[Any]:
        """The objects whose `SAVED` attributes a checkpoint must hold."""
        return [self.scaling, self.objective, *self.full.constraints.nonlinear]

    @property
    def full(self) -> "Problem":
        """The problem in all of the user's variables."""
        return self

    def variables(self, point: Iterate) -> Array:
        """A copy of the user's x."""
        return point.x.copy()

    def constraint_values(self, point: Iterate) -> Array:
        """c of the `full` problem."""
        return point.c

    def report(self, point: Iterate, nit: int) -> OptimizeResult:
        """A measured point in the user's terms. It shares `x` and `stationarity` with the point."""
        jac = point.derivative(self.inner) if len(point.jac) == self.n else np.full(self.n, nan)
        left = point.stationarity
        return OptimizeResult(
            fun=point.fun,
            optimality=self.inner.reported(left, point.optimality),
            constr_violation=point.violation,
            complementarity=point.complementarity,
            nit=nit,
            nfev=self.objective.nfev,
            njev=self.objective.njev,
            nhev=self.full.nhev,
            x=point.x,
            jac=jac,
            v=self.constraints.split(point.multipliers),
            lagrangian_grad=jac if left is point.jac or not len(left) else self.inner.dual(left),
        )

    def veto_success(self, result: OptimizeResult, gtol: float) -> Halt | None:
        """A reason against a success that only the user's own form of the problem shows."""
        return None
