"""The L-BFGS model of the active-set method. On a face, its minimizer is d = −Vr."""

import numpy as np

from lsqn.driver.state import Secant
from lsqn.hessians.quasi_newton import FLATTEN, damped, default_memory, interpolating_factor
from lsqn.linalg.arrays import TINY, Array
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.kernels.choice import passes_for
from lsqn.methods.active_set.feasible_set import Correction, Face
from lsqn.methods.active_set.subproblem import Direction, Model, Step
from lsqn.operators._face import FaceLBFGS
from lsqn.operators._lbfgs import has_curvature
from lsqn.operators._pairs import GRAM_ACCURACY

# From this n on, passes over the variables take most of the time, and the pairs much memory.
MEMORY_BOUND_SIZE = 3_000_000

# From each n on, the pairs kept. With conjugate pairs, more than 15 save few evaluations.
MEMORY_BY_SIZE = ((MEMORY_BOUND_SIZE, 5), (5000, 15), (500, 20), (0, 40))

# A subproblem is solved once a gradient step would add less than this part to its decrease.
MIN_GAIN = 1e-3

# That test is skipped if a projection undoes less than this part of dᵀBd,
MAX_UNDONE = 0.5
# and if the pairs, through which other variables could make up for it, hold less than this part.
MAX_COUPLING = 3e-3
MEMORY_BOUND_COUPLING = 1e-2

# A difference of two slopes gives sᵀy only if it is above this part of them.
CLEAR_CURVATURE = 1e-6


class QuasiNewtonModel(Model):
    """B + σI. The products of W with a move follow from the Gram matrix, without a pass over W."""

    def __init__(self, n: int, memory: int | None, inner: InnerProduct) -> None:
        self.B = FaceLBFGS.under(inner, n, default_memory(n, memory, inner, MEMORY_BY_SIZE))
        self.gradient = self.B.gradient
        is_memory_bound = inner.comm.sum(n) >= MEMORY_BOUND_SIZE
        self._coupling = MEMORY_BOUND_COUPLING if is_memory_bound else MAX_COUPLING
        self._shift = 0.0  # σ
        self._Ws = self._Wd = self._W_move = np.zeros(len(self.B.gram))
        self._moves = 0  # those that the step consists of
        self._near_minimum = False  # whether the last one ended near the minimum on its face

    def prepare(self, x: Array, face: Face, radius: float, rejected: bool) -> None:
        # This σ keeps the step within the radius, and turns it towards the projected gradient.
        self._shift = face.inner.norm(face.gradient) / max(radius, TINY) if rejected else 0.0
        self._moves = 0

    def direction(self, face: Face, room: float, out: Array) -> Direction:
        B, r, inner = self.B, face.gradient, face.inner
        B.pairs.restrict(face.free)
        gram, delta = self._projected_gram(face), 1 / (B.gamma + self._shift)
        if not self._moves and not len(face.v):  # r is the free part of the first row of W
            c = B.inverse_weights(-gram[0], self._shift, gram)
            c[0] = -delta
            d, self._Wd = B.pairs.combine_free(c, out), gram.dot(c)
            slope, expected = self._Wd.item(0), c.dot(self._Wd)
        else:
            u = B.products(r)
            c = B.inverse_weights(-u, self._shift, gram)
            passes_for(len(r)).subtract_multiple(B.combine(c, out), delta, r)
            d = face.project(out)
            self._Wd, slope = gram.dot(c) - delta * u, u.dot(c) - delta * inner.dot(r, r)
            expected = c.dot(self._Wd) - delta * slope
        if abs((dd := inner.dot(d, d)) - expected) > GRAM_ACCURACY * dd:
            self._Wd, slope = B.products(d), inner.dot(r, d)
        return Direction(d, slope, -slope, dd)

    def curvature(self, direction: Direction, alpha: float, e: Correction) -> float:
        B, dBd, eBe = self.B, direction.curvature, 0.0
        self._W_move, self._near_minimum = alpha * self._Wd, alpha == 1
        if e.square > 0:
            We = B.pairs.sparse_products(e.where, e.values)
            self._W_move += We
            eBe = B.gamma * e.square + (coupling := B.positive_part(We))
            self._near_minimum &= coupling <= self._coupling * dBd and eBe <= MAX_UNDONE * dBd
            if not self._near_minimum:  # otherwise that bound will do, and saves a solve
                eBe = B.curvature_along(e.square, We)
            eBe += self._shift * e.square
        return alpha * (alpha * dBd - 2 * e.slope) + eBe  # since Bd = −r on the face

    def take(self) -> None:
        self._Ws = self._Ws + self._W_move if self._moves else self._W_move
        self._moves += 1

    def shorten(self, factor: float) -> None:
        self._Ws = factor * self._Ws

    def times(self, s: Array) -> Array:
        Bs = self.B.times(s, self._Ws)
        return Bs + self._shift * s if self._shift else Bs

    def seems_solved(self, step: Step, radius: float) -> bool:
        return self._near_minimum or not self.B.count

    def is_solved(self, face: Face, step: Step) -> bool:
        rr = face.inner.dot(face.gradient, face.gradient)
        return rr <= MIN_GAIN * (self.B.gamma + self._shift) * step.predicted

    def set_gradient(self, g: Array, face: Face) -> None:
        self.B.pairs.restrict(face.free)
        self.B.set_gradient(g)

    def update(self, step: Step, g: Array, face: Face, f: float, decrease: float) -> Secant:
        B, dot, s, Ws, ss = self.B, face.inner.dot, step.s, self._Ws, step.norm * step.norm
        if not (sy := dot(s, g) - Ws.item(0)) > CLEAR_CURVATURE * abs(step.slope):
            return self._update_by_damping(s, ss, g, face)
        B.pairs.store(s, Ws, ss, g, face.free, g * face.free if len(face.v) else face.gradient)
        if self._moves > 1:  # s has also moved variables that were held on its last face
            B.pairs.measure(B.newest, B.newest + 1)
        yy = self._set_gamma(face, ss, sy)
        if not has_curvature(ss, sy, yy):
            B.reset(B.gamma)
        elif (factor := interpolating_factor(sy, step.slope + sy, f, decrease)) == 1:
            B.include_conjugate(Ws, ss, sy)
        else:
            B.include(Ws, ss, sy, factor)
        return Secant.of(ss, sy, yy)

    def _update_by_damping(self, s: Array, ss: float, g: Array, face: Face) -> Secant:
        """`update`, where f shows little or no positive curvature along s."""
        B, dot, y = self.B, face.inner.dot, g - self.gradient
        secant = Secant.of(ss, dot(s, y), dot(face.project(y.copy()), y))
        is_linear = dot(y, y) == 0
        y = damped(s, y, B.times(s, self._Ws), dot)
        self.set_gradient(g, face)
        if is_linear:
            B.reset(max(FLATTEN * B.gamma, 1e-150))
        elif B.update(s, y):
            self._set_gamma(face, ss, dot(s, y))
        return secant

    def _set_gamma(self, face: Face, ss: float, sy: float) -> float:
        """Set γ from ‖Py‖², since it is the curvature where x is free to move. Return ‖Py‖²."""
        j = self.B.newest + 1
        yy = max(self._projected_gram(face).item(j, j), sy * sy / ss) if ss > 0 else 0.0
        self.B.rescale(self.B.scale_for(ss, sy, yy))
        return yy

    def _projected_gram(self, face: Face) -> Array:
        """WPWᵀ, where P also projects out the active rows."""
        if not len(face.normals):
            return self.B.gram
        along = self.B.products(face.normals.T)
        return np.asarray(self.B.gram - along @ along.T)
