"""Why a run makes no progress: which function has a kink, noise, or a wrong derivative.

Each function is evaluated at x ± hp, for one random direction p and ever smaller h. The second
difference of a smooth function falls like h². That of a kink falls like h, and noise does not fall.
"""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from lsqn._status import Cause, Halt, Status
from lsqn.driver.probe import tangent
from lsqn.linalg.arrays import TINY, Array, Indices
from lsqn.problem.iterate import Iterate
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.problem import Problem

# The values of h, relative to each variable. Only noise shows at the last.
STEPS = np.array([1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-11])

# A difference counts if it is above this many rounding errors.
MIN_ROUNDING_ERRORS = 1e3

# Noise makes the last second difference this many times what any slope nearby would explain.
NOISY = 30.0

# It is slight below this part of the first.
MINOR_NOISE = 1e-6

# Near a kink, the second difference over h² grows by more than this from one h to the next.
KINK_MIN_GROWTH = 5.0

# A rounded corner does that too. So the place is found by bisection, down to this h,
KINK_WIDTH = 1e-9
# and the growth has to last through this many of the final halvings.
HALVINGS = 5

# Long steps that lead nowhere pass over a kink, so the search for it is this many times as wide.
WANDERING = 30.0

# A derivative is wrong if it misses by this part two quotients that agree with each other.
DERIVATIVE_TOLERANCE = 1e-2

# A constraint matters if its multiplier, or its violation, is this part of the largest.
RELEVANT = 1e-6


class Finding(NamedTuple):
    """What is wrong with one function, and whether that is too `minor` to end a run by itself."""

    text: str
    minor: bool = False

    def halt(self, detail: str = "") -> Halt:
        """The end of the run."""
        return Halt(Status.STALLED, detail, f"Stalled: {self.text}", Cause.FUNCTION)


def why_stalled(point: Iterate, problem: Problem, gtol: float, detail: str) -> Halt:
    """The end of a run that finds no step. `detail` is what the method knows of the cause."""
    finding = examine(point, problem)
    if finding is None or finding.minor:
        finding = uncertain_differences(point, problem, gtol) or finding
    if finding is not None:
        return finding.halt(detail)
    if len(problem.differenced) <= len(problem.constraints.nonlinear):
        detail += " lsqn.check_derivatives can tell whether a derivative is wrong."
    return Halt(Status.STALLED, detail)


def why_crawling(point: Iterate, problem: Problem, reach: float) -> Finding | None:
    """A fault that more steps would not get past. They move x by `reach`, relative to its size."""
    if reach == inf:
        return _Line(point, problem, WANDERING).any_kink() if problem.inner.comm.size == 1 else None
    if (finding := examine(point, problem, reach)) is not None and not finding.minor:
        return finding
    return uncertain_differences(point, problem, point.optimality) if point.feasible else None


def examine(point: Iterate, problem: Problem, reach: float = inf) -> Finding | None:
    """The worst fault of f, or of a nonlinear constraint that matters at this point.

    A kink is minor if it is further from x than `reach`, relative to the variables.
    """
    if problem.inner.comm.size > 1:
        return None
    minor = None
    for finding in _Line(point, problem).findings(reach):
        if not finding.minor:
            return finding
        minor = minor or finding
    return minor


def uncertain_differences(point: Iterate, problem: Problem, bound: float) -> Finding | None:
    """Say so if the error of extrapolated differences is above the bound."""
    errors, measure = problem.derivative_errors(point), problem.inner.measure
    if not errors or (total := measure(problem.derivative_error(point))) <= bound:
        return None
    name = max(errors, key=lambda name: measure(errors[name]))
    return Finding(
        f"the finite differences of {name} are uncertain by {total:.1e}, and the optimality is "
        f"{point.optimality:.1e}. Raise gtol, or pass jac for {name}."
    )


