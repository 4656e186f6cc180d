"""Damped L-BFGS, and the rules for secant pairs that all quasi-Newton methods share."""

from collections.abc import Callable, Sequence
from math import inf, sqrt

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.hessians.protocol import Hessian, SecantPair, SecantPairs
from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import InnerProduct
from lsqn.operators import LBFGS
from lsqn.operators._hessian import HessianOperator
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# From each n on, the pairs kept. More save evaluations, but each adds to both passes over memory.
MEMORY_BY_SIZE = ((1_000_000, 5), (20_000, 10), (500, 20), (0, 40))

# Powell's rule: where f is not convex, the model's curvature along s falls to this part.
DAMPING = 0.2

# Where the problem is linear, γ falls to this part in each step.
FLATTEN = 0.1

# Values of f correct a pair only if sᵀy is this large beside f, so that rounding has no say.
RESOLVED = 1e-9
# They change y by at least this part or not at all,
NEARLY_QUADRATIC = 1e-3
# and by at most this factor.
MOST_CORRECTION = 10.0


def default_memory(
    n: int,
    memory: int | None,
    inner: InnerProduct,
    by_size: Sequence[tuple[int, int]] = MEMORY_BY_SIZE,
) -> int:
    """The user's `memory`, or that which suits a problem with n variables on this rank."""
    if memory is not None:
        return int(memory)
    total = inner.comm.sum(n)
    return next(pairs for least, pairs in by_size if total >= least)


def new_matrix(n: int, memory: int | None, inner: InnerProduct) -> LBFGS:
    """An L-BFGS matrix for this rank's n variables."""
    return LBFGS.under(inner, n, default_memory(n, memory, inner))


def in_range(curvature: float) -> bool:
    """Whether a curvature is positive, and safe to compute with."""
    return 1e-300 < curvature < inf


def first_curvature(gradient_square: float, radius: float) -> float:
    """The γ for which the first step, −g / γ, has the length `radius`."""
    gamma = sqrt(abs(gradient_square)) / radius
    return gamma if in_range(gamma) else 1.0


def damping(sy: float, sBs: float) -> float:
    """θ of Powell's rule, for which θy + (1 − θ)Bs has enough curvature along s."""
    return (1 - DAMPING) * sBs / (sBs - sy) if sy < DAMPING * sBs > 0 else 1.0


def damped(s: Array, y: Array, Bs: Array, dot: Callable[[Array, Array], float] = np.dot) -> Array:
    """y after Powell's rule."""
    theta = damping(dot(s, y), dot(s, Bs))
    return y if theta == 1 else theta * y + (1 - theta) * Bs


def interpolating_factor(sy: float, new_slope: float, f: float, decrease: float) -> float:
    """The factor on y that makes the new model take the value of f at the old point too.

    It is one for a quadratic, and otherwise leans towards the curvature at the new point.
    """
    if sy <= RESOLVED * abs(f):
        return 1.0
    factor = 2 * (decrease + new_slope) / sy
    if abs(factor - 1) < NEARLY_QUADRATIC:
        return 1.0
    return min(max(factor, 1 / MOST_CORRECTION), MOST_CORRECTION)


def lagrangian_change(
    problem: Problem, old: Iterate, new: Iterate, old_v: Array, new_v: Array
) -> Array:
    """y, the change in the gradient of the Lagrangian, with the same multipliers at both points."""
    if not problem.constraints.nonlinear:
        return problem.free_part(new.jac - old.jac)
    if isinstance(old.J, LinearOperator):
        # An operator cannot be copied, and making the new one may have overwritten the old.
        return problem.lagrangian_gradient(new, old_v) - old.gradient[: problem.n]
    return new.gradient[: problem.n] - problem.lagrangian_gradient(old, new_v)


class QuasiNewton(Hessian):
    """W = MB, for a damped L-BFGS matrix B: section 4.4 of Lalee, Nocedal and Plantenga (1998)."""

    def __init__(self, problem: Problem, memory: int | None) -> None:
        super().__init__(problem)
        self.B: LBFGS = new_matrix(problem.n, memory, problem.inner)
        self._W = _Operator(self.B, problem)

    def at(self, point: Iterate, v: Array) -> HessianOperator:
        return self._W

    def reset(self, gamma: float) -> None:
        self.B.reset(gamma)

    def update(self, pair: SecantPair) -> None:
        B, dot, s, y = self.B, self.B.inner.dot, pair.s, pair.y
        if not (ss := dot(s, s)) > 0:
            return
        if not B.inner.comm.any(np.count_nonzero(y)):
            B.reset(max(FLATTEN * B.gamma, pair.least_curvature, 1e-150))
            return
        if B.count == 0 and in_range(gamma := abs(dot(s, y)) / ss):
            B.reset(gamma)  # so that damping has a real curvature to go by
        y = damped(s, y, B @ s, dot)
        if in_range(dot(y, y)) and B.update(s, y):
            # γ stands for W where x is free to move, so the rest of y has no say in it.
            assert pair.tangential_square is not None
            sy = dot(s, y)
            B.rescale(max(B.scale_for(ss, sy, pair.tangential_square(y)), sy / ss))

    def warm_start(self, pairs: SecantPairs) -> None:
        for pair in pairs:
            self.B.update(*map(self._problem.free_part, pair))

    def regularize(self) -> bool:
        had_pairs = self.B.count > 0  # only rounding can have made B indefinite
        self.B.reset(self.B.gamma)
        return had_pairs


class _Operator(HessianOperator):
    """MB. It follows the updates of B."""

    def __init__(self, B: LBFGS, problem: Problem) -> None:
        super().__init__(problem.n)
        self._B, self._problem = B, problem

    @property
    def compact(self) -> LBFGS | None:
        return None if self._B.inner.is_coupled else self._B

    def diagonal(self) -> Array:
        return self._B.gamma * self._problem.diagonal

    def multiple_of_metric(self) -> float:
        return self._B.gamma

    def riesz(self) -> LinearOperator:
        return self._B

    def _product(self, X: Array) -> Array:
        return self._B.inner.dual(self._B @ X)
