"""f as a function of the free variables alone, while the state follows from Ax = b.

To a method the problem then has no rows. Each value takes a solve with the state block B, and each
gradient one with Bᵀ, whose solution is the multipliers.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from lsqn.linalg.arrays import Array, empty, first_not_finite, not_finite
from lsqn.operators import NullSpaceBasis
from lsqn.problem.objective import Objective, Point

# An inner iteration starts from the last accepted point, and reduces the residual that the step
# has made by this factor. So its error falls as the steps do.
TOLERANCE = 1e-4


@dataclass
class Lifted:
    """A point in all variables, with f, ∇f and the adjoint state. Empty before the first."""

    x: Array = field(default_factory=empty)
    jac: Array = field(default_factory=empty)
    v: Array = field(default_factory=empty)
    fun: float = np.nan


class ReducedObjective(Objective):
    """`Objective`'s arguments are for all variables, and its methods for the free ones.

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

    def __init__(self, Z: NullSpaceBasis, b: Array, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.Z, self._b = Z, b
        self.fixed = np.flatnonzero(np.isin(Z.free, self.box.fixed))
        self.current: Point = lambda: np.zeros(0)
        self._kept, self._latest, self._trial = Lifted(), Lifted(), Lifted()
        self._accurate = False

    def value(self, point: Point) -> float:
        base = self._base()
        x = self._complete(point(), base)
        self._trial = Lifted(x, fun=super().value(x.copy))
        if self.Z.block.exact or not len(base.v):
            return self._trial.fun
        # In the Lagrangian, the error of the state has no effect of first order.
        residual = self.Z.block.times(x[self.Z.basic]) + self.Z.N @ x[self.Z.free] - self._b
        return self._trial.fun + float(base.v @ residual)

    def sharpen(self) -> bool:
        rough, self._accurate = not (self._accurate or self.Z.block.exact), True
        return super().sharpen() or rough

    def lift(self, u: Array) -> Lifted:
        """The accepted point u in all variables."""
        base = self._base()
        if len(base.x) and np.array_equal(base.x[self.Z.free], u):
            return base
        return Lifted(
            self._complete(u, base),
            np.full(self._shape, np.nan),
            np.zeros(len(self._b)),
            self._trial.fun,
        )

    def derivative(self, point: Point, f: float) -> Array:
        Z, trial, base = self.Z, self._trial, self._base()
        g = super().derivative(trial.x.copy, trial.fun).copy()
        if not len(base.x) and (index := first_not_finite(g[Z.basic])) is not None:
            raise not_finite("the gradient jac", g[Z.basic][index], f"index {Z.basic[index]}")
        v = Z.block.solve(-g[Z.basic], True, base.v if len(base.v) else None, self._tolerance(base))
        self._kept, self._latest = base, replace(trial, jac=g, v=v)
        return np.asarray(g[Z.free] + Z.N.T @ v)

    def _base(self) -> Lifted:
        latest = self._latest
        accepted = len(latest.x) and np.array_equal(latest.x[self.Z.free], self.current())
        return latest if accepted or not len(self._kept.x) else self._kept

    def _tolerance(self, base: Lifted) -> float:
        # A first solve has no step to go by, and its error would spoil the first pairs.
        return 0.0 if self._accurate else TOLERANCE if len(base.x) else TOLERANCE**2

    def _complete(self, u: Array, base: Lifted) -> Array:
        Z, x = self.Z, np.empty(self._shape)
        guess = base.x[Z.basic] if len(base.x) else None
        x[Z.free], x[Z.basic] = (
            u,
            Z.block.solve(self._b - Z.N @ u, False, guess, self._tolerance(base)),
        )
        return x
