"""A planted problem as a user would state it: in other units, about another origin, and bent."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from benchmarks.planted.convex import Block, Planted
from benchmarks.planted.functions import Smooth
from lsqn import Status
from lsqn.linalg.arrays import Array

DISGUISES = ("x units", "f units", "constraint units", "x offset", "f offset", "single precision")


@dataclass(frozen=True)
class Disguise:
    """The user sees x, with y = x / `units` − `origin` and z = y + S tanh(y).

    S moves some variables by others that it does not move, so the map has a smooth inverse. It
    makes planes curved and the problem nonconvex, but adds no stationary point of f or of the
    violation. The user's f is `f_unit` (f + `f_offset`), and each row has a unit of its own.
    """

    units: Array
    origin: Array
    S: Array
    f_unit: float
    f_offset: float
    row_units: list[Array]
    precision: type[np.floating[Any]]

    @classmethod
    def draw(
        cls, rng: Generator, problem: Planted, names: Collection[str], bent: bool
    ) -> "Disguise":
        """One with the `DISGUISES` of these names."""
        n, is_single = len(problem.point), "single precision" in names

        def factors(name: str, decades: float, count: int) -> Array:
            exponents = (name in names) * np.log2(10) * rng.uniform(-decades, decades, count)
            # Rounded rows could open a distant feasible set, or close a ray. Powers of 2 are exact.
            return 2 ** (exponents if problem.truth is Status.SOLVED else np.round(exponents))

        def offsets(name: str, decades: float, count: int) -> Array:
            # In single precision, a large offset would leave nothing of the problem.
            sizes = np.round(10 ** rng.uniform(1, 2 if is_single else decades)) * (name in names)
            return sizes * rng.choice([-1.0, 1.0], count)

        is_free = np.isinf(problem.bounds.lower) & np.isinf(problem.bounds.upper)
        moved, S = np.flatnonzero(is_free[1:] & (np.arange(1, n) % 2 == 1)) + 1, np.zeros((n, n))
        S[moved, moved - 1] = bent * rng.uniform(-1.5, 1.5, len(moved))
        return cls(
            units=factors("x units", 4, n),
            origin=offsets("x offset", 6, n),
            S=S,
            f_unit=factors("f units", 8, 1).item(),
            f_offset=offsets("f offset", 9, 1).item(),
            row_units=[factors("constraint units", 4, len(b.lower)) for b in problem.constraints],
            precision=np.float32 if is_single else np.float64,
        )

    def z_of(self, x: Array) -> Array:
        """The planted variables at the user's x."""
        y = x / self.units - self.origin
        return y + self.S @ np.tanh(y)

    def x_of(self, z: Array) -> Array:
        """The inverse of `z_of`."""
        return self.units * (z - self.S @ np.tanh(z) + self.origin)

    def in_x(self, function: Smooth, row_units: Array) -> Smooth:
        """A function of z as one of x, by the chain rule."""

        def tangent(x: Array) -> tuple[Array, Array]:
            """The Jacobian of z, and the second derivative of each tanh, with respect to x."""
            t = np.tanh(x / self.units - self.origin)
            first = (np.eye(len(x)) + self.S * (1 - t**2)) / self.units
            return first, -2 * t * (1 - t**2) / self.units**2

        def jacobian(x: Array) -> Array:
            return row_units[:, None] * function.jacobian(self.z_of(x)) @ tangent(x)[0]

        def hessian(x: Array, v: Array) -> Array:
            z, weights, (T, second) = self.z_of(x), v * row_units, tangent(x)
            bend = weights @ function.jacobian(z) @ self.S * second
            return T.T @ function.hessian(z, weights) @ T + np.diag(bend)

        return Smooth(lambda x: row_units * function.value(self.z_of(x)), jacobian, hessian)

    def arguments(
        self, problem: Planted, start: Array, order: int, is_sparse: bool
    ) -> dict[str, Any]:
        """Those of `minimize`, with the derivatives up to this order."""
        f, rounded = self.in_x(problem.objective, np.array([self.f_unit])), self.precision
        matrix = sparse.csr_array if is_sparse else np.asarray

        def seen(x: Array) -> Array:
            return x.astype(rounded).astype(float)

        given: dict[str, Any] = {
            "fun": lambda x: rounded(f.value(seen(x))[0] + self.f_unit * self.f_offset),
            "x0": self.x_of(start),
            "constraints": [
                self._constraint(block, units, order, matrix)
                for block, units in zip(problem.constraints, self.row_units, strict=True)
            ],
        }
        if order >= 1:
            given["jac"] = lambda x: f.jacobian(seen(x))[0].astype(rounded)
        if order >= 2:
            given["hess"] = lambda x: matrix(f.hessian(seen(x), np.ones(1)))
        limits = np.array([problem.bounds.lower, problem.bounds.upper])
        if np.isfinite(limits).any():
            given["bounds"] = Bounds(*self.units * (limits + self.origin))
        return given

    def _constraint(self, block: Block, units: Array, order: int, matrix: Any) -> Any:
        limits = np.array([block.lower, block.upper])
        if block.function.is_linear and not self.S.any():
            A = block.function.jacobian(self.origin)
            rows = matrix(units[:, None] * A / self.units)
            return LinearConstraint(rows, *units * (limits + A @ self.origin))
        c = self.in_x(block.function, units)
        derivatives = (lambda x: matrix(c.jacobian(x)), lambda x, v: matrix(c.hessian(x, v)))
        return NonlinearConstraint(c.value, *units * limits, *derivatives[:order])
