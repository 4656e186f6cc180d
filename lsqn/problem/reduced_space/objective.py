"""f as a function of the free variables alone, while the state follows from Ax = b.

A method then sees none of those equations. Each value takes a solve with the state block B, and
each gradient one with Bᵀ, whose solution is the multipliers.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from lsqn.linalg.arrays import Array, empty, first_not_finite, not_finite
from lsqn.linalg.inner_product import InnerProduct
from lsqn.operators import NullSpaceBasis
from lsqn.problem.iterate import Iterate
from lsqn.problem.objective import Objective, Point

# An inner iteration starts from the last accepted point, and reduces the residual that the step
# has made by this factor. So its error falls as the steps do.
TOLERANCE = 1e-4


class ReducedObjective(Objective):
    """The objective `full` as a function of the free variables of Z, under `inner`.

    `current` must be set to a function that gives the method's last accepted point.
    """

    SAVED: ClassVar[Mapping[str, str]] = {
        **Objective.SAVED,
        "reduced_space.accurate": "_accurate",
        "reduced_space.kept.x": "_kept.x",
        "reduced_space.kept.jac": "_kept.jac",
        "reduced_space.kept.v": "_kept.v",
        "reduced_space.kept.fun": "_kept.fun",
        "reduced_space.latest.x": "_latest.x",
        "reduced_space.latest.jac": "_latest.jac",
        "reduced_space.latest.v": "_latest.v",
        "reduced_space.latest.fun": "_latest.fun",
    }

    def __init__(self, full: Objective, Z: NullSpaceBasis, b: Array, inner: InnerProduct) -> None:
        functions = (full.fun, full.jac, full.args, Z.shape[0], full.user)
        super().__init__(*functions, full.box, inner, full.maxfun)
        self.Z, self._b = Z, b
        self.absolute_step, self.relative_step = full.absolute_step, full.relative_step
        self.current: Point = lambda: np.zeros(0)
        self._kept, self._latest, self._trial = (Iterate(empty()) for _ in range(3))
        self._accurate = False

    def value(self, point: Point) -> float:
        base = self._base()
        x = self._complete(point(), base)
        self._trial = Iterate(x, fun=super().value(x.copy))
        if self.Z.block.exact or not len(base.v):
            return self._trial.fun
        # In the Lagrangian, the error of the state has no effect of first order.
        residual = self.Z.block.times(x[self.Z.basic]) + self.Z.N @ x[self.Z.free] - self._b
        return self._trial.fun + float(base.v @ residual)

    def refine_derivatives(self) -> bool:
        rough, self._accurate = not (self._accurate or self.Z.block.exact), True
        return super().refine_derivatives() or rough

    def lift(self, u: Array) -> Iterate:
        """The accepted point u in all variables, with ∇f in `jac` and the adjoint state in `v`."""
        base = self._base()
        if len(base.x) and np.array_equal(base.x[self.Z.free], u):
            return base
        jac, v = np.full(self._shape, np.nan), np.zeros(len(self._b))
        return Iterate(self._complete(u, base), fun=self._trial.fun, jac=jac, v=v)

    def derivative(self, point: Point, f: float) -> Array:
        Z, trial, base = self.Z, self._trial, self._base()
        g = super().derivative(trial.x.copy, trial.fun).copy()
        if not len(base.x) and (index := first_not_finite(g[Z.basic])) is not None:
            raise not_finite("the gradient jac", g[Z.basic][index], f"index {Z.basic[index]}")
        v = Z.block.solve(-g[Z.basic], True, base.v if len(base.v) else None, self._tolerance(base))
        self._kept, self._latest = base, Iterate(trial.x, fun=trial.fun, jac=g, v=v)
        return np.asarray(g[Z.free] + Z.N.T @ v)

    def error_of_derivative(self) -> Array:
        """The errors in the state count as much as the largest in the free variables would."""
        errors = super().error_of_derivative()
        return np.asarray(np.maximum(errors[self.Z.free], errors[self.Z.basic].max()))

    def _base(self) -> Iterate:
        latest = self._latest
        accepted = len(latest.x) and np.array_equal(latest.x[self.Z.free], self.current())
        return latest if accepted or not len(self._kept.x) else self._kept

    def _tolerance(self, base: Iterate) -> float:
        # A first solve has no step to go by, and its error would spoil the first pairs.
        return 0.0 if self._accurate else TOLERANCE if len(base.x) else TOLERANCE**2

    def _complete(self, u: Array, base: Iterate) -> Array:
        Z, x = self.Z, np.empty(self._shape)
        guess = base.x[Z.basic] if len(base.x) else None
        x[Z.free] = u
        x[Z.basic] = Z.block.solve(self._b - Z.N @ u, False, guess, self._tolerance(base))
        return x
