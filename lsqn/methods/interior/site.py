"""A primal-dual point, with all that is derived from it."""

from dataclasses import dataclass, field
from math import inf, sqrt

import numpy as np

from lsqn.globalization.filter import Filter
from lsqn.linalg.arrays import EPS, Array, empty
from lsqn.linalg.jacobian import as_jacobian
from lsqn.methods.interior.form import Derivatives, Form, Point
from lsqn.methods.interior.hessian import Curvature
from lsqn.methods.interior.newton import Direction, Newton
from lsqn.problem.iterate import length

# A residual is left alone below this part of ctol, and of the length of its row. Where the rows
# and bounds leave no interior, removing it would close the gaps, and the multipliers would explode.
HARMLESS = 1e-2

# A step goes at least this part of the way to a bound, and leaves at least the next.
SHARE, LEAST_LEFT = 0.99, 1e-8


@dataclass
class Dual:
    """What the iteration carries from one point to the next."""

    z: Array = field(default_factory=empty)  # the multipliers of the bounds on w, all positive
    v: Array = field(default_factory=empty)  # those of the rows
    mu: float = 0.0
    most_mu: float = 0.0
    first_theta: float = 0.0
    free: bool = True  # whether μ is chosen anew in each iteration
    errors: Array = field(default_factory=empty)  # of the latest free iterations
    radius: float = inf  # on the change of each variable
    taken: float = 0.0  # the lesser of the last primal and dual step lengths
    blocked: bool = False  # whether the last step fell far short of the rows
    size: float = 0.0  # the largest |f| so far
    filter: Filter = field(default_factory=Filter)

    @property
    def share(self) -> float:
        """τ, the part of the way to a bound that a step may go."""
        return 1 - min(1 - SHARE, max(self.mu, LEAST_LEFT))


class Site:
    """A point with its factored equations.

    Attributes
    ----------
    terms, rounding
        The size of what is summed in each entry of c, and its rounding error.
    excess
        What a full step removes of the residual. It keeps the residual's direction, along which a
        linear problem keeps an interior.
    """

    def __init__(self, form: Form, point: Point, at: Derivatives, dual: Dual, W: Curvature) -> None:
        self.form, self.point, self.at, self.dual = form, point, at, dual
        self.x, self.rows, evaluator = point.w[: form.n], as_jacobian(at.J), form.evaluator
        self.terms = self.rows.terms(slice(None), self.x) + np.abs(evaluator.equations.targets)
        self.rounding = self.rows.precision * self.terms
        allowed = HARMLESS * evaluator.options.ctol * np.minimum(1.0, 1 / self.rows.scale)
        self.harmless = np.maximum(allowed, EPS * self.terms + 1e-300)
        worst = float(np.abs(point.residual / self.harmless).max(initial=1.0))
        self.excess = (1 - 1 / worst) * point.residual
        self.newton = Newton(form, point, at, dual.z, dual.v, W.at(self.x, point.c, dual.v))

    def theta(self, point: Point) -> float:
        """The infeasibility of a point nearby, beyond what is harmless."""
        beyond = np.maximum(np.abs(point.residual) - 4 * self.harmless, 0.0)
        return length(self.form.weights * beyond)

    def slope(self, direction: Direction, removed: Array) -> float:
        """That of the barrier function, by way of the Lagrangian, in which little cancels."""
        barrier = self.dual.mu * float(
            self.form.barrier.weight @ (direction.gaps / self.point.gaps)
        )
        return float(self.newton.gradient @ direction.w + self.dual.v @ removed) - barrier

    def errors(self, mu: float) -> tuple[float, float, float]:
        """The mean errors of stationarity, of the rows, and of z · gap = μ."""
        form, z, barrier = self.form, self.dual.z, self.form.barrier
        left = self.newton.gradient - barrier.spread(barrier.sign * z)
        left[: form.n] /= np.sqrt(form.mass)
        return (
            length(left) / sqrt(form.mass.sum()),
            self.theta(self.point) / sqrt(max(1, len(form.weights))),
            float(np.abs(z * self.point.gaps - mu * barrier.weight).sum() / barrier.weight.sum()),
        )


def to_boundary(values: Array, changes: Array, share: float = 1.0) -> float:
    """The longest α ≤ 1 that takes no more than this `share` off any of the positive values."""
    worst = float((-changes / values).max(initial=0.0))
    return 1.0 if worst <= share else share / worst
