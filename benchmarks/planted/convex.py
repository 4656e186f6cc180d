"""Convex problems in variables z of size one, each with the proof of its answer.

The rows and the planted point lie on a binary grid. So rows that depend on each other, or that are
orthogonal to a ray, are exactly so in floating point.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from benchmarks.planted import functions
from benchmarks.planted.functions import Smooth
from lsqn import Status
from lsqn.linalg.arrays import Array

OBJECTIVES = ("softplus", "quartic", "cosh", "log-sum-exp", "entropy")
CURVED = {"ellipsoids": "square", "exponentials": "exponential"}
KINDS = ("bounds", "equalities", "inequalities", *CURVED)
SHAPES = ("vertex", "degenerate", "redundant", "fixed", "ill-conditioned")

GRID = 64
ENTRIES_PER_ROW = 4

# Even with repeated and contradicting rows, this stays within the active-set method's limit.
MOST_ROWS = 20

# The bounds stay this far inside the domain of an entropy, so that f is smooth wherever they hold.
ENTROPY_MARGIN = 1 / GRID


@dataclass(frozen=True)
class Block:
    """The constraints lower ≤ c(z) ≤ upper. A positive multiplier belongs to an upper limit."""

    function: Smooth
    lower: Array
    upper: Array
    multipliers: Array

    def violation(self, z: Array) -> Array:
        """That of each row, or zero where the row holds."""
        value = self.function.value(z)
        return np.maximum(np.maximum(self.lower - value, value - self.upper), 0.0)


@dataclass(frozen=True)
class Planted:
    """A problem with the proof of its `truth`.

    If it is solvable, `point` and the multipliers meet the optimality conditions. If it is
    infeasible, the violations weighted by the multipliers have a positive minimum at `point`. If it
    is unbounded, `point` is feasible, and so is the `ray` from it, along which f falls linearly.
    """

    truth: Status
    objective: Smooth
    bounds: Block
    constraints: list[Block]
    point: Array
    ray: Array

    @property
    def blocks(self) -> list[Block]:
        """The bounds, and then the other constraints."""
        return [self.bounds, *self.constraints]


def plant(
    rng: Generator,
    n: int,
    truth: Status,
    objective: str,
    kinds: Collection[str],
    shapes: Collection[str],
) -> Planted:
    """A problem with these `KINDS` of constraint and these `SHAPES`.

    An entropy needs bounds, and cannot be unbounded.
    """
    draw = _Draw(rng, n, truth is Status.UNBOUNDED, shapes)
    bounds = draw.bounds("bounds" in kinds)
    constraints = [draw.block(kind) for kind in KINDS[1:] if kind in kinds]
    if objective == "entropy":
        curved, bounds = draw.entropy(bounds)
    else:
        curved = draw.objective(objective)

    point, ray = draw.point, draw.ray
    slope = -curved.jacobian(point)[0]
    for block in (bounds, *constraints):
        slope -= block.multipliers @ block.function.jacobian(point)
    if truth is Status.UNBOUNDED:
        slope -= (slope @ ray / (ray @ ray) + rng.uniform(0.1, 1)) * ray
    if truth is Status.INFEASIBLE:
        bounds, *constraints = draw.contradict([bounds, *constraints])
    return Planted(truth, functions.tilted(curved, slope), bounds, constraints, point, ray)


def _on_grid(values: Array) -> Array:
    return np.round(values * GRID) / GRID


class _Draw:
    """The parts of one problem. They all hold at its point, and none blocks its ray."""

    def __init__(self, rng: Generator, n: int, has_ray: bool, shapes: Collection[str]) -> None:
        self.rng, self.n, self.shapes = rng, n, shapes
        self.point, self.ray = _on_grid(rng.normal(size=n)), np.zeros(n)
        self.pivot = int(rng.integers(n))
        if has_ray:
            self.ray = rng.choice([-1.0, -0.5, 0.0, 0.5, 1.0], n)
            self.ray[[self.pivot, self.pivot - 1]] = rng.choice([-1.0, 1.0], 2)

    def rows(self, m: int, receding: bool = False) -> Array:
        """Sparse rows that are orthogonal to the ray. Some `receding` ones fall along it."""
        rng, n = self.rng, self.n
        used = rng.random((m, n)) < (ENTRIES_PER_ROW - 1) / n
        used[np.arange(m), (self.pivot + rng.integers(1, n, m)) % n] = True
        A = used * _on_grid(rng.uniform(0.2, 1, (m, n))) * rng.choice([-1, 1], (m, n))
        return self._with_rates(A, receding * rng.choice([0.0, -0.5], m))

    def _with_rates(self, A: Array, rates: Array | float) -> Array:
        """A with its pivot column changed, so that its product with the ray is `rates`."""
        A[:, self.pivot] += (rates - A @ self.ray) * self.ray[self.pivot]
        return A

    def limits(self, function: Smooth, active_share: float) -> Block:
        """Inequalities, of which about this share is active. Curved ones have no lower limit."""
        rng, value = self.rng, function.value(self.point)
        m = len(value)
        active = rng.random(m) < active_share
        side = active * (rng.choice([-1, 1], m) if function.is_linear else 1)
        below, above = _on_grid(rng.uniform(0.1, 2, (2, m))) + rng.choice([0, np.inf], (2, m))
        below, above = np.where(side < 0, 0, below), np.where(side > 0, 0, above)
        multipliers = side * rng.uniform(0.2, 2, m)
        if "degenerate" in self.shapes:
            multipliers *= rng.random(m) < 0.5
        if function.is_linear:
            rate = function.value(self.ray)
            below[rate < 0], above[rate > 0] = np.inf, np.inf
        else:
            below[:] = np.inf
        return Block(function, value - below, value + above, multipliers)

    def bounds(self, wanted: bool) -> Block:
        """The limits of the variables. Unless they are `wanted`, they can only fix some."""
        identity, free = functions.linear(np.eye(self.n)), np.full(self.n, np.inf)
        block = Block(identity, -free, free, np.zeros(self.n))
        if wanted:
            block = self.limits(identity, 1.0 if "vertex" in self.shapes else 0.4)
        if "fixed" in self.shapes:
            fixed = (self.rng.random(self.n) < 0.25) & (self.ray == 0)
            block.lower[fixed] = block.upper[fixed] = self.point[fixed]
        return block

    def block(self, kind: str) -> Block:
        """Constraints of one kind other than bounds."""
        rng, n, at_vertex = self.rng, self.n, "vertex" in self.shapes
        if kind in CURVED:
            m, terms = rng.integers(1, 4), min(n, 5)
            B = self.rows(m * terms, receding=kind == "exponentials")
            W = np.kron(np.eye(m), np.ones(terms)) * _on_grid(rng.uniform(0.1, 1, len(B)))
            # These arguments at the point keep the gradients there on a grid too.
            at_point = _on_grid(rng.uniform(-1, 1, len(B))) * (kind == "ellipsoids")
            shift = at_point - B @ self.point
            return self.limits(functions.ridges(CURVED[kind], W, B, shift), 0.6)
        is_equal = kind == "equalities"
        m = n if at_vertex else rng.integers(1, (n // 2 if is_equal else n) + 1)
        A = self.rows(min(m, MOST_ROWS), receding=not is_equal)
        if "redundant" in self.shapes:
            A = np.r_[A, 2 * A[-1:], A[:1] + A[-1:] / 2]
        if is_equal:
            b = A @ self.point
            return Block(functions.linear(A), b, b, rng.normal(size=len(A)))
        return self.limits(functions.linear(A), 1.0 if at_vertex else 0.5)

    def _weights(self, count: int) -> Array:
        return 10 ** self.rng.uniform(0, 4 if "ill-conditioned" in self.shapes else 0.5, (1, count))

    def objective(self, family: str) -> Smooth:
        """A function that is strictly convex, except that it is constant along the ray."""
        B = np.r_[self._with_rates(np.eye(self.n), 0.0), self.rows(self.n // 2)]
        if family == "log-sum-exp":
            B = np.r_[B, -B]
        shift = self.rng.uniform(-1, 1, len(B)) - B @ self.point
        if family == "log-sum-exp":
            return functions.log_sum_exp(self.n * self._weights(1).item(), B, shift)
        return functions.ridges(family, self._weights(len(B)), B, shift)

    def entropy(self, bounds: Block) -> tuple[Smooth, Block]:
        """An entropy, and the bounds with the lower limits that it needs."""
        lower = np.where(np.isfinite(bounds.lower), bounds.lower, self.point - 1)
        W, shift = self._weights(self.n), ENTROPY_MARGIN - lower
        return functions.ridges("entropy", W, np.eye(self.n), shift), replace(bounds, lower=lower)

    def contradict(self, blocks: list[Block]) -> list[Block]:
        """The blocks, and a last row that a weighted sum of active rows rules out.

        The sum is convex. So it is above its tangent plane, and the last row asks for more.
        """
        rng, point = self.rng, self.point
        only_equalities = all(
            (b.lower == b.upper)[np.isfinite(b.lower) | np.isfinite(b.upper)].all() for b in blocks
        )
        # An active row is added, in case there is no other.
        spare, normal = functions.linear(self.rows(1)), np.zeros(self.n)
        upper = spare.value(point)
        blocks = [
            *blocks,
            Block(spare, upper - (0 if only_equalities else np.inf), upper, 0 * upper),
        ]
        while np.abs(normal).max() < 0.1:
            weighted = [replace(block, multipliers=self._proof_weights(block)) for block in blocks]
            normal = sum(b.multipliers @ b.function.jacobian(point) for b in weighted)
        least = np.array([normal @ point + np.abs(normal).max() * 2.0 ** rng.integers(-4, 3)])
        most = least if only_equalities or rng.random() < 0.3 else np.array([np.inf])
        return [*weighted, Block(functions.linear(normal[None]), least, most, -np.ones(1))]

    def _proof_weights(self, block: Block) -> Array:
        value = block.function.value(self.point)
        side = np.where(value == block.upper, 1.0, -1.0 * (value == block.lower))
        return side * self.rng.choice([0, 0, 0.5, 1, 2], len(value))
