"""The method of multipliers: minimize the augmented Lagrangian, update it, and go on."""

from functools import partial
from typing import NoReturn

from lsqn._status import Halt, Status
from lsqn.driver import tolerance
from lsqn.driver.loop import Loop
from lsqn.problem.reduced_space.penalty import Penalty

# The violation is at a minimum if a step as long as x changes its penalty by less than this part.
STATIONARY = 1e-4


def run(loop: Loop, penalty: Penalty) -> NoReturn:
    """Iterate until `Halt` is raised. The method keeps its model from one update to the next."""
    loop.begin()
    while True:
        loop.iterate(until=partial(_update, loop, penalty))
        loop.change_objective()


def _update(loop: Loop, penalty: Penalty, finished: bool) -> bool:
    """Update the multipliers and the penalties if it is time to, and return whether it was.

    `finished` says that the method can do no better. Raises `Halt` if no penalty would do.
    """
    state, problem, lagrangian = loop.state, loop.problem, penalty.lagrangian
    point, goal = state.point, tolerance.goal(state, problem)
    lifted = penalty.objective.lift(point.x)
    change = abs(lifted.fun - state.progress.first_fun)
    if lagrangian.has_outgrown(lifted.x, max(change, problem.scaling.fun), goal):
        if problem.slope(point) * problem.size_of(point.x) <= STATIONARY * (point.fun - lifted.fun):
            raise Halt(Status.INFEASIBLE, penalty.describe(lifted))
        return False
    square = problem.inner.dot(point.stationarity, point.stationarity)
    curvature = min(state.progress.curvatures, default=0.0)
    return lagrangian.update(
        lifted.x, square, curvature, change or problem.scaling.fun, goal, finished
    )
