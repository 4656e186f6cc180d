"""The diagonal Hessian of a separable f, from one more gradient, or else L-BFGS.

If f = Σ fᵢ(xᵢ), one difference of gradients gives every entry of its Hessian. This is the case of
one group in the method of Curtis, Powell and Reid (1974).
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy import sparse

from lsqn.hessians.exact import FIRST_SHIFT, SHIFT_DECAY, Sum
from lsqn.hessians.protocol import SecantPair
from lsqn.hessians.quasi_newton import QuasiNewton
from lsqn.linalg.arrays import Array, first_not_finite, is_within
from lsqn.linalg.kernels import csr
from lsqn.operators._hessian import HessianOperator
from lsqn.problem.iterate import Iterate
from lsqn.problem.objective import Objective
from lsqn.problem.problem import Problem

# With fewer variables, L-BFGS needs no more evaluations, and the check would only add one.
MIN_VARIABLES = 100

# A change of the gradient of up to this many rounding errors means nothing.
ROUNDING_ERRORS = 4.0


def may_be_separable(problem: Problem) -> bool:
    """Whether W is the Hessian of a large f, whose own gradient may be evaluated beside x."""
    objective, constraints = problem.objective, problem.constraints
    is_plain = type(objective) is Objective and not isinstance(objective.jac, str)
    is_free = not (constraints.nonlinear or constraints.kept or problem.inner.has_own_metric)
    return problem.comm.size == 1 and problem.n >= MIN_VARIABLES and is_plain and is_free


class _Diagonal(Sum):
    is_estimate = True


class Separable(QuasiNewton):
    """The absolute values of the diagonal, until a check shows that f couples its variables."""

    SAVED: ClassVar[Mapping[str, str]] = {"separable.steps": "_steps", "separable.shift": "_shift"}

    def __init__(self, problem: Problem, memory: int | None) -> None:
        super().__init__(problem, memory)
        self._steps = 0  # with a diagonal, or −1 once a check has failed
        self._shift = 0.0
        self._identity = sparse.eye_array(problem.n, format="csr")
        self._evaluated_at: Iterate | None = None

    def is_newton(self, point: Iterate) -> bool:
        if self._steps >= 0 and point is not self._evaluated_at:
            self._evaluated_at, diagonal = point, self._diagonal(point)
            if diagonal is None:
                self._steps, self.latest = -1, None
            else:
                self.latest = [csr.with_values(self._identity, diagonal)]
        return self.latest is not None

    def at(self, point: Iterate, v: Array) -> HessianOperator:
        if not self.is_newton(point):
            return super().at(point, v)
        return _Diagonal(self._problem, self.latest or [], self._shift * self._problem.diagonal)

    def reset(self, gamma: float) -> None:
        super().reset(gamma)
        self._shift = FIRST_SHIFT * gamma

    def update(self, pair: SecantPair) -> None:
        if self._steps < 0:
            super().update(pair)
        else:
            self._steps += 1
            self._shift = max(SHIFT_DECAY * self._shift, pair.least_curvature)

    def regularize(self) -> bool:
        self._steps, self.latest, had_diagonal = -1, None, self.latest is not None
        return super().regularize() or had_diagonal

    def _diagonal(self, point: Iterate) -> Array | None:
        """None if f is not separable. That is checked at the start, and after 1, 2, 4, … steps."""
        problem, g = self._problem, self._problem.free_part(point.jac)
        step, noise = self._step(point.x), ROUNDING_ERRORS * problem.objective.precision * np.abs(g)
        if self._steps & (self._steps - 1) == 0:
            stays = np.random.default_rng(self._steps).random(problem.n) < 0.5
            change = self._gradient(point.x + np.where(stays, 0.0, step)) - g
            if not is_within(change[stays], noise[stays]):
                return None
        change = np.maximum(np.abs(self._gradient(point.x + step) - g), noise)
        diagonal = problem.free_part(change / np.abs(step))
        return diagonal if first_not_finite(diagonal) is None else None

    def _step(self, x: Array) -> Array:
        """Away from the nearer bound, on whose scale the curvature may change."""
        problem, box = self._problem, self._problem.constraints.bounds
        below, above = x - box.lower, box.upper - x
        sizes = np.minimum(np.minimum(below, above), problem.scaling.typical())
        sizes = problem.objective.precision**0.5 * np.maximum(sizes, np.abs(x))
        sizes = np.minimum(sizes, np.maximum(below, above) / 2)
        step: Array = (x + np.where(below <= above, sizes, -sizes)) - x  # as rounding leaves it
        return step

    def _gradient(self, x: Array) -> Array:
        objective = self._problem.objective
        if objective.jac is True and not np.isfinite(objective.value(x.copy)):
            return np.full(len(x), np.nan)
        return self._problem.free_part(objective.derivative(x.copy, 0.0))
