"""The inverse of the KKT matrix of an active set, which is the derivative of a regular solution.

This is the implicit function theorem, as Fiacco (1976) applies it. The *limits* are those of the
vector q = (x, c): first the bounds, and then the rows.
"""

from functools import cached_property

import numpy as np

from lsqn.hessians.exact import Sum
from lsqn.kkt.choice import KKTChoice
from lsqn.kkt.inverse import REFINED_TOLERANCE
from lsqn.kkt.system import KKTMatrix
from lsqn.linalg.arrays import EPS, Array, Mask, largest, scale_columns, scale_rows
from lsqn.linalg.inner_product import EUCLIDEAN
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projector
from lsqn.problem.iterate import Iterate
from lsqn.sensitivity.lagrangian import Lagrangian

# A solve that leaves more than this part of a random right-hand side has met a singular matrix.
SINGULAR_RESIDUAL = 1e-4


class _Preconditioned(Sum):
    """W, whose stand-in has no zero on its diagonal."""

    least: Array

    @property
    def is_diagonal(self) -> bool:
        return super().is_diagonal and bool((super().diagonal() >= self.least).all())

    def diagonal(self) -> Array:
        diagonal = np.maximum(super().diagonal(), self.least)
        # That of an operator is an estimate, whose logarithms scatter by about a half.
        logs = np.log(diagonal / self.least)
        is_even = self.terms is None and logs.std() < 1
        return self.least * np.exp(logs.mean()) if is_even else diagonal


class Linearization:
    """The derivatives at a solution with the multipliers v, and the units that they are judged in.

    `sizes` are those of q, and `unit` is the change of f over them. `stiffness` is the change of
    each entry of the gradient that counts as large.
    """

    def __init__(self, lagrangian: Lagrangian, point: Iterate, v: Array) -> None:
        self.lagrangian, self.point, problem, s = (
            lagrangian,
            point,
            lagrangian.problem,
            lagrangian.sizes,
        )
        self.terms = lagrangian.hessian(point, v)
        curvatures = Sum(problem, self.terms).diagonal() * s * s
        self.unit = max(largest(problem.free_part(point.jac) * s), np.median(curvatures))
        self.unit = float(self.unit or largest(curvatures) or 1.0)
        self.stiffness = (curvatures + self.unit) / s
        changes = point.jacobian.terms(slice(None), s)
        self.sizes = np.concatenate([s, np.where(changes > 0, changes, 1.0)])
        self.W = _Preconditioned(problem, self.terms)
        self.W.least = EPS**0.5 * self.unit / (s * s)

    def times(self, dx: Array) -> Array:
        """W dx, with the rows and columns of fixed variables."""
        return np.asarray(sum(term @ dx for term in self.terms))


class Sensitivity(SymmetricOperator):
    """The map from (a, b) to (dx, dv), when f becomes f + aᵀx and c becomes c + b.

    It is for the limits that are `active`. `choice` makes its factors, and must make no others.
    """

    def __init__(self, at: Linearization, active: Mask, choice: KKTChoice) -> None:
        problem, n = at.lagrangian.problem, len(at.point.x)
        sizes = [part.size for part in problem.constraints.objects]
        super().__init__(n + sum(sizes))
        starts = np.cumsum([0, *sizes])
        places = (
            start + o.active for start, o in zip(starts, problem.constraints.objects, strict=False)
        )
        self.rows = np.concatenate([np.zeros(0, np.intp), *places])  # of c, among the user's
        self.at, self.active, self._n = at, active, n
        self._free, self._kept = ~active[:n], active[n:]
        self._J = J = scale_rows(at.point.J, self._kept.astype(float))
        root = at.unit**0.5
        units = np.concatenate([self._free * at.sizes[:n] / root, self._kept * root / at.sizes[n:]])
        K = KKTMatrix(at.W, J, np.zeros(n), lambda: units, problem.inner, held=active[:n])
        self._system = choice.system(K)
        self._tolerance = max(REFINED_TOLERANCE, at.lagrangian.accuracy)

    def solve(self, a: Array, b: Array, negligible: float = 0.0) -> tuple[Array, Array]:
        """dx and dv, for an entry of b in each row of c. Raises `IndefiniteError`.

        Where active rows are dependent, only the part of b that they can meet counts. That takes a
        least-squares fit, unless the rest is `negligible` beside the sizes of the rows.
        """
        a, b = np.where(self._free, a, 0.0), self._kept * b
        if (P := self._of_dependent_rows) is None:
            return self._solve(a, b)
        u, left = P.restore(0.0 * a, -b)
        rows, s = self.at.sizes[self._n :], self._free * self.at.sizes[: self._n]
        if largest(left / rows) > max(SINGULAR_RESIDUAL * largest(b / rows), negligible):
            u = Projector(P.jacobian.A, "lsqr").correct(0.0 * a, b)
        dx = self._solve(a, self._J @ (s * -u))[0]
        return dx, self._kept * P.project(s * (a + self.at.W @ dx)).multipliers

    def with_bounds(
        self, a: Array, b: Array, e: Array, negligible: float = 0.0
    ) -> tuple[Array, Array, Array]:
        """`solve`, where the active bounds also fall by e. The third result is their dz."""
        at, move = self.at, np.where(self._free, 0.0, -e)
        of_x, of_rows = (at.times(move), self._J @ move) if move.any() else (0.0, 0.0)
        dx, dv = self.solve(a + of_x, b + of_rows, negligible)
        dx += move
        if self._free.all():
            return dx, dv, 0.0 * dx
        return dx, dv, np.where(self._free, 0.0, -(a + at.times(dx) + self._J.T @ dv))

    def _solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        dx, dv = self._system.solve(a, b, self._tolerance)
        return self._free * dx, self._kept * dv

    @cached_property
    def _of_dependent_rows(self) -> Projector | None:
        """The projector of the active rows, if they cannot meet a random right-hand side."""
        if not self._kept.any():
            return None
        s, sizes = np.split(self.at.sizes, [self._n])
        b = self._kept * np.random.default_rng(0).uniform(-1, 1, len(sizes))
        dx = self._free * self._system.correction(b * sizes)
        if largest((self._J @ dx) / sizes + b) <= SINGULAR_RESIDUAL:
            return None
        A = scale_columns(self._J, self._free * s)
        if isinstance(A, np.ndarray):  # LSQR finds the shortest dv, and costs little here
            return Projector(A, "lsqr")
        return self.at.lagrangian.problem.constraints.factor(A, EUCLIDEAN)

    def _product(self, X: Array) -> Array:
        n, result = self._n, np.zeros(len(X))
        result[:n], result[n + self.rows] = self.solve(X[:n], X[n + self.rows])
        return result
