"""What the certificate needs from a run, and the evaluations beside a point that measure it."""

from math import sqrt

import numpy as np

from lsqn.driver import progress, tolerance
from lsqn.driver.method import Method
from lsqn.driver.monitor import History
from lsqn.driver.probe import allowed_step, gradient_change
from lsqn.driver.state import Secant, State
from lsqn.driver.verdict.certificate import ACCURACY, Evidence
from lsqn.globalization.reduction import noise_level
from lsqn.linalg.arrays import Array, empty
from lsqn.linalg.kernels.vector import each_block
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# The step that measures how ∇f changes is the precision of f to this power, or 7e-4 in double,
# times each variable's size. That is so long that a kink or noise does not pass for curvature.
PROBE_POWER = 0.2

# Such a step is too long if f rises by less than this part of what its gradients say, as an
# exponential does. It is then cut by this factor, up to so many times.
LEAST_RISE = 0.2
SHORTER = 30.0
MOST_CUTS = 2

# A variable that starts and ends small is taken to be in small units, down to this part of the
# typical size.
LEAST_SIZE = 1e-4


def sizes(state: State, problem: Problem) -> Array:
    """d, the size of each variable. What it has beyond its distance from x0 may be an offset."""
    scaling, x, x0, d = problem.scaling, state.point.x, problem.origin, np.empty(problem.n)
    reach = 0.0 if state.progress.path else tolerance.START_LENGTH

    def fill(block: slice) -> None:
        size, start = np.abs(x[block]), np.abs(x0[block])
        typical = scaling.typical(block)
        least = np.where(start > 0, np.clip(start, LEAST_SIZE * typical, typical), typical)
        way = np.maximum(np.abs(x[block] - x0[block]), np.maximum(reach * typical, ACCURACY * size))
        d[block] = np.maximum(np.minimum(size, way), least)

    each_block(fill, problem.n)
    return d


def gather(method: Method, point: Iterate, history: History) -> Evidence:
    """The evidence at a measured point, short of what `probe` measures."""
    state, problem, inner = method.state, method.problem, method.inner
    d, errors, accuracy = sizes(state, problem), problem.derivative_error(point), ACCURACY
    row_changes = point.jacobian.terms(slice(None), d) if len(point.c) else empty()
    if inner.has_own_metric:
        size, accuracy = tolerance.length(state, problem), tolerance.ACCURACY_IN_METRIC
        norms = [point.optimality, problem.gradient_norm(point), size, size]
        norms += [state.progress.most_curvature * size, inner.norm(errors) if len(errors) else 0.0]
        vectors = list(np.array(norms)[:, None])
    else:
        zeros = np.broadcast_to(0.0, problem.n)
        gradient = problem.free_part(inner.dual(point.riesz(inner)))
        vectors = [inner.dual(point.stationarity), gradient, point.x, d, zeros]
        vectors += [problem.free_part(inner.dual(errors)) if len(errors) else zeros]
    residual, gradient, x, d, change, errors = vectors
    of_rows = [
        inner.measure(e) for name, e in problem.derivative_errors(point).items() if name != "fun"
    ]
    return Evidence(
        *(residual, gradient, x, d, change, errors),
        ctol=problem.ctol,
        most_violation=problem.ctol,
        gtol=method.options.gtol,
        row_changes=row_changes,
        row_lengths=method.row_lengths(),
        row_errors=sum(of_rows),
        first_scale=problem.scaling.fun,
        fall=_fall(state, problem, history),
        precision=problem.precision,
        accuracy=accuracy,
        comm=inner.comm,
    )


def _fall(state: State, problem: Problem, history: History) -> float | None:
    """The fall of f since x was halfway to its large size, in orders of magnitude."""
    if not progress.has_grown(state, problem):
        return None
    fun, way = history()["fun"], np.cumsum(history()["step_norm"])
    growth = problem.inner.max_norm(state.point.x) / progress.start_size(state, problem)
    halfway = np.searchsorted(way, way[-1] / sqrt(growth), side="right") - 1
    return float(abs(fun[halfway] - fun[-1]))


def probe(state: State, problem: Problem, seed: int | None) -> Array:
    """How much each entry of ∇f changes when x changes by its `sizes`. It takes one gradient.

    Without a `seed` the step is against the residual, as the next one would be, and so its
    curvature is noted too.
    """
    point, inner, h = state.point, problem.inner, problem.precision**PROBE_POWER
    if seed is not None:
        step = np.random.default_rng(seed).uniform(-1.0, 1.0, problem.n)
        step += np.sign(step)  # so each variable moves by one to two of its sizes
    else:
        step = -point.stationarity if inner.has_own_metric else -np.sign(point.stationarity)
    if inner.has_own_metric:
        step *= h * tolerance.length(state, problem) / (inner.norm(step) or 1.0)
    else:
        step *= h * sizes(state, problem)
    step, errors = allowed_step(problem, point, step), problem.derivative_error(point)
    for _ in range(MOST_CUTS + 1):
        f, y = gradient_change(problem, point, step)
        if y is not None and _is_quadratic(problem, point, step, f, y):
            break
        h, step = h / SHORTER, step / SHORTER
    else:
        return np.zeros(problem.n)
    if seed is None or not len(state.progress.curvatures):
        curvature = Secant.of(inner.dot(step, step), inner.dot(step, y), inner.dot(y, y))
        progress.note_probe(state, problem, curvature)
    change = np.abs(inner.dual(y), out=step)
    if len(errors):  # both gradients have them
        np.maximum(change - 2 * errors * problem.diagonal, 0.0, out=change)
    change /= h
    return change


def _is_quadratic(problem: Problem, point: Iterate, step: Array, f: float, y: Array) -> bool:
    """Whether f, at the end of a step, is not far below what the trapezoidal rule expects."""
    inner = problem.inner
    rise = f - point.fun - inner.dot(problem.free_part(point.riesz(inner)), step)
    noise = noise_level(max(abs(f), abs(point.fun)), problem.scaling.fun, 0.0, problem.precision)
    return abs(rise) + noise >= LEAST_RISE * abs(inner.dot(step, y)) / 2
