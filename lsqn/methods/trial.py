"""A trial point of a feasible method, and the verdict on it."""

from math import inf, isfinite, sqrt

from lsqn.driver.state import FeasibleState
from lsqn.globalization.trust_region import (
    POOR,
    decrease_by_gradients,
    gradients_decide,
    noise_level,
)
from lsqn.hessians import curvature
from lsqn.linalg.arrays import TINY, Array
from lsqn.linalg.kernels import vector
from lsqn.linalg.projection import Projection
from lsqn.problem import leakage
from lsqn.problem.affine_set import FeasibleSet
from lsqn.problem.objective import Objective
from lsqn.subproblems._model import ReducedStep

# A step that is not this many times longer than its correction teaches nothing about f.
DOMINANCE = 10.0

# Such a step is taken for the sake of the correction, if it changes f by less than this part.
NEGLIGIBLE = 1e-8


class Trial:
    """x + s, put back on the constraints if it has drifted off them.

    The point is never stored. Each call of the user's functions gets its own sum, and `accept`
    repeats the sum in place, with the same rounding.

    Attributes
    ----------
    decrease
        The actual decrease of f, or minus infinity if the point is of no use.
    ratio
        ρ, the actual over the predicted decrease.
    """

    _g: Array
    _reduced: Projection
    _relative_step: float

    def __init__(
        self,
        state: FeasibleState,
        step: ReducedStep,
        s: Array,
        objective: Objective,
        feasible: FeasibleSet,
    ) -> None:
        self.step, self._state, self._s = step, state, s
        self._objective, self._feasible = objective, feasible
        self._inner = state.B.inner
        self._error = feasible.purify(state, step.coefficients, s, step.norm)
        self._correction: Array | None = None
        self._correction = feasible.correction(state, self.point, step.norm)
        self._teaches = True
        self.fun = objective.value(self.point)
        self.decrease = self._decrease()
        self.ratio = self.decrease / step.predicted

    def point(self) -> Array:
        """The trial point, as a fresh array."""
        x = vector.add(self._state.x, self._s)
        if self._correction is not None:
            x += self._correction
        return x

    def accept(self) -> None:
        """Make this the current point."""
        state, B = self._state, self._state.B
        errors, new_error = state.drift.errors, leakage.fresh(self._reduced.error, state.nit + 1)
        if self._teaches:
            g, gg = self._reduced.vector, self._reduced.square
            state.optimality = B.advance(self.step.coefficients, self._s, g, gg, state.x)
            errors[B.newest] = self._error
            errors[B.newest + 1] = new_error - errors[0]
            curvature.learn(state.B, self.step, self.fun, self.decrease)
        else:
            state.x += self._s
            B.set_gradient(self._reduced.vector)
            state.optimality = self._inner.measure(B.gradient)
        if self._correction is not None:
            state.x += self._correction
        errors[0] = new_error
        if state.jac is not B.gradient:
            vector.copy(self._g, state.jac)
        state.fun, state.v = self.fun, self._reduced.multipliers
        state.step_norm = self.step.norm
        state.drift.path += self.step.norm
        state.nit += 1

    def _decrease(self) -> float:
        state, step = self._state, self.step
        if not isfinite(self.fun):
            return -inf
        decrease = state.fun - self.fun
        if self._correction is not None:
            dot = self._inner.dot
            decrease += dot(state.jac, self._correction)  # not the step's doing
            dominant = DOMINANCE * sqrt(dot(self._correction, self._correction)) > step.norm
            if dominant and abs(decrease) <= NEGLIGIBLE * max(1.0, abs(state.fun)):
                self._teaches, decrease = False, step.predicted
                state.progress.lowest = self.fun
        if decrease < POOR * step.predicted and self._within_noise(decrease):
            return self._decrease_by_gradients(decrease)
        return decrease if decrease <= 0 or self._find_gradient() else -inf

    def _within_noise(self, decrease: float) -> bool:
        state, change = self._state, max(abs(decrease), self.step.predicted)
        if change > noise_level(state.fun, state.progress.first, 0.0):
            return False  # whatever the size of x, which would take a pass to find
        self._relative_step = self.step.norm / max(self._inner.max_norm(state.x), TINY)
        noise = noise_level(state.fun, state.progress.first, self._relative_step)
        return change <= noise and self.fun <= state.progress.lowest + noise

    def _decrease_by_gradients(self, by_values: float) -> float:
        if not self._find_gradient():
            return -inf
        slope = self._inner.dot(self._state.B.gradient, self._s)
        new_slope = self._inner.dot(self._reduced.vector, self._s)
        if gradients_decide(slope, new_slope, by_values, self._relative_step):
            return decrease_by_gradients(slope, new_slope)
        return by_values

    def _find_gradient(self) -> bool:
        """Evaluate and project the gradient, and return whether it is finite."""
        self._g = self._objective.gradient(self.point, self.fun)
        self._reduced = self._feasible.reduce(self._g, self._state)
        return isfinite(self._reduced.square)
