"""`KKTSystem`, the one contract of all solves with a KKT matrix.

The unknowns are x, then slacks that each appear in one constraint, then the multipliers::

    [ W + Σx       Jᵀ ]
    [         Σs   Eᵀ ]
    [ J       E       ]

Below, H is the block of x and the slacks, and A = [J E]. Each form also has a matrix G, which is H
with a positive definite stand-in for W that is cheap to factor.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lsqn.linalg.arrays import Array, Indices, Mask
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.operator import Map, SymmetricOperator
from lsqn.operators._hessian import HessianOperator
from lsqn.subproblems._model import Step
from lsqn.subproblems._truncated_cg import IndefiniteError

# The relative accuracy of a product, and of a solve with G unless the caller needs less.
TOLERANCE = 1e-10


class KKTMatrix(NamedTuple):
    """The blocks at one point, their scales, and how closely a step has to meet the constraints."""

    W: HessianOperator  # with its shift
    J: Any  # a matrix or an operator
    sigma: Array  # the diagonal Σ, of x and the slacks
    # It returns the typical size of each entry of x and each multiplier. In a direct system, a size
    # of zero holds that unknown at zero and drops its equation.
    units: Callable[[], Array]
    inner: InnerProduct = EUCLIDEAN  # the metric M of x
    slack_rows: Indices = np.zeros(0, np.intp)  # the row of the one entry in each column of E,
    slack_entries: Array = np.zeros(0)  # and its value
    weights: Array | float = 1.0  # of the constraints, in the norm of a residual
    negligible: Array | float = 0.0  # the residual of each constraint that counts as zero
    allowed: Array | None = None  # the most by which a direct solve may miss each constraint
    dual_shift: Array | None = None  # δ, for the equations Ad − δv = −c. `KKTChoice` adds it.
    held: Mask | None = None  # the x whose `units` are zero, for the forms that do not read those

    def times(self, d: Array) -> Array:
        """Hd."""
        image, n = self.sigma * d, self.W.shape[0]
        image[:n] += self.W @ d[:n]
        return image


class KKTSystem(SymmetricOperator):
    """The inverse of a KKT matrix.

    A system may reuse the storage of the one before it, so only the latest one is valid.
    """

    is_direct = False  # whether W is factored, so that solves are accurate and cheap

    def __init__(self, K: KKTMatrix) -> None:
        super().__init__(len(K.sigma) + K.J.shape[0])
        self.K, self.iterations = K, 0  # of conjugate gradients, in all solves

    @property
    @abstractmethod
    def name(self) -> str:
        """The form, and what solves with it."""

    @abstractmethod
    def solve(self, g: Array, c: Array, tol: float) -> tuple[Array, Array]:
        """d and v with Hd + Aᵀv = −g and Ad = −c. An iteration stops at the relative error `tol`.

        Raises `IndefiniteError` if it finds that H is not positive definite on the null space of A.
        """

    @abstractmethod
    def approximate(self, g: Array, c: Array, tol: float = TOLERANCE) -> tuple[Array, Array]:
        """`solve` with G in the place of H. For c = 0, v is a least-squares fit to −g."""

    @abstractmethod
    def correction(self, c: Array) -> Array:
        """A short d with Ad = −c, from the factors of the last solve."""

    def step_within(self, g: Array, radius: float, project: Map) -> Step | None:
        """Newton's step on the null space of J, if it is a minimizer and is within the `radius`.

        g is a gradient in the metric. `project` takes off what a solve leaves in the range of Jᵀ.
        """
        K, inner = self.K, self.K.inner
        try:
            d = project(self.solve(inner.dual(g), np.zeros(K.J.shape[0]), 0.0)[0])
        except IndefiniteError:
            return None
        slope, curvature, norm = inner.dot(g, d), inner.dot(d, K.W.riesz() @ d), inner.norm(d)
        predicted = -slope - 0.5 * curvature
        fits = norm <= radius and curvature > 0 and predicted > 0
        return Step(d, predicted, norm) if fits else None

    def _product(self, X: Array) -> Array:
        g, c = np.split(-X, [len(self.K.sigma)])
        return np.concatenate(self.solve(g, c, TOLERANCE))
