"""The tolerances of the termination test: the user's `gtol`, or those that suit the problem.

A gradient g, divided by the curvature λ, estimates the distance to the solution. So the test
‖g‖ ≤ τλ‖x‖ asks for a relative accuracy τ in x, whatever the units of f and x are. By default a
point must pass both that and ‖g‖ ≤ 1e-6, unless the arithmetic forbids it. See docs/units.md.

All norms here are in the scaled variables, where ‖∇f + Jᵀv‖ is called the slope.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from lsqn.driver.state import State, Tolerance
from lsqn.linalg.arrays import EPS, Array, largest
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem
from lsqn.problem.scaling import sample

# No test is looser than this, in the user's units, unless the arithmetic forbids it.
GTOL = 1e-6

# τ, with λ the least curvature along the latest steps.
ACCURACY = 1e-6
# Up to `FEW` variables the methods converge superlinearly, and more digits cost little.
ACCURACY_IF_FEW = 1e-8
FEW = 50
# A metric means a discretized problem, whose own error is larger than this.
ACCURACY_IN_METRIC = 1e-4

# τ, with λ the greatest curvature. It serves a start, and a point that no step can improve.
ACCEPTABLE = 1e-6

# A start may be large through an offset, so it counts as no more than this many usual sizes.
START_LENGTH = 100.0

# The slope must also have fallen to this part of its largest, since a kink mimics curvature.
LEAST_FALL = 1e-3

# Where the curvature vanishes at the solution, this τ is enough,
DEGENERATE_ACCURACY = 1e-3
# once the slope has fallen to this part.
DEGENERATE_FALL = 1e-10
# That fall alone is enough if x has grown by this factor, and so may tend to infinity.
GROWN = 10.0

# Where constraints determine x, they have to balance ∇f to this part.
BALANCE = 1e-9

# Along a flat valley no slope is small enough. So this many iterations after `GTOL` was first met,
EXTRA_ITERATIONS = 5
# it decides alone, if the terms of the gradient, and of f, are this large in the user's units.
NOT_SMALL = 0.1
# If they are this large, it decides at once.
LARGE = 1e3

# While steps succeed, the complementarity is driven to this part of its tolerance.
TIGHTER = 0.1

# The total gap has the tolerance of one product, or this part of |f|.
RELATIVE_GAP = 1e-7

# x may be this many `ctol` from a nonlinear constraint, relative to its own size.
DISTANCE = 1e4
STALLED_DISTANCE = 1e6

# Once no step helps, the slope may be this many times its rounding error,
ROUNDING_ERRORS = 100.0
# or this many times the error of extrapolated differences.
DIFFERENCE_ERRORS = 4.0

# An optimality of up to this many `GTOL` may yet be met after a restart, despite rounding.
WITHIN_REACH = 100.0

# A change of the gradient between neighbouring numbers is taken for rounding up to this part of
# its terms. Beyond that, there is a kink.
MOST_ROUNDING = 1e6 * EPS

# The error of differences is an excuse up to this part of the terms,
MOST_EXCUSED = 1e-4
# and up to this many times ε^(2/3) of them, which is what the precision ε of the values explains.
MOST_EXPLAINED = 1e3

# Plain difference quotients give way to extrapolation at this many times their own error.
QUOTIENT_ERRORS = 10.0

# What forbids a tighter test, as the message of the result says it.
ROUNDING = "rounding errors"
DIFFERENCES = "the error of finite differences"
NOISE = "noise in the functions"


class Sizes(NamedTuple):
    """Of a point: ‖∇f + Jᵀv‖, ‖∇f‖, ‖x‖, and the `terms` that the gradient is a sum of."""

    slope: float
    gradient: float
    length: float
    terms: float


def sizes(state: State, problem: Problem) -> Sizes:
    """Measure the iterate. Where x is near zero, the way there counts as its length."""
    point, progress = state.point, state.progress
    gradient, least = problem.gradient_norm(point), min(problem.scaling.size, progress.path or inf)
    length = max(problem.inner.magnitude(point.x), least)
    return Sizes(
        problem.slope(point), gradient, length, gradient + progress.most_curvature * length
    )


def choose(state: State, problem: Problem, gtol: float | None, stalled: bool = False) -> Tolerance:
    """The tolerances for the iterate. `stalled` says that no step can improve it."""
    point = state.point
    if gtol is not None:
        return _tolerance(point, gtol, gtol, stalled)
    if point.optimality > GTOL and not (stalled or may_be_rounding(state, problem)):
        return _tolerance(point, GTOL, GTOL, stalled)

    size = sizes(state, problem)
    absolute = GTOL * size.slope / point.optimality if point.optimality > 0 else GTOL
    ceiling = state.progress.most_optimality * absolute / GTOL
    relative = min(_relative_bound(state, problem, size, absolute, stalled), ceiling)
    bound, cause, inner = min(absolute, relative), "", problem.inner
    errors = problem.derivative_error(point)
    error = inner.magnitude(errors) if len(errors) else 0.0

    limits = {NOISE: min(absolute, ACCEPTABLE * size.terms, LARGE * ceiling) if stalled else 0.0}
    limits[ROUNDING] = _rounding_limit(state, problem, size, absolute, stalled)
    if error and _is_explained(error, state, problem, size, absolute):
        # Each entry excuses only itself, unless multipliers spread its error over the others.
        own = error * (1.0 if inner.scales is None else inner.scales) if len(point.v) else errors
        beyond = np.abs(point.stationarity) - (DIFFERENCE_ERRORS if stalled else 1.0) * own
        if inner.magnitude(np.maximum(beyond, 0.0)) <= max(bound, *limits.values()):
            limits[DIFFERENCES] = max(error, size.slope)
    for name, limit in limits.items():
        if bound < min(limit, max(size.slope, error)):
            bound, cause = limit, name

    optimality = GTOL * (bound / absolute)  # back in the user's units, where it must judge alike
    if size.slope <= bound:
        optimality = max(optimality, point.optimality)
    if 0 < error <= bound:
        optimality = max(optimality, inner.measure(errors))
    rounding = EPS * size.gradient * size.length * (ROUNDING_ERRORS if stalled else 1.0)
    complementarity = min(max(GTOL, rounding), max(relative, *limits.values()) * size.length)
    tolerance = _tolerance(point, optimality, complementarity, stalled)
    return tolerance._replace(violation=_violation_bound(point, problem, stalled), cause=cause)


def may_be_rounding(state: State, problem: Problem) -> bool:
    """A test that seldom takes a pass over x: whether the slope can be near its own error."""
    point, progress = state.point, state.progress
    terms = progress.steepest + progress.most_curvature * progress.size_bound
    if (slope := problem.slope(point)) <= ROUNDING_ERRORS * EPS * terms or problem.is_extrapolated:
        return True
    return _newton_has_stopped(state, problem) and slope <= problem.multiplier_rounding(point)


def _newton_has_stopped(state: State, problem: Problem) -> bool:
    """Near a solution each of Newton's steps lowers the optimality, until rounding stops that."""
    return problem.has_hessian and state.nit >= state.progress.closer_at + EXTRA_ITERATIONS


