"""What a run has gained so far, and whether it is stuck or running away."""

from math import inf, isnan, log10

import numpy as np

from lsqn.driver.state import Progress, Secant, State
from lsqn.driver.verdict.certificate import GTOL
from lsqn.globalization.reduction import ROUNDING
from lsqn.problem.problem import ALLOWED_TERMS, Problem
from lsqn.problem.reduced_space.augmented_lagrangian import Goal

# A measure has gained when it has fallen to this part.
GAIN = 0.9

# x is large once it has grown by this factor. A slow run is then checked for being unbounded,
SLOW_RUNAWAY_GROWTH = 1e3
# and any other from this factor on.
RUNAWAY_GROWTH = 1e6

# x has diverged once it has grown by this factor, as in IPOPT, or by the next and no step helps,
DIVERGED = 1e20
DIVERGED_IF_STALLED = 1e14
# or once f has fallen by this one.
COLLAPSED = 1e100

# Iterations without a gain in f or in optimality before a method counts as stuck. A method that
# has run for long gets as many again as it took to its last gain.
PATIENCE = 200

# A run crawls if, in this many iterations
STRETCH = 15
# or this part of all so far,
STRETCH_GROWTH = 0.2
# the optimality has not fallen to this part,
CONVERGING = 0.7
# f has changed by less than this part,
CRAWL_MAX_CHANGE = 1e-3
# which grows to this one while the optimality stands still,
LATE_CRAWL_MAX_CHANGE = 0.05
# and x has gone less than this part of its size.
CRAWL_MAX_PATH = 0.3

# The curvature is noted along steps that are this long beside x, or the path. Along shorter ones,
# rounding or a kink can make it seem as large as one likes.
VISIBLE_STEP = 1e-6

# This many of the latest are kept,
CURVATURES = 5
# and the largest fades to this part in each step.
CURVATURE_DECAY = 0.9
# It is never more than this many times the latest.
OUTDATED = 1e4


def begin(state: State, problem: Problem) -> None:
    """Take the first point as the one that progress is measured from."""
    point, progress = state.point, state.progress
    progress.gained_at = progress.closer_at = state.nit
    progress.first_size = progress.size_bound = max(1.0, problem.inner.scaled_max(point.x))
    progress.steepest = max(progress.steepest, problem.slope(point))  # a warm start has its own
    progress.fun_scale = max(abs(point.fun), problem.gradient_norm(point) * problem.scaling.size)
    progress.first_fun = progress.lowest_fun = progress.reference_fun = point.fun
    note_feasibility(state, problem)


def note_feasibility(state: State, problem: Problem) -> None:
    """Record f at the first point that is surely feasible."""
    point, progress, penalty = state.point, state.progress, problem.penalty
    is_first = isnan(progress.feasible_fun) and point.feasible and not problem.rounding_hides(point)
    if is_first and (
        penalty is None or penalty.is_met(point, Goal(problem.wanted_violation, inf, inf))
    ):
        progress.feasible_fun = point.fun


def begin_again(state: State) -> None:
    """f has become another function, so its earlier values and slopes are no yardstick."""
    progress = state.progress
    progress.gained_at = progress.closer_at = state.nit
    progress.lowest_fun = progress.reference_fun = state.point.fun
    progress.best_optimality = progress.within_gtol_at = np.inf
    progress.restarted_at = -1
    progress.stretch = np.array([state.nit, np.nan, progress.path, np.inf])


def note_restart(state: State) -> None:
    """Record that the loop has restarted the method, which gets new patience."""
    state.progress.restarted_at = state.progress.gained_at = state.nit


def note_new_model(state: State, infeasibility: float) -> None:
    """A method begins anew, so its blocked steps are counted from here and this ‖c‖."""
    state.progress.least_infeasibility, state.progress.unblocked_at = infeasibility, state.nit


def note_restoration(state: State, violation: float) -> None:
    """Record the violation after a restoration."""
    state.progress.restored = violation


def note_rescaling(state: State) -> None:
    """Forget the curvatures, which were measured in other variables."""
    state.progress.curvatures, state.progress.most_curvature = state.progress.curvatures[:0], 0.0


def note_value(state: State, f: float) -> None:
    """Take f for the lowest value, at a point that no descent has led to."""
    state.progress.lowest_fun = f


def note_slope(state: State, slope: float) -> None:
    """Take a slope that an earlier run has seen for the steepest."""
    state.progress.steepest = slope


def note_gain(state: State) -> None:
    """Record that the step under way has gained by a measure of the method's own."""
    state.progress.gained_at = state.nit + 1


def note_step(state: State, problem: Problem) -> None:
    """Record what an accepted step has shown of the scales of the problem."""
    progress = state.progress
    progress.size_bound += state.step_norm
    progress.path += state.step_norm
    progress.steepest = max(progress.steepest, problem.slope(state.point))
    note_feasibility(state, problem)
    if len(state.point.c) and not problem.constraints.nonlinear and progress.steepest:
        # Once linear rows have been met, x may grow as far as the fall of f explains.
        way = (progress.feasible_fun - state.point.fun) / progress.steepest
        if way > progress.first_size and np.ndim(problem.scaling.allowance):
            scaling, lengths = problem.scaling, state.point.jacobian.lengths
            way *= problem.comm.largest(scaling.variables) or 1.0
            scaling.allowance = np.maximum(scaling.allowance, ALLOWED_TERMS * way * lengths)
    step = state.step_norm / VISIBLE_STEP
    if step > progress.path or step > problem.inner.scaled_max(state.point.x):
        note_curvature(progress, state.curvature)
    if state.point.optimality <= GTOL and state.point.feasible:
        progress.within_gtol_at = min(progress.within_gtol_at, state.nit)


