"""When a run is finished: solved, running away, or stuck."""

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver import diagnosis
from lsqn.driver.state import Progress, Secant, State, Tolerance
from lsqn.driver.tolerance import ACCEPTABLE, GTOL
from lsqn.globalization.reduction import ROUNDING
from lsqn.linalg.arrays import EPS, Array, largest
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import Jacobian
from lsqn.problem.problem import Problem

# A measure has gained when it has fallen to this part.
GAIN = 0.9

# Rounding excuses the violation of a nonlinear constraint up to this many times ctol,
ALLOWED_CTOLS = 100.0
# or up to this part of its terms at the start. Beyond that the iterates have run away, and their
# rounding errors would excuse any violation.
ALLOWED_TERMS = 1e-10

# Rounding excuses nothing at an x that is this many times the size which the problem explains.
UNEXPLAINED = 1e8

# The rounding error of Jᵀv may be this part of ‖∇f‖ at a success.
MOST_HIDDEN = 1e-3

# The problem is unbounded once x has grown by this factor,
DIVERGED = 1e20
# or f has fallen by this one.
COLLAPSED = 1e100

# Rounding can stop such a run earlier. A stall counts too, once both have passed this factor.
FAR = 1e14

# A step this short beside the path so far is nearly lost in the rounding of x.
NEGLIGIBLE_STEP = 1e-12

# Iterations without a gain in f or in optimality before a method counts as stuck. A method that
# has run for long gets as many again as it took to its last gain.
PATIENCE = 200

# The same for the optimality alone, before the run is checked for running away.
OPTIMALITY_PATIENCE = 100

# A run crawls if, in this many iterations
STRETCH = 15
# or this part of all so far,
STRETCH_GROWTH = 0.2
# the optimality has not fallen to this part,
CONVERGING = 0.7
# f has changed by less than this part,
LEVEL = 1e-3
# which grows to this one while the optimality stands still,
LATE_LEVEL = 0.05
# and x has gone less than this part of its size.
CRAWL = 0.3

# The curvature is noted along steps that are this long beside x, or the path. Along shorter ones,
# rounding or a kink can make it seem as large as one likes.
VISIBLE_STEP = 1e-6

# This many of the latest are kept,
CURVATURES = 5
# and the largest fades to this part in each step.
FORGET = 0.9
# It is never more than this many times the latest.
OUTDATED = 1e4

# After this many iterations, the largest derivatives are noted only once in so many.
PEAK_INTERVAL = 8


def is_solved(state: State, tolerance: Tolerance) -> bool:
    """The termination test of every method."""
    point = state.point
    return (
        point.optimality <= tolerance.optimality
        and point.complementarity <= tolerance.complementarity
        and point.gap <= tolerance.gap
        and not np.any(np.abs(point.excess) > tolerance.violation)
        and not len(point.violated(state.progress.allowance))
    )


def conclude(state: State, problem: Problem) -> Halt:
    """The end of a run whose point passes `is_solved`."""
    point, box, tolerance = state.point, problem.constraints.box, state.tolerance
    if len(box.lower) and box.excess(point.x).any():
        return Halt(Status.STALLED, headline="Stalled: x is outside its bounds.")
    excused = point.violation > point.ctol or point.complementarity > GTOL
    if excused and _has_drifted(state, problem):
        return Halt(
            Status.STALLED,
            "Bound the variables that f hardly depends on, and check that the constraints agree.",
            f"Stalled: x has grown to {largest(point.x):.0e}, where rounding hides the limits.",
        )
    if problem.constraints.has_inequalities and _rounding_hides_gradient(state, problem):
        return Halt(
            Status.STALLED,
            "x may well be optimal. The constraints probably leave no interior: state limits that "
            "can only hold exactly as equalities, or remove them.",
            "Stalled: the multipliers are so large that their rounding errors hide the gradient.",
        )
    if (doubt := diagnosis.uncertain_differences(point, problem, tolerance.optimality)) is not None:
        return doubt.halt()
    if tolerance.cause and (problem.differenced or problem.inner.scales is not None):
        # Noise or a kink would be taken for curvature, and so excuse anything.
        finding = diagnosis.examine(point, problem)
        if finding is not None and not finding.minor:
            return finding.halt()
    allowance = "Rows above ctol are within their own rounding error." * (
        point.violation > point.ctol
    )
    if not tolerance.cause:
        return Halt(Status.SOLVED, allowance)
    headline = (
        f"Solved as accurately as the arithmetic allows: because of {tolerance.cause}, the "
        f"tolerance on the optimality is {tolerance.optimality:.1e}."
    )
    return Halt(Status.SOLVED, allowance, headline)


