"""The model of the active-set method with the user's Hessian, as in TRON (Lin and Moré, 1999).

On a face, conjugate gradients minimize it until they meet the trust region or negative curvature.
With `kkt="ldl"`, Newton's step from a `KKTSystem` is tried first. That is not the default, because
every face needs new factors: on meshes of 10⁵ variables it is four to six times as slow.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.driver.state import Secant
from lsqn.globalization.trust_region import LEAST_SHRINK, POOR_RATIO
from lsqn.hessians.exact import Exact
from lsqn.kkt.choice import KKTChoice
from lsqn.kkt.system import KKTMatrix
from lsqn.linalg.arrays import Array
from lsqn.linalg.operator import SymmetricOperator
from lsqn.methods.active_set.feasible_set import Correction, Face
from lsqn.methods.active_set.subproblem import Direction, Model, Step
from lsqn.operators._hessian import HessianOperator
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem
from lsqn.subproblems._model import Step as ModelStep
from lsqn.subproblems._truncated_cg import truncated_cg

# Conjugate gradients on one face, and the subproblem as a whole, reduce the projected gradient to
# this part. A closer solve is wasted as long as the face keeps changing.
FORCING = 0.2

# Up to this many variables, a closer solve costs little and saves evaluations.
EXACT_MAX_VARIABLES = 200
EXACT_FORCING = 1e-8

# A step of this part of the radius has reached the edge of the trust region.
AT_EDGE = 0.9

# After a step whose ratio is above this, the radius is at least this many times its length.
GOOD_RATIO = 0.75
GROWTH = 3.0


class NewtonModel(Model):
    """W at the iterate. A has the linear constraints as its rows."""

    _hessian_at_x: HessianOperator
    _W: LinearOperator
    _W_move: Array

    def __init__(self, problem: Problem, A: Array, choice: KKTChoice | None) -> None:
        self._A, self._choice = A, choice
        self.hessian, self.gradient, self._problem = Exact(problem), np.empty(problem.n), problem
        is_small = problem.model.space.total <= EXACT_MAX_VARIABLES
        self._forcing = EXACT_FORCING if is_small else FORCING
        self._Ws, self._goal = np.zeros(problem.n), 0.0

    def prepare(self, x: Array, face: Face, radius: float, rejected: bool) -> None:
        if not rejected:
            self._x, self._hessian_at_x = x, self.hessian.at(Iterate(x), face.v)
            self._W = self._hessian_at_x.riesz()
        self._Ws[:], self._goal = 0.0, self._forcing * face.inner.norm(face.gradient)

    def direction(self, face: Face, room: float, out: Array) -> Direction:
        r, inner = face.project(face.gradient.copy()), face.inner

        def on_face(A: LinearOperator) -> LinearOperator:
            return SymmetricOperator(len(r), lambda p: face.project(A @ p))

        if (found := self._newton_step(face, r, room)) is None:
            M = None if (given := self._problem.preconditioner) is None else on_face(given)
            found = truncated_cg(
                on_face(self._W), r, room, self._forcing, preconditioner=M, inner=inner
            )
        slope = inner.dot(r, found.step)  # negative curvature can make it positive
        d = np.multiply(found.step, -1.0 if slope > 0 else 1.0, out=out)
        return Direction(d, -abs(slope), -2 * (found.predicted + slope), found.norm * found.norm)

    def _newton_step(self, face: Face, r: Array, room: float) -> ModelStep | None:
        """Newton's step on the face, if factors are asked for and the step fits."""
        if self._choice is None:
            return None
        x, scaling = self._x, self._problem.scaling

        def units() -> Array:
            sizes = scaling.of_kkt(x, len(face.active), scaling.fun)
            return np.where(np.r_[face.free, face.active], sizes, 0.0)

        K = KKTMatrix(self._hessian_at_x, self._A, np.zeros(len(x)), units, face.inner)
        system = self._choice.direct_system(K, 0)
        return None if system is None else system.step_within(r, room, face.project)

    def curvature(self, direction: Direction, alpha: float, e: Correction) -> float:
        move = alpha * direction.d
        move[e.where] += e.values
        self._W_move = self._W @ move
        return self._problem.inner.dot(move, self._W_move)

    def take(self) -> None:
        self._Ws = self._Ws + self._W_move

    def shorten(self, factor: float) -> None:
        self._Ws *= factor

    def times(self, s: Array) -> Array:
        return self._Ws

    def seems_solved(self, step: Step, radius: float) -> bool:
        return step.norm >= AT_EDGE * radius

    def is_solved(self, face: Face, step: Step) -> bool:
        return face.inner.norm(face.gradient) <= self._goal

    def next_radius(self, radius: float, norm: float, ratio: float) -> float:
        if ratio < POOR_RATIO:
            return LEAST_SHRINK * norm
        return max(radius, GROWTH * norm) if ratio > GOOD_RATIO else radius

    def set_gradient(self, g: Array, face: Face) -> None:
        self.gradient[:] = g

    def update(self, step: Step, g: Array, face: Face, f: float, decrease: float) -> Secant:
        y, dot = g - self.gradient, face.inner.dot
        self.gradient[:] = g
        return Secant.of(step.norm * step.norm, dot(step.s, y), dot(face.project(y), y))
