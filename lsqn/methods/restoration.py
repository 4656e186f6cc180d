"""Minimizing the violation alone, when a method has stopped reducing it.

Near a local minimum of ‖c‖ the Jacobian is singular, so the linearized constraints mislead.
L-BFGS on ‖c‖² does not depend on them, and converges there as anywhere else.
"""

from contextlib import suppress
from math import inf, nan

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver.monitor import Monitor
from lsqn.driver.options import Options
from lsqn.linalg.arrays import Array, NotFiniteError
from lsqn.methods import ltr
from lsqn.problem.affine_set import WholeSpace
from lsqn.problem.iterate import Evaluator, Iterate, Values, length
from lsqn.problem.objective import Objective
from lsqn.subproblems._shape_changing import shape_changing_step

# A descent ends after this many iterations, or when ‖c‖ has fallen to this part.
MAX_ITERATIONS, ENOUGH = 1000, 1e-3

# The gradient of ‖c‖ that is asked for, and the one that counts as zero, in lengths of a row of J.
WANTED, STATIONARY = 1e-9, 1e-5

# A stationary point can be a saddle or a maximum. Further descents start this far from it.
NUDGES = (1e-3, 1e-1)

# A descent from a nudged point has to bring ‖c‖ down to this part, or it is ignored.
ESCAPE = 0.999

LOCALLY_INFEASIBLE = (
    "The constraints are locally infeasible: x is a local minimum of their violation. They may "
    "contradict each other, or be met elsewhere. Check these rows, and their Jacobian with "
    "lsqn.check_derivatives, or try another start."
)


def restore(evaluator: Evaluator, point: Iterate) -> tuple[Values, bool]:
    """The least violated point that was found, and whether it is a local minimum of ‖c‖."""
    rows, rng = point.linearization.rows, np.random.default_rng(0)
    steepness = float(np.abs(point.c / rows.scale).max()) / point.infeasibility
    steepness = max(steepness, point.infeasibility / max(1.0, float(np.abs(point.x).max())))
    best, slope = _descend(evaluator, point, point.x, steepness)
    for nudge in NUDGES:
        if best.infeasibility <= ENOUGH * point.infeasibility or point.is_met(best.c):
            return best, False
        if not slope <= STATIONARY:
            break
        move = nudge * np.maximum(1.0, np.abs(best.x)) * rng.standard_normal(len(best.x))
        for sign in (1, -1):
            start = best.x + sign * evaluator.free_part(move)
            other, its_slope = _descend(evaluator, point, start, steepness)
            if other.infeasibility < ESCAPE * best.infeasibility:
                best, slope = other, its_slope
                break
    return best, slope <= STATIONARY and best.infeasibility > ENOUGH * point.infeasibility


class _Reached(Exception):
    """The violation has fallen far enough."""


def _descend(
    evaluator: Evaluator, point: Iterate, start: Array, steepness: float
) -> tuple[Values, float]:
    """The end of one descent, and the gradient of ‖c‖ there in units of `steepness`."""
    equations, size = evaluator.equations, point.infeasibility
    latest = Values(start, point.c, inf)

    def fun(x: Array) -> float:
        nonlocal latest
        latest = evaluator.constraints(x)
        if latest.infeasibility <= ENOUGH * size or point.is_met(latest.c):
            raise _Reached
        return 0.5 * latest.infeasibility * (latest.infeasibility / size)

    def jac(x: Array) -> Array:
        with suppress(NotFiniteError):
            return evaluator.free_part(equations.jacobian(x, latest.c).T @ (latest.c / size))
        return np.full(len(x), nan)

    options = Options(gtol=WANTED * ENOUGH * steepness, maxiter=MAX_ITERATIONS)
    objective, inner = (
        Objective(fun, jac, (), len(start), options, inner=equations.inner),
        equations.inner,
    )
    state, monitor = ltr.initial_state(start, 0, options, inner), Monitor(objective, options)
    try:
        if not (fun(start.copy()) < inf and length(jac(start.copy())) < 1e150):
            return Values(point.x, point.c, size), inf
        ltr.LTR(
            state, shape_changing_step, objective, WholeSpace(inner), monitor, options, inner
        ).run()
    except _Reached:
        return latest, inf
    except Halt as halt:
        if halt.status in (Status.MAX_TIME, Status.INTERRUPTED):
            raise
    end = evaluator.constraints(state.x)
    return end, state.optimality * size / end.infeasibility / steepness
