"""The state of a `NonlinearEquality`, by Newton's method with a line search, or by the user."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import NoConvergence

from lsqn import _clock
from lsqn.linalg.arrays import Array, NotFiniteError, as_real, empty
from lsqn.linalg.backends.backend import SingularBlockError
from lsqn.linalg.communicator import Communicator
from lsqn.linalg.jacobian import Jacobian, as_jacobian
from lsqn.linalg.krylov import ConvergenceError
from lsqn.linalg.square import ACCEPTED, FLOOR, ChangingSquare
from lsqn.operators._basis import take_columns
from lsqn.problem.iterate import Iterate
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.reduced_space.equation import ForwardError, StateEquation

# The Jacobian is kept for the next step if the last has left at most this part of the residual.
REUSE_CONTRACTION = 0.03

# A linear solve is asked for what is still needed, within these limits.
TIGHTEST, LOOSEST = 1e-6, 0.1

# A step has to lower the residual by this part of what the linearization promises.
SUFFICIENT = 1e-4

# The most steps and the most halvings of one: at the start, and where a shorter step will do.
AT_START = (200, 40)
AT_TRIAL = (30, 8)

# A Newton step that gains nothing is put down to rounding if it is this short beside the state,
ROUNDING_STEP = 1e-7
# or, where the state is zero, this short.
ZERO_STEP = 1e-14

# What the user's own forward solve may raise to say that it has failed.
FAILURES = (RuntimeError, ArithmeticError, np.linalg.LinAlgError, NoConvergence)


class NonlinearState(StateEquation):
    """c(x) = 0. The first solve starts from the state in x0."""

    part: Nonlinear
    block: ChangingSquare

    def __init__(self, part: Nonlinear, x0: Array, comm: Communicator) -> None:
        assert part.rows.state is not None
        assert part.rows.equality is not None
        super().__init__(part.rows.state, len(x0), comm)
        self.part, self._x0, self._forward = part, x0, part.rows.equality.forward
        solver = part.rows.equality.solver
        is_maker = ChangingSquare.is_maker(solver)
        self._solver = partial(part.user.call, _made_by, solver) if is_maker else solver
        self._at = empty()  # the point of the Jacobian

    def solve(self, u: Array, guess: Array | None, tol: float) -> Iterate:
        x, first = (self._x0 if guess is None else guess).copy(), guess is None
        x[self.free] = u
        if self._forward is not None:
            with self.comm.sharing_errors():
                x[self.basic] = self._by_user(x.copy(), first)
        point = Iterate(x, c=self.part.values(x))
        if not self.comm.all(np.isfinite(point.c).all()):
            raise ForwardError(f"the value of {self.part.label} is not finite")
        if self._forward is not None and tol > 0:
            return point
        with self.failing():
            # The start may be far off, so that a part of its residual says nothing.
            return self._newton(point, *(0.0, *AT_START) if first else (tol, *AT_TRIAL))

    def linearize(self, x: Array) -> None:
        if self.comm.equal(x, self._at):
            return
        self._at, label = empty(), f"the state block of jac of {self.part.label}"
        with self.failing():
            J = self.part.jacobian(x, empty())
            self._J = J = sparse.csr_array(J) if isinstance(J, np.ndarray) else J
            B, self.N = take_columns(J, self.basic), take_columns(J, self.free)
            if hasattr(self, "block"):
                self.block.change(B)
            else:
                self.block = ChangingSquare(B, self._solver, label, self.comm)
        self._at = x

    @property
    def jacobian(self) -> Jacobian:
        return as_jacobian(self._J)

    def reduce(self, g: Array, guess: Array | None = None, tol: float = 0.0) -> tuple[Array, Array]:
        with self.failing():
            return super().reduce(g, guess, tol)

    @contextmanager
    def failing(self) -> Iterator[None]:
        """A Jacobian that cannot be solved with only rules its point out."""
        try:
            yield
        except (NotFiniteError, SingularBlockError, ConvergenceError) as error:
            if self.part.user.raised:
                raise
            raise ForwardError(str(error)) from None

    def _newton(self, point: Iterate, tol: float, steps: int, halvings: int) -> Iterate:
        """The first step takes the Jacobian of the last point, and so predicts the new state."""
        if not hasattr(self, "block"):
            self.linearize(point.x)
        weight, keep, comm = self.block.scale, True, self.comm
        length, largest = comm.length, comm.largest
        size = first = length(weight * point.c)
        for _ in range(steps):
            _clock.check()
            y = point.x[self.basic]
            if size <= (goal := max(tol * first, FLOOR * length(y))):
                return point
            if not keep:
                self.linearize(point.x)
            d = self.block.solve(-point.c, tol=min(max(goal / size / 2, TIGHTEST), LOOSEST))
            is_newton = self._at is point.x or comm.equal(self._at, point.x)
            is_tiny = largest(d) <= ROUNDING_STEP * largest(y) + ZERO_STEP
            is_tiny |= size <= ACCEPTED * length(y)
            trial, left = self._search(point, d, weight, halvings * (is_newton and not is_tiny))
            if is_newton and is_tiny and left > size / 2:
                return point
            if is_newton and trial is point:
                break
            point, size, keep = trial, left, left <= REUSE_CONTRACTION * size
        raise ForwardError(f"Newton's method leaves a residual of {largest(point.c):.1e}")

    def _search(
        self, point: Iterate, d: Array, weight: Array, halvings: int
    ) -> tuple[Iterate, float]:
        """The first point along d with a smaller residual, or else `point`; and that residual."""
        size, is_finite = self.comm.length(weight * point.c), self.comm.all(np.isfinite(d).all())
        for t in 0.5 ** np.arange(halvings + 1) if is_finite else ():
            x = point.x.copy()
            x[self.basic] += t * d
            c = self.part.values(x)
            if (left := self.comm.length(weight * c)) <= (1 - SUFFICIENT * t) * size:
                return Iterate(x, c=c), left
        return point, size

    def _by_user(self, x: Array, first: bool) -> Array:
        def forward() -> Any:
            assert self._forward is not None
            try:
                return self._forward(x)
            except FAILURES:
                if first:
                    raise
                return None

        self.part.user.clock.check()
        if (returned := self.part.user.call(forward)) is None:
            raise ForwardError("forward returned None")
        y = np.atleast_1d(as_real(returned, "the result of forward"))
        if y.shape != self.basic.shape and not (y.size == 1 and np.isnan(y).all()):
            raise ValueError(
                f"forward returned shape {y.shape}, but the state has shape {self.basic.shape}"
            )
        if not np.isfinite(y).all():
            raise ForwardError("the result of forward is not finite")
        return y


def _made_by(solver: Callable[[Any], Any], B: Any) -> Any:
    """A function that solves with B fails here in its own words, which do not tell the cause."""
    try:
        return solver(B)
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        error.add_note(
            f"The solver of NonlinearEquality was called as solver(B), with a {type(B).__name__}, "
            "and must return a solver for B. Give functions that solve as a pair (solve, adjoint)."
        )
        raise
