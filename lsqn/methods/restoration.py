"""The feasibility phase: minimizing the violation alone, when a method has stopped reducing it.

Near a local minimum of the violation the Jacobian is singular, so the linearized constraints
mislead. A descent method on the violation does not depend on them. Without Hessians, the methods
for equalities use `descend_by_ltr`. All others use the descent in interior/elastic.py.
"""

from collections.abc import Callable
from contextlib import suppress
from math import inf, nan
from typing import NamedTuple

import numpy as np

from lsqn import _clock
from lsqn._status import Halt, Status
from lsqn.driver.loop import Loop
from lsqn.driver.method import Method
from lsqn.driver.monitor import Monitor
from lsqn.driver.progress import GAIN, note_restoration
from lsqn.driver.verdict.certificate import STATIONARY
from lsqn.linalg.arrays import Array, NotFiniteError, largest
from lsqn.methods.ltr import LTROptions, ShapeChangingLTR
from lsqn.model.model import Model
from lsqn.model.space import Space
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem
from lsqn.problem.user_code import UserCode

# A stationary point can be a saddle or a maximum. Further descents start this far from it.
PERTURBATION = 0.1

# Such a descent has to bring the violation down to this part, or it is ignored.
ESCAPE = 0.999

# A restoration ends when the violation has fallen to this part.
VIOLATION_REDUCTION = 1e-3

# `descend_by_ltr` also ends after this many iterations,
MAX_ITERATIONS = 1000
# or at this relative gradient.
TOLERANCE = 1e-9


class Descent(NamedTuple):
    """Where a descent has ended, and whether that is a stationary point of the violation."""

    x: Array
    violation: float
    stationary: bool = False


def restore(
    method: Method, descend: Callable[[Array], Descent], violation: float, start: Array | None
) -> bool:
    """Restart the method at a less violated point. Return whether the violation has fallen.

    `violation` is that of the iterate, in the norm that `descend` minimizes from a given start.
    The iterate is given up for whatever is found from another `start`.
    """
    state = method.state
    if start is not None:
        violation = inf
    with _clock.auxiliary():
        found = least_violated(method.problem, descend, state.point.x if start is None else start)
    elsewhere = not method.problem.comm.equal(found.x, state.point.x)
    if elsewhere and (found.violation < violation or found.stationary):
        method.move_to(found.x)
    method.restart()
    if state.point.feasible:
        return True
    # Measured against the last restoration too, since the method may undo each of them.
    earlier = state.progress.restored
    note_restoration(state, found.violation)
    return found.violation < GAIN * min(violation, earlier)


def least_violated(problem: Problem, descend: Callable[[Array], Descent], x: Array) -> Descent:
    """Descend from x, and if that ends at a stationary point, again from either side of it."""
    best = descend(x)
    if not (best.stationary and problem.constraints.nonlinear):  # a linear violation is convex
        return best
    if (further := _far_downhill(problem, best)).violation < ESCAPE * best.violation:
        best = descend(further.x)
        if not best.stationary:
            return best
    noise = np.random.default_rng(problem.comm.rank).standard_normal(problem.n)
    move = problem.scaling.sizes(best.x) * noise
    for size in (PERTURBATION, -PERTURBATION):
        other = descend(best.x + size * problem.free_part(move))
        if other.violation < ESCAPE * best.violation:
            return other
    return best


def _far_downhill(problem: Problem, found: Descent) -> Descent:
    """The end of ever longer steps down the gradient of the violation, while that falls.

    A limit that is very far away makes the violation look flat over the size of x.
    """
    constraints, x, weights = problem.constraints, found.x, problem.scaling.weights
    with suppress(NotFiniteError):
        excess = constraints.limits.excess(c := constraints.values(x))
        g = problem.free_part(constraints.jacobian(x, c).T @ (weights**2 * excess))
        step = (
            -g / (problem.comm.largest(g) or 1.0) * problem.comm.largest(problem.scaling.sizes(x))
        )
        while True:
            _clock.check()
            trial = constraints.box.clip(x + step)
            violation = problem.scaling.norm(constraints.limits.excess(constraints.values(trial)))
            if not violation < found.violation:
                break
            found, step = Descent(trial, violation), 10 * step
    return found


class _Reached(Exception):
    """The violation has fallen far enough."""


def descend_by_ltr(problem: Problem, point: Iterate, part: float, start: Array) -> Descent:
    """Minimize ‖c‖² by L-BFGS from `start`, down to a `part` of its value at `point`."""
    size, latest, squares = point.infeasibility, point, problem.scaling.weights**2
    if size == 0:
        return Descent(point.x, size)
    # This is the unit of the gradient of ‖c‖.
    steepness = largest(squares * point.c / point.jacobian.scale) / size
    steepness = max(steepness, size / problem.comm.largest(problem.scaling.sizes(point.x)))

    def fun(x: Array) -> float:
        nonlocal latest
        latest = problem.at(x)
        if latest.infeasibility <= part * size or point.tolerates(latest.c):
            raise _Reached  # on every rank, since they all have the same c
        return 0.5 * latest.infeasibility * (latest.infeasibility / size)

    def jac(x: Array) -> Array:
        with suppress(NotFiniteError):
            J = problem.constraints.jacobian(x, latest.c)
            return problem.free_part(J.T @ (squares * latest.c / size))
        return np.full(len(x), nan)

    options = LTROptions(gtol=TOLERANCE * VIOLATION_REDUCTION * steepness, maxiter=MAX_ITERATIONS)
    model = Model(Space(problem.n, None, problem.comm), fun, jac)
    violation = Problem(model, start, UserCode(), problem.inner)
    method = ShapeChangingLTR(violation, options)
    try:
        if not (fun(start.copy()) < inf and problem.comm.length(jac(start.copy())) < 1e150):
            return Descent(point.x, size)
        Loop(method, Monitor(method)).run()
    except _Reached:
        return Descent(latest.x, latest.infeasibility)
    except Halt as halt:
        if halt.status in (Status.MAX_TIME, Status.INTERRUPTED):
            raise
    end = problem.at(method.state.point.x)
    slope = method.state.point.optimality * size / end.infeasibility / steepness
    return Descent(end.x, end.infeasibility, slope <= STATIONARY)
