"""A model in one run: what a method evaluates, and the residuals that it is judged by."""

from functools import cached_property
from math import inf, isfinite, nan
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg import arrays
from lsqn.linalg.arrays import (
    EPS,
    Array,
    first_not_finite,
    largest,
    not_finite,
)
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.metric import scaled_inner_product
from lsqn.model.model import Model
from lsqn.problem.constraints import Constraints
from lsqn.problem.differences.schemes import Differentiable
from lsqn.problem.hessians import Hessians
from lsqn.problem.iterate import Iterate
from lsqn.problem.objective import DistributedObjective, Objective
from lsqn.problem.reduced_space.penalty import Penalty
from lsqn.problem.user_code import UserCode

# Rounding allows the violation of a constraint up to this many times ctol,
ALLOWED_CTOLS = 100.0
# or up to this part of its terms at the start. Beyond that the iterates have run away, and their
# rounding errors would allow any violation.
ALLOWED_TERMS = 1e-10


class Problem:
    """A model as one run sees it: with counted calls, in scaled variables, from the start x0.

    `solver` is as for `Constraints`.
    """

    def __init__(
        self,
        model: Model,
        x0: Array,
        user: UserCode,
        inner: InnerProduct = EUCLIDEAN,
        ctol: float = 0.0,
        maxfun: float = inf,
        solver: str | None = None,
    ) -> None:
        self.constraints = Constraints(model, user, solver)
        self.hessians = Hessians(model, user, self.constraints)
        if isinstance(model.fun, Objective):
            self.objective = model.fun
        else:
            kind = Objective if inner.comm.size == 1 else DistributedObjective
            self.objective = kind(model, user, inner, maxfun)
            self.objective.room = self.constraints.room
        self.model, self.n, self.user, self.inner = model, model.n, user, inner
        self.comm = inner.comm
        self.fixed = model.bounds.fixed  # the variables that no step may move
        self.has_hessian, self.scaling = model.has_hessian, self.constraints.scaling
        self.x0 = self.origin = x0  # `origin` is the start of the solve, before any fallback
        self.ctol = ctol
        self.wanted_violation = ctol  # that the steps aim at, which the certificate may lower
        self.preconditioner: LinearOperator | None = None  # of the Hessian, if the user has one
        self.penalty: Penalty | None = None  # the constraints that f holds as a penalty

    @cached_property
    def mass(self) -> Array:
        """The diagonal of the user's metric."""
        own = self.inner.metric if self.inner.scales is None else None
        return np.ones(self.n) if own is None else own.diagonal

    @cached_property
    def total_mass(self) -> float:
        """The sum of the `mass`."""
        return float(self.comm.sum(self.mass.sum()))

    @property
    def diagonal(self) -> Array:
        """The diagonal of the metric in use, which may be a scaling instead."""
        return self.mass if self.inner.metric is None else self.inner.metric.diagonal

    def use_scales(self, scales: Array) -> InnerProduct:
        """Measure steps in the variables x / `scales` from now on."""
        self.inner = self.objective.inner = scaled_inner_product(scales, self.inner.comm)
        self.scaling.variables = scales
        return self.inner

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

    def has_slope(self, point: Iterate) -> bool:
        """Whether f depends on any variable that can move, to first order."""
        return self.comm.any(np.count_nonzero(self.free_part(point.jac)))

    def at(self, x: Array) -> Iterate:
        """The point x, with the values of constraints that are all equalities."""
        c = self.constraints.values(x)
        return Iterate(x, self.wanted_violation, c, c, largest(c), self.scaling.norm(c))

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
        with self.comm.sharing_errors():
            if (index := first_not_finite(g := self.free_part(jac))) is not None:
                raise not_finite("the gradient jac", g[index], f"index {index[0]}")
        return jac

    def lagrangian_gradient(self, point: Iterate, v: Array) -> Array:
        """∇f + Jᵀv, in the form that `point.jac` has."""
        return self.free_part(point.jacobian.stationarity(point.jac, v))

    def fixed_multipliers(self, stationarity: Array) -> Array:
        """The multipliers of the fixed variables, which balance their entries of ∇f + Jᵀv."""
        if len(self.fixed) and not all(callable(part.jac) for part in self.constraints.nonlinear):
            return np.full(len(self.fixed), nan)  # finite differences do not move them
        return -stationarity[self.fixed]

    def estimate_rounding(self, point: Iterate) -> None:
        """Add `terms` and `rounding` to a point that has its Jacobian."""
        point.terms = point.jacobian.terms(slice(None), point.x) + self.constraints.target_sizes
        constraints, is_first = self.constraints, isinstance(self.scaling.allowance, float)
        if is_first and (constraints.nonlinear or constraints.has_inequalities):  # x can run away
            self.scaling.allowance = self._first_allowance(point)
        point.rounding = np.minimum(point.jacobian.precision * point.terms, self.scaling.allowance)

    def _first_allowance(self, point: Iterate) -> Array:
        """The most violation of each row that rounding allows, from its size at the start."""
        J, constraints = point.jacobian, self.constraints
        size = np.abs(point.c) + point.terms
        if not constraints.nonlinear and len(size):  # the point may be a projection that ran away
            c = constraints.values(self.x0)
            furthest = largest(constraints.limits.excess(c) * J.scale)
            size = J.terms(slice(None), self.x0) + constraints.target_sizes + furthest * J.lengths
        return np.maximum(ALLOWED_CTOLS * self.ctol, ALLOWED_TERMS * size)

    def set_multipliers(self, point: Iterate, left: Array, v: Array, z: Array) -> None:
        """Give a point these multipliers of the rows and the bounds, and their residuals.

        `left` is ∇f + Jᵀv.
        """
        box, limits = self.constraints.bounds, self.constraints.limits
        point.v, point.z = v, z[box.limited]
        if len(self.fixed):
            point.z = np.concatenate((self.fixed_multipliers(left), point.z))
        point.stationarity = self.inner.riesz(self.free_part(left + z))
        point.optimality = self.inner.measure(point.stationarity)
        point.complementarity = point.gap = 0.0
        if len(limits.limited):
            products = limits.products(v, point.c, point.rounding)
            point.complementarity, point.gap = largest(products), float(np.add.reduce(products))
        if len(box.limited) or self.comm.size > 1:
            products = box.products(z, point.x)
            gap, worst = self.comm.sum_and_max(
                np.add.reduce(products, keepdims=True), largest(products / self.mass)
            )
            point.complementarity = max(point.complementarity, worst)
            point.gap += gap.item()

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

    def derivative_errors(self, point: Iterate) -> dict[str, Array]:
        """The uncertainty of `stationarity` that each function's extrapolated differences cause."""
        if not self.is_extrapolated:
            return {}
        errors = dict(self.constraints.gradient_errors(point.v))
        if self.objective.is_differenced:
            errors["fun"] = self.objective.error_of_derivative()
        return {name: error / self.diagonal for name, error in errors.items()}

    def derivative_error(self, point: Iterate) -> Array:
        """The sum of the `derivative_errors`, which is empty if there are none."""
        errors = list(self.derivative_errors(point).values())
        return np.sum(errors, axis=0) if errors else arrays.empty()

    @cached_property
    def differenced(self) -> list[Differentiable]:
        """The functions that have no derivative of their own."""
        functions = [self.objective, *self.constraints.nonlinear]
        return [function for function in functions if function.is_differenced]

    @property
    def precision(self) -> float:
        """The precision of the least precise of the user's functions."""
        return max([part.precision for part in (self.objective, *self.constraints.nonlinear)])

    @property
    def is_extrapolated(self) -> bool:
        """Whether there are finite differences, and they know their errors."""
        return bool(self.differenced) and self.differenced[0].extrapolated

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

    def saved(self) -> list[Any]:
        """The objects whose `SAVED` attributes a checkpoint must hold."""
        return [self.scaling, self.objective, *self.constraints.nonlinear]
