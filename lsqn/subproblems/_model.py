"""The quadratic model of one iterate, reduced to at most 2l + 1 unknowns.

It is prepared once, and then solved for each radius without touching a vector of length n.
Equation numbers are those of Brust, Marcia and Petra (2019).
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from lsqn.linalg.arrays import Array, as_vector
from lsqn.operators import LBFGS, KKTInverse

# ‖g⊥‖² is a difference, and says nothing below this part of ‖g‖².
SMALLEST_REMAINDER = 1e-14


@dataclass(frozen=True)
class Step:
    """The solution of a trust-region subproblem.

    Attributes
    ----------
    step : ndarray
        The step s.
    predicted : float
        The decrease of the model, −gᵀs − ½sᵀBs.
    norm : float
        The length of s in the norm of the trust region.
    shift : float
        σ, the multiplier of a Euclidean trust region. It is zero for other norms, and
        for the approximate solvers.
    iterations : int
        The conjugate gradient iterations, or the factorizations of `more_sorensen`.
    """

    step: Array
    predicted: float
    norm: float
    shift: float = 0.0
    iterations: int = 0


class ReducedStep(NamedTuple):
    """A `Step` by its coefficients in the rows g, s, y, s, y, …, with its slope gᵀs."""

    coefficients: Array
    slope: float
    predicted: float
    norm: float
    shift: float = 0.0

    def scaled(self, t: float) -> "ReducedStep":
        """t times this step."""
        predicted = t * (t * (self.predicted + self.slope) - self.slope)
        return ReducedStep(t * self.coefficients, t * self.slope, predicted, t * self.norm)


class Diagonal(NamedTuple):
    """The model in the eigenvectors of V, where it is Σ gᵢzᵢ + ½ μᵢzᵢ²; see (33) and (34).

    The last coordinate lies along g⊥, the part of g that is orthogonal to the pairs.
    """

    gradient: Array
    curvature: Array
    basis: Array

    def step(self, z: Array, norm: float, shift: float = 0.0) -> ReducedStep:
        """The step with coordinates z, by (37)."""
        beta = z[-1] / self.gradient[-1]
        coefficients = (z[:-1] - beta * self.gradient[:-1]).dot(self.basis)
        coefficients[0] = beta
        slope = float(self.gradient.dot(z))
        predicted = -slope - 0.5 * float(z.dot(self.curvature * z))
        return ReducedStep(coefficients, slope, predicted, norm, shift)


class Model:
    """gᵀs + ½sᵀBs on the null space of A.

    `gram` holds the inner products of the projected gradient, in row 0, and the pairs of V.
    """

    def __init__(self, V: KKTInverse, gram: Array) -> None:
        self._V, self._products = V, gram[0]
        self._diagonal: Diagonal | None = None
        c = V.weights(self._products)
        c[0] = V.delta
        c *= -1.0  # (15)
        slope, square = float(c.dot(self._products)), float(c.dot(gram.dot(c)))
        self.newton = ReducedStep(c, slope, -0.5 * slope, sqrt(square) if square > 0 else inf)

    def diagonal(self) -> Diagonal:
        """The separable form of the model. Only an active trust region needs it."""
        if self._diagonal is None:
            values, basis = self._V.spectrum()
            parallel, square = basis.dot(self._products), float(self._products[0])
            remainder = max(square - parallel.dot(parallel), SMALLEST_REMAINDER * square)
            gradient = np.concatenate([parallel, [sqrt(remainder)]])
            curvature = 1.0 / np.concatenate([values, [self._V.delta]])
            self._diagonal = Diagonal(gradient, curvature, basis)
        return self._diagonal


Subproblem = Callable[[Model, float], ReducedStep]


def check_radius(radius: float) -> None:
    """Refuse a trust region that is empty, or NaN."""
    if not radius > 0:
        raise ValueError(f"radius must be positive, but is {radius}")


def solve_in_full(subproblem: Subproblem, V: KKTInverse | LBFGS, g: Any, radius: float) -> Step:
    """Check a user's input, reduce the model, solve it, and expand the step to length n."""
    if not isinstance(V, KKTInverse):
        V = KKTInverse(V)
    check_radius(radius)
    g, pairs = V.project(as_vector(g, "g", V.shape[0])), V.pairs
    scale = pairs.inner.max_norm(g)
    if scale == 0:
        return Step(np.zeros_like(g), 0.0, 0.0)
    g = g / scale  # the step scales with g and the radius, and ‖g‖² must stay in range
    gram = pairs.gram.copy()
    gram[0] = gram[:, 0] = pairs.products(g)
    gram[0, 0] = pairs.inner.dot(g, g)
    reduced = subproblem(Model(V, gram), radius / scale)
    beta, reduced.coefficients[0] = reduced.coefficients[0], 0.0
    step = scale * (beta * g + pairs.combine(reduced.coefficients))
    return Step(step, scale * reduced.predicted * scale, scale * reduced.norm, reduced.shift)
