"""A problem with a `state` block, as one in its free variables, and the way back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from lsqn._status import Halt, Status
from lsqn.linalg.arrays import Array, largest
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.metric import as_metric, embedded
from lsqn.problem.constraints import Linear
from lsqn.problem.iterate import Iterate
from lsqn.problem.linear.affine_set import with_excess
from lsqn.problem.problem import Goal, Problem
from lsqn.problem.reduced_space.augmented_lagrangian import AugmentedLagrangian
from lsqn.problem.reduced_space.elimination import Elimination, carry_over
from lsqn.problem.reduced_space.equation import LinearState
from lsqn.problem.reduced_space.hessian import ReducedHessian
from lsqn.problem.reduced_space.newton import NonlinearState
from lsqn.problem.reduced_space.objective import ReducedObjective
from lsqn.problem.scipy_objects import gather

# The violation is at a minimum if a step as long as x changes its penalty by less than this part.
STATIONARY = 1e-4

# Rounding leaves less than this part of the adjoint equation's right side, even on a fine mesh.
ADJOINT_SOLVED = 1e-8

TOO_ROUGH = "The state block is too ill conditioned, or its solver too rough, for the tolerances."


class ReducedProblem(Problem):
    """The problem `full`, with its state eliminated as in `plan`.

    Its reports are in all variables, and include the residuals of the state equation and of the
    adjoint equation. `metric` is the user's option, and `lump` lets a diagonal stand in for it.
    """

    objective: ReducedObjective

    def __init__(self, full: Problem, plan: Elimination, metric: Any, lump: bool) -> None:
        part = plan.equation
        equation = LinearState(part) if isinstance(part, Linear) else NonlinearState(part, full.x0)
        free, box = equation.free, full.constraints.box
        bounds = Bounds(box.lower[free], box.upper[free]) if len(box.lower) else None
        rows, mass = carry_over(full.constraints, equation, plan.penalized), np.ones(full.n)
        carried = gather(rows, bounds, len(free), full.user)
        self._full, self._equation, self._on_state, on_free = full, equation, None, None
        if metric is not None:
            moving = np.delete(np.arange(len(free)), carried.box.fixed)
            lumps = True, lump and carried.has_inequalities
            on_state, on_free = as_metric(metric, full.n, equation.basic, free[moving], lump=lumps)
            self._on_state = on_state.consistent or on_state  # its few solves need no factors
            on_free = embedded(on_free, moving, len(free)) if len(carried.box.fixed) else on_free
            mass[equation.basic], mass[free] = self._on_state.diagonal, on_free.diagonal
        self._lagrangian = AugmentedLagrangian(plan.penalized, box, plan.bounded, mass)
        self.has_penalty = plan.has_penalty
        objective = ReducedObjective(
            full.objective, equation, InnerProduct(on_free), self._lagrangian
        )

        def hess(u: Array) -> ReducedHessian:
            return ReducedHessian(full, objective, objective.lift(u), for_step=True)

        given = hess if full.has_hessian else None
        super().__init__(full.x0[free], objective, carried, full.ctol, given)

    @property
    def full(self) -> Problem:
        return self._full

    def meets_penalized(self, point: Iterate, goal: Goal) -> bool:
        return not self.has_penalty or self._lagrangian.is_met(self.objective.lift(point.x).x, goal)

    def update_penalty(
        self, point: Iterate, goal: Goal, first_fun: float, curvature: float, finished: bool
    ) -> bool:
        if not self.has_penalty:
            return False
        lifted, lagrangian, slope = (
            self.objective.lift(point.x),
            self._lagrangian,
            self.slope(point),
        )
        change = abs(lifted.fun - first_fun)
        if lagrangian.has_outgrown(lifted.x, max(change, self.scaling.fun), goal):
            if slope * self.size_of(point.x) <= STATIONARY * (point.fun - lifted.fun):
                raise Halt(Status.INFEASIBLE, self._describe(lifted))
            return False
        square = self.inner.dot(point.stationarity, point.stationarity)
        return lagrangian.update(
            lifted.x, square, curvature, change or self.scaling.fun, goal, finished
        )

    @property
    def penalties(self) -> Sequence[Mapping[str, Any]]:
        return self.objective.lagrangian.progress

    def progress(self, point: Iterate) -> tuple[float, float]:
        if not self.has_penalty:
            return super().progress(point)
        lifted = self.objective.lift(point.x)
        return lifted.fun, max(point.violation, self._lagrangian.violation(lifted.x))

    def saved(self) -> list[Any]:
        return super().saved() + [self._lagrangian, *self._lagrangian.terms] * self.has_penalty

    def variables(self, point: Iterate) -> Array:
        return self.objective.lift(point.x).x.copy()

    def constraint_values(self, point: Iterate) -> Array:
        return self._measure(self.objective.lift(point.x)).c

    def report(self, point: Iterate, nit: int) -> OptimizeResult:
        result, equation, metric = super().report(point, nit), self._equation, self._on_state
        lifted, objects, v = self.objective.lift(point.x), self._full.constraints.objects, result.v
        slot = next(k for k, part in enumerate(objects) if part is equation.part)
        equation.linearize(lifted.x)
        # The derivative of the Lagrangian's other terms.
        known = on_state = self._lagrangian.gradient(lifted.x, lifted.jac, lifted.z)[equation.basic]
        for part, own in zip(objects, v, strict=False):
            if isinstance(part, Linear) and own.any():
                on_state = on_state + (part.equality.A.T @ own[part.active])[equation.basic]
        v[slot] = lifted.v.copy()
        if not np.array_equal(on_state, known, equal_nan=True):
            v[slot] = equation.block.solve(-on_state, True, lifted.v)
        if len(v) > len(objects):
            v[-1], on_free = np.zeros(len(lifted.x)), v[-1]
            v[-1][equation.free] = on_free
        self._add_penalized(result, lifted)
        adjoint = on_state + equation.block.times(v[slot], transpose=True)
        if metric is None:
            optimality = np.abs(adjoint).max(initial=result.optimality)
        else:
            optimality = np.sqrt(result.optimality**2 + adjoint @ metric.solve(adjoint))
        result.update(x=lifted.x.copy(), fun=lifted.fun, jac=lifted.jac.copy())
        result.optimality, on_free = float(optimality), result.lagrangian_grad
        result.lagrangian_grad = whole = np.empty(len(lifted.x))
        whole[equation.basic], whole[equation.free] = adjoint, on_free
        result.constr_violation = self._measure(lifted).violation
        hessian = (
            ReducedHessian(self._full, self.objective, lifted, False) if self.has_hessian else None
        )
        result.reduced_hessian = hessian
        return result

    def veto_success(self, result: OptimizeResult, gtol: float) -> Halt | None:
        point = self._measure(self.objective.lift(result.x[self._equation.free]))
        if not point.feasible:
            return Halt(Status.ILL_CONDITIONED, self._full.constraints.describe(point), TOO_ROUGH)
        if not (result.optimality <= gtol or (gtol == 0 and self._is_determined(result))):
            detail = f"The adjoint equation keeps the optimality at {result.optimality:.1e}."
            return Halt(Status.ILL_CONDITIONED, detail, TOO_ROUGH)
        return None

    def _is_determined(self, result: OptimizeResult) -> bool:
        """Whether bounds fix all free variables, and the adjoint equation is solved.

        There is then no slope to take a default tolerance from.
        """
        basic, free = self._equation.basic, self._equation.free
        if not np.isin(free, self._full.constraints.box.fixed).all():
            return False
        return largest(result.lagrangian_grad[basic]) <= ADJOINT_SOLVED * largest(result.jac[basic])

    def _add_penalized(self, result: OptimizeResult, lifted: Iterate) -> None:
        """Their multipliers and their complementarity."""
        places = {id(part): k for k, part in enumerate(self._full.constraints.objects)}
        for term, v in self._lagrangian.each(lifted.z):
            if (k := places.get(id(part := term.part))) is None:
                result.v[-1][self._lagrangian.bounded] = v
            else:
                result.v[k] = np.zeros(part.size)
                result.v[k][part.active] = v
            product = largest(term.products(lifted.x, v))
            result.complementarity = max(result.complementarity, product)

    def _describe(self, lifted: Iterate) -> str:
        """A sentence that names the violated constraints, or else the worst bound."""
        constraints, excess = self._full.constraints, self._bound_excess(lifted.x)
        if not (point := self._measure(lifted)).feasible:
            return constraints.describe(point)
        worst = self._lagrangian.bounded[np.argmax(excess)] if len(excess) else 0
        return f"The state is up to {largest(excess):.3g} outside its bounds, at index {worst}."

    def _bound_excess(self, x: Array) -> Array:
        if not len(bounded := self._lagrangian.bounded):
            return np.zeros(0)
        return np.abs(self._full.constraints.box.select(bounded, len(x)).excess(x[bounded]))

    def _measure(self, lifted: Iterate) -> Iterate:
        """The point with the values, excesses and rounding errors of all the user's constraints."""
        x, each, terms = lifted.x, [], {id(term.part): term for term in self._lagrangian.terms}
        for part in self._full.constraints.objects:
            if isinstance(part, Linear):
                A, c = part.matrix, part.values(x)
            elif (term := terms.get(id(part))) is not None:
                A, c = term.jacobian(x), term.values(x)
            else:
                A, c = self._equation.jacobian, lifted.c
            point = with_excess(A, part.targets, x, part.limits.excess(c), self.ctol)
            each.append((c, point.excess, point.rounding))
        c, excess, rounding = map(np.concatenate, zip(*each, strict=True))
        violation = max(largest(excess), largest(self._bound_excess(x)))
        return Iterate(x, self.ctol, c, excess, violation, rounding=rounding)
