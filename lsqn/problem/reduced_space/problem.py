"""A problem with a `state` block, as one in its free variables, and the way back."""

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
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.problem import Problem
from lsqn.problem.reduced_space.elimination import carry_over
from lsqn.problem.reduced_space.equation import LinearState
from lsqn.problem.reduced_space.hessian import ReducedHessian
from lsqn.problem.reduced_space.newton import NonlinearState
from lsqn.problem.reduced_space.objective import ReducedObjective
from lsqn.problem.scipy_objects import gather

# The accuracy of iterative solves in the Hessian products of a Newton step.
INCREMENTAL_TOLERANCE = 1e-6

TOO_ROUGH = "The state block is too ill conditioned, or its solver too rough, for the tolerances."


class ReducedProblem(Problem):
    """The problem `full`, with the state of its constraint `part` eliminated.

    Its reports are in all variables, and include the residuals of the state equation and of the
    adjoint equation. `metric` is the user's option.
    """

    objective: ReducedObjective

    def __init__(self, full: Problem, part: Linear | Nonlinear, metric: Any) -> None:
        equation = LinearState(part) if isinstance(part, Linear) else NonlinearState(part, full.x0)
        free, box = equation.free, full.constraints.box
        bounds = Bounds(box.lower[free], box.upper[free]) if len(box.lower) else None
        carried = gather(carry_over(full.constraints, equation), bounds, len(free), full.user)
        self._full, self._equation, self._on_state, on_free = full, equation, None, None
        if metric is not None:
            moving = np.delete(np.arange(len(free)), carried.box.fixed)
            self._on_state, on_free = as_metric(metric, full.n, equation.basic, free[moving])
            on_free = embedded(on_free, moving, len(free)) if len(carried.box.fixed) else on_free
        objective = ReducedObjective(full.objective, equation, InnerProduct(on_free))

        def hess(u: Array) -> ReducedHessian:
            return ReducedHessian(full, equation, objective.lift(u), INCREMENTAL_TOLERANCE)

        given = hess if full.has_hessian else None
        super().__init__(full.x0[free], objective, carried, full.ctol, given)

    @property
    def full(self) -> Problem:
        return self._full

    def variables(self, point: Iterate) -> Array:
        return self.objective.lift(point.x).x.copy()

    def constraint_values(self, point: Iterate) -> Array:
        return self._measure(self.objective.lift(point.x)).c

    def report(self, point: Iterate, nit: int) -> OptimizeResult:
        result, equation, metric = super().report(point, nit), self._equation, self._on_state
        lifted, objects, v = self.objective.lift(point.x), self._full.constraints.objects, result.v
        slot = next(k for k, part in enumerate(objects) if part is equation.part)
        equation.linearize(lifted.x)
        on_state = lifted.jac[equation.basic]  # the derivative of the Lagrangian's other terms
        for part, own in zip(objects, v, strict=False):
            if isinstance(part, Linear) and own.any():
                on_state += (part.equality.A.T @ own[part.active])[equation.basic]
        v[slot] = lifted.v.copy()
        if not np.array_equal(on_state, lifted.jac[equation.basic], equal_nan=True):
            v[slot] = equation.block.solve(-on_state, True, lifted.v)
        if len(v) > len(objects):
            v[-1], on_free = np.zeros(len(lifted.x)), v[-1]
            v[-1][equation.free] = on_free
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
        hessian = ReducedHessian(self._full, equation, lifted) if self.has_hessian else None
        result.reduced_hessian = hessian
        return result

    def veto_success(self, result: OptimizeResult, gtol: float) -> Halt | None:
        point = self._measure(self.objective.lift(result.x[self._equation.free]))
        if not point.feasible:
            return Halt(Status.ILL_CONDITIONED, self._full.constraints.describe(point), TOO_ROUGH)
        if not result.optimality <= gtol:
            detail = f"The adjoint equation keeps the optimality at {result.optimality:.1e}."
            return Halt(Status.ILL_CONDITIONED, detail, TOO_ROUGH)
        return None

    def _measure(self, lifted: Iterate) -> Iterate:
        """The point with the values, excesses and rounding errors of all the user's constraints."""
        x, each = lifted.x, []
        for part in self._full.constraints.objects:
            linear = isinstance(part, Linear)
            A = part.matrix if isinstance(part, Linear) else self._equation.jacobian
            c = part.values(x) if linear else lifted.c
            point = with_excess(A, part.targets, x, part.limits.excess(c), self.ctol)
            each.append((c, point.excess, point.rounding))
        c, excess, rounding = map(np.concatenate, zip(*each, strict=True))
        return Iterate(x, self.ctol, c, excess, largest(excess), rounding=rounding)