def _rounding_hides_gradient(state: State, problem: Problem) -> bool:
    """Whether the test is passed only because the terms of Jᵀv are huge."""
    point = state.point
    if not len(point.v):
        # With MPI, only some ranks may have bounds. They return before the norms, which would wait
        # for the other ranks.
        return False
    # Such terms also raise the measured noise. That excuses no more than their rounding would.
    excused = min(point.optimality, 4 * EPS * largest(point.v * point.jacobian.lengths))
    if state.tolerance.cause and excused > max(GTOL, ACCEPTABLE * problem.unscaled_gradient(point)):
        return True
    rounding = problem.multiplier_rounding(point)
    return rounding > max(state.tolerance.optimality, MOST_HIDDEN * problem.gradient_norm(point))


def _has_drifted(state: State, problem: Problem) -> bool:
    """Whether x is far larger than its start, the constraints and the fall of f can explain.

    A barrier pushes x along any ray on which f is flat.
    """
    point, progress, constraints = state.point, state.progress, problem.constraints
    if not (len(point.c) and constraints.has_inequalities):
        return False
    from_zero = constraints.limits.excess(-constraints.targets) * point.jacobian.scale
    descent = abs(progress.first_fun - point.fun) / progress.steepest if progress.steepest else 0.0
    explained = max(progress.first_size, descent) * largest(problem.scaling.sizes(0.0 * point.x))
    explained = max(explained / problem.scaling.size, largest(from_zero))
    return problem.inner.comm.any(largest(point.x) > UNEXPLAINED * explained)


def begin(state: State, problem: Problem) -> None:
    """Take the first point as the one that progress is measured from."""
    point, progress = state.point, state.progress
    progress.gained_at = progress.closer_at = progress.rescaled_at = state.nit
    progress.first_size = progress.size_bound = max(1.0, problem.inner.scaled_max(point.x))
    progress.steepest = max(progress.steepest, problem.slope(point))  # a warm start has its own
    slopes = problem.sampled_slopes(point)
    progress.peaks = np.maximum(progress.peaks, slopes) if len(progress.peaks) else slopes
    progress.fun_scale = max(abs(point.fun), problem.gradient_norm(point) * problem.scaling.size)
    progress.first_fun = progress.lowest_fun = progress.reference_fun = point.fun
    if problem.constraints.nonlinear:
        size = np.abs(point.c) + point.terms
        progress.allowance = np.maximum(ALLOWED_CTOLS * point.ctol, ALLOWED_TERMS * size)


def begin_again(state: State) -> None:
    """f has become another function, so its earlier values and slopes are no yardstick."""
    progress = state.progress
    progress.gained_at = progress.closer_at = state.nit
    progress.lowest_fun = progress.reference_fun = state.point.fun
    progress.best_optimality = progress.within_gtol_at = np.inf
    progress.restarted_at, progress.stretch = (
        -1,
        np.array([state.nit, np.nan, progress.path, np.inf]),
    )


