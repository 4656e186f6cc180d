"""Solves with a square block of A and with its transpose, such as a PDE and its adjoint."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn import _clock
from lsqn.linalg import selection
from lsqn.linalg.arrays import EPS, Array, UnsupportedError
from lsqn.linalg.backends.backend import SingularBlockError, Solve, Symbolic
from lsqn.linalg.communicator import SERIAL, Communicator
from lsqn.linalg.jacobian import as_jacobian
from lsqn.linalg.krylov import ConjugateResiduals, ConvergenceError
from lsqn.linalg.solvers.refinement import Approximation, Limits, refine

# A solver must reduce a random residual to this part.
PROBE_GOAL = 1e-3

# One that reduces it to this part needs no refinement.
EXACT_RESIDUAL = 1e-10

# The least residual that is aimed at, beside the terms of its rows.
FLOOR = 8 * EPS

# The largest that passes, if refinement gets no further.
ACCEPTED = 1e-11

# One inner iteration is asked for no more than this.
INNER_MIN_TOL = 1e-9

# It is repeated within these limits.
REFINEMENT = Limits(steps=100, to_continue=0.9)

# GCR keeps two vectors for each iteration, so it is restarted after this many.
RESTART = 20

# An iteration that was set up for another matrix is asked for this, which one V-cycle gives.
STALE_TOL = 0.3

# Old factors are renewed if one solve would take more iterations than this,
MOST_ITERATIONS = 10
# or once they have caused this many in all, which is about what a factorization costs.
FACTORIZATION_COST = 25

# An old preconditioner is renewed if its iterations leave more than this part of the residual.
STALE_MAX_RATE = 0.6


class Square:
    """B, a sparse matrix or an operator, with the back end `name` or the user's own `solver`.

    Under MPI, a matrix is this rank's diagonal block. An operator and its solver may communicate.
    """

    _symbolic: Symbolic | None = None  # an analysis is kept only if B will be factored again

    def __init__(self, B: Any, solver: Any, label: str, comm: Communicator = SERIAL) -> None:
        self._B, self._label, self.comm, length = (B, B.T), label, comm, comm.length
        self.name, *self._solves = self._set_up(solver)
        noise = np.random.default_rng(comm.rank).standard_normal(B.shape[0])
        # This says whether one solve is accurate to rounding.
        self.exact = comm.all(self.name not in ("amg", "lsqr"))
        for side in (0,) if comm.all(self.name == "cholmod") else (0, 1):
            probe = noise / (weight := self._weights[side][0])
            with np.errstate(all="ignore"):
                image = self._B[side] @ self._solves[side](probe, PROBE_GOAL / 100)
                left = length(weight * image - noise) / (length(noise) or 1.0)
            self.exact &= left <= EXACT_RESIDUAL
            if not left <= (0.5 if self.name == "user" else PROBE_GOAL):
                raise self._failure(side)

    def _set_up(self, solver: Any) -> tuple[str, Solve, Solve]:
        # Residuals and solutions are weighed as if the rows had unit length.
        self.scale = as_jacobian(self._B[0]).scale
        self._weights = ((self.scale, 1.0), (1.0, 1.0 / self.scale))
        if self.comm.size > 1 and isinstance(solver, str) and not sparse.issparse(self._B[0]):
            raise UnsupportedError(f"with comm, {self._label} needs a solver, such as PETSc's KSP")
        with self.comm.sharing_errors():
            name, *solves = selection.for_square(
                self._B[0], solver, self.scale, self._label, self._symbolic
            )
        return name, partial(self._call, solves[0]), partial(self._call, solves[1])

    def _call(self, solve: Solve, right: Array, tol: float) -> Array:
        with self.comm.sharing_errors():
            return solve(right, tol)

    def times(self, x: Array, transpose: bool = False) -> Array:
        """Bx or Bᵀx."""
        return np.asarray(self._B[transpose] @ x)

    def solve(
        self, right: Array, transpose: bool = False, guess: Array | None = None, tol: float = 0.0
    ) -> Array:
        """B⁻¹ or B⁻ᵀ times `right`, to `tol` times the residual of the `guess`, or to rounding."""
        B, solve = self._B[transpose], self._solves[transpose]
        if self.exact:
            return solve(right, tol)
        (weight, gain), length = self._weights[transpose], self.comm.length
        x, r = (np.zeros(len(right)), right) if guess is None else (guess, right - B @ guess)
        if not np.isfinite(first := length(weight * r)):
            return np.full(len(r), np.nan)
        of_right = length(weight * right)

        def goal(at: Approximation, floor: float = FLOOR) -> float:
            return max(tol * first, floor * (of_right + length(gain * at.x)))

        def corrected(at: Approximation) -> Approximation:
            asked = min(max(goal(at) / at.error / 2, INNER_MIN_TOL), PROBE_GOAL)
            x = at.x + solve(at.residual, asked)
            return Approximation(x, r := right - B @ x, length(weight * r))

        start = Approximation(x, r, first)
        best = refine(start, corrected, lambda at: at.error <= goal(at), REFINEMENT)
        if not best.error <= goal(best, ACCEPTED):
            raise self._failure(transpose)
        return best.x

    def _failure(self, transpose: int) -> ValueError:
        label = f"the transpose of {self._label}" if transpose else self._label
        if self.name == "user":
            what = "the adjoint (rmatvec) of the given solver" if transpose else "the given solver"
            advice = "Each call has to halve the residual at least"
            return ConvergenceError(f"{what} does not converge: it must invert {label}. {advice}")
        if self.name in ("amg", "lsqr"):
            cause = "which is singular, or needs another solver"
            return ConvergenceError(f"solver={self.name!r} does not converge on {label}, {cause}")
        return SingularBlockError(f"{self._label} is singular to working precision")


class ChangingSquare(Square):
    """The block of a nonlinear equation, which changes with the point.

    The back end of an earlier B preconditions GCR for the present one, until a new one is cheaper.
    `solver` may also be a function that makes the user's own from B.
    """

    def __init__(self, B: Any, solver: Any, label: str, comm: Communicator = SERIAL) -> None:
        self._solver, self._symbolic = solver, Symbolic()
        self._is_maker = self.is_maker(solver)
        self._direct = True  # whether the back end has solved with its own B in one iteration
        super().__init__(B, solver, label, comm)
        self.exact = False

    @staticmethod
    def is_maker(solver: Any) -> bool:
        """Whether `solver` is a function of B, and not a solver itself."""
        return callable(solver) and not (
            isinstance(solver, LinearOperator) or hasattr(solver, "solve")
        )

    def change(self, B: Any) -> None:
        """Solve with this B from now on."""
        old, self._B = self._B[0], (B, B.T)
        follows_B = self._is_maker or isinstance(self._solver, str)
        if follows_B and not self.comm.all(_are_equal(old, B)):
            self._is_current = False
            if isinstance(B, LinearOperator) or self.name == "lsqr":
                self.renew()

    def renew(self) -> None:
        """Set the back end up for the present B, if it is for another."""
        if not self._is_current:
            self._set_up("amg" if self.name == "amg" else self._solver)

    def _set_up(self, solver: Any) -> tuple[str, Solve, Solve]:
        with self.comm.sharing_errors():
            solver = solver(self._B[0]) if self._is_maker else solver
            selection.check_block_solver(solver, self._B[0])
        name, *self._inverses = super()._set_up(solver)
        self._is_current, self._spent = True, 0
        self._direct &= self.comm.all(name not in ("amg", "lsqr"))
        return name, partial(self._iterate, 0), partial(self._iterate, 1)

    def _iterate(self, side: int, r: Array, tol: float) -> Array:
        B, inverse, weight = self._B[side], self._inverses[side], self._weights[side][0]
        length, asked = self.comm.length, tol if self._is_current else STALE_TOL
        first, x = length(b := weight * r), 0.0 * r
        gcr = ConjugateResiduals(
            lambda p: weight * (B @ p), lambda w: inverse(w / weight, asked), self.comm
        )
        for count in range(1, RESTART + 1):
            _clock.check()
            if (step := gcr.step(b)) is None:
                break
            x, b = x + step[0], b - step[1]
            if (left := length(b)) <= tol * first:
                return x
            if self._is_current:
                self._direct &= self.name != "user"
            elif self._is_outdated((left / first) ** (1 / count), count, tol):
                break
        if self._is_current:
            return x
        self.renew()
        return self._iterate(side, r, tol)

    def _is_outdated(self, rate: float, count: int, tol: float) -> bool:
        """Whether to renew, after `count` iterations that have left the part `rate` each."""
        if not self._direct:
            return count > 2 and rate > STALE_MAX_RATE
        self._spent += 1
        return self._spent > FACTORIZATION_COST or (count > 1 and rate**MOST_ITERATIONS > tol)


def _are_equal(A: Any, B: Any) -> bool:
    parts = ("data", "indices", "indptr")
    both = sparse.issparse(A) and sparse.issparse(B)
    return both and all(np.array_equal(getattr(A, part), getattr(B, part)) for part in parts)
