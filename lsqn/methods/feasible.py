"""What the methods share whose iterates stay feasible, so that f alone judges a step."""

from math import isfinite

from lsqn.driver.state import State
from lsqn.globalization.reduction import hiding_noise
from lsqn.globalization.trust_region import POOR_RATIO
from lsqn.linalg.arrays import TINY, Array, NotFiniteError, first_not_finite, not_finite
from lsqn.linalg.communicator import Communicator
from lsqn.problem.problem import Problem

# The first rejections shorten the step and keep its direction. That takes fewer evaluations than
# a new subproblem, and less work.
BACKTRACKS = 2

# Rejections in a row before each further step is checked for being lost in the rounding of x.
REJECTIONS_BEFORE_CHECK = 3

# A scaling adds passes to each iteration. See `Method.scaling_cost`.
COST_OF_PASSES = 2e3


def hidden_by_noise(
    state: State, problem: Problem, norm: float, predicted: float, f: float, decrease: float
) -> float | None:
    """The `norm` of a step relative to x if its poor decrease may be only noise, or else None."""
    if decrease >= POOR_RATIO * predicted:
        return None
    point, progress, precision = state.point, state.progress, problem.objective.precision
    noise = hiding_noise(
        max(abs(decrease), predicted),
        *(point.fun, progress.fun_scale, precision),
        lambda: norm / max(problem.inner.scaled_max(point.x), TINY),
    )
    return noise.relative_step if noise and f <= progress.lowest_fun + noise.level else None


def require_finite_gradient(g: Array, square: float, comm: Communicator) -> None:
    """Raise `NotFiniteError` on all ranks, unless the `square` of its length is finite."""
    if not isfinite(square):
        index = first_not_finite(g)
        for value, i in filter(None, comm.gather(index and (g[index], index[0]))):
            raise not_finite("the gradient jac", value, f"index {i}")
        raise NotFiniteError("the gradient is too large to square; rescale fun")
