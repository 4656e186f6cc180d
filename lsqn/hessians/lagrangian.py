"""W, the Hessian of the Lagrangian f + vᵀc: the user's, or a damped L-BFGS matrix."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf, sqrt
from typing import Any, Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.hessians.curvature import DAMPING
from lsqn.linalg.arrays import EPS, Array, as_real, as_square, as_vector
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.operator import Map as Product
from lsqn.operators import LBFGS
from lsqn.problem.iterate import Evaluator, Iterate
from lsqn.problem.nonlinear_constraint import Constraint

# The part of the first residual at which conjugate gradients stop: with L-BFGS; and with exact
# Hessians at first and at best. In between it follows the error, for quadratic convergence.
QUASI_NEWTON_TOLERANCE, FIRST_TOLERANCE, BEST_TOLERANCE = 1e-3, 1e-2, 1e-10

# The accuracy of a projection of which only the length is needed.
ROUGH = 1e-3


class Hessian(Protocol):
    """Either kind of W."""

    def at(self, point: Iterate) -> Product:
        """The product with W at this point."""

    def tolerance(self, progress: float) -> float:
        """How accurately to minimize the model, at `progress` times the error of the start."""

    def update(self, old: Iterate, new: Iterate) -> None:
        """Learn from a step."""

    def recall(self, pairs: Iterable[tuple[Array, Array]]) -> None:
        """Learn from the pairs of an earlier run."""

    def reset(self, point: Iterate, radius: float) -> None:
        """Forget what was learnt."""


@dataclass(frozen=True)
class QuasiNewton:
    """Section 4.4 of Lalee, Nocedal and Plantenga (1998)."""

    B: LBFGS
    evaluator: Evaluator

    def at(self, point: Iterate) -> Product:
        return lambda p: self.B @ p

    def tolerance(self, progress: float) -> float:
        return QUASI_NEWTON_TOLERANCE

    def reset(self, point: Iterate, radius: float) -> None:
        self.B.reset(first_curvature(self.evaluator.equations.inner, point, radius))

    def recall(self, pairs: Iterable[tuple[Array, Array]]) -> None:
        for s, y in pairs:
            self.B.update(*map(self.evaluator.free_part, (s, y)))

    def update(self, old: Iterate, new: Iterate) -> None:
        s, y = new.x - old.x, lagrangian_change(self.evaluator, old, new)
        project = new.linearization.factorization.project
        damped_update(self.B, s, y, lambda y: project(y, None, ROUGH).square)


def damped_update(B: LBFGS, s: Array, y: Array, inside: Callable[[Array], float]) -> None:
    """Update B by a damped pair. `inside` gives the squared length of y where x is free to move.

    γ stands for W there, so the rest of y has no say in it.
    """
    dot = B.inner.dot
    if not (ss := dot(s, s)) > 0:
        return
    if B.count == 0 and in_range(gamma := abs(dot(s, y)) / ss):
        B.reset(gamma)  # so that damping has a real curvature to go by
    y = damped(s, y, B @ s, dot)
    if in_range(dot(y, y)) and B.update(s, y):
        sy = dot(s, y)
        B.rescale(max(inside(y) / sy, sy / ss))


def first_curvature(inner: InnerProduct, point: Iterate, radius: float) -> float:
    """The multiple of I whose first step has the length `radius`."""
    gamma = sqrt(inner.dot(point.gradient, point.gradient)) / radius
    return gamma if in_range(gamma) else 1.0


def lagrangian_change(evaluator: Evaluator, old: Iterate, new: Iterate) -> Array:
    """y, the change in the gradient of the Lagrangian, at the new multipliers."""
    if isinstance(new.linearization.J, LinearOperator):
        # An operator cannot be copied, and making the new one may have overwritten the old.
        g = evaluator.free_part(new.jac)
        return new.linearization.rows.stationarity(g, old.v) - old.gradient
    return new.gradient - old.linearization.rows.stationarity(evaluator.free_part(old.jac), new.v)


def damped(s: Array, y: Array, Bs: Array, dot: Callable[[Array, Array], float]) -> Array:
    """Powell's rule: y, moved towards Bs until sᵀy is a fair part of sᵀBs."""
    sy, sBs = dot(s, y), dot(s, Bs)
    if not sy < DAMPING * sBs > 0:
        return y
    theta = (1 - DAMPING) * sBs / (sBs - sy)
    return theta * y + (1 - theta) * Bs


def in_range(value: float) -> bool:
    """Whether a curvature is positive, and safe to compute with."""
    return 1e-300 < value < inf


@dataclass(frozen=True)
class Exact:
    """`hess` or `hessp`, and the constraints' `hess`. Where that is missing, J is differenced."""

    hess: Any
    hessp: Any
    args: tuple[Any, ...]
    evaluator: Evaluator

    def at(self, point: Iterate) -> Product:
        product, riesz = (
            self.product(point.x, point.c, point.v),
            self.evaluator.equations.inner.riesz,
        )
        return lambda p: riesz(product(p))

    def product(self, x: Array, c: Array, v: Array) -> Product:
        """The product with W itself, whatever the metric."""
        terms, free = [self._of_objective(x)], self.evaluator.free_part
        for part, rows in self.evaluator.equations.spans():
            if isinstance(part, Constraint) and v[rows].any():
                terms.append(self._of_constraint(part, x, c[rows], v[rows]))

        def product(p: Array) -> Array:
            self.evaluator.objective.check_clock()
            total = np.zeros(len(p))
            for term in terms:
                total += term(p)
            return free(total)

        return product

    def tolerance(self, progress: float) -> float:
        return max(min(FIRST_TOLERANCE, progress), BEST_TOLERANCE)

    def recall(self, pairs: Iterable[tuple[Array, Array]]) -> None:
        return None

    def update(self, old: Iterate, new: Iterate) -> None:
        return None

    def reset(self, point: Iterate, radius: float) -> None:
        return None

    def _of_objective(self, x: Array) -> Product:
        as_user = self.evaluator.objective.as_user
        if callable(self.hess):
            return self._as_product(as_user(self.hess, x.copy(), *self.args), "hess", len(x))
        return lambda p: checked(as_user(self.hessp, x.copy(), p.copy(), *self.args), "hessp", p)

    def _of_constraint(self, part: Constraint, x: Array, c: Array, v: Array) -> Product:
        caller = self.evaluator.objective
        if part.hess is not None:
            return self._as_product(part.hessian(x, v, caller), f"hess of {part.label}", len(x))
        here, size = np.array(part.jacobian(x, c, caller).T @ v), max(1.0, float(np.abs(x).max()))

        def product(p: Array) -> Array:
            if not (largest := float(np.abs(p).max())):
                return p
            h = sqrt(EPS) * size / largest
            change: Array = (
                part.jacobian(x + h * self.evaluator.free_part(p), c, caller).T @ v - here
            )
            return change / h

        return product

    def _as_product(self, H: Any, name: str, n: int) -> Product:
        H, as_user = as_square(H, name, n), self.evaluator.objective.as_user
        if isinstance(H, LinearOperator):
            return lambda p: checked(as_user(H.matvec, p.copy()), name, p)
        product: Product = H.copy().dot
        return product


def checked(product: Any, name: str, p: Array) -> Array:
    """The user's product with p, as an array of its shape."""
    result = np.atleast_1d(as_real(product, f"the product from {name}"))
    if result.shape != p.shape:
        raise ValueError(f"{name} returned shape {result.shape}, but x has shape {p.shape}")
    return as_vector(result, f"the product from {name}")
