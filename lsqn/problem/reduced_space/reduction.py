"""The elimination of a state: a model in the free variables alone, and the way back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._status import Halt, Status
from lsqn.linalg.arrays import Array
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows
from lsqn.model.space import Space
from lsqn.problem.constraints import Constraints
from lsqn.problem.hessians import Hessians
from lsqn.problem.iterate import Iterate
from lsqn.problem.objective import Point
from lsqn.problem.reduced_space.augmented_lagrangian import AugmentedLagrangian
from lsqn.problem.reduced_space.elimination import Elimination, carry_over
from lsqn.problem.reduced_space.equation import LinearState
from lsqn.problem.reduced_space.hessian import ReducedHessian
from lsqn.problem.reduced_space.newton import NonlinearState
from lsqn.problem.reduced_space.objective import DistributedReducedObjective, ReducedObjective
from lsqn.problem.reduced_space.penalty import Penalty
from lsqn.problem.user_code import UserCode

# Rounding leaves less than this part of the adjoint equation's right side, even on a fine mesh.
ADJOINT_SOLVED = 1e-8

TOO_ROUGH = "The state block is too ill conditioned, or its solver too rough, for the tolerances."


class Reduction:
    """A `Transformation` for one run, since each state is found from the last, or from that of x0.

    Restored results include the residuals of the state equation and of the adjoint equation.
    `lump` lets a diagonal stand in for the metric.
    """

    def __init__(
        self,
        given: Model,
        plan: Elimination,
        x0: Array,
        user: UserCode,
        ctol: float,
        maxfun: float,
        lump: bool,
    ) -> None:
        self.constraints = Constraints(given, user)
        self.hessians = Hessians(given, user, self.constraints)
        parts = dict(zip(given.constraints, self.constraints.objects, strict=True))
        part = parts[plan.equation]
        comm = self._comm = given.space.comm
        equation = (
            LinearState(part, comm)
            if isinstance(part, LinearRows)
            else NonlinearState(part, x0, comm)
        )
        free, self._equation = equation.free, equation
        bounds = given.bounds.select(free, given.n) if given.has_bounds else given.bounds
        rows = carry_over(given, plan, equation)
        model = Model(Space(len(free), None, comm), None, True, bounds=bounds, constraints=rows)
        lump &= model.has_inequalities
        self._on_state, space = given.space.split(equation.basic, free, bounds.fixed, lump)
        mass = np.ones(given.n)
        if self._on_state is not None:
            mass[equation.basic], mass[free] = self._on_state.diagonal, space.metric.diagonal
        penalized = [parts[block] for block in plan.penalized]
        lagrangian = AugmentedLagrangian(penalized, given.bounds, plan.bounded, mass, comm)
        inner = space.inner_product(bounds.fixed)
        kind = ReducedObjective if comm.size == 1 else DistributedReducedObjective
        objective = kind(given, user, inner, maxfun, equation, lagrangian)
        self._objective, self.penalty = objective, Penalty(objective, self.constraints, ctol)

        def hess(u: Array) -> ReducedHessian:
            return ReducedHessian(self.hessians, objective, objective.lift(u), for_step=True)

        self.model = replace(
            model, space=space, fun=objective, hess=hess if given.has_hessian else None
        )

    def follow(self, current: Point, penalties: Sequence[Mapping[str, Any]]) -> None:
        """Take a function for the method's accepted point, and the penalties of a warm start."""
        self._objective.current = current
        self.penalty.lagrangian.warm_start(penalties)

    def saved(self) -> list[Any]:
        """The objects whose `SAVED` attributes a checkpoint must hold."""
        terms = (lagrangian := self.penalty.lagrangian).terms
        return [*self.constraints.nonlinear, *([lagrangian, *terms] if terms else [])]

    def start(self, x: Array) -> Array:
        return x[self._equation.free]

    def multipliers(self, v: list[Array]) -> list[Array]:
        return []  # a warm start takes the multipliers of the penalty from its `Setup`

    def restore_point(self, x: Array) -> Array:
        return self._objective.lift(x).x

    def restore(self, result: OptimizeResult) -> None:
        equation, metric, lifted = self._equation, self._on_state, self._objective.lift(result.x)
        adjoint = self._restore_multipliers(result, lifted)
        if metric is None:
            optimality = np.maximum(self._comm.largest(adjoint), result.optimality)
        else:
            optimality = np.sqrt(
                result.optimality**2 + self._comm.dot(adjoint, metric.solve(adjoint))
            )
        whole, point = np.empty(len(lifted.x)), self.penalty.measure(lifted)
        whole[equation.basic], whole[equation.free] = adjoint, result.lagrangian_grad
        x, jac = lifted.x.copy(), lifted.jac.copy()
        result.update(x=x, fun=lifted.fun, jac=jac, grad=jac, lagrangian_grad=whole)
        result.update(optimality=float(optimality), constr_violation=point.violation)
        result.constr = self.constraints.each_value(x, point.c)
        result.update(self.constraints.counts(), nhev=self.hessians.nhev, reduced_hessian=None)
        if "linear_solver" in result:
            result.linear_solver = f"state block: {equation.block.name}"
        if self.model.has_hessian:
            result.reduced_hessian = ReducedHessian(self.hessians, self._objective, lifted, False)
        if result.get("success") and (halt := self._why_unsolved(result, point)) is not None:
            result.update(success=False, status=halt.status, message=str(halt))

    def _restore_multipliers(self, result: OptimizeResult, lifted: Iterate) -> Array:
        """Add those of the equation and of the penalty. Return the adjoint equation's residual."""
        equation, lagrangian = self._equation, self.penalty.lagrangian
        objects, v = self.constraints.objects, result.v
        equation.linearize(lifted.x)
        # The derivative of the Lagrangian's other terms.
        known = on_state = lagrangian.gradient(lifted.x, lifted.jac, lifted.z)[equation.basic]
        for part, own in zip(objects, v, strict=False):
            if isinstance(part, LinearRows) and own.any():
                on_state = on_state + (part.equality.A.T @ own[part.active])[equation.basic]
        adjoint = lifted.v.copy()
        if self._comm.any(not np.array_equal(on_state, known, equal_nan=True)):
            adjoint = equation.block.solve(-on_state, True, lifted.v)
        v[objects.index(equation.part)] = adjoint
        if self.model.has_bounds:
            v[-1], on_free = np.zeros(len(lifted.x)), v[-1]
            v[-1][equation.free] = on_free
        for term, own in lagrangian.each(lifted.z):
            if term.part in objects:
                v[k := objects.index(term.part)] = np.zeros(term.part.size)
                v[k][term.part.active] = own
            elif len(own):
                v[-1][lagrangian.bounded] = own
            product = self._comm.largest(term.products(lifted.x, own))
            result.complementarity = max(result.complementarity, product)
        return on_state + equation.block.times(adjoint, transpose=True)

    def _why_unsolved(self, result: OptimizeResult, point: Iterate) -> Halt | None:
        """Why a solution in the free variables is not one in all, if it is not."""
        if violated := self.penalty.describe_rows(point):
            return Halt(Status.ILL_CONDITIONED, violated, TOO_ROUGH)
        if result.optimality <= result.gtol or (result.gtol == 0 and self._is_determined(result)):
            return None
        detail = f"The adjoint equation keeps the optimality at {result.optimality:.1e}."
        return Halt(Status.ILL_CONDITIONED, detail, TOO_ROUGH)

    def _is_determined(self, result: OptimizeResult) -> bool:
        """Whether bounds fix all free variables, and the adjoint equation is solved.

        There is then no slope to take a default tolerance from.
        """
        basic, largest = self._equation.basic, self._comm.largest
        is_fixed = self._comm.all(len(self.model.bounds.fixed) == self.model.n)
        left, right = largest(result.lagrangian_grad[basic]), largest(result.jac[basic])
        return is_fixed and left <= ADJOINT_SOLVED * right
