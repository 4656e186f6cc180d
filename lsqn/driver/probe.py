"""Short steps beside the iterate, which measure f there without moving the method."""

from math import isfinite

import numpy as np

from lsqn.linalg.arrays import Array, first_not_finite
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem


def tangent(problem: Problem, point: Iterate, step: Array) -> Array:
    """The part of a step that keeps to Ax = b, for the methods that never leave it."""
    step, equality = problem.free_part(step), problem.constraints.equality
    if equality is None or problem.constraints.has_inequalities:
        return step
    projector = getattr(point, "projector", None) or equality.projector_in(problem.inner)
    return problem.free_part(projector @ step)


def allowed_step(problem: Problem, point: Iterate, step: Array) -> Array:
    """A step like this one on which f may be evaluated. It turns round at a bound."""
    if len((box := problem.constraints.box).lower):
        step = np.where(box.excess(point.x + 2 * step) != 0, -step, step)
    return problem.constraints.shortened(point.x, tangent(problem, point, step))


def gradient_change(problem: Problem, point: Iterate, step: Array) -> tuple[float, Array | None]:
    """f at the end of a step, and the change of M⁻¹∇f along it, or None if that is not finite."""
    objective, inner, errors = problem.objective, problem.inner, problem.objective.gradient_error

    def moved() -> Array:
        return point.x + problem.free_part(step)

    if not isfinite(f := objective.value(moved)):
        return f, None
    change = problem.free_part(objective.gradient(moved, f) - point.riesz(inner))
    objective.gradient_error = errors  # those of the iterate
    return f, None if inner.comm.any(first_not_finite(change) is not None) else change