def note_probe(state: State, problem: Problem, curvature: Secant) -> None:
    """Record the curvature beside a start, whose own gradient may say nothing of the scale of f."""
    progress, size = state.progress, problem.scaling.size
    note_curvature(progress, curvature)
    if not progress.path:
        progress.steepest = max(progress.steepest, curvature.along * size)
        progress.fun_scale = max(progress.fun_scale, curvature.along * size**2)
        problem.scaling.fun = max(problem.scaling.fun, curvature.along * size**2)


def note_curvature(progress: Progress, curvature: Secant) -> None:
    """Record the curvature along a step."""
    progress.curvatures = (*progress.curvatures[1 - CURVATURES :], curvature.along)
    progress.most_curvature = max(
        curvature.whole, min(CURVATURE_DECAY * progress.most_curvature, OUTDATED * curvature.whole)
    )


def note_progress(state: State) -> None:
    """Record what an accepted step has gained."""
    point, progress = state.point, state.progress
    f, nit = point.fun, state.nit
    if gained := point.infeasibility < GAIN * progress.least_infeasibility:
        progress.least_infeasibility = point.infeasibility
        if not point.feasible:  # f and the optimality may well have been better further out
            progress.reference_fun, progress.gained_at = f, nit
    if gained or not state.blocked or point.feasible:
        progress.unblocked_at = nit
    progress.lowest_fun = min(progress.lowest_fun, f)
    if f < progress.reference_fun - ROUNDING * abs(f):
        progress.reference_fun, progress.gained_at = f, nit
    # Early on, a barrier problem can be solved closely. That is no record for later steps to beat.
    optimality = max(point.optimality, point.gap if point.gap > state.tolerance.gap else 0.0)
    if optimality < GAIN * progress.best_optimality:
        progress.best_optimality = optimality
        progress.gained_at = progress.closer_at = nit


def is_stuck(state: State, most_blocked: float) -> bool:
    """Whether steps are still accepted, but lead nowhere."""
    progress = state.progress
    return state.nit > min(progress.unblocked_at + most_blocked, 2 * progress.gained_at + PATIENCE)


def crawl(state: State, problem: Problem) -> float | None:
    """If a stretch of iterations has just ended and led nowhere, its length relative to x.

    That is infinite if the steps are long, but have only gone to and fro for many iterations.
    """
    point, progress = state.point, state.progress
    began, fun, path, optimality = progress.stretch.tolist()
    if state.nit < began + max(STRETCH, STRETCH_GROWTH * state.nit):
        return None
    progress.stretch = np.array([state.nit, point.fun, progress.path, progress.best_optimality])
    gained = abs(progress.first_fun - point.fun)
    part = min(
        CRAWL_MAX_CHANGE * max(1.0, (state.nit - progress.closer_at) / STRETCH) ** 2,
        LATE_CRAWL_MAX_CHANGE,
    )
    level = abs(fun - point.fun) <= max(part * min(abs(point.fun), gained), ROUNDING * gained)
    if level and progress.best_optimality > CONVERGING * optimality:
        length = float(progress.path - path) / problem.size_of(point.x)
        if length <= CRAWL_MAX_PATH:
            return max(length, VISIBLE_STEP)
    is_wandering = state.nit > progress.closer_at + PATIENCE / 2 and point.fun > progress.lowest_fun
    return inf if is_wandering else None


def start_size(state: State, problem: Problem) -> float:
    """‖x‖∞ at the start, or one. It is in the user's units, since the scales can change."""
    first = state.progress.first_size if problem.origin is problem.x0 else 1.0
    return max(first, problem.inner.max_norm(problem.origin))


def has_grown(state: State, problem: Problem, factor: float = SLOW_RUNAWAY_GROWTH) -> bool:
    """Whether x is large beside its start."""
    return problem.inner.max_norm(state.point.x) > factor * start_size(state, problem)


def is_running_away(state: State, problem: Problem) -> bool:
    """Whether x is large, and the last step has taken the path past another power of a hundred."""
    path = state.progress.path
    before = max(path - state.step_norm, 1.0)
    passed = path > 1 and log10(path) // 2 > log10(before) // 2
    factor = SLOW_RUNAWAY_GROWTH if state.nit > PATIENCE else RUNAWAY_GROWTH
    return (passed and has_grown(state, problem, factor)) or _has_collapsed(state)


def is_far(state: State, problem: Problem, stalled: bool) -> bool:
    """Whether x or −f has grown so much that it counts as infinite."""
    factor = DIVERGED_IF_STALLED if stalled else DIVERGED
    return has_grown(state, problem, factor) or _has_collapsed(state)


def _has_collapsed(state: State) -> bool:
    return state.point.fun < -COLLAPSED * max(1.0, abs(state.progress.first_fun))