def needs_better_differences(state: State, problem: Problem) -> bool:
    """Whether the error of plain difference quotients has begun to show in the slope."""
    if not problem.differenced or problem.is_extrapolated or not state.point.nearly_feasible:
        return False
    size, function = sizes(state, problem), problem.differenced[0]
    error = function.precision ** (1 / 2 if function.jac == "2-point" else 2 / 3)
    if function is not problem.objective:  # the curvature of f has no part in the error
        size = size._replace(terms=size.gradient)
    close = state.point.complementarity <= ACCEPTABLE**0.5 * size.terms * size.length
    return bool(
        close
        and size.slope
        < QUOTIENT_ERRORS * error * size.terms + error * abs(state.point.fun) / size.length
    )


def tighten_ctol(state: State, problem: Problem) -> bool:
    """Make a method see a constraint that is so small that `ctol` hides it. Return if it did."""
    excess, bounds = np.abs(state.point.excess), state.tolerance.violation
    if hidden := bool(np.any(excess > bounds)):
        least = np.min(bounds, where=excess > bounds, initial=inf)
        problem.ctol = float(least) * DISTANCE / STALLED_DISTANCE
    return hidden


def _relative_bound(
    state: State, problem: Problem, size: Sizes, absolute: float, stalled: bool
) -> float:
    """The bound on the slope that asks for an accurate x. `absolute` is `GTOL` as such a bound."""
    progress, steepest = state.progress, state.progress.steepest
    if problem.inner.has_own_metric:
        accuracy, length = ACCURACY_IN_METRIC, size.length
    else:
        accuracy = ACCURACY_IF_FEW if problem.inner.comm.sum(problem.n) <= FEW else ACCURACY
        length = _typical_length(state.point, problem, size)
    local = min(progress.curvatures, default=0.0) * length
    bounds = [
        min(accuracy * local, LEAST_FALL * steepest),
        BALANCE * size.gradient,
    ]
    # A far start makes any slope fall that much, so the steps must have become short too.
    if stalled or state.step_norm <= DEGENERATE_ACCURACY * max(
        problem.inner.norm(state.point.x), length
    ):
        bounds.append(min(DEGENERATE_ACCURACY * local, DEGENERATE_FALL * steepest))
    if not progress.path:
        near = min(size.length, START_LENGTH * problem.scaling.size)
        bounds.append(ACCEPTABLE * (size.gradient + progress.most_curvature * near))
    waited = state.nit >= progress.within_gtol_at + EXTRA_ITERATIONS
    if waited and size.length > GROWN * progress.first_size:
        bounds.append(DEGENERATE_FALL * steepest)
    terms = min(size.gradient + progress.most_curvature * length, LARGE * steepest)
    if min(terms * GTOL / absolute, terms * length) >= (NOT_SMALL if waited else LARGE):
        bounds.append(absolute)
    return float(max(bounds))


