"""Factor A once, then project and solve many times, with iterative refinement."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from lsqn.linalg import selection
from lsqn.linalg.arrays import EPS, Array
from lsqn.linalg.backends.backend import Backend, FactorizationError, Symbolic
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.jacobian import Jacobian, as_jacobian
from lsqn.linalg.krylov import ConvergenceError

# A back end that needs more sweeps of refinement than this is not good enough.
MAX_SWEEPS = 8

# A back end is accurate if it brings a random vector, with entries of size one, this close to
# the null space of Â. Singular values below this count as zero.
ACCURATE = 1e-13

# An iterative back end that misses the first of these is refused. The second is enough if `rough`.
USABLE, ROUGH = 1e-9, 1e-4


class Projection(NamedTuple):
    """`vector` = g + Aᵀ`multipliers`, in the null space of A.

    `square` is its squared length, and `error` estimates the length of Â `vector`.
    """

    vector: Array
    multipliers: Array
    square: float
    error: float


@dataclass(frozen=True)
class Rating:
    """How well a back end projects.

    `error` is the residual that refinement ends with. `leak` is the residual that one sweep
    leaves, per unit length of the multipliers that it finds.
    """

    error: float
    leak: float


class Factorization:
    """The fastest back end that is accurate on A, and the refinement around it.

    `symbolic` carries orderings from one matrix to the next of the same pattern. With `rough`,
    the first back end that works at all is kept until `improve` is called.
    """

    complaint = ""  # about an inner iteration that has failed

    def __init__(
        self,
        A: Any,
        solver: Any,
        inner: InnerProduct,
        symbolic: Symbolic | None = None,
        rough: bool = False,
    ) -> None:
        self.rows, self._untried = selection.plan(A, solver, inner, symbolic)
        self.inner = inner
        self._minus_scale = -self.rows.scale
        self.backend = Backend("none", np.copy, 0.0)
        self.rating = Rating(inf, 0.0) if A.shape[0] else Rating(0.0, 0.0)
        while self._untried and not (self.accurate or (rough and self.rating.error < ROUGH)):
            self.improve()
        if self.backend.name in selection.ITERATIVE and not self.rating.error < USABLE:
            raise ConvergenceError(selection.ITERATIVE[self.backend.name])
        if self.rating.error == inf:
            raise ValueError(f"solver={solver!r} could not factor A; choose another solver")

    @property
    def stage(self) -> int:
        """How many back ends are left to try. Assigning fewer goes on to a later one."""
        return len(self._untried)

    @stage.setter
    def stage(self, left: int) -> None:
        while len(self._untried) > left:
            self.improve()

    @property
    def accurate(self) -> bool:
        """Whether the back end resolves every singular value that matters."""
        return self.rating.error <= ACCURATE

    def improve(self) -> bool:
        """Change to the next back end that does no worse. Return whether there was one."""
        while self._untried:
            try:
                backend = self._untried.pop(0)(self.rows)
            except FactorizationError:
                continue
            rating = self._rate(backend)
            if rating.error < max(self.rating.error, ACCURATE) or self.backend.name == "none":
                self.backend, self.rating = backend, rating
                return True
        return False

    def project(self, g: Array, guess: Array | None = None, tolerance: float = EPS) -> Projection:
        """Project g, until the scaled residual is `tolerance` times the length of the result.

        A `guess` of the multipliers leaves less to remove, so one sweep usually does.
        """
        p = g if guess is None else self.rows.stationarity(g, guess)
        v, previous = guess, inf
        for sweep in range(MAX_SWEEPS):
            late = sweep > 1  # such a sweep can be all noise, so it has to be undone
            refined, w, size = self._sweep(self.backend, p, overwrite=p is not g and not late)
            if late and size > previous:
                break
            p, v = refined, w if v is None else v + w
            square = self.inner.dot(p, p)
            # The residual follows from the size of w, which saves a product with A.
            error, length = self.rating.leak * size, sqrt(abs(square))
            if not (tolerance * length < error and size < previous / 2):
                break
            previous = size
        assert v is not None
        return Projection(p, v, square, error + EPS * length)

    def leak(self, multipliers: Array) -> float:
        """The scaled residual of one sweep that has to find these multipliers without a guess."""
        scaled = multipliers / self.rows.scale
        return self.rating.leak * sqrt(scaled.dot(scaled))

    def correct(self, x: Array, residual: Array) -> Array:
        """x − A⁺ `residual`, by one sweep, as a new array."""
        if self.backend.minimum_norm is not None:
            return x - self.backend.minimum_norm(residual * self.rows.scale)
        w = self.backend.solve(residual * self.rows.scale)
        return self.rows.plus_transpose_times(x, w * self._minus_scale)

    def restore(self, x: Array, b: Array, target: Array | float = 0.0) -> tuple[Array, Array]:
        """Move x the shortest way towards Ax = b, until each row meets `target` or none gains.

        Returns the point, which is x itself if it did not move, and its residual.
        """
        residual = self.rows.residual(x, b)
        size = np.linalg.norm(residual * self.rows.scale)
        for _ in range(2 * MAX_SWEEPS):
            if (np.abs(residual) <= target).all():
                break
            moved = self.correct(x, residual)
            left = self.rows.residual(moved, b)
            previous, size = size, np.linalg.norm(left * self.rows.scale)
            if size < previous:
                x, residual = moved, left
            if not size < previous / 2:
                break
        return x, residual

    def _sweep(self, backend: Backend, p: Array, overwrite: bool) -> tuple[Array, Array, float]:
        r = self.rows.times(p)
        r *= self.rows.scale
        w = backend.solve(r)
        size = sqrt(w.dot(w))
        w *= self._minus_scale
        return self.rows.plus_transpose_times(p, w, overwrite), w, size

    @np.errstate(all="ignore")
    def _rate(self, backend: Backend) -> Rating:
        m, n = self.rows.shape
        p, zero = np.random.default_rng(0).uniform(-1.0, 1.0, n), np.zeros(m)
        error, leak = inf, max(backend.regularization, EPS)
        for sweep in range(MAX_SWEEPS):
            p, _, size = self._sweep(backend, p, overwrite=True)
            residual = self.rows.residual(p, zero) * self.rows.scale
            if sweep == 0 and size > 0:
                leak = max(leak, sqrt(residual.dot(residual)) / size)
            previous, error = error, float(np.abs(residual).max())
            if not ACCURATE < error < previous / 4:
                break
        return Rating(error if error < inf else inf, leak)


# LSQR cannot reach less than this, relative to its right-hand side.
ATTAINABLE = 1e-14

# In exact arithmetic LSQR ends after rank(A) iterations. Rounding delays that.
DELAY, LEAST_ITERATIONS = 10, 100

# SciPy's code for that.
AT_THE_LIMIT = 7


class Iterative(Factorization):
    """LSQR on Â, which is conjugate gradients on its normal equations. Nothing is factored."""

    def __init__(self, rows: Jacobian, inner: InnerProduct) -> None:
        self.rows, self.inner = rows, inner
        self.backend, self.rating = Backend("lsqr", np.copy, 0.0), Rating(0.0, 0.0)
        self._untried = []
        zero = np.zeros(rows.shape[1])
        self._scaled = LinearOperator(
            rows.shape,
            lambda x: rows.scale * rows.times(x),
            lambda w: rows.plus_transpose_times(zero, rows.scale * w),
            dtype=float,
        )

    def project(self, g: Array, guess: Array | None = None, tolerance: float = EPS) -> Projection:
        v = np.zeros(self.rows.shape[0]) if guess is None else guess
        w = self._solve(self._scaled.T, self.rows.stationarity(g, v), tolerance)
        v = v - self.rows.scale * w
        p = self.rows.stationarity(g, v)
        residual = self._scaled @ p
        return Projection(p, v, self.inner.dot(p, p), sqrt(residual.dot(residual)))

    def correct(self, x: Array, residual: Array) -> Array:
        return x - self._solve(self._scaled, residual * self.rows.scale, sqrt(ATTAINABLE))

    def _solve(self, matrix: LinearOperator, right: Array, tolerance: float) -> Array:
        size = float(np.abs(right).max(initial=0.0))
        if not (size > 0 and min(matrix.shape) > 0):
            return np.zeros(matrix.shape[1])
        limit, tolerance = LEAST_ITERATIONS + DELAY * min(matrix.shape), max(tolerance, ATTAINABLE)
        solution, stop, *_ = lsqr(
            matrix, right / size, atol=tolerance, btol=tolerance, conlim=0, iter_lim=limit
        )
        if stop == AT_THE_LIMIT:
            self.rating = Rating(1.0, 0.0)
            self.complaint = f"LSQR did not converge in {limit:,} iterations; give a solver for A."
        return np.asarray(size * solution)


def factorize(
    A: Any,
    solver: Any,
    inner: InnerProduct = EUCLIDEAN,
    symbolic: Symbolic | None = None,
    rough: bool = False,
) -> Factorization:
    """The solves with a matrix or an operator, by whatever `solver` and the space call for."""
    matrix_free = solver == "lsqr" or (solver == "auto" and isinstance(A, LinearOperator))
    if matrix_free and inner.plain:
        return Iterative(as_jacobian(A), inner)
    return Factorization(A, solver, inner, symbolic, rough)
