"""A point strictly inside the linear inequalities that have `keep_feasible`, found without f."""

import numpy as np
from scipy.optimize import OptimizeWarning

from lsqn import _clock
from lsqn._warnings import warn
from lsqn.driver.rescaling import choose_units
from lsqn.hessians.quasi_newton import QuasiNewton
from lsqn.linalg.arrays import Array
from lsqn.methods.interior.barrier_problem import BarrierProblem
from lsqn.methods.interior.primal_dual import PrimalDual
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows
from lsqn.model.space import Space
from lsqn.problem.problem import Problem
from lsqn.problem.user_code import UserCode

# After this many iterations, the constraints are taken to leave no interior.
MAX_ITERATIONS = 50

# The first μ, in parts of the squared size of a variable. It decides how far inside x ends.
FIRST_MU = 1e-4


def strictly_feasible(problem: Problem, start: Array) -> Array:
    """Project `start`, which is inside the bounds, and stop at the first point that will do."""
    kept = problem.constraints.kept
    if kept is None or kept.has_inside(start):
        return start

    def distance(x: Array) -> tuple[float, Array]:
        return 0.5 * problem.comm.dot(x - start, x - start), x - start

    blocks = (LinearRows.between(kept.A.A, kept.limits),)
    space = Space(problem.n, None, problem.comm)
    model = Model(space, distance, True, (), problem.model.bounds, blocks)
    nearest = Problem(model, start, UserCode(), problem.inner.euclidean, problem.wanted_violation)
    barrier = BarrierProblem(nearest)
    barrier.evaluate_objective(point := barrier.at(start))
    barrier.differentiate(point)
    choose_units(nearest, point)
    iteration = PrimalDual(barrier, QuasiNewton(nearest, 1), 1e-100)
    with _clock.auxiliary():
        iteration.start(barrier.with_new_slacks(point), FIRST_MU * problem.size_of(start) ** 2)
        for _ in range(MAX_ITERATIONS):
            _clock.check()
            if not iteration.step():
                break
            if kept.has_inside(iteration.point.x):
                return np.array(iteration.point.x)
    message = "keep_feasible is ignored, because no point is strictly inside those constraints"
    warn(message, OptimizeWarning)
    problem.constraints.release_kept()
    return start
