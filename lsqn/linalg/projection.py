"""Factor A once, then project and solve many times, with iterative refinement."""

from dataclasses import dataclass
from functools import lru_cache
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.linalg import selection
from lsqn.linalg.arrays import EPS, ONE_CALL_MAX_SIZE, Array, is_within, largest
from lsqn.linalg.backends.backend import Backend, Symbolic
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.kernels.choice import passes_for
from lsqn.linalg.krylov import ConvergenceError
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.solvers.protocol import FactorizationError
from lsqn.linalg.solvers.refinement import Approximation, Limits, refine

# A back end that needs more sweeps of refinement than this is not good enough.
MAX_SWEEPS = 8

# The limits of the sweeps towards Ax = b, and of those after the first that rate a back end.
RESTORING = Limits(steps=2 * MAX_SWEEPS, to_continue=0.5)
RATING = Limits(steps=MAX_SWEEPS - 1, to_continue=0.25, to_keep=inf)

# A back end is accurate if it brings a random vector, with entries of size one, this close to
# the null space of Â. Singular values below this count as zero.
ACCURATE = 1e-13

# An iterative back end that misses this is refused. One that reaches it is not given up for
# costly factors.
ITERATIVE_MAX_ERROR = 1e-9

# This is enough for a `rough` projector.
ROUGH_ERROR = 1e-4

# What it means if an iterative back end is not accurate.
NOT_CONVERGING = {
    "amg": "solver='amg' does not converge: AAᵀ is too far from a graph Laplacian. Give `state` if "
    "A holds a PDE's matrix, or choose another solver",
    "user": "the given solver does not converge: it must approximate the inverse of AAᵀ, or with "
    "`state` that of the state block",
    "cg": "conjugate gradients do not converge on the constraints; give a solver for AAᵀ",
}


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
    is_partial: bool = False  # whether refinement was ended before it had to


