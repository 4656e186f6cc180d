"""Solves with a square block of A and with its transpose, such as a PDE and its adjoint."""

from typing import Any

import numpy as np

from lsqn.linalg import selection
from lsqn.linalg.arrays import EPS, Array, length
from lsqn.linalg.backends.backend import SingularBlockError
from lsqn.linalg.jacobian import as_jacobian
from lsqn.linalg.krylov import ConvergenceError

# A solver must reduce a random residual to this part.
PROBE = 1e-3

# One that reduces it to this part needs no refinement.
EXACT = 1e-10

# The least residual that is aimed at, beside the terms of its rows.
FLOOR = 8 * EPS

# The largest that passes, if refinement gets no further.
ACCEPTED = 1e-11

# One inner iteration is asked for no more than this.
TIGHTEST = 1e-9

# It may be repeated so many times.
MAX_ROUNDS = 100


class Square:
    """B, a sparse matrix or an operator, with the back end `name` or the user's own `solver`."""

    def __init__(self, B: Any, solver: Any, label: str) -> None:
        self._B, self._label = (B, B.T), label
        # Residuals and solutions are weighed as if the rows had unit length.
        scale = as_jacobian(B).scale
        self._weights = ((scale, 1.0), (1.0, 1.0 / scale))
        noise = np.random.default_rng(0).standard_normal(B.shape[0])
        self.name, *self._solves = selection.for_square(B, solver, scale, label)
        self.exact = self.name not in ("amg", "lsqr")  # whether one solve is accurate to rounding
        for side in (0,) if self.name == "cholmod" else (0, 1):
            probe = noise / (weight := self._weights[side][0])
            with np.errstate(all="ignore"):
                image = self._B[side] @ self._solves[side](probe, PROBE / 100)
                left = length(weight * image - noise) / (length(noise) or 1.0)
            self.exact &= left <= EXACT
            if not left <= (0.5 if self.name == "user" else PROBE):
                raise self._failure(side)

    def times(self, x: Array) -> Array:
        """Bx."""
        return np.asarray(self._B[0] @ x)

    def solve(
        self, right: Array, transpose: bool = False, guess: Array | None = None, tol: float = 0.0
    ) -> Array:
        """B⁻¹ or B⁻ᵀ times `right`, to `tol` times the residual of the `guess`, or to rounding."""
        B, solve = self._B[transpose], self._solves[transpose]
        if self.exact:
            return solve(right, tol)
        x = np.zeros(len(right)) if guess is None else guess
        r = right if guess is None else right - B @ x
        weight, gain = self._weights[transpose]
        size = first = length(weight * r)
        if not np.isfinite(first):
            return np.full(len(r), np.nan)
        for _ in range(MAX_ROUNDS):
            terms = length(weight * right) + length(gain * x)
            if size <= (goal := max(tol * first, FLOOR * terms)):
                return x
            x = x + solve(r, min(max(goal / size / 2, TIGHTEST), PROBE))
            r = right - B @ x
            previous, size = size, length(weight * r)
            if not size < 0.9 * previous:
                break
        if not size <= max(goal, ACCEPTED * terms):
            raise self._failure(transpose)
        return x

    def _failure(self, transpose: int) -> ValueError:
        label = f"the transpose of {self._label}" if transpose else self._label
        if self.name == "user":
            what = "the adjoint (rmatvec) of the given solver" if transpose else "the given solver"
            return ConvergenceError(f"{what} does not converge: it must invert {label}")
        if self.name in ("amg", "lsqr"):
            cause = "which is singular, or needs another solver"
            return ConvergenceError(f"solver={self.name!r} does not converge on {label}, {cause}")
        return SingularBlockError(f"{self._label} is singular to working precision")
