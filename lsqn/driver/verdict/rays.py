"""The evidence that a problem is unbounded: how f falls along the path, and along a ray."""

from collections.abc import Iterator
from math import inf

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.driver import progress
from lsqn.driver.monitor import History
from lsqn.driver.state import State
from lsqn.driver.verdict.certificate import Fall
from lsqn.linalg.arrays import EPS, Array, Mask, largest, scale_columns
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.projection import Projector
from lsqn.model.bounds import Box
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# A ray leaves out the variables that have grown less than this part of the most. A second has all.
OFF_RAY = (1e-3, 0.0)

# It is projected at most this many times, each of which takes a factorization.
MOST_PROJECTIONS = 10


def falls(state: State, problem: Problem, history: History, stalled: bool) -> Iterator[Fall]:
    """The falls to judge. Each is measured only if the one before has not settled the matter."""
    point, first = state.point, state.progress.feasible_fun
    if (
        progress.is_far(state, problem, stalled)
        and point.nearly_feasible
        and _is_open(problem, point)
    ):
        way = np.cumsum(history()["step_norm"])
        nearer = history()["fun"][np.searchsorted(way, way[-1] / 100, side="right") - 1]
        rounding = _uncertainty(problem, point, point.x)
        slope = _change(problem, problem.inner.dual(point.stationarity), point.x)
        yield Fall(first, nearer, history()["fun"][-1], rounding, slope)
    has_rays = problem.inner.comm.size == 1 and problem.penalty is None
    if has_rays and (point.nearly_feasible or not problem.constraints.nonlinear):
        way = problem.free_part(point.x - problem.origin)
        growth = np.abs(way) / np.maximum(np.abs(problem.origin), problem.scaling.size)
        for part in OFF_RAY:
            ray = _receding(problem, point, np.where(growth < part * growth.max(), 0.0, way))
            if largest(ray) > OFF_RAY[0] * largest(way):
                yield from _along(state, problem, ray)


def _is_open(problem: Problem, point: Iterate) -> bool:
    """Whether no bound lies ahead of the variable that has gone furthest."""
    way, inner = point.x - problem.origin, problem.inner
    furthest = np.where(np.abs(way) == inner.max_norm(way), way, 0.0)
    return not inner.comm.any(bool(_blocks(problem.constraints.bounds, furthest).any()))


def _receding(problem: Problem, point: Iterate, ray: Array) -> Array:
    """The ray, turned until it runs into no bound and no limit of the linearized constraints."""
    constraints, J, moves = problem.constraints, point.jacobian, ray != 0
    held = np.zeros(J.shape[0], bool)
    for _ in range(MOST_PROJECTIONS):
        moves &= ~_blocks(constraints.bounds, ray)
        ray = ray * moves
        if not len(held) or isinstance(J.A, LinearOperator):
            break
        change = J.times(ray)
        change[np.abs(change) <= _rounding(J, ray)] = 0.0
        if not (blocked := _blocks(constraints.limits, change)).any():
            break
        held |= blocked
        ray = Projector(scale_columns(J.A[held], 1.0 * moves), "auto").project(ray).vector
    return ray


def _rounding(J: Jacobian, x: Array) -> Array:
    return J.precision * J.terms(slice(None), x) if J.shape[0] else np.zeros(0)


def _blocks(box: Box, change: Array) -> Mask:
    return np.asarray((change != 0) & np.isfinite(np.where(change > 0, box.upper, box.lower)))


def _along(state: State, problem: Problem, ray: Array) -> Iterator[Fall]:
    """Go ever further along the ray, while f falls and no violation grows beyond its rounding.

    A method would take many steps for this, since its other variables swing ever more widely.
    """
    point, constraints, J = state.point, problem.constraints, state.point.jacobian

    def violations(x: Array) -> Array:
        return np.abs(constraints.limits.excess(constraints.values(x)))

    allowed, values, t = violations(point.x) + problem.wanted_violation, [point.fun], 1.0
    end = progress.DIVERGED * progress.start_size(state, problem) / largest(ray)
    while t < max(end, 100):
        t *= 10
        x = constraints.box.clip(point.x + t * ray)
        missed = violations(x)
        if (
            missed[constraints.kept_rows].any()
            or not (missed <= allowed + 2 * _rounding(J, x)).all()
        ):
            return
        values.append(problem.objective.value(x.copy))
        if not values[-1] < values[-2]:
            return
    rounding = _uncertainty(problem, point, x)
    yield Fall(state.progress.feasible_fun, values[-3], values[-1], rounding, inf)


def _uncertainty(problem: Problem, point: Iterate, x: Array) -> float:
    """What rounding and the violation may add to f at x, by the derivatives at the point."""
    misses = _rounding(point.jacobian, x) + (np.abs(point.excess) if len(point.excess) else 0.0)
    of_rows = float(np.abs(point.v) @ misses)
    return EPS * _change(problem, point.derivative(problem.inner), x) + of_rows


def _change(problem: Problem, derivative: Array, x: Array) -> float:
    """|derivative|ᵀ|x|, over the variables that can move."""
    return float(problem.inner.comm.sum(np.abs(problem.free_part(derivative)) @ np.abs(x)))