class _Line:
    """f and the constraints that matter, as functions 0, 1, … of t, at x + tp."""

    def __init__(self, point: Iterate, problem: Problem, length: float = 1.0) -> None:
        self._point, self._problem = point, problem
        self._rows, self._p = rows, p = (
            _relevant_rows(point, problem),
            _direction(point, problem, length),
        )
        self._here = here = np.r_[point.fun, point.c[rows]]
        g = problem.free_part(point.derivative(problem.inner))
        self._claimed = np.r_[g @ p, (point.J @ p)[rows] if len(rows) else []]
        self._ahead, self._behind = (np.array([self._at(t) for t in ts]) for ts in (STEPS, -STEPS))
        terms = np.r_[np.abs(g) @ np.abs(point.x), point.terms[rows]] + np.abs(here)
        self._rounding = (
            MIN_ROUNDING_ERRORS * problem.precision * (terms + np.abs(self._ahead - here))
        )

    def findings(self, reach: float) -> Iterator[Finding]:
        """The faults, at most one of each kind."""
        h, rounding, claimed = STEPS[:, None], self._rounding, self._claimed
        second = np.abs(self._ahead - 2 * self._here + self._behind)
        slopes = (self._ahead - self._behind) / (2 * h)

        for k in np.flatnonzero(~np.isfinite(second[-2]))[:1]:
            text = "is not finite right beside x, which is at the edge of its domain"
            yield Finding(f"{self._name(k)} {text}. State that edge as a bound.", minor=True)

        explained = rounding[-1] + NOISY * h[-1] * (np.abs(slopes) + second / h)[1]
        noisy = second[-1] > explained
        for k in np.flatnonzero(noisy)[:1]:
            text = f"is noisy or jumps near x, by about {second[-1, k]:.0e}. Compute it more "
            text += "accurately, or pass its jac." if self._is_differenced(k) else "accurately."
            yield Finding(f"{self._name(k)} {text}", second[-1, k] < MINOR_NOISE * second[0, k])

        rough = ((second - rounding) / h**2)[1:-1] > KINK_MIN_GROWTH * ((second + rounding) / h**2)[
            :-2
        ]
        for k in np.flatnonzero(rough.any(axis=0) & ~noisy)[:1]:
            if (t := self._find_kink(k, 1 + np.flatnonzero(rough[:, k])[-1])) is not None:
                yield self._kink(k, minor=abs(t) > reach)

        doubt = np.abs(np.diff(slopes, axis=0)) + ((second + rounding) / h)[1:]
        best, each = np.argmin(np.nan_to_num(doubt[:-1], nan=inf), axis=0), np.arange(len(claimed))
        true, doubt = slopes[best + 1, each], doubt[best, each]
        doubt[(slopes[:-1] == 0).any(axis=0) & slopes.any(axis=0)] = inf  # coarse values hide it
        # Long steps across an oscillation can agree by chance, so one quotient can clear a jac.
        doubt[
            (np.abs(slopes[:-1] - claimed) < DERIVATIVE_TOLERANCE * np.abs(claimed)).any(axis=0)
        ] = inf
        for k in np.flatnonzero(
            np.abs(true - claimed) > DERIVATIVE_TOLERANCE * np.abs(true) + doubt
        ).tolist():
            if not self._is_differenced(k):
                yield Finding(
                    f"the jac of {self._name(k)} is wrong or noisy: along a line the derivative is "
                    f"{true[k]:.3g}, but jac gives {claimed[k]:.3g}. lsqn.check_derivatives shows "
                    "more."
                )
                return

    def any_kink(self) -> Finding | None:
        """A kink in f or in the most important constraint, anywhere on the line."""
        most = 4**HALVINGS / KINK_MIN_GROWTH  # the bend of noise grows fourfold with each halving
        found = (k for k in range(len(self._here[:2])) if self._find_kink(k, 0, most) is not None)
        return next(map(self._kink, found), None)

    def _kink(self, k: int, minor: bool = False) -> Finding:
        return Finding(
            f"{self._name(k)} has a kink at or near x, as abs, max, min and tables make. No "
            "gradient can show a minimum there. Smooth it, or split it into smooth constraints.",
            minor,
        )

    def _find_kink(self, k: int, level: int, most: float = inf) -> float | None:
        """The t of a kink, if function k has one within `STEPS`[level] of x.

        The bend has to grow over the last halvings, but by less than `most`.
        """
        t, h, bends = 0.0, float(STEPS[level]), []
        values = [self._behind[level, k], self._here[k], self._ahead[level, k]]
        while h > KINK_WIDTH:
            h /= 2
            left, right = self._at(t - h)[k], self._at(t + h)[k]
            five = [values[0], left, values[1], right, values[2]]
            second = np.abs(np.diff(five, 2))
            if not second[i := int(second.argmax())] > self._rounding[-1, k]:
                break
            t, values = t + (i - 1) * h, five[i : i + 3]
            bends.append(second[i] / h**2)
        growth = bends[-1] / bends[-1 - HALVINGS] if len(bends) > HALVINGS else 0.0
        return t if KINK_MIN_GROWTH < growth < most else None

    def _at(self, t: float) -> Array:
        problem, rows, x = self._problem, self._rows, self._point.x + t * self._p
        c = problem.constraints.values(x)[rows] if len(rows) else np.zeros(0)
        return np.asarray(np.r_[problem.objective.value(x.copy), c])

    def _name(self, k: int) -> str:
        problem = self._problem
        if k:
            return problem.constraints.name_function(int(self._rows[k - 1]))
        return problem.objective.label

    def _is_differenced(self, k: int) -> bool:
        owner = self._problem.constraints.owner
        return bool((owner(self._rows[k - 1]) if k else self._problem.objective).is_differenced)


def _relevant_rows(point: Iterate, problem: Problem) -> Indices:
    """The nonlinear constraints that hold x back or are violated, the most important first."""
    if not problem.constraints.nonlinear:
        return np.zeros(0, np.intp)
    weights, importance = problem.scaling.weights, np.zeros(len(point.c))
    for measure in (np.abs(point.v / weights), np.abs(point.excess * weights)):
        importance = np.fmax(importance, measure / max(measure.max(initial=0.0), TINY))
    for part, span in problem.constraints.spans:
        importance[span] *= isinstance(part, Nonlinear)
    order = np.argsort(-importance, kind="stable")
    return order[importance[order] > RELEVANT]


def _direction(point: Iterate, problem: Problem, length: float) -> Array:
    """A direction along which the longest of the `STEPS` keeps to the bounds on both sides."""
    x, rng, shortened = point.x, np.random.default_rng(0), problem.constraints.shortened
    sizes = np.maximum(problem.scaling.sizes(x), np.minimum(np.abs(problem.x0), 1.0))
    signs = rng.choice([-1.0, 1.0], len(x)) * rng.uniform(0.5, 1.0, len(x))
    step = tangent(problem, point, length * STEPS[0] * signs * sizes)
    return np.asarray(shortened(x, -shortened(x, step)) / STEPS[0])
