"""The proximal terms that keep the primal-dual equations regular. Both follow μ.

They are those of the proximal method of multipliers, around the present x and v, and so do not move
the solution (Pougkakiotis and Gondzio, 2021). The primal term bounds a step along a flat ray. The
dual one bounds the step of the multipliers where gradients are dependent or no interior is left.
"""

from dataclasses import dataclass

import numpy as np

from lsqn.linalg.arrays import Array, largest
from lsqn.methods.interior.barrier_problem import BarrierIterate, BarrierProblem
from lsqn.methods.interior.newton import Direction, NewtonEquations

# The primal term is μ over the squared size of x, but no more than this part of ‖∇f‖ / ‖x‖.
MOST_PRIMAL = 1e-8

# The dual term is between so many times μ, where f and the constraints have the size one.
LEAST_DUAL, MOST_DUAL = 1e-16, 1e-4

# It slows a problem that is merely ill conditioned, as a fine mesh is. So it begins only once a
# multiplier has grown beyond this, in the same units, while the error has stopped falling.
LARGE_MULTIPLIER = 1e7

# It may keep a step from removing this part of the residual, or of a hundredth of μ.
MOST_LEFT = 0.5
RESIDUAL_PER_MU = 1e-2

# If it keeps more, it falls to this part. If it keeps less than this part of that, it grows again.
DUAL_DECREASE = 1e-2
DUAL_INCREASE = 10.0


def primal_shift(problem: BarrierProblem, point: BarrierIterate, mu: float | None) -> float:
    """ρ, the least curvature that the model of W should have. L-BFGS has no use for μ here."""
    given = problem.problem
    slope = given.inner.scaled_max(given.free_part(point.jac) / given.diagonal)
    most = MOST_PRIMAL * slope / (size := given.size_of(point.x))
    return most if mu is None else min(most, mu / size**2)


def has_large_multipliers(problem: BarrierProblem, point: BarrierIterate, v: Array) -> bool:
    """Whether v suggests that the constraints are degenerate, or cannot be met."""
    if (
        problem.elasticity
        or (size := largest(v / problem.weights) / LARGE_MULTIPLIER) <= problem.unit
    ):
        return False
    return size > problem.comm.length(
        _changes(problem, point)
    )  # one row can hold back many variables


def _changes(problem: BarrierProblem, point: BarrierIterate) -> Array:
    """The change of f over the size of each variable."""
    given = problem.problem
    return np.asarray(np.abs(given.free_part(point.jac)) * given.scaling.sizes(point.x))


def _unit(problem: BarrierProblem, point: BarrierIterate) -> float:
    """The change of f over the size of x: at the start, or here if that is larger."""
    return max(problem.unit, problem.comm.largest(_changes(problem, point)))


@dataclass
class DualRegularization:
    """δ of the equations Jd − δ Δv = −c is `factor` times μ, in the units of the constraints."""

    factor: float = 0.0

    def switch_on(self) -> None:
        """Begin with the largest factor."""
        self.factor = MOST_DUAL

    def shift(self, problem: BarrierProblem, point: BarrierIterate, mu: float) -> Array | None:
        """δ, for each constraint, if the term is on."""
        if not self.factor:
            return None
        unit = _unit(problem, point)
        return self.factor * min(mu / unit, 1.0) / (unit * problem.weights**2)

    def admits(self, equations: NewtonEquations, mu: float, direction: Direction) -> bool:
        """Whether a direction removes enough of the residual. If not, δ is lowered for another try.

        An augmented Lagrangian is steered in the same way (Curtis, Jiang and Robinson, 2015).
        """
        if not self.factor:
            return True
        problem, point = equations.problem, equations.point
        of_mu = RESIDUAL_PER_MU * min(mu / _unit(problem, point), 1.0) * bool(problem.barrier.count)
        residual = max(point.infeasibility, of_mu, problem.norm(point.residual_tolerance))
        part = problem.norm(equations.residual - direction.removed) / (MOST_LEFT * residual)
        if part > 1 and self.factor > LEAST_DUAL:
            self.factor *= DUAL_DECREASE
            return False
        if part < DUAL_DECREASE:
            self.factor = min(DUAL_INCREASE * self.factor, MOST_DUAL)
        return True
