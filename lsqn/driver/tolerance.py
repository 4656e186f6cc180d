"""When a run has come close enough to ask for a certificate.

A point that the certificate accepts can still be far from the solution of an ill-conditioned
problem. So while its steps succeed, a run aims at an accurate x. A gradient g, divided by the
curvature λ, estimates the distance to the solution, and ‖g‖ ≤ τλ‖x‖ asks for the relative accuracy
τ. Nothing here can make a success, so all of it uses numbers that the steps leave behind.

The norms are in the scaled variables, where ‖∇f + Jᵀv‖ is called the slope.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.driver.state import Aim, State, Tolerance
from lsqn.driver.verdict.certificate import ACCURACY, GTOL, ROUNDING_ERRORS, Assessment
from lsqn.linalg.arrays import EPS
from lsqn.linalg.inner_product import InnerProduct
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem
from lsqn.problem.reduced_space.augmented_lagrangian import Goal

# τ is `ACCURACY`. With few variables the methods converge superlinearly, and digits cost little.
ACCURACY_IF_FEW = 1e-8
FEW_VARIABLES = 50
# A metric means a discretized problem, whose own error is larger than this.
ACCURACY_IN_METRIC = 1e-4

# A start may be large through an offset, so it counts as no more than this many usual sizes.
START_LENGTH = 100.0

# Where the curvature vanishes or constraints determine x, the slope has to fall to this part.
SLOPE_REDUCTION = 1e-10

# Along a flat valley no slope is small enough. So this many iterations after `GTOL` was first met,
EXTRA_ITERATIONS = 5
# it decides alone, if the terms of the gradient, and of f, are this large in the user's units.
ORDINARY_TERMS = 0.1
# If they are this large, it decides at once.
LARGE_TERMS = 1e3

# The complementarity is driven to this part of its tolerance.
COMPLEMENTARITY_MARGIN = 0.1

# The total gap has the tolerance of one product, or this part of |f|.
RELATIVE_GAP = 1e-7

# After a refused certificate, the next is asked for when the residuals have fallen by as much as it
# lacked, between these factors.
LEAST_FALL, MOST_FALL = 2.0, 100.0

# Plain difference quotients give way to extrapolation at this many times their own error.
QUOTIENT_ERRORS = 10.0


def is_met(state: State) -> bool:
    """Whether the iterate is within the tolerances that `update` has set."""
    point, tolerance = state.point, state.tolerance
    return (
        point.optimality <= tolerance.optimality
        and point.complementarity <= tolerance.complementarity
        and point.gap <= tolerance.gap
        and point.feasible
    )


def update(state: State, problem: Problem, gtol: float | None) -> None:
    """Set the tolerances for the iterate: the user's `gtol`, or those that suit the problem."""
    state.tolerance = _choose(state, problem, gtol)
    problem.objective.gtol = state.tolerance.optimality


def goal(state: State, problem: Problem) -> Goal:
    """The tolerances for the constraints that f holds as a penalty."""
    return Goal(problem.wanted_violation, state.tolerance.complementarity, state.tolerance.gap)


def aim_higher(state: State, found: Assessment) -> None:
    """Tighten the optimality and the complementarity, if the certificate has refused them."""
    falls = np.clip([found.optimality, found.complementarity], LEAST_FALL, MOST_FALL)
    if found.optimality > 1:
        state.aim.optimality = state.point.optimality / falls[0]
    if found.complementarity > 1:
        state.aim.complementarity = state.point.complementarity / falls[1] / COMPLEMENTARITY_MARGIN


def lower_violation(problem: Problem, found: Assessment) -> bool:
    """Aim below a violation that the certificate refuses. Return whether the aim was too high."""
    if is_hidden := found.is_stationary and found.ctol < problem.wanted_violation:
        problem.wanted_violation = found.ctol / MOST_FALL
    return is_hidden


def begin_again(state: State) -> None:
    """f has become another function, of which the certificate has asked nothing yet."""
    state.aim = Aim()


def _choose(state: State, problem: Problem, gtol: float | None) -> Tolerance:
    point, aim = state.point, state.aim
    optimality = complementarity = GTOL if gtol is None else gtol
    if gtol is None and _multipliers_hide_gradient(state, problem):
        optimality = min(max(point.optimality, GTOL), aim.optimality)
        return Tolerance(optimality, min(GTOL, aim.complementarity))
    if gtol is None and (point.optimality <= GTOL or _may_be_rounding(state, problem)):
        slope, gradient = problem.slope(point), problem.gradient_norm(point)
        size, to_user = length(state, problem), point.optimality / slope if slope > 0 else 1.0
        relative = _for_accurate_x(state, problem, gradient, size, to_user)
        noise = _noise(state, problem, gradient, size)
        optimality = max(min(GTOL, relative * to_user), noise * to_user)
        complementarity = min(max(GTOL, EPS * gradient * size), max(relative, noise) * size)
    optimality = min(optimality, aim.optimality)
    complementarity = min(complementarity, aim.complementarity)
    gap = max(complementarity, RELATIVE_GAP * abs(point.fun))
    return Tolerance(optimality, COMPLEMENTARITY_MARGIN * complementarity, gap)