class Projector(SymmetricOperator):
    """P = I − A⁺A, by the fastest back end that is accurate on A. It checks none of its input.

    `symbolic` carries orderings from one matrix to the next of the same pattern. With `rough`,
    the first back end that works at all is kept until `improve` is called.
    """

    def __init__(
        self,
        A: Any,
        solver: Any,
        inner: InnerProduct = EUCLIDEAN,
        symbolic: Symbolic | None = None,
        rough: bool = False,
    ) -> None:
        super().__init__(A.shape[1])
        self.jacobian, self._untried = selection.for_projections(A, solver, inner, symbolic)
        self.inner, self._usable_error = inner, ROUGH_ERROR if rough else ITERATIVE_MAX_ERROR
        self._minus_scale = -self.jacobian.scale
        self.backend = Backend("none", np.copy, 0.0)
        self.rating = Rating(inf, 0.0) if self._untried else Rating(0.0, 0.0)
        while self._untried and not (self.accurate or (rough and self.rating.error < ROUGH_ERROR)):
            self.improve()
        is_last = self.backend.name in NOT_CONVERGING and not (rough and self._untried)
        if is_last and not self.rating.error < ITERATIVE_MAX_ERROR:
            raise ConvergenceError(NOT_CONVERGING[self.backend.name])
        if self.rating.error == inf:
            raise ValueError(f"solver={solver!r} could not factor A; choose another solver")

    @property
    def name(self) -> str:
        """The form of the equations, and the back end."""
        if (name := self.backend.name) in ("none", "augmented"):
            return name if name == "none" else "augmented system: splu"
        return f"normal equations: {name}"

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
        return self.rating.error <= ACCURATE and not self.backend.complaint

    def improve(self) -> bool:
        """Change to the next back end that does no worse, unless this one now proves accurate.

        Return whether either has happened.
        """
        if self.rating.is_partial:
            self.rating = self._rate(self.backend, ACCURATE)
            if self.accurate:
                return True
        is_usable = self._untried and self.rating.error < self._usable_error
        if is_usable and selection.is_costly_to_improve(self.jacobian):
            self._untried.clear()
        while self._untried:
            try:
                backend = self._untried[0](self.jacobian)
            except FactorizationError:
                del self._untried[0]
                continue
            is_first = self._usable_error == ROUGH_ERROR and self.backend.name == "none"
            rating = self._rate(backend, ROUGH_ERROR if is_first and self.stage > 1 else ACCURATE)
            del self._untried[0]  # only now, since a later run may use a projector that was stopped
            if rating.error < max(self.rating.error, ACCURATE) or self.backend.name == "none":
                self.backend, self.rating = backend, rating
                return True
        return False

    def project(
        self, g: Array, guess: Array | None = None, tolerance: float = EPS, floor: float = 0.0
    ) -> Projection:
        """Project g, until the scaled residual is `tolerance` times the length of the result.

        A `guess` of the multipliers leaves less to remove, so one sweep usually does. A result
        whose square is below the `floor` is not refined.
        Unlike `refine`, this loop never computes the last residual, which would cost a pass over A.
        """
        if self.backend.least_squares is not None:
            return self._project_by_least_squares(g, guess, tolerance)
        A, v, previous = self.jacobian, guess, inf
        p, Ap = (g, A.times(g)) if guess is None else A.stationarity_and_product(g, guess)
        for sweep in range(MAX_SWEEPS):
            _clock.check()
            late = sweep > 1  # such a sweep can be all noise, so it has to be undone
            refined, w, size = self._sweep(self.backend, p, Ap, overwrite=p is not g and not late)
            if late and size > previous:
                break
            p, v = refined, w if v is None else v + w
            square = self.inner.dot(p, p)
            # The residual follows from the size of w, which saves a product with A.
            error, length = self.rating.leak * size, sqrt(abs(square))
            if not (tolerance * length < error and size < previous / 2 and square > floor):
                break
            previous, Ap = size, A.times(p)
        assert v is not None
        return Projection(p, v, square, error + EPS * length)

    def gram(self, U: Array) -> Array:
        """UPUᵀ, by one sweep and without a metric. Its error is relative to UUᵀ."""
        A, total = self.jacobian.local, self.jacobian.comm.sum
        gram = total(U @ U.T)
        if not (m := A.shape[0]):
            return np.asarray(gram)
        R = total(U @ A.A.T if isinstance(A.A, np.ndarray) else np.array([*map(A.times, U)]))
        R *= self.jacobian.scale
        if m < len(U):  # then the inverse takes fewer solves
            return np.asarray(gram - R @ np.array([*map(self.backend.solve, np.eye(m))]) @ R.T)
        for i in np.flatnonzero(R.any(axis=1)):
            gram[i] -= R @ self.backend.solve(R[i])
        return np.asarray(gram)

    def leak(self, multipliers: Array) -> float:
        """The scaled residual of one sweep that has to find these multipliers without a guess."""
        scaled = multipliers / self.jacobian.scale
        return self.rating.leak * self._length(scaled)

    def correct(self, x: Array, residual: Array) -> Array:
        """x − A⁺ `residual`, by one sweep, as a new array."""
        if self.backend.minimum_norm is not None:
            return x - self.backend.minimum_norm(residual * self.jacobian.scale)
        w = self.backend.solve(residual * self.jacobian.scale)
        return self.jacobian.plus_transpose_times(x, w * self._minus_scale)

    def restore(self, x: Array, b: Array, target: Array | float = 0.0) -> tuple[Array, Array]:
        """Move x the shortest way towards Ax = b, until each row meets `target` or none gains.

        Returns the point, which is x itself if it did not move, and its residual.
        """

        def measured(x: Array) -> Approximation:
            residual = self.jacobian.residual(x, b)
            return Approximation(x, residual, self._length(residual * self.jacobian.scale))

        return refine(
            measured(x),
            lambda at: measured(self.correct(at.x, at.residual)),
            lambda at: is_within(at.residual, target),
            RESTORING,
        )[:2]

    def _product(self, X: Array) -> Array:
        p = self.project(X).vector
        if self.backend.minimum_norm is None:
            return p
        # Such a back end serves an ill-conditioned A, whose large multipliers leave rounding errors
        # in g + Aᵀv. It finds the correction without multiplying them by Aᵀ.
        return self.correct(p, self.jacobian.times(p))

    def _project_by_least_squares(self, g: Array, guess: Array | None, tol: float) -> Projection:
        assert self.backend.least_squares is not None
        A, v = self.jacobian, np.zeros(self.jacobian.shape[0]) if guess is None else guess
        v = v - A.scale * self.backend.least_squares(A.stationarity(g, v), tol)
        p = A.stationarity(g, v)
        residual = A.scale * A.times(p)
        return Projection(p, v, self.inner.dot(p, p), sqrt(residual.dot(residual)))

    def _length(self, w: Array) -> float:
        """Beside compiled passes, BLAS would only wake threads that compete with theirs."""
        return sqrt(passes_for(self.shape[0]).dot(w, w))

    def _sweep(
        self, backend: Backend, p: Array, Ap: Array, overwrite: bool
    ) -> tuple[Array, Array, float]:
        Ap *= self.jacobian.scale
        w = backend.solve(Ap)
        size = self._length(w)
        w *= self._minus_scale
        return self.jacobian.plus_transpose_times(p, w, overwrite), w, size

    @np.errstate(all="ignore")
    def _rate(self, backend: Backend, goal: float) -> Rating:
        if backend.least_squares is not None:
            return Rating(0.0, 0.0)
        A, zero = self.jacobian, np.zeros(self.jacobian.shape[0])

        def swept(p: Array) -> tuple[Approximation, float]:
            p, _, size = self._sweep(backend, p, A.times(p), overwrite=True)
            residual = A.residual(p, zero) * A.scale
            return Approximation(p, residual, largest(residual)), size

        _clock.check()
        n = A.shape[1]
        at, size = swept(_short_random(n).copy() if n <= ONE_CALL_MAX_SIZE else _random(n))
        leak = sqrt(at.residual.dot(at.residual)) / size if size > 0 else 0.0
        at = refine(at, lambda at: swept(at.x)[0], lambda at: not at.error > goal, RATING)
        error, leak = at.error if at.error < inf else inf, max(backend.regularization, EPS, leak)
        return Rating(error, leak, ACCURATE < error <= goal)


def _random(n: int) -> Array:
    return np.random.default_rng(0).uniform(-1.0, 1.0, n)


# Seeding a generator takes longer than rating a small back end.
_short_random = lru_cache(maxsize=4)(_random)
