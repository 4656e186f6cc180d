"""The problem in standard form: equalities in w = (x, s), and bounds on w alone.

Each inequality row gets a slack s, with cᵢ(x) − s = 0. The elastic form, which minimizes the
violation, adds a free r to every row, and has ½‖r‖² in place of f.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, isfinite
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import EPS, Array, first_not_finite, not_finite, scale_columns
from lsqn.problem.bounds import Box
from lsqn.problem.equations import stack
from lsqn.problem.iterate import Evaluator, length

# A start is moved inside by this part of the size of its bound, or of the distance to the other.
PUSH = 1e-2

# A slack starts further inside, by this part of the violation of its row.
MARGIN = 0.1

# A gap below this part of its bound is not recomputed from w, whose rounding would swamp it.
NARROW = 1e-6

# A dense Jacobian of more rows than this is made sparse, so that the columns of the slacks are too.
DENSE_ROWS = 500


class Point(NamedTuple):
    """w with its values. `gaps` are its distances from the bounds, and `residual` is c − s."""

    w: Array
    gaps: Array
    c: Array
    residual: Array
    fun: float


class Derivatives(NamedTuple):
    """∇f and J at a point, in x alone."""

    jac: Array
    J: Any


class Barrier:
    """The finite bounds of w that are not equal. Bound k says `sign`[k] (w[`at`[k]] − limit) ≥ 0.

    `weight` is the diagonal of the metric, which keeps the barrier independent of a mesh.
    """

    def __init__(self, box: Box, weights: Array) -> None:
        self.box, room = box, box.lower < box.upper
        below, above = (np.flatnonzero(np.isfinite(side) & room) for side in (box.lower, box.upper))
        self.at = np.concatenate([below, above])
        self.sign = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self.limit = np.concatenate([box.lower[below], box.upper[above]])
        self.weight = weights[self.at]

    def spread(self, values: Array) -> Array:
        """For each entry of w, the sum over its bounds."""
        return np.bincount(self.at, values, len(self.box.lower)).astype(float, copy=False)

    def gaps(self, w: Array) -> Array:
        """The distances of w from the bounds."""
        return np.asarray(self.sign * (w[self.at] - self.limit))

    def has_gaps(self, w: Array, gaps: Array) -> bool:
        """Whether these are the distances of w from the bounds, up to rounding."""
        error = 1e3 * EPS * (np.abs(w[self.at]) + np.abs(self.limit) + EPS)
        return bool((np.abs(self.gaps(w) - gaps) <= error).all())

    def move(self, point: Point, d: Array) -> tuple[Array, Array]:
        """w + d, which stays inside despite rounding, and its gaps."""
        w, gaps = point.w + d, point.gaps + self.sign * d[self.at]
        narrow = gaps < NARROW * np.abs(self.limit)
        w[self.at[narrow]] = (self.limit + self.sign * gaps)[narrow]
        np.clip(w, self.box.lower, self.box.upper, out=w)
        return w, np.where(narrow, gaps, self.gaps(w))

    def value(self, gaps: Array) -> float:
        """−Σ weight log gap."""
        return -float(self.weight @ np.log(gaps))


def inside(w: Array, box: Box, margin: Array | float = 0.0) -> Array:
    """The nearest point that keeps clear of the bounds, by `margin` if there is room."""
    lower, upper = box.lower, box.upper
    most = (upper - lower) * np.where(np.asarray(margin) > 0, 0.25, PUSH)
    wanted = (np.maximum(PUSH * np.maximum(1.0, abs(side)), margin) for side in (lower, upper))
    pushes = (np.minimum(push, most) for push in wanted)
    below, above = (np.where(np.isfinite(push), push, 0.0) for push in pushes)
    return np.clip(w, lower + below, upper - above)


@dataclass(frozen=True)
class Form:
    """The functions of w.

    Attributes
    ----------
    rows
        The limits of c.
    weights
        Of the rows, in the norm of a residual.
    elasticity
        Zero, or in the elastic form the curvature of its objective.
    """

    evaluator: Evaluator
    n: int
    rows: Box
    barrier: Barrier
    mass: Array
    weights: Array
    elasticity: float = 0.0

    @classmethod
    def of(cls, evaluator: Evaluator, x: Box, rows: Box, weights: Array) -> "Form":
        """The standard form for these bounds and limits."""
        metric, slack = evaluator.equations.inner.metric, rows.limited
        mass = np.ones(len(x.lower)) if metric is None else metric.diagonal
        box = Box(np.r_[x.lower, rows.lower[slack]], np.r_[x.upper, rows.upper[slack]])
        return cls(
            evaluator,
            len(mass),
            rows,
            Barrier(box, np.r_[mass, np.ones(len(slack))]),
            mass,
            weights,
        )

    def elastic(self, size: float) -> "Form":
        """The elastic form, scaled so that its multipliers have unit length at ‖r‖ = `size`."""
        box, free = self.barrier.box, np.full(len(self.weights), inf)
        wider = Box(np.r_[box.lower, -free], np.r_[box.upper, free])
        weights = np.r_[self.mass, np.ones(len(wider.lower) - self.n)]
        return replace(self, barrier=Barrier(wider, weights), elasticity=1 / size)

    @cached_property
    def bounds(self) -> Box:
        """Those of x."""
        return Box(self.barrier.box.lower[: self.n], self.barrier.box.upper[: self.n])

    @property
    def slacks(self) -> slice:
        """Their place in w."""
        return slice(self.n, self.n + len(self.rows.limited))

    def start(self, x: Array, c: Array) -> Point:
        """The point with this x and c(x), and slacks well inside their limits."""
        rows = self.rows.select(self.rows.limited, len(c))
        values = c[self.rows.limited]
        s = inside(values, rows, MARGIN * np.abs(rows.excess(values)))
        w = np.r_[x, s, np.zeros(len(c) if self.elasticity else 0)]
        least = 4 * EPS * np.maximum(np.abs(self.barrier.limit), EPS)
        return self.complete(w, np.maximum(self.barrier.gaps(w), least), c)

    def beside(self, point: Point, d: Array) -> Point:
        """The point w + d, without f. A slack follows its row if that keeps half of its gaps."""
        w, gaps = self.barrier.move(point, d)
        c = self.evaluator.equations.residual(w[: self.n])
        if len(self.rows.limited):
            followed = w.copy()
            followed[self.slacks] = c[self.rows.limited]
            wider = self.barrier.gaps(followed)
            stays = self.barrier.spread(np.where(wider >= 0.5 * gaps, 0.0, 1.0)) > 0
            stays[: self.n] = True
            w, gaps = np.where(stays, w, followed), np.where(stays[self.barrier.at], gaps, wider)
        return self.complete(w, gaps, c)

    def with_objective(self, point: Point) -> Point:
        """Add f."""
        if self.elasticity:
            return point
        return point._replace(fun=self.evaluator.objective.value(point.w[: self.n].copy))

    def derivatives(self, point: Point) -> Derivatives:
        """At the latest point of `with_objective`. Raises `NotFiniteError`."""
        x, jac, objective = point.w[: self.n], np.zeros(self.n), self.evaluator.objective
        if not isfinite(point.fun):
            raise not_finite("the objective fun", point.fun, "x")
        if not self.elasticity:
            jac = objective.derivative(x.copy, point.fun).copy()
        if (index := first_not_finite(g := self.evaluator.free_part(jac))) is not None:
            raise not_finite("the gradient jac", g[index], f"index {index[0]}")
        return Derivatives(jac, self.evaluator.equations.jacobian(x, point.c))

    def gradient(self, point: Point, at: Derivatives, v: Array) -> Array:
        """Of the Lagrangian, in w."""
        parts = [self.evaluator.free_part(at.jac + at.J.T @ v), -v[self.rows.limited]]
        if self.elasticity:
            parts.append(self.elasticity * point.w[self.slacks.stop :] - v / self.weights)
        return np.concatenate(parts)

    def jacobian(self, J: Any, scales: Array) -> Any:
        """That of the residual in w, with its columns multiplied by `scales`."""
        m, slack = len(self.weights), self.rows.limited
        rows, values = slack, -scales[self.n :]
        if self.elasticity:
            rows, values = (
                np.r_[slack, np.arange(m)],
                values / np.r_[np.ones(len(slack)), self.weights],
            )
        J = scale_columns(J, scales[: self.n])
        if not len(rows):
            return J
        if isinstance(J, np.ndarray) and m <= DENSE_ROWS:
            extra = np.zeros((m, len(rows)))
            extra[rows, np.arange(len(rows))] = values
            return np.hstack([J, extra])
        E = sparse.csr_array((values, (rows, np.arange(len(rows)))), shape=(m, len(rows)))
        if isinstance(J, LinearOperator):
            return stack([J.T, E.T], m).T
        return sparse.hstack([sparse.csr_array(J), E], format="csr")

    def infeasibility(self, point: Point) -> float:
        """θ, the weighted norm of the residual."""
        return length(self.weights * point.residual)

    def complete(self, w: Array, gaps: Array, c: Array) -> Point:
        """The point with these parts."""
        residual = c.copy()
        residual[self.rows.limited] -= w[self.slacks]
        if not self.elasticity:
            return Point(w, gaps, c, residual, np.nan)
        w[self.slacks.stop :] = r = self.weights * residual
        return Point(w, gaps, c, 0.0 * residual, 0.5 * self.elasticity * float(r @ r))