def length(state: State, problem: Problem) -> float:
    """‖x‖, of which what is far beyond the path counts as an offset."""
    size, typical = problem.inner.magnitude(state.point.x), problem.scaling.size
    reach = state.progress.path or START_LENGTH * typical
    if problem.inner.has_own_metric:
        return max(size, min(typical, reach))
    return max(min(size, max(reach, ACCURACY * size)), typical)


def is_exhausted(state: State, problem: Problem) -> bool:
    """Near a solution each of Newton's steps lowers the optimality, until rounding stops that."""
    return problem.has_hessian and state.nit >= state.progress.closer_at + EXTRA_ITERATIONS


def needs_better_differences(state: State, problem: Problem) -> bool:
    """Whether the error of plain difference quotients has begun to show in the slope."""
    point = state.point
    if not problem.differenced or problem.is_extrapolated or not point.nearly_feasible:
        return False
    function, terms = problem.differenced[0], problem.gradient_norm(point)
    size = max(problem.inner.magnitude(point.x), length(state, problem))
    error = function.precision ** (1 / 2 if function.jac == "2-point" else 2 / 3)
    if function is problem.objective:
        terms += state.progress.most_curvature * size
    close = point.complementarity <= ACCURACY**0.5 * terms * size
    return bool(close) and problem.slope(point) < error * (
        QUOTIENT_ERRORS * terms + abs(point.fun) / size
    )


def _for_accurate_x(
    state: State, problem: Problem, gradient: float, size: float, to_user: float
) -> float:
    """The slope at which x is accurate. `to_user` is the optimality over the slope."""
    progress, inner = state.progress, problem.inner
    few = problem.model.space.total <= FEW_VARIABLES
    accuracy = ACCURACY_IN_METRIC if inner.has_own_metric else ACCURACY_IF_FEW if few else ACCURACY
    terms = gradient + progress.most_curvature * size
    if not progress.path:  # only a probe has shown the curvature
        return max(accuracy, ACCURACY) * terms
    bound = accuracy * min(progress.curvatures, default=0.0) * size
    bound = max(bound, SLOPE_REDUCTION * max(gradient, progress.steepest))
    terms = min(terms, LARGE_TERMS * progress.steepest)
    waited = state.nit >= progress.within_gtol_at + EXTRA_ITERATIONS
    is_large = min(terms * to_user, terms * size) >= (ORDINARY_TERMS if waited else LARGE_TERMS)
    return max(bound, GTOL / to_user) if is_large else bound


def _noise(state: State, problem: Problem, gradient: float, size: float) -> float:
    """The error that rounding and finite differences leave in the slope."""
    point, inner, curvature = state.point, problem.inner, state.progress.most_curvature
    rounding = problem.precision * (gradient + curvature * size)
    rounding += EPS * curvature * inner.magnitude(point.x) + _of_multipliers(point, inner)
    errors = problem.derivative_error(point)
    slack = ROUNDING_ERRORS if is_exhausted(state, problem) else 1.0
    return slack * rounding + (inner.magnitude(errors) if len(errors) else 0.0)


def _of_multipliers(point: Iterate, inner: InnerProduct) -> float:
    """The rounding error of Jᵀv in the scaled variables, with a margin."""
    if inner.scales is None or not len(point.v) or isinstance(point.jacobian.A, LinearOperator):
        return 4 * point.multiplier_rounding()
    return 4 * EPS * inner.max_norm(inner.scales * (abs(point.jacobian.A).T @ np.abs(point.v)))


def _multipliers_hide_gradient(state: State, problem: Problem) -> bool:
    """Whether the multipliers have run away near a solution, which more steps would worsen."""
    point = state.point
    if not (len(point.c) and point.complementarity <= GTOL and point.violation <= point.ctol):
        return False
    gradient = problem.free_part(point.riesz(problem.inner))
    return point.multiplier_rounding() > ACCURACY * problem.inner.measure(gradient) > 0


def _may_be_rounding(state: State, problem: Problem) -> bool:
    """A test that seldom takes a pass over x: whether the slope can be near its own error."""
    progress = state.progress
    terms = progress.steepest + progress.most_curvature * progress.size_bound
    near = problem.slope(state.point) <= problem.precision * terms
    return near or problem.is_extrapolated or is_exhausted(state, problem)
