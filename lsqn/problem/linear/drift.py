"""Keeping the iterates of a feasible method on Ax = b despite rounding, with few products with A.

Two things can go wrong. First, x drifts off the constraints a little in each step. The residual
is measured now and then, and x is corrected when it nears the tolerance.

Second, a step is a combination of stored vectors, each of which points a little out of the null
space. Usually their errors cancel as the vectors do. Where they do not, the errors are handed on
from step to step, and grow until they are the whole step. A bound on their size cannot tell the
two cases apart. So each stored vector has a sketch of its error: six numbers with the same length
as the error, in a random direction. The same combination of the sketches then estimates the
error of the step.
"""

from collections.abc import Callable, Mapping
from math import sqrt
from typing import ClassVar

import numpy as np

from lsqn.linalg.arrays import Array
from lsqn.linalg.projection import Projection, Projector
from lsqn.problem.iterate import Iterate
from lsqn.problem.linear.affine_set import PROJECTION_TOLERANCE, AffineSet

# Enough dimensions that sketches do not cancel by chance, and more directions than stored pairs.
DIRECTIONS = np.random.default_rng(0).standard_normal((1009, 6)) / sqrt(6)

# How far a step may point out of the null space, relative to its length.
STEP_TOLERANCE = 1e-8

# The residual is measured after this many iterations,
CHECK_INTERVAL = 20
# or before the length of the path has grown by this factor.
CHECK_GROWTH = 100.0

# A correction goes this far below the target, so that the next is not due at once.
HEADROOM = 8.0


class Drift:
    """The errors of x and of `rows` stored vectors. The first of those is the gradient."""

    SAVED: ClassVar[Mapping[str, str]] = {
        "drift.errors": "_sketches",
        "drift.path": "_path",
        "drift.due_at_path": "_due_at_path",
        "drift.due_at_iteration": "_due_at_iteration",
        "drift.goal": "affine_set.goal",
        "drift.floor": "affine_set.floor",
        "drift.untried": "affine_set.projector.stage",
    }

    def __init__(self, affine_set: AffineSet, rows: int, rounding: float = 0.0) -> None:
        # Storing a vector may add a relative `rounding` error, which the sketches do not follow.
        self._tolerance = STEP_TOLERANCE - rounding
        self.affine_set, self._projector = affine_set, affine_set.projector
        self._sketches = np.zeros((rows, DIRECTIONS.shape[1]))
        self._of_step = np.zeros(DIRECTIONS.shape[1])
        self._path = 0.0  # the summed length of the steps since the last correction
        self._due_at_path, self._due_at_iteration = 0.0, 0

    def use(self, projector: Projector) -> None:
        """Change to the projector of another inner product."""
        self.affine_set.projector = self._projector = projector

    def project_gradient(self, g: Array, v: Array, square: float) -> Projection:
        """Project g. At a point nearby, the multipliers were v and ‖Pg‖² was `square`."""
        # Near a solution g is far longer than its projection. Starting from the last multipliers
        # then keeps the error small beside the result, at the price of one more product.
        allowed = PROJECTION_TOLERANCE * sqrt(square)
        guess = v if 10 * self._projector.leak(v) > allowed else None
        return self._projector.project(g, guess, PROJECTION_TOLERANCE)

    def reproject(self, s: Array, coefficients: Array, length: float, nit: int) -> bool:
        """Project s, a combination of the stored vectors, in place if its error is too large."""
        self._of_step = sketch = coefficients.dot(self._sketches)
        if too_large := sqrt(sketch.dot(sketch)) > self._tolerance * length:
            s[:], _, _, error = self._projector.project(s, None, PROJECTION_TOLERANCE)
            self._of_step = _sketch(error, -nit)
        return too_large

    def correction(
        self, point: Iterate, trial: Callable[[], Array], length: float, nit: int
    ) -> Array | None:
        """The move that brings a trial point back, if it needs one. It is `length` from `point`.

        A violation that is measured on the way is noted in `point`.
        """
        path, affine_set = self._path + length, self.affine_set
        if path <= self._due_at_path and nit < self._due_at_iteration:
            return None
        x = trial()
        residual = np.abs(self._projector.jacobian.residual(x, affine_set.goal))
        target = affine_set.target(self._projector.inner.max_norm(x))
        used = float((residual / target).max())
        if not used > 1:
            # Drift grows with the path, so this says how much further it can go unmeasured.
            self._due_at_path = path / max(used, 1 / CHECK_GROWTH)
            self._due_at_iteration = nit + CHECK_INTERVAL
            point.violation = float(residual.max())
            return None
        restored, left = self._projector.restore(x, affine_set.goal, target / HEADROOM)
        left = np.abs(left)
        affine_set.floor = np.where(left > target, 2 * left, affine_set.floor)
        self._path = self._due_at_path = 0.0
        point.violation = float(left.max())
        return None if restored is x else np.subtract(restored, x, out=restored)

    def record(self, gradient: Projection, nit: int, length: float, pair: int | None) -> None:
        """Note a new gradient after a step of this length. `pair` is the row of s, if stored."""
        sketches, new = self._sketches, _sketch(gradient.error, nit)
        if pair is not None:
            sketches[pair] = self._of_step
            np.subtract(new, sketches[0], out=sketches[pair + 1])
        sketches[0] = new
        self._path += length

    def subtract(self, pair: int, other: int, of_s: float, of_y: float) -> None:
        """Note that multiples of the `other` pair were taken from this one."""
        self._sketches[pair] -= of_s * self._sketches[other]
        self._sketches[pair + 1] -= of_y * self._sketches[other + 1]


def _sketch(size: float, count: int) -> Array:
    """The sketch of a new error. Each `count` has its own direction."""
    sketch: Array = size * DIRECTIONS[count % len(DIRECTIONS)]
    return sketch
