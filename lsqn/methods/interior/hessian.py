"""W, the Hessian of the Lagrangian in x, with the diagonal that stands in for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from lsqn.hessians.lagrangian import Exact, damped_update
from lsqn.linalg.arrays import Array
from lsqn.linalg.operator import Map as Product
from lsqn.operators import LBFGS

# Where the problem is linear, γ falls to this part in each step.
FLATTEN = 0.1

# Products with this many random signs estimate the size of each row of the user's W.
PROBES = 3

# The shift of the user's W: its growth on negative curvature, and its decay after each step.
GROWTH, DECAY = 8.0, 0.25

# The first shift that is tried, and the least, in units of the first curvature.
FIRST_SHIFT, LEAST_SHIFT = 1e-3, 1e-30


class Model(NamedTuple):
    """The product with W, and a positive diagonal that resembles W."""

    times: Product
    diagonal: Array


class Lesson(NamedTuple):
    """A step, and the change of the Lagrangian's derivative.

    `flattest` is the least curvature to assume. `inside` is `Newton.inside` from before the step.
    """

    s: Array
    y: Array
    shortened: bool
    flattest: float
    inside: Callable[[Array], float]


class Curvature(Protocol):
    """Either kind of W."""

    def at(self, x: Array, c: Array, v: Array) -> Model:
        """W at this point."""

    def reset(self, gamma: float) -> None:
        """Forget what was learnt, and take `gamma` for the scale of W."""

    def update(self, lesson: Lesson) -> None:
        """Learn from a step."""

    def stiffen(self) -> bool:
        """Answer a lack of convexity. Return whether anything changed."""


@dataclass(frozen=True)
class LimitedMemory:
    """Damped L-BFGS, in the inner product of B."""

    B: LBFGS
    mass: Array

    def at(self, x: Array, c: Array, v: Array) -> Model:
        B = self.B
        return Model(lambda p: B.inner.dual(B @ p), B.gamma * self.mass)

    def reset(self, gamma: float) -> None:
        self.B.reset(gamma)

    def update(self, lesson: Lesson) -> None:
        B, inner, s = self.B, self.B.inner, lesson.s
        if (y := inner.riesz(lesson.y)).any():
            damped_update(B, s, y, lambda y: lesson.inside(inner.dual(y)))
        elif inner.dot(s, s) > 0:
            B.reset(max(FLATTEN * B.gamma, lesson.flattest, 1e-150))

    def stiffen(self) -> bool:
        stored = self.B.count > 0  # only rounding can have made B indefinite
        self.B.reset(self.B.gamma)
        return stored


@dataclass
class Shifted:
    """The user's W plus δ times the mass, with δ large enough for the model to have a minimum."""

    exact: Exact
    mass: Array
    shift: float = 1.0
    scale: float = 1.0

    SAVED: ClassVar[Mapping[str, str]] = {
        "hessian.shift": "shift",
        "hessian.scale": "scale",
    }

    def at(self, x: Array, c: Array, v: Array) -> Model:
        product: Any = self.exact.product(x, c, v)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(x)))
        sizes = np.sqrt(
            sum(product(self.exact.evaluator.free_part(p)) ** 2 for p in signs) / PROBES
        )
        return Model(
            lambda p: product(p) + self.shift * self.mass * p, sizes + self.shift * self.mass
        )

    def reset(self, gamma: float) -> None:
        self.shift, self.scale = FIRST_SHIFT * gamma, gamma

    def update(self, lesson: Lesson) -> None:
        self.shift = max(
            self.shift * (GROWTH if lesson.shortened else DECAY),
            lesson.flattest,
            LEAST_SHIFT * self.scale,
        )

    def stiffen(self) -> bool:
        self.shift = max(GROWTH * self.shift, 1e-8 * self.scale)
        return self.shift < 1e30 * self.scale
