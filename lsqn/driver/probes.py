"""Evaluations beside a point, which measure what the steps have not shown."""

from collections.abc import Callable, Iterator
from math import isfinite

import numpy as np

from lsqn.driver import termination, tolerance
from lsqn.driver.state import Secant, State
from lsqn.linalg.arrays import EPS, Array, Indices, NotFiniteError, first_not_finite
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem
from lsqn.problem.scaling import sample

# The length of the step that measures the curvature, relative to x.
CURVATURE_STEP = 1e-4

# That which measures the rounding error of the gradient, relative to each variable.
ROUNDING_STEP = 2 * EPS

# That error is measured at most once in this many iterations.
ROUNDING_INTERVAL = 10

# A derivative has not fallen if it is above this part of its largest.
UNFALLEN = 1e-2

# It is noticeable down to this part of the others.
NOTICEABLE = 0.3
NOTICEABLE_IF_FEW = 1e-3

# Its variable has far to go if the minimum along it is this part of its size away.
FAR = 1e-2

Probe = Callable[[State, Problem], None]


def due(state: State, problem: Problem, by_default: bool, stalled: bool) -> Iterator[Probe]:
    """The measurements that could end the run here. `by_default` says that there is no `gtol`."""
    point, progress = state.point, state.progress
    at_start = by_default and not progress.path and point.optimality <= tolerance.GTOL
    if (stalled or at_start) and progress.probed_at < state.nit and _is_open(point):
        yield measure_curvature
    if by_default and point.optimality > state.tolerance.optimality and not problem.differenced:
        outdated = progress.noise_at < 0 or state.nit > progress.noise_at + ROUNDING_INTERVAL
        # Just above 1e-6, only a stall makes rounding an excuse.
        outdated &= not 1 < point.optimality / tolerance.GTOL <= tolerance.WITHIN_REACH
        if (stalled or (outdated and tolerance.may_be_rounding(state, problem))) and _is_open(
            point
        ):
            yield measure_rounding


def _is_open(point: Iterate) -> bool:
    return point.optimality > 0 and point.feasible


def measure_curvature(state: State, problem: Problem) -> None:
    """Tell a start that is a solution from one at which f is merely small."""
    progress, length = state.progress, tolerance.sizes(state, problem).length
    if (curvature := _probe(state, problem, state.point.stationarity)) is None:
        return
    termination.note_curvature(progress, curvature)
    progress.steepest = max(progress.steepest, curvature.along * length)
    change_of_f = curvature.along * problem.scaling.size**2
    progress.fun_scale = max(progress.fun_scale, change_of_f)
    problem.scaling.fun = max(problem.scaling.fun, change_of_f)


def check_unmoved(state: State, problem: Problem) -> None:
    """Before a success, probe the variables whose derivatives never fell.

    A variable in large units has a small derivative and less curvature still. So the steps hardly
    move it, and say nothing about it.
    """
    point, progress = state.point, state.progress
    if progress.probed_at < state.nit and len(which := _unmoved(state, problem)):
        gradient = np.zeros(problem.n)
        gradient[which] = point.stationarity[which]
        _probe(state, problem, gradient)


def _probe(state: State, problem: Problem, gradient: Array) -> Secant | None:
    """The curvature along a short step. If a variable has far to go, the tolerance is lowered."""
    point, progress, inner = state.point, state.progress, problem.inner
    progress.probed_at = state.nit
    if inner.has_own_metric:
        step = gradient * (tolerance.sizes(state, problem).length / inner.magnitude(gradient))
    else:
        sizes = problem.scaling.sizes  # a large x may be an offset, so it counts for less
        step = np.sign(gradient) * sizes(CURVATURE_STEP * point.x)
    step = problem.constraints.shortened(point.x, problem.tangent(point, -CURVATURE_STEP * step))
    if (y := gradient_change(problem, point, step)) is None:
        return None
    which = _unmoved(state, problem)
    moved = np.abs(step[which]) / problem.scaling.sizes(point.x)[which]
    if len(far := which[np.abs(gradient[which]) * moved > FAR * np.abs(y[which])]):
        least = float(np.abs(inner.dual(gradient)[far]).min())
        progress.most_optimality = min(progress.most_optimality, tolerance.ACCEPTABLE * least)
    return Secant.of(inner.dot(step, step), inner.dot(step, y), inner.dot(y, y))


def _unmoved(state: State, problem: Problem) -> Indices:
    """The variables of the sample that have a noticeable derivative, which has not fallen."""
    point, peaks, inner = state.point, state.progress.peaks, problem.inner
    if inner.has_own_metric or inner.comm.size > 1 or not len(peaks):
        return np.zeros(0, np.intp)
    which, slopes = np.arange(problem.n)[sample(problem.n)], problem.sampled_slopes(point)
    changes = slopes * np.maximum(problem.scaling.size, np.abs(point.x[which]))
    least = NOTICEABLE_IF_FEW if problem.n <= tolerance.FEW else NOTICEABLE
    noticeable = (slopes > least * point.optimality) | (changes > least * changes.max())
    doubt = tolerance.BALANCE * np.abs(point.riesz(inner)[which])
    if len(errors := problem.derivative_error(point)):
        doubt += tolerance.DIFFERENCE_ERRORS * errors[which]
    certain = np.abs(point.stationarity[which]) > doubt
    return np.asarray(which[noticeable & certain & (slopes > UNFALLEN * peaks)])


def measure_rounding(state: State, problem: Problem) -> None:
    """Find how much the gradient changes when x moves to neighbouring numbers."""
    point, progress = state.point, state.progress
    signs = np.random.default_rng(0).choice([-ROUNDING_STEP, ROUNDING_STEP], problem.n)
    step: Array = problem.constraints.shortened(point.x, signs * point.x)
    change = gradient_change(problem, point, step)
    progress.noise = 0.0 if change is None else problem.inner.magnitude(change)
    progress.noise_at = state.nit


def gradient_change(problem: Problem, point: Iterate, step: Array) -> Array | None:
    """That of M⁻¹(∇f + Jᵀv) along a step, with the same v. None if it is not finite."""
    x, objective = point.x + problem.free_part(step), problem.objective
    if not isfinite(f := objective.value(x.copy)):
        return None
    change = objective.derivative(x.copy, f) - point.derivative(problem.inner)
    if problem.constraints.nonlinear:
        change -= point.J.T @ point.v
        try:
            change += problem.constraints.jacobian(x, problem.constraints.values(x)).T @ point.v
        except NotFiniteError:
            return None
    change = problem.free_part(change)
    finite = not problem.inner.comm.any(first_not_finite(change) is not None)
    return problem.inner.riesz(change) if finite else None