def note_step(state: State, problem: Problem) -> None:
    """Record what an accepted step has shown of the scales of the problem."""
    progress = state.progress
    progress.size_bound += state.step_norm
    progress.path += state.step_norm
    progress.steepest = max(progress.steepest, problem.slope(state.point))
    if len(progress.peaks) and (state.nit < PEAK_INTERVAL or state.nit % PEAK_INTERVAL == 0):
        progress.peaks = np.maximum(progress.peaks, problem.sampled_slopes(state.point))
    step = state.step_norm / VISIBLE_STEP
    if step > progress.path or step > problem.inner.scaled_max(state.point.x):
        note_curvature(progress, state.curvature)
    if state.point.optimality <= GTOL and state.point.feasible:
        progress.within_gtol_at = min(progress.within_gtol_at, state.nit)


def note_curvature(progress: Progress, curvature: Secant) -> None:
    """Record the curvature along a step."""
    progress.curvatures = (*progress.curvatures[1 - CURVATURES :], curvature.along)
    progress.most_curvature = max(
        curvature.whole, min(FORGET * progress.most_curvature, OUTDATED * curvature.whole)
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
    if point.optimality < GAIN * progress.best_optimality:
        progress.best_optimality = point.optimality
        progress.gained_at = progress.closer_at = nit


def is_stuck(state: State, most_blocked: float) -> bool:
    """Whether steps are still accepted, but lead nowhere."""
    progress = state.progress
    return state.nit > min(progress.unblocked_at + most_blocked, 2 * progress.gained_at + PATIENCE)


def crawl(state: State, problem: Problem) -> float | None:
    """If a stretch of iterations has just ended and led nowhere, its length relative to x."""
    point, progress = state.point, state.progress
    began, fun, path, optimality = progress.stretch
    if state.nit < began + max(STRETCH, STRETCH_GROWTH * state.nit):
        return None
    progress.stretch = np.array([state.nit, point.fun, progress.path, progress.best_optimality])
    gained = abs(progress.first_fun - point.fun)
    part = min(LEVEL * max(1.0, (state.nit - progress.closer_at) / STRETCH) ** 2, LATE_LEVEL)
    level = abs(fun - point.fun) <= max(part * min(abs(point.fun), gained), ROUNDING * gained)
    if not (level and progress.best_optimality > CONVERGING * optimality):
        return None
    length = float(progress.path - path) / problem.size_of(point.x)
    return max(length, VISIBLE_STEP) if length <= CRAWL else None


def is_running_away(state: State, inner: InnerProduct) -> bool:
    """Whether x or −f has grown beyond all reason, or very far and then ever more slowly."""
    point, progress = state.point, state.progress
    if progress.size_bound > DIVERGED * progress.first_size:
        progress.size_bound = inner.scaled_max(point.x)
    if progress.size_bound > DIVERGED * progress.first_size:
        return True
    if point.fun < -COLLAPSED * max(1.0, abs(progress.first_fun)):
        return True
    short = state.step_norm < NEGLIGIBLE_STEP * progress.size_bound
    slow = short or state.nit > 2 * progress.closer_at + OPTIMALITY_PATIENCE
    return slow and progress.closer_at < state.nit and has_gone_far(state, inner)


def has_gone_far(state: State, inner: InnerProduct) -> bool:
    """Whether a run that makes no more progress has done so along an unbounded, feasible path."""
    point, progress = state.point, state.progress
    return (
        point.fun < -FAR * max(progress.fun_scale, abs(progress.first_fun))
        and point.optimality >= progress.best_optimality
        and point.nearly_feasible
        and inner.scaled_max(point.x) > FAR * progress.first_size
    )


def large_multipliers(J: Jacobian, v: Array, gtol: float, symbol: str) -> str:
    """Say so if rounding in Jᵀv is why `gtol` is out of reach. `symbol` is the name of J."""
    rounding = EPS * largest(v / J.scale)
    if not 10 * rounding > gtol > 0:
        return ""
    return f"The multipliers are so large that rounding in {symbol}.T @ v is about {rounding:.0e}."
