"""The CDT subproblem in the right singular vectors of J, where JᵀJ is diagonal.

A Cholesky factorization does not mind a large diagonal. So in this basis B + μJᵀJ + λI keeps its
accuracy however large μ grows, which is where the solvers would otherwise break down.
"""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsqn.linalg.arrays import EPS, Array
from lsqn.subproblems._more_sorensen import exact_step
from lsqn.subproblems._secular import norm, solve_diagonal


class BreakdownError(ValueError):
    """A CDT problem that is outside the assumptions of its solver."""


class Solution(NamedTuple):
    """A step in the rotated basis, λ and μ, and the factorizations that it took."""

    step: Array
    shift: float
    weight: float
    factorizations: int


@dataclass(frozen=True)
class Rotated:
    """Minimize gᵀd + ½dᵀBd subject to ‖d‖ ≤ Δ and ‖σ d[:r] + c‖² + `outside`² ≤ θ²."""

    B: Array
    g: Array
    sigma: Array  # the r singular values of J that are not zero
    c: Array
    outside: float  # the length of the part of the user's c that no step can change
    reflectors: tuple[Array, Array] | None

    @classmethod
    def of(cls, B: Array, g: Array, J: Array, c: Array) -> "Rotated":
        """Rotate by r Householder reflections, which cost n²r and not n³."""
        if J.size == 0 or not J.any():
            return cls(B, g, np.zeros(0), np.zeros(0), norm(c), None)
        V, sigma, Ut = linalg.svd(J.T, full_matrices=False, lapack_driver="gesvd")
        r = int(np.count_nonzero(sigma > 4 * EPS * sqrt(max(J.shape)) * sigma[0]))
        (reflections, tau), R = linalg.qr(V[:, :r], mode="raw")
        U, Q = Ut[:r].T * np.sign(R.diagonal()), (reflections, tau)
        inside = c @ U
        outside = norm(c - U @ inside) if r < len(c) else 0.0
        B = _reflect(Q, "R", "N", _reflect(Q, "L", "T", B))
        return cls(B, _reflect(Q, "L", "T", g[:, None])[:, 0], sigma[:r], inside, outside, Q)

    def back(self, d: Array) -> Array:
        """A step in the user's basis."""
        Q = self.reflectors
        return d if Q is None else _reflect(Q, "L", "N", d[:, None])[:, 0]

    @cached_property
    def squares(self) -> Array:
        """The diagonal of JᵀJ."""
        return self.padded(self.sigma**2)

    def padded(self, head: Array) -> Array:
        """The same vector, with zeros for the null space of J."""
        return np.concatenate([head, np.zeros(len(self.g) - len(head))])

    def residual(self, d: Array) -> Array:
        """Jd + c, without the part that is `outside`."""
        return self.sigma * d[: len(self.c)] + self.c

    def right_side(self, weight: float) -> Array:
        """g + μJᵀc."""
        return self.g + self.padded(weight * self.sigma * self.c)

    def decrease(self, d: Array) -> float:
        """−gᵀd − ½dᵀBd."""
        return -float(d @ (self.g + 0.5 * (self.B @ d)))

    def least_squares(self, radius: float) -> tuple[Array, float]:
        """The shortest d that minimizes ‖Jd + c‖ within the radius, and the norm of `residual`."""
        if not self.c.any():
            return self.padded(self.c), 0.0
        sigma, c = self.sigma / self.sigma[0], self.c / self.sigma[0]
        d, _, shift = solve_diagonal(sigma * sigma, sigma * c, radius, 4 * EPS)
        left = self.c * (shift / (sigma * sigma + shift)) if shift < np.inf else self.c
        return self.padded(d), norm(left)

    def along_null_space(self, start: Array, radius: float, tol: float) -> Solution:
        """Minimize the model without changing Jd, from a `start` in the range of Jᵀ."""
        r, used = len(self.c), min(norm(start) / radius, 1.0)
        room = radius * sqrt((1 - used) * (1 + used))
        if not room > 0:
            return Solution(start, np.inf, np.inf, 0)
        rest = exact_step(self.B[r:, r:], self.g[r:] + self.B[r:, :r] @ start[:r], room, tol)
        return Solution(np.concatenate([start[:r], rest.step]), rest.shift, np.inf, rest.iterations)


def _reflect(Q: tuple[Array, Array], side: str, trans: str, X: Array) -> Array:
    product: Array = lapack.dormqr(side, trans, *Q, X, 64 * (max(X.shape) + 65))[0]
    return product
