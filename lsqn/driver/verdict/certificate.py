"""The rule for solved, infeasible and unbounded, as docs/methods/verdicts.md states it.

These functions are pure. They evaluate nothing of the user's, change nothing, and know no method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import EPS, Array, largest, length
from lsqn.linalg.communicator import SERIAL, Communicator
from lsqn.linalg.kernels.vector import BLOCK, WHOLE, each_block
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# The default bound on the optimality and the complementarity, in the user's units.
GTOL = 1e-6

# The same bound relative to the scale of f. It is a backward error (Oettli and Prager, 1964).
ACCURACY = 1e-6

# Errors of arithmetic allow a residual up to this part of the scale of f, and no further.
POOREST_ACCURACY = 1e-4

# Each variable must also meet this accuracy by its own terms, since its size may be unknown,
OWN_ACCURACY = 1e-3
# or this one if it could change f by no more than this part of the scale, as near a flat minimum.
ROUGH_ACCURACY, NEGLIGIBLE = 0.1, 1e-9

# Once no step helps, a residual may be this many times its rounding error,
ROUNDING_ERRORS = 100.0
# or this many times the estimated error of extrapolated differences.
DIFFERENCE_ERRORS = 4.0

# A violation may be this many `ctol` of the change of its row over the sizes of the variables,
DISTANCE_PER_CTOL = 1e4
# and times its multiplier, this many `ctol` of the scale of f.
COST_PER_CTOL = 100.0

# The violation is stationary if a step as long as x removes less than this part, to first order.
STATIONARY = 1e-5

# A slope or a late fall of f is significant from this part of the whole fall on.
STILL_FALLING = 1e-2


@dataclass(frozen=True)
class Evidence:
    """What a run knows about a point. The first six have an entry for each variable.

    Under a metric each has one entry instead, which is the norm of the vector.
    """

    residual: Array  # ∇f + Jᵀv, with the multipliers of the bounds
    gradient: Array  # ∇f
    x: Array
    sizes: Array  # d
    change: Array  # of ∇f, when x changes by d. It is zero until it has been measured.
    errors: Array  # that finite differences leave in the residual
    gtol: float | None  # the user's, which is absolute
    ctol: float
    most_violation: float  # `ctol`, unless that is the default and no step can meet it
    row_changes: Array  # |J| d
    row_lengths: Array  # that the rounding error of each row of J is proportional to
    row_errors: float = 0.0  # the largest part of the `errors` that is due to Jᵀv
    first_scale: float = 0.0  # of f, at the start
    fall: float | None = None  # of f while x grew, if it has grown large
    precision: float = EPS  # of the user's functions
    accuracy: float = ACCURACY
    exhausted: bool = False  # whether further steps do not help
    comm: Communicator = SERIAL

    def terms(self, block: slice) -> Array:
        """|∇f| and its change, for a block of the variables."""
        return np.asarray(np.abs(self.gradient[block]) + self.change[block])

    def largest(self, entries: Callable[[slice], Array]) -> float:
        """The infinity norm of a vector that is given block by block, and so never stored."""
        if len(self.sizes) <= BLOCK:
            return self.comm.max(largest(entries(WHOLE)))
        norms = each_block(lambda block: largest(entries(block)), len(self.sizes))
        return self.comm.max(largest(np.array(norms)))


class Assessment(NamedTuple):
    """Each residual over its bound, so that a solution has none above one."""

    optimality: float
    complementarity: float
    uncertainty: float  # of the computed optimality
    ctol: float  # the least bound that a row misses, or infinity
    gtol: float  # the optimality that is vouched for
    accuracy: float  # the same, relative to the scale of f

    @property
    def is_stationary(self) -> bool:
        """Whether all holds, apart from the violation. NaN is never within a bound."""
        return self.optimality <= 1 and self.complementarity <= 1 and self.uncertainty <= 1

    @property
    def is_solved(self) -> bool:
        """Whether the point is a solution."""
        return self.is_stationary and self.ctol == inf


def assess(point: Iterate, evidence: Evidence) -> Assessment:
    """Compare the residuals of the optimality conditions with their bounds."""
    e, d, most = evidence, evidence.sizes, evidence.largest
    steepness, error = most(lambda b: e.gradient[b]), most(lambda b: e.errors[b])
    of_multipliers = point.multiplier_rounding(e.row_lengths)
    vouched = max(point.optimality, error)
    if e.gtol is not None:
        hidden = _ratio(of_multipliers, max(e.gtol, POOREST_ACCURACY * steepness))
        return Assessment(
            optimality=_ratio(point.optimality, e.gtol),
            complementarity=_ratio(point.complementarity, e.gtol),
            uncertainty=max(hidden, _ratio(error, e.gtol)),
            ctol=_missed(point, e.most_violation),
            gtol=vouched,
            accuracy=inf,
        )

    # From here on, a derivative counts times the size of its variable, and so in the units of f.
    scale, longest = most(lambda b: e.terms(b) * d[b]), most(lambda b: d[b])
    invisible, wanted, poorest = _levels(point, e, scale)

    # What the arithmetic allows.
    slack = ROUNDING_ERRORS if e.exhausted else 1.0
    of_x = (e.precision if e.exhausted else EPS) * most(lambda b: e.change[b] * e.x[b])
    rounding, differences = slack * (e.precision * scale + of_x), most(lambda b: e.errors[b] * d[b])
    allowed = min(rounding + DIFFERENCE_ERRORS * differences, poorest)
    # A size can shrink as multipliers grow, so there is also a limit in the user's units.
    limit = POOREST_ACCURACY * most(e.terms) + DIFFERENCE_ERRORS * error
    absolute = max(GTOL, min(slack * of_multipliers, ACCURACY * steepness))

    def over_bound(b: slice) -> Array:
        """Each entry of the residual over its bound: that for all, and that by its own terms."""
        terms, r, size = e.terms(b), np.abs(e.residual[b]), d[b]
        bounds = np.maximum(np.minimum(absolute * size, wanted), np.minimum(allowed, limit * size))
        own = np.maximum(NEGLIGIBLE * scale, OWN_ACCURACY * terms * size)
        own = np.minimum(own, ROUGH_ACCURACY * terms * size)
        own += DIFFERENCE_ERRORS * e.errors[b] * size + invisible
        k = ((residual := r * size) > own).nonzero()[0]
        if len(k := k[np.abs(e.gradient[b][k]) > ROUGH_ACCURACY * r[k]]):  # due to f
            of_rows = OWN_ACCURACY * _constraint_terms(point, b.start + k, len(d)) * size[k]
            bounds[k] = np.minimum(bounds[k], own[k] + of_rows)
        return np.where(residual == 0, 0.0, residual / bounds)

    # The residual must be known that well, however much the multipliers magnify the errors of J.
    of_differences = e.precision**0.5 * steepness
    uncertainty = max(
        _ratio(differences, poorest),
        _ratio(of_multipliers, max(POOREST_ACCURACY * steepness, poorest / longest)),
        _ratio(e.row_errors, max(of_differences, min(GTOL, wanted / longest))),
    )
    # A product is an error in f, so the scale allows none at a pole, where only ∇f is huge.
    in_fun = POOREST_ACCURACY * max(abs(point.fun), e.first_scale)
    products = max(min(GTOL, wanted), min(rounding, poorest, in_fun))
    reached = max(most(lambda b: e.residual[b] * d[b]), differences)
    return Assessment(
        optimality=most(over_bound),
        complementarity=_ratio(point.complementarity, products),
        uncertainty=uncertainty,
        ctol=_missed(point, _violation_bounds(point, e, wanted / e.accuracy)),
        gtol=vouched,
        accuracy=_ratio(reached, poorest / POOREST_ACCURACY),
    )


def _levels(point: Iterate, e: Evidence, scale: float) -> tuple[float, float, float]:
    """The changes of f that are invisible, wanted, and the most that rounding may allow."""
    invisible = max(
        ROUNDING_ERRORS * EPS * scale,
        min(ROUNDING_ERRORS * EPS * abs(point.fun), GTOL),
        ACCURACY * max(EPS * e.first_scale, e.fall or 0.0),  # for an infimum at infinity
    )
    # The scale grows with x, so far out the slope must also be small beside the fall of f.
    ceiling = inf if e.fall is None else STILL_FALLING * max(e.fall, min(1.0, e.first_scale))
    wanted, poorest = (max(part * scale, invisible) for part in (e.accuracy, POOREST_ACCURACY))
    return invisible, min(wanted, ceiling), min(poorest, ceiling)


def _violation_bounds(point: Iterate, e: Evidence, scale: float) -> Array | float:
    """A row can be so small, or its multiplier so large, that `ctol` says little about x or f."""
    if not len(point.c):
        return e.most_violation
    costs = COST_PER_CTOL * e.ctol * scale / np.abs(point.v)
    distances = np.where(e.row_changes > 0, DISTANCE_PER_CTOL * e.ctol * e.row_changes, inf)
    return np.asarray(np.fmin(e.most_violation, np.fmin(costs, distances)))


def _ratio(residual: float, bound: float) -> float:
    return residual / bound if bound > 0 else 0.0 if residual == 0 else inf


def _missed(point: Iterate, bounds: Array | float) -> float:
    """The least of the bounds on the violations that a row misses by more than its rounding."""
    missed = ~(np.abs(point.excess) <= np.fmax(bounds, point.rounding))
    return float(np.where(missed, bounds, inf).min()) if np.count_nonzero(missed) else inf


def _constraint_terms(point: Iterate, columns: Any, n: int) -> Array | float:
    """|J|ᵀ|v| in some of the n columns. Without the entries of J, it is a bound on all of them."""
    if not len(point.v):
        return 0.0
    J = point.jacobian.A
    if isinstance(J, LinearOperator) or J.shape[1] != n:
        return largest(point.v * point.jacobian.lengths)
    return np.asarray(abs(J[:, columns]).T @ np.abs(point.v))


def violation_slope(problem: Problem, point: Iterate, weights: Array | float) -> float:
    """The part of the weighted violation that moving one variable could remove, to first order."""
    J, x, squares = point.jacobian.A, point.x, weights**2 + np.zeros(len(point.excess))
    box, linear = problem.constraints.box, not problem.constraints.nonlinear
    size = length(weights * point.excess)
    pull = weights * (weights * point.excess / size)  # in this order, nothing underflows
    g = problem.free_part(J.T @ pull)
    move: Array | float
    if linear and not isinstance(J, LinearOperator):  # such rows hold however far x moves
        lengths = np.sqrt((J * J).T @ squares)
        move = size / np.where(lengths > 0, lengths, 1.0)
    else:
        # The Gauss–Newton step is long where the gradient of a row vanishes.
        # A small x may be a trace that has far to go, so it counts as at least one.
        steepness = largest(pull / point.jacobian.scale)
        move = min(size / steepness, max(problem.comm.largest(problem.scaling.sizes(x)), 1.0))
    if len(box.lower):
        move = np.minimum(move, np.where(g > 0, x - box.lower, box.upper - x))
    return point.jacobian.comm.max(largest(g * (move / size))) if size < inf else inf


def is_infeasible(point: Iterate, slope: float, was_feasible: bool) -> bool:
    """Whether a point with this `violation_slope` shows that the constraints cannot be met."""
    return not was_feasible and not point.feasible and slope <= STATIONARY


class Fall(NamedTuple):
    """f at three feasible points: the first of a run, a `far` one, and one a hundredth as far.

    At the far point, `rounding` is the error of f, and `slope` is |∇f + Jᵀv|ᵀ|x|.
    """

    first: float
    nearer: float
    far: float
    rounding: float
    slope: float


def is_unbounded(fall: Fall) -> bool:
    """Whether f is still falling at the far point."""
    least = max(STILL_FALLING * (fall.first - fall.far), ROUNDING_ERRORS * fall.rounding)
    return fall.far < fall.first and min(fall.nearer - fall.far, fall.slope) > least
