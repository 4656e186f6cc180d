"""The bounds and linear constraints of the active-set method: their faces, and moves along them."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.linalg.arrays import Array, Indices, Mask, empty
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import Jacobian, as_jacobian, over_ranks
from lsqn.linalg.kernels import small_dense
from lsqn.linalg.kernels.choice import passes_for
from lsqn.linalg.kernels.vector import each_block, mask
from lsqn.methods.active_set.projection import Nearest, Rows
from lsqn.model.bounds import Box
from lsqn.operators._kkt_inverse import DEPENDENT
from lsqn.problem.problem import Problem

# In the search for a least violated point, the distance from the start has this weight.
PROXIMAL_WEIGHT = 1e-10
# Repeating the search from its result removes the effect of that weight.
PROXIMAL_STEPS = 3

# A variable counts as on its bound if the gap is below this part of ‖x‖∞,
NEAR_BOUND = 1e-13
# and changes one of its rows by no more than this many rounding errors.
SNAP_ERRORS = 10.0


@dataclass(frozen=True)
class Face:
    """The constraints that hold a point back from moving against its gradient g."""

    free: Mask  # the variables that no bound holds
    gradient: Array  # Pg, where P projects onto the face
    inner: InnerProduct
    v: Array = field(default_factory=empty)  # the multipliers of the rows
    active: Mask = field(default_factory=lambda: np.zeros(0, bool))  # the rows that hold the point
    normals: Array = field(default_factory=empty)  # orthonormal rows that span the active ones

    def project(self, d: Array) -> Array:
        """Pd, in the place of d."""
        mask(d, self.free, d)
        if len(self.normals):
            d -= self.inner.products(self.normals, d) @ self.normals
        return d


class Correction(NamedTuple):
    """What a projection adds to a move: e, with these `values` at `where`; and gᵀe and eᵀe."""

    where: Indices
    values: Array
    slope: float
    square: float


class FeasibleSet:
    """The box of a problem, and its rows if it has any."""

    def __init__(self, problem: Problem) -> None:
        constraints, n = problem.constraints, problem.n
        self._problem, self.box = problem, constraints.box
        if not len(self.box.lower):
            self.box = Box(np.broadcast_to(-inf, n), np.broadcast_to(inf, n))
        self._sides = (  # None for one that holds no variable
            self.box.lower if self.box.lower.max(initial=-inf) > -inf else None,
            self.box.upper if self.box.upper.min(initial=inf) < inf else None,
        )
        self._rows: Rows | None = None
        if (equality := constraints.equality) is not None:
            A = self._over_ranks(as_jacobian(equality.A).dense())
            self._rows = Rows(A, equality.b, constraints.limits, problem.diagonal)

    def _over_ranks(self, A: Array) -> Jacobian:
        return over_ranks(Jacobian(A), self._problem.comm)

    @property
    def rows(self) -> Rows | None:
        """The linear constraints, in the metric that the problem has now."""
        if self._rows is not None and self._rows.mass is not self._problem.diagonal:
            self._rows = replace(self._rows, mass=self._problem.diagonal)
        return self._rows

    def nearest(self, p: Array) -> Nearest:
        """The projection of p."""
        if (rows := self.rows) is None:
            return Nearest(self.box.clip(p), empty(), True)
        x, v, meets = rows.project(p, self.box)
        return Nearest(self._snapped(rows, x), v, meets)

    def least_violated(self, p: Array) -> Array:
        """The point of the box that minimizes the violation of rows which it cannot meet."""
        rows = self.rows
        assert rows is not None
        (count, n), has_elastics = rows.A.shape, rows.A.comm.rank == 0
        m = count * has_elastics
        size = PROXIMAL_WEIGHT * (rows.A.lengths.max() or 1.0) ** 2
        elastic = self._over_ranks(np.hstack([rows.A.dense(), np.eye(count, m)]))
        box = Box(np.r_[self.box.lower, np.full(m, -inf)], np.r_[self.box.upper, np.full(m, inf)])
        mass = np.r_[np.full(n, size), np.ones(m)]
        for _ in range(PROXIMAL_STEPS):
            _clock.check()
            p = replace(rows, A=elastic, mass=mass).project(np.r_[p, np.zeros(m)], box).x[:n]
        return p

    def relax(self, x: Array) -> None:
        """Shift the rows that x misses, so that it meets them. `ctol` may allow that much."""
        if (rows := self.rows) is not None:
            excess = rows.limits.excess(rows.A.residual(x, rows.b))
            self._rows = replace(rows, b=rows.b + excess * (np.abs(excess) > rows.rounding(x)))

    def touches(self, x: Array) -> bool:
        """Whether x is at a bound that does not fix its variable, or at the limit of a row."""
        box, rows = self.box, self.rows
        if ((x == box.lower) != (x == box.upper)).any():
            return True
        return rows is not None and bool(np.not_equal(*self._at_limits(rows, x)).any())

    def multipliers(self, x: Array, g: Array, guess: Array) -> Array:
        """The multipliers of the rows that, with those of the bounds, leave the least of g."""
        if (rows := self.rows) is None:
            return guess
        directions = _cone(x <= self.box.lower, x >= self.box.upper)
        changes = Rows(rows.A, 0.0 * rows.b, _cone(*self._at_limits(rows, x)), rows.mass)
        return changes.project(-g, directions, guess).v

    def face(self, x: Array, g: Array, v: Array, out: Array) -> Face:
        """The face of x, for a gradient g and its `multipliers`. Pg is written to `out`."""
        rows, inner = self.rows, self._problem.inner
        if rows is not None:
            g = g + v @ rows.A.dense() / rows.mass
        free = passes_for(len(x)).find_face(x, g, *self._sides, out)
        if rows is None:
            return Face(free, out, inner)
        active = (v != 0) | (rows.limits.lower == rows.limits.upper)
        A = rows.A.dense()[active]
        normals = A * (free / rows.mass)
        if len(A):
            normals = small_dense.inverse_root(inner.comm.sum(normals @ A.T), DEPENDENT) @ normals
        return Face(free, out, inner, v, active, normals)

    def move(self, x: Array, d: Array, face: Face, out: Array) -> Correction | None:
        """Write the projection of x + d to `out`, for a d along the face. None if that fails."""
        inner, passes = face.inner, passes_for(len(x))

        def correction(where: Indices) -> tuple[Indices, Array, Array]:
            values = out[where] - x[where] - d[where]
            sums = np.dot([face.gradient[where], values], inner.weighted(values, where))
            return where, values, sums

        def add_and_clip(block: slice) -> tuple[Indices, Array, Array]:
            where = passes.clip_step(x, d, *self._sides, out, block)
            return correction(where) if len(where) else (where, empty(), np.zeros(2))

        if (rows := self.rows) is None:
            pieces = each_block(add_and_clip, len(x))
        else:
            new, _, meets = self._project_on_face(rows, p := x + d, x, face)
            if not meets:
                return None
            out[:] = self._snapped(rows, new)
            pieces = [correction((out != p).nonzero()[0])]
        where, values, sums = pieces[0]
        if len(pieces) > 1:
            places, parts, shares = zip(*pieces, strict=True)
            where, values, sums = np.concatenate(places), np.concatenate(parts), np.sum(shares, 0)
        return Correction(where, values, *inner.comm.sum(sums).tolist())

    def first_breakpoint(self, x: Array, d: Array) -> float:
        """The least α > 0 at which x + αd meets a bound or a limit."""
        lower, upper = self.box.lower, self.box.upper
        steps = each_block(lambda b: _first_step_to(lower[b], upper[b], x[b], d[b]), len(x))
        if (rows := self.rows) is not None:
            off = ~np.logical_or(*self._at_limits(rows, x))
            c, limits = rows.A.residual(x, rows.b), rows.limits
            given = limits.lower, limits.upper, c, rows.A.times(d)
            steps.append(_first_step_to(*(values[off] for values in given)))
        return -self._problem.inner.comm.max(-min(steps))

    def _project_on_face(self, rows: Rows, p: Array, x: Array, face: Face) -> Nearest:
        """The projection that keeps all constraints of the face of x active."""
        box = Box(np.where(face.free, self.box.lower, x), np.where(face.free, self.box.upper, x))
        lower, upper = rows.limits.lower, rows.limits.upper
        held = Box(np.where(face.v > 0, upper, lower), np.where(face.v < 0, lower, upper))
        return Rows(rows.A, rows.b, held, rows.mass).project(p, box)

    def _snapped(self, rows: Rows, x: Array) -> Array:
        """x, with each variable on its bound if the rows cannot tell the difference.

        At a degenerate vertex it is the rows that take a variable to its bound, up to rounding.
        """
        bound = np.where(x - self.box.lower < self.box.upper - x, self.box.lower, self.box.upper)
        gaps, comm = np.abs(x - bound), rows.A.comm
        near = ((gaps > 0) & (gaps < NEAR_BOUND * comm.largest(x))).nonzero()[0]
        if not comm.any(len(near) > 0):
            return x
        rounding = rows.rounding(x)
        A = rows.A.dense()[:, near]
        near = near[
            ((np.abs(A) * gaps[near] <= SNAP_ERRORS * rounding[:, None]) & (A != 0)).any(axis=0)
        ]
        if not comm.any(len(near) > 0):
            return x
        new = x.copy()
        new[near] = bound[near]
        excess = rows.limits.excess(rows.A.residual(new, rows.b))
        return (
            new
            if (np.abs(excess) <= np.maximum(rounding, 0.1 * self._problem.wanted_violation)).all()
            else x
        )

    def _at_limits(self, rows: Rows, x: Array) -> tuple[Mask, Mask]:
        """The rows at each limit. Terms can vanish at a vertex, so x counts at its typical size."""
        c, limits = rows.A.residual(x, rows.b), rows.limits
        rounding = rows.rounding(self._problem.scaling.sizes(x))
        equal = limits.lower == limits.upper
        return equal | (c <= limits.lower + rounding), equal | (c >= limits.upper - rounding)


def _cone(at_lower: Mask, at_upper: Mask) -> Box:
    """The changes that lead away from the limits."""
    return Box(np.where(at_lower, 0.0, -inf), np.where(at_upper, 0.0, inf))


def _first_step_to(lower: Array, upper: Array, values: Array, changes: Array) -> float:
    steps = np.where(changes > 0, upper - values, values - lower) / abs(changes)
    return float(steps.min(initial=inf, where=steps > 0))
