"""The trust-region subproblem on the feasible set, by projected Newton steps on the model.

Each step minimizes the model on the face of the current point, and is then projected onto the
feasible set. So one step can take any number of variables to their bounds, and the next face
releases any number. No function of the user is called, apart from products with a Hessian.
"""

from abc import ABC, abstractmethod
from math import sqrt
from typing import NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.driver.state import Secant
from lsqn.globalization.trust_region import next_radius, shrink_factor
from lsqn.linalg.arrays import Array
from lsqn.linalg.kernels import vector
from lsqn.methods.active_set.feasible_set import Correction, Face, FeasibleSet

# A projected step has to lower the model by this part of what its slope promises.
ARMIJO = 1e-2

# Limits on the faces of one subproblem, and on the trials of one projected search.
MOST_FACES = 30
MOST_TRIALS = 40

# A step to a breakpoint is this much longer, so that rounding cannot leave it short.
OVERSHOOT = 1 + 1e-10


class Direction(NamedTuple):
    """A direction d along a face, with rᵀd, dᵀBd and dᵀd. r is the gradient of the model."""

    d: Array
    slope: float
    curvature: float
    square: float


class Step(NamedTuple):
    """The step s to the feasible point x, with gᵀs, sᵀBs and ‖s‖."""

    x: Array
    s: Array
    slope: float
    curvature: float
    norm: float

    @property
    def predicted(self) -> float:
        """The decrease of the model."""
        return -self.slope - 0.5 * self.curvature


class Model(ABC):
    """gᵀs + ½sᵀBs, as a step s is put together from moves αd + e. The projection adds the e."""

    gradient: Array  # g

    @abstractmethod
    def prepare(self, x: Array, face: Face, radius: float, rejected: bool) -> None:
        """Begin a step from x. `rejected` says that it follows one that f has rejected."""

    @abstractmethod
    def direction(self, face: Face, room: float, out: Array) -> Direction:
        """Minimize on the face. `room` is what is left of the radius. d is written to `out`."""

    @abstractmethod
    def curvature(self, direction: Direction, alpha: float, e: Correction) -> float:
        """The curvature of the model along αd + e."""

    @abstractmethod
    def take(self) -> None:
        """Add the move of the last `curvature` to the step."""

    @abstractmethod
    def shorten(self, factor: float) -> None:
        """Multiply the step by this factor."""

    @abstractmethod
    def times(self, s: Array) -> Array:
        """Bs, for the step so far."""

    @abstractmethod
    def seems_solved(self, step: Step, radius: float) -> bool:
        """Whether to stop after the last move, by a test that takes no work of length n."""

    @abstractmethod
    def is_solved(self, face: Face, step: Step) -> bool:
        """Whether to stop, given the face at the end of the step."""

    def next_radius(self, radius: float, norm: float, ratio: float) -> float:
        """The radius after an accepted step of length `norm`."""
        return next_radius(radius, norm, ratio)

    @abstractmethod
    def set_gradient(self, g: Array, face: Face) -> None:
        """Move to another point, without learning from the way there."""

    @abstractmethod
    def update(self, step: Step, g: Array, face: Face, f: float, decrease: float) -> Secant:
        """Move to the end of the step, which has this gradient, face and value."""


class Subproblem:
    """The solver of the subproblem. Each solve overwrites the two vectors of the last `Step`."""

    def __init__(self, feasible: FeasibleSet, model: Model, n: int) -> None:
        self._feasible, self._model = feasible, model
        self.x, self._s = np.empty(n), np.empty(n)

    def solve(self, x: Array, face: Face, radius: float, rejected: bool = False) -> Step | None:
        """A step from x, whose face is given. None if no move lowers the model."""
        feasible, model, inner = self._feasible, self._model, face.inner
        model.prepare(x, face, radius, rejected)
        direction = model.direction(face, radius, self._s)
        if (step := self._search(x, face, direction, self.x)) is None:
            return None
        for _ in range(MOST_FACES):
            _clock.check()
            if model.seems_solved(step, radius):
                break
            Bs = model.times(step.s)
            r = vector.add(model.gradient, Bs)
            face = feasible.face(step.x, r, feasible.multipliers(step.x, r, face.v), r)
            if model.is_solved(face, step):
                break
            direction = model.direction(face, radius - step.norm, np.empty(len(x)))
            if (move := self._search(step.x, face, direction, np.empty(len(x)))) is None:
                break
            self.x, cross = move.x, inner.dot(Bs, move.s)
            vector.add(self._s, move.s, self._s)
            slope, curvature = move.slope - cross, move.curvature + 2 * cross
            norm = inner.norm(self._s)
            step = Step(self.x, self._s, step.slope + slope, step.curvature + curvature, norm)
        is_inside = step.norm <= OVERSHOOT * radius
        return step if is_inside else self.shortened(x, step, radius / step.norm)

    def shortened(self, x: Array, step: Step, factor: float) -> Step:
        """A part of the last step. The feasible set is convex, so it needs no projection."""
        self._model.shorten(factor)
        self._s *= factor
        box = self._feasible.box
        np.clip(np.add(x, self._s, out=self.x), box.lower, box.upper, out=self.x)
        slope, curvature = factor * step.slope, factor * factor * step.curvature
        return Step(self.x, self._s, slope, curvature, factor * step.norm)

    def _search(self, x: Array, face: Face, direction: Direction, out: Array) -> Step | None:
        """Backtrack along the projection of x + αd. The move takes the place of d."""
        feasible, model, inner, d = self._feasible, self._model, face.inner, direction.d
        alpha, to_bound = 1.0, None
        for _ in range(MOST_TRIALS if direction.slope < 0 else 0):
            _clock.check()
            slope = change = np.nan
            move = d if alpha == 1 else alpha * d
            if (e := feasible.move(x, move, face, out)) is not None:
                slope = alpha * direction.slope + e.slope
                curvature = model.curvature(direction, alpha, e)
                if (change := slope + 0.5 * curvature) <= ARMIJO * slope < 0:
                    model.take()
                    if alpha < 1:
                        d[:] = move
                    d[e.where] += e.values
                    whole = alpha == 1 and not e.square
                    return Step(
                        out, d, slope, curvature, sqrt(direction.square) if whole else inner.norm(d)
                    )
            # A step that stopped short of the first bound would meet it again on the next face.
            to_bound = to_bound or OVERSHOOT * feasible.first_breakpoint(x, d)
            shorter = alpha * shrink_factor(alpha * direction.slope, -change)
            alpha = to_bound if shorter < to_bound < alpha else shorter
        return None
