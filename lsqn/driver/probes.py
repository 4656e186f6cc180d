"""Evaluations beside a point, which measure what the steps have not shown."""

from collections.abc import Callable, Iterator

import numpy as np

from lsqn.driver import termination, tolerance
from lsqn.driver.state import Secant, State
from lsqn.linalg.arrays import EPS, Array
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# The length of the step that measures the curvature, relative to x.
CURVATURE_STEP = 1e-4

# That which measures the rounding error of the gradient, relative to each variable.
ROUNDING_STEP = 2 * EPS

# That error is measured at most once in this many iterations.
ROUNDING_INTERVAL = 10

Probe = Callable[[State, Problem], None]


def due(state: State, problem: Problem, by_default: bool, stalled: bool) -> Iterator[Probe]:
    """The measurements that could end the run here. `by_default` says that there is no `gtol`."""
    point, progress = state.point, state.progress
    at_start = by_default and not progress.path and point.optimality <= tolerance.GTOL
    if (stalled or at_start) and progress.probed_at < state.nit and _is_open(point):
        yield measure_curvature
    if by_default and point.optimality > state.tolerance.optimality and not problem.differenced:
        outdated = progress.noise_at < 0 or state.nit > progress.noise_at + ROUNDING_INTERVAL
        if (stalled or (outdated and tolerance.may_be_rounding(state, problem))) and _is_open(
            point
        ):
            yield measure_rounding


def _is_open(point: Iterate) -> bool:
    return point.optimality > 0 and point.feasible


def measure_curvature(state: State, problem: Problem) -> None:
    """Tell a start that is a solution from one at which f is merely small."""
    point, progress, inner = state.point, state.progress, problem.inner
    size = tolerance.sizes(state, problem)
    progress.probed_at = state.nit
    step = point.stationarity * (-CURVATURE_STEP * size.length / size.slope)
    step = problem.constraints.shortened(point.x, problem.tangent(point, step))
    if (change := problem.gradient_change(point, step)) is not None:
        curvature = Secant.of(
            *(inner.dot(a, b) for a, b in ((step, step), (step, change), (change, change)))
        )
        termination.note_curvature(progress, curvature)
        progress.steepest = max(progress.steepest, curvature.along * size.length)
        change_of_f = curvature.along * problem.scaling.size**2
        progress.fun_scale = max(progress.fun_scale, change_of_f)
        problem.scaling.fun = max(problem.scaling.fun, change_of_f)


def measure_rounding(state: State, problem: Problem) -> None:
    """Find how much the gradient changes when x moves to neighbouring numbers."""
    point, progress = state.point, state.progress
    signs = np.random.default_rng(0).choice([-ROUNDING_STEP, ROUNDING_STEP], problem.n)
    step: Array = problem.constraints.shortened(point.x, signs * point.x)
    change = problem.gradient_change(point, step)
    progress.noise = 0.0 if change is None else problem.inner.magnitude(change)
    progress.noise_at = state.nit
