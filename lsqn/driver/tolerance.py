"""The tolerances of the termination test: the user's `gtol`, or those that suit the problem.

A gradient g, divided by the curvature λ, estimates the distance to the solution. So the test
‖g‖ ≤ τλ‖x‖ asks for a relative accuracy τ in x, whatever the units of f and x are. λ is the
least curvature along the latest steps. docs/units.md has the whole rule.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from lsqn.driver.state import State, Tolerance
from lsqn.linalg.arrays import EPS
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem
from lsqn.problem.scaling import sample

# No test is looser than this, in the user's units, unless rounding forbids it.
GTOL = 1e-6

# τ. Up to `FEW` variables the methods converge superlinearly, and more digits cost little.
FEW = 50
ACCURACY_IF_FEW = 1e-8
ACCURACY = 1e-6

# τ of the greatest curvature, for a start, and for a point that no step can improve.
ACCEPTABLE = 1e-6

# The gradient must also have fallen to this part of its largest, since a kink mimics curvature.
LEAST_FALL = 1e-3

# Where the curvature vanishes at the solution, x is accurate to this τ only,
DEGENERATE_ACCURACY = 1e-3
# provided that the gradient has fallen to this part.
DEGENERATE_FALL = 1e-10

# Where x tends to infinity, the gradient has to fall to this part.
COMPLETE_FALL = 1e-16

# Where constraints determine x, they have to balance ∇f to this part.
BALANCE = 1e-9

# Along a flat valley no gradient is small enough. So `GTOL` alone decides after this many more
# iterations,
EXTRA_ITERATIONS = 5
# if the terms of the gradient are at least this large, so that f is not small.
NOT_SMALL = 0.1
STEEP = 1e3
GROWN = 10.0

# An optimality of up to this many `GTOL` may yet be improved by a restart, despite rounding.
WITHIN_REACH = 100.0

# While steps succeed, the complementarity is driven to this part of its tolerance.
TIGHTER = 0.1

# The total gap may also be this part of |f|.
RELATIVE_GAP = 1e-8

# Once no step helps, the optimality may be this many times its rounding error.
ROUNDING_ERRORS = 100.0

# A change of the gradient between neighbouring numbers is taken for rounding up to this part of
# its terms. Beyond that, there is a kink.
DIFFERENCE_MARGIN = 4.0
QUOTIENT_ERRORS = 10.0
MOST_ROUNDING = 1e6 * EPS

# Rounding in Jᵀv, and the error of finite differences, excuse up to this part of the terms.
MOST_EXCUSED = 1e-4

# The error of extrapolated differences that precision alone explains, in units of ε^(2/3).
DIFFERENCE_ERRORS = 1e3

ROUNDING = "rounding errors"
DIFFERENCES = "the error of finite differences"
STALL = "noise in the functions"


class Sizes(NamedTuple):
    """Of a point, in the scaled variables: ‖∇f + Jᵀv‖, ‖∇f‖, ‖x‖, and what the gradient sums."""

    slope: float
    force: float
    length: float
    terms: float


def sizes(state: State, problem: Problem) -> Sizes:
    """Measure a point."""
    point, inner, progress = state.point, problem.inner, state.progress
    force = problem.force(point)
    length = max(inner.magnitude(point.x), min(problem.scaling.size, progress.path or inf))
    return Sizes(problem.slope(point), force, length, force + progress.most_curvature * length)


def choose(state: State, problem: Problem, gtol: float | None, stalled: bool = False) -> Tolerance:
    """The tolerances for the iterate. `stalled` says that no step can improve it."""
    point, progress = state.point, state.progress
    if gtol is not None:
        return _tolerance(point, gtol, gtol, stalled)
    if point.optimality > GTOL and not (stalled or may_be_rounding(state, problem)):
        return _tolerance(point, GTOL, GTOL, stalled)
    size = sizes(state, problem)
    absolute = GTOL * size.slope / point.optimality if point.optimality > 0 else GTOL
    even = _even_length(state, problem, size)
    relative = _relative(state, size, even, problem.inner.comm.sum(problem.n))
    waited = state.nit >= progress.within_gtol_at + EXTRA_ITERATIONS
    terms = min(size.force + progress.most_curvature * even, STEEP * progress.steepest)
    if terms >= (NOT_SMALL if waited else STEEP) * absolute / GTOL:
        relative = max(relative, absolute)
    if waited and size.length > GROWN * progress.first_size:
        relative = max(relative, DEGENERATE_FALL * progress.steepest)
    if not progress.path:
        relative = max(relative, ACCEPTABLE * size.terms)

    rounding, errors = _rounding(state, problem, size), problem.derivative_error(point)
    error = problem.inner.magnitude(errors) if len(errors) else 0.0
    limits = {}
    if stalled:
        limits[STALL] = min(absolute, ACCEPTABLE * size.terms)
    if size.slope > WITHIN_REACH * absolute or (stalled and progress.restarted_at >= 0):
        limits[ROUNDING] = rounding * (ROUNDING_ERRORS if stalled else 1.0)
    else:
        limits[ROUNDING] = min(rounding, absolute)
    if error and _is_explained(error, state, problem, size):
        errors *= DIFFERENCE_MARGIN if stalled else 1.0
        beyond = np.maximum(np.abs(point.stationarity) - errors, 0.0)  # no entry excuses another
        if problem.inner.magnitude(beyond) <= max(min(absolute, relative), *limits.values()):
            limits[DIFFERENCES] = max(error, size.slope)
    bound, cause = min(absolute, relative), ""
    for name, limit in limits.items():
        if bound < min(limit, max(size.slope, error)):
            bound, cause = limit, name

    loosest = max(GTOL, EPS * size.force * size.length * (ROUNDING_ERRORS if stalled else 1.0))
    complementarity = min(loosest, max(relative, *limits.values()) * size.length)
    optimality = GTOL * (bound / absolute)
    if size.slope <= bound:  # whatever the rounding of that quotient
        optimality = max(optimality, point.optimality)
    if error and error <= bound:
        optimality = max(optimality, problem.inner.measure(problem.derivative_error(point)))
    tolerance = _tolerance(point, optimality, complementarity, stalled)
    return tolerance._replace(cause=cause)


def _rounding(state: State, problem: Problem, size: Sizes) -> float:
    """The rounding error of the slope, as far as it can be believed."""
    progress = state.progress
    believable = min(MOST_ROUNDING * size.terms, ACCEPTABLE * max(progress.steepest, size.force))
    of_multipliers = problem.multiplier_rounding(state.point)
    of_multipliers = min(of_multipliers, ACCEPTABLE * size.force / ROUNDING_ERRORS)
    return EPS * size.force + of_multipliers + (progress.noise <= believable) * progress.noise


def _is_explained(error: float, state: State, problem: Problem, size: Sizes) -> bool:
    """Whether the precision of the functions accounts for this error of finite differences."""
    terms = size.terms + abs(state.point.fun) / size.length
    small = error <= MOST_EXCUSED * max(size.terms, state.progress.steepest)
    return (
        small
        and error
        <= DIFFERENCE_ERRORS * max(f.precision for f in problem.differenced) ** (2 / 3) * terms
    )


def needs_better_differences(state: State, problem: Problem) -> bool:
    """Whether the error of plain difference quotients has begun to show in the optimality."""
    if not problem.differenced or problem.is_extrapolated or not state.point.nearly_feasible:
        return False
    size, scheme = sizes(state, problem), problem.differenced[0]
    error = scheme.precision ** (1 / 2 if scheme.jac == "2-point" else 2 / 3)
    close = state.point.complementarity <= ACCEPTABLE**0.5 * size.terms * size.length
    return bool(close and size.slope < QUOTIENT_ERRORS * error * size.terms)


def may_be_rounding(state: State, problem: Problem) -> bool:
    """A test without a pass over x: whether the optimality can be near its rounding error."""
    point, progress = state.point, state.progress
    terms = progress.steepest + progress.most_curvature * progress.size_bound
    return problem.slope(point) <= ROUNDING_ERRORS * EPS * terms or problem.is_extrapolated


def _even_length(state: State, problem: Problem, size: Sizes) -> float:
    """The length of x, less what is needed for the test to hold for large and small variables."""
    point, inner, comm = state.point, problem.inner, problem.inner.comm
    if inner.metric is not None and inner.scales is None:
        return size.length
    which = sample(problem.n)
    scales = 1.0 if inner.scales is None else inner.scales[which]
    sizes = np.maximum(np.abs(point.x[which]) / scales, min(problem.scaling.size, size.length))
    total, count = comm.sum(np.array([np.log(sizes).sum(), len(sizes)]))
    typical = float(np.exp(total / count))
    weighted = inner.max_norm(point.stationarity[which] / scales * sizes)
    return typical * min(1.0, typical * size.slope / (weighted or 1.0))


def _relative(state: State, size: Sizes, length: float, n: int) -> float:
    """The bound on the slope that does not depend on units."""
    progress = state.progress
    local, steepest = min(progress.curvatures, default=0.0) * length, progress.steepest
    return max(
        min((ACCURACY_IF_FEW if n <= FEW else ACCURACY) * local, LEAST_FALL * steepest),
        min(DEGENERATE_ACCURACY * local, DEGENERATE_FALL * steepest),
        COMPLETE_FALL * steepest,
        BALANCE * size.force,
    )


def _tolerance(point: Iterate, gtol: float, complementarity: float, stalled: bool) -> Tolerance:
    if stalled:
        return Tolerance(gtol, complementarity)
    gap = max(complementarity, RELATIVE_GAP * abs(point.fun))
    return Tolerance(gtol, TIGHTER * complementarity, gap)