def _typical_length(point: Iterate, problem: Problem, size: Sizes) -> float:
    """The geometric mean of the variables' sizes, and less if the slope is in a large variable.

    With ‖x‖ instead, one large variable would loosen the test for all.
    """
    inner, which = problem.inner, sample(problem.n)
    scales = 1.0 if inner.scales is None else inner.scales[which]
    each = np.maximum(np.abs(point.x[which]) / scales, min(problem.scaling.size, size.length))
    total, count = inner.comm.sum(np.array([np.log(each).sum(), len(each)]))
    typical = float(np.exp(total / count))
    weighted = inner.max_norm(point.stationarity[which] / scales * each)
    return typical * min(1.0, typical * size.slope / weighted) if weighted else typical


def _rounding_limit(
    state: State, problem: Problem, size: Sizes, absolute: float, stalled: bool
) -> float:
    """The slope that rounding errors excuse."""
    progress = state.progress
    believable = min(MOST_ROUNDING * size.terms, ACCEPTABLE * max(progress.steepest, size.gradient))
    of_multipliers = problem.multiplier_rounding(state.point)
    error = EPS * size.gradient + min(of_multipliers, ACCEPTABLE * size.gradient / ROUNDING_ERRORS)
    if problem.inner.scales is not None:
        # Scales can put a variable so far below the others that their rounding would hide it.
        unscaled = problem.unscaled_gradient(state.point)
        error = min(error, ACCEPTABLE * unscaled * (absolute / GTOL) / ROUNDING_ERRORS)
    error += progress.noise if progress.noise <= believable else 0.0
    given_up = (stalled and progress.restarted_at >= 0) or _newton_has_stopped(state, problem)
    if size.slope <= WITHIN_REACH * absolute and not given_up:
        return min(error, absolute)
    return error * (ROUNDING_ERRORS if stalled else 1.0)


def _is_explained(
    error: float, state: State, problem: Problem, size: Sizes, absolute: float
) -> bool:
    """Whether the precision of the functions accounts for this error of finite differences."""
    precision = max(function.precision for function in problem.differenced)
    explained = (
        MOST_EXPLAINED * precision ** (2 / 3) * (size.terms + abs(state.point.fun) / size.length)
    )
    small = max(absolute, MOST_EXCUSED * max(size.terms, state.progress.steepest))
    return bool(error <= min(explained, small))


def _violation_bound(point: Iterate, problem: Problem, stalled: bool) -> Array | float:
    """A small constraint is within `ctol` far from where it holds, so the distance counts too."""
    if not problem.constraints.nonlinear:
        return inf
    lengths = point.jacobian.lengths
    distance = (STALLED_DISTANCE if stalled else DISTANCE) * problem.given_ctol
    sizes = lengths * largest(problem.scaling.sizes(point.x))
    return np.where(lengths > 0, np.maximum(distance * sizes, point.rounding), inf)


def _tolerance(point: Iterate, gtol: float, complementarity: float, stalled: bool) -> Tolerance:
    if stalled:
        return Tolerance(gtol, complementarity)
    gap = max(complementarity, RELATIVE_GAP * abs(point.fun))
    return Tolerance(gtol, TIGHTER * complementarity, gap)
