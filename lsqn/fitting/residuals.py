"""The user's residuals, their cost under a loss, and its Gauss–Newton model."""

from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from lsqn.fitting.losses import Loss
from lsqn.linalg.arrays import EPS, Array, empty, scale_rows
from lsqn.model.model import Model
from lsqn.problem.constraints import Constraints
from lsqn.problem.user_code import UserCode


@dataclass(eq=False)
class Point:
    """x with its residuals r. The cost of x + d is about that of x plus gᵀd + ½‖Jd‖².

    J and the `weighted` residuals are the user's, with each row scaled by √ρ′. That is
    iteratively reweighted least squares.
    """

    x: Array
    r: Array
    cost: float
    given_J: Any = None
    J: Any = None
    weighted: Array = field(default_factory=empty)
    g: Array = field(default_factory=empty)


class Residuals:
    """The one block of a `model` has the residuals as its rows. `scale` is SciPy's `f_scale`."""

    def __init__(self, model: Model, loss: Loss | None, scale: float) -> None:
        self.user, self.box = UserCode(), model.bounds
        self._rows, self._loss, self._scale = Constraints(model, self.user), loss, scale
        (self.function,) = self._rows.nonlinear
        self.nfev = self.njev = 0  # as in SciPy, calls for differences do not count

    def at(self, x: Array) -> Point:
        """The point x. Its cost is infinite if a residual is not finite."""
        self.nfev += 1
        r = self._rows.values(x)
        if not (square := float(r @ r)) < inf or self._loss is None:
            return Point(x, r, 0.5 * square if square < inf else inf)
        return Point(x, r, 0.5 * self._scale**2 * float(self._rho(r)[0].sum()))

    def differentiate(self, point: Point) -> None:
        """Add the model. Raises `NotFiniteError`."""
        self.njev += 1
        point.given_J = point.J = self._rows.jacobian(point.x, point.r)
        point.weighted = point.r
        if self._loss is not None:
            weights = np.sqrt(np.maximum(self._rho(point.r)[1], 0.0))
            point.J, point.weighted = scale_rows(point.J, weights), weights * point.r
        point.g = np.asarray(point.J.T @ point.weighted)

    def modified_jacobian(self, point: Point) -> Any:
        """SciPy's `jac`, whose JᵀJ has the true curvature of the loss wherever that is positive."""
        if self._loss is None:
            return point.given_J
        _, first, second = self._rho(point.r)
        curvatures = first + 2 * second * np.square(point.r / self._scale)
        return scale_rows(point.given_J, np.sqrt(np.maximum(curvatures, EPS)))

    def _rho(self, r: Array) -> Any:
        assert self._loss is not None
        return self._loss(np.square(r / self._scale))
