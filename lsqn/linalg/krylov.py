"""Krylov methods on operators: one conjugate gradient recurrence, GCR, LSQR and Lanczos."""

from collections.abc import Callable
from math import inf

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import linalg
from scipy.sparse.linalg import LinearOperator

from lsqn import _clock
from lsqn.linalg.arrays import Array, largest
from lsqn.linalg.communicator import SERIAL, Communicator
from lsqn.linalg.kernels.choice import passes_for
from lsqn.linalg.operator import Map

# The residual has run away, on a contradictory system, once its square has grown by this factor.
RUNAWAY = 1e16

# SciPy's code for an LSQR run that has used up its iterations.
AT_THE_LIMIT = 7


class ConvergenceError(ValueError):
    """An inner solver did not reach its tolerance."""


class ConjugateDirections:
    """The search direction `p` of conjugate gradients. The caller chooses the step along it.

    The residual r is changed in place, and `project` is applied to each.
    `rt` is rᵀt, where t is r preconditioned.
    """

    def __init__(
        self,
        r: Array,
        preconditioner: LinearOperator | None,
        dot: Callable[[Array, Array], float],
        project: LinearOperator | None = None,
    ) -> None:
        self._M, self._dot, self._P = preconditioner, dot, project
        self.p = self._set_residual(r).copy()

    def advance(self, alpha: float, Ap: Array) -> None:
        """Go to the next direction, after the step αp."""
        passes, previous = passes_for(len(Ap)), self.rt
        passes.subtract_multiple(self._r, alpha, Ap)
        t = self._set_residual(self._r)
        passes.scale_and_add(self.p, self.rt / previous, t)

    def _set_residual(self, r: Array) -> Array:
        self._r = t = r if self._P is None else self._P @ r
        if self._M is not None:
            t = self._M @ t if self._P is None else self._P @ (self._M @ t)
        self.rt: float = self._dot(self._r, t)
        return t


def conjugate_gradients(
    A: LinearOperator,
    b: Array,
    preconditioner: LinearOperator | None,
    tol: float,
    maxiter: int,
    comm: Communicator = SERIAL,
) -> tuple[Array, bool]:
    """Solve Ax = b, where A may be singular.

    Returns the iterate with the least residual, and whether that is `tol` times the first.
    Residuals are measured in the preconditioner's norm, in which they follow the error.
    """
    size, x = comm.max(largest(b)), np.zeros(len(b))
    if not 0 < size < inf:
        return b.copy(), True
    cg = ConjugateDirections(b / size, preconditioner, comm.dot)
    best, least, goal = x, cg.rt, tol * tol * cg.rt
    for _ in range(maxiter):
        _clock.check(comm)
        Ap = A @ cg.p
        if not (cg.rt > 0 and (curvature := comm.dot(cg.p, Ap)) > 0):
            break
        alpha = cg.rt / curvature
        x = x + alpha * cg.p
        cg.advance(alpha, Ap)
        if abs(cg.rt) < least:
            best, least = x, abs(cg.rt)
        if least <= goal or cg.rt > RUNAWAY * least:
            break
    return size * best, 0 <= least <= goal


class ConjugateResiduals:
    """The steps of GCR (Eisenstat, Elman and Schultz, 1983), whose iterates are those of GMRES.

    Unlike SciPy's, this takes a preconditioner that is itself an iteration, and applies it only
    once for each step.
    """

    def __init__(self, A: Map, precondition: Map, comm: Communicator = SERIAL) -> None:
        self._A, self._precondition, self._comm = A, precondition, comm
        self._directions: list[tuple[Array, Array]] = []

    def step(self, r: Array) -> tuple[Array, Array] | None:
        """The step s for the residual r, and As. None if there is no new direction."""
        Ap = self._A(p := self._precondition(r))
        for q, Aq in self._directions:
            beta = self._comm.dot(Aq, Ap)
            p, Ap = p - beta * q, Ap - beta * Aq
        if not 0 < (size := self._comm.length(Ap)) < inf:
            return None
        p, Ap = p / size, Ap / size
        self._directions.append((p, Ap))
        alpha = self._comm.dot(Ap, r)
        return alpha * p, alpha * Ap


def lsqr(
    A: LinearOperator, b: Array, tol: float, maxiter: int, consistent: bool = False
) -> tuple[Array, bool]:
    """The shortest minimizer of ‖Ax − b‖, and whether `tol` was reached.

    If the system is `consistent`, only a small residual ends the iteration.
    """
    size = largest(b)
    if not (size > 0 and min(A.shape) > 0):
        return np.zeros(A.shape[1]), True
    atol = 0.0 if consistent else tol
    x, stop, *_ = linalg.lsqr(timed(A), b / size, atol=atol, btol=tol, conlim=0, iter_lim=maxiter)
    return size * x, stop != AT_THE_LIMIT


def timed(A: LinearOperator) -> LinearOperator:
    """A, with the clock checked before each product."""
    return LinearOperator(A.shape, _clock.checking(A.matvec), A.rmatvec, dtype=float)


def extreme_eigenvalues(
    times: Map, n: int, steps: int, comm: Communicator = SERIAL
) -> tuple[float, float]:
    """The least and greatest eigenvalue of a symmetric matrix, as Lanczos steps estimate them."""
    q, before = np.random.default_rng(comm.rank).standard_normal(n), np.zeros(n)
    q /= comm.length(q)
    diagonal, beside = [], [0.0]
    for _ in range(steps):
        _clock.check()
        r = times(q) - beside[-1] * before
        diagonal.append(comm.dot(q, r))
        r -= diagonal[-1] * q
        beside.append(comm.length(r))
        if not beside[-1] > 1e-8 * abs(diagonal[-1]):  # the subspace is invariant
            break
        q, before = r / beside[-1], q
    values = eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return float(values[0]), float(values[-1])
