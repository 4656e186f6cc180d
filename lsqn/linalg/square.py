"""Solves with a square block of A and with its transpose, such as a PDE and its adjoint."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, lsqr

from lsqn.linalg.arrays import EPS, Array, Sparse, as_operator, as_real
from lsqn.linalg.backends import amg, cholmod, definite, superlu
from lsqn.linalg.backends.backend import FactorizationError
from lsqn.linalg.jacobian import as_jacobian
from lsqn.linalg.krylov import ConvergenceError, Map

# Maps a right-hand side and a relative tolerance to a solution.
Inner = Callable[[Array, float], Array]

# A solver must reduce a random residual to the first part. At the second it needs no refinement.
PROBE, EXACT = 1e-3, 1e-10

# Residuals beside the terms of their rows: the least that is aimed at, and the most that passes.
FLOOR, ACCEPTED = 8 * EPS, 1e-11

# One inner iteration is asked for no more than this, within so many steps. It may be repeated.
TIGHTEST, MAX_ITERATIONS, MAX_ROUNDS = 1e-9, 300, 100

# Rows that differ in length by more than this, as penalized ones do, are scaled in the iteration.
UNEVEN = 1e5


class SingularBlockError(ValueError):
    """The columns that were asked for are dependent."""


class Square:
    """B, a sparse matrix or an operator, with a back end or the user's own `solver`.

    Attributes
    ----------
    name
        The back end in use.
    exact
        Whether one solve is accurate to rounding, whatever its tolerance.
    """

    def __init__(self, B: Any, solver: Any, label: str) -> None:
        self._B, self._label = (B, B.T), label
        # Residuals and solutions are weighed as if the rows had unit length.
        scale = as_jacobian(B).scale
        self._weights = ((scale, 1.0), (1.0, 1.0 / scale))
        noise = np.random.default_rng(0).standard_normal(B.shape[0])
        if not isinstance(solver, str):
            self.name, self._inner = "user", _given(solver)
        elif solver == "lsqr" or isinstance(B, LinearOperator):
            self.name, self._inner = "lsqr", (_by_lsqr(B), _by_lsqr(B.T))
        else:
            self.name, self._inner = self._for_matrix(B, solver)
        self.exact = self.name not in ("amg", "lsqr")
        for side in (0,) if self.name == "cholmod" else (0, 1):
            probe = noise / (weight := self._weights[side][0])
            with np.errstate(all="ignore"):
                image = self._B[side] @ self._inner[side](probe, PROBE / 100)
                left = _length(weight * image - noise) / (_length(noise) or 1.0)
            self.exact &= left <= EXACT
            if not left <= (0.5 if self.name == "user" else PROBE):
                raise self._failure(side)

    def times(self, x: Array) -> Array:
        """Bx."""
        return np.asarray(self._B[0] @ x)

    def solve(
        self, right: Array, transpose: bool = False, guess: Array | None = None, tol: float = 0.0
    ) -> Array:
        """B⁻¹ or B⁻ᵀ times `right`, to `tol` times the residual of the `guess`, or to rounding."""
        B, inner = self._B[transpose], self._inner[transpose]
        if self.exact:
            return inner(right, tol)
        x = np.zeros(len(right)) if guess is None else guess
        r = right if guess is None else right - B @ x
        weight, gain = self._weights[transpose]
        size = first = _length(weight * r)
        if not np.isfinite(first):
            return np.full(len(r), np.nan)
        for _ in range(MAX_ROUNDS):
            terms = _length(weight * right) + _length(gain * x)
            if size <= (goal := max(tol * first, FLOOR * terms)):
                return x
            x = x + inner(r, min(max(goal / size / 2, TIGHTEST), PROBE))
            r = right - B @ x
            previous, size = size, _length(weight * r)
            if not size < 0.9 * previous:
                break
        if not size <= max(goal, ACCEPTED * terms):
            raise self._failure(transpose)
        return x

    def _for_matrix(self, B: Sparse, solver: str) -> tuple[str, tuple[Inner, Inner]]:
        signs = np.where(B.diagonal() < 0, -1.0, 1.0)
        S = sparse.csr_array(sparse.diags_array(signs) @ B)
        symmetric = definite.is_symmetric(S)

        def signed(solve: Inner, adjoint: Inner) -> tuple[Inner, Inner]:
            return lambda r, tol: solve(signs * r, tol), lambda r, tol: signs * adjoint(r, tol)

        suits = solver == "auto" and S.diagonal().all() and amg.installed()
        if solver == "amg" or (suits and amg.would_not_fit(S)):
            cycle = amg.cycle(S)
            transposed = cycle if symmetric else amg.cycle(S.T.tocsr())
            solve = _by_krylov(S, cycle, symmetric, self._weights[0][0])
            return "amg", signed(solve, _by_krylov(S.T, transposed, symmetric, np.ones(len(signs))))
        if solver in ("auto", "cholmod") and symmetric and (factored := definite.factor(S)):
            name = "splu" if cholmod.library() is None else "cholmod"
            return name, signed(*[_at_any_tolerance(factored)] * 2)
        if solver == "cholmod":
            raise ValueError(
                f"{self._label} is not symmetric and definite, as solver='cholmod' needs"
            )
        try:
            return "splu", _given(superlu.lu(B.tocsc()))
        except FactorizationError:
            raise SingularBlockError(f"{self._label} is singular") from None

    def _failure(self, transpose: int) -> ValueError:
        label = f"the transpose of {self._label}" if transpose else self._label
        if self.name == "user":
            what = "the adjoint (rmatvec) of the given solver" if transpose else "the given solver"
            return ConvergenceError(f"{what} does not converge: it must invert {label}")
        if self.name in ("amg", "lsqr"):
            cause = "which is singular, or needs another solver"
            return ConvergenceError(f"solver={self.name!r} does not converge on {label}, {cause}")
        return SingularBlockError(f"{self._label} is singular to working precision")


def _length(v: Array) -> float:
    return float(np.linalg.norm(v))


def _at_any_tolerance(solve: Map) -> Inner:
    def inner(r: Array, tol: float) -> Array:
        x = solve(r.copy())
        x = as_real(x[0] if isinstance(x, tuple) else x, "the result of solver")  # or (x, info)
        if x.size != r.size:
            raise ValueError(f"solver returned shape {x.shape}, but must return shape {r.shape}")
        return x.reshape(r.shape).copy()

    return inner


def _given(solver: Any) -> tuple[Inner, Inner]:
    """An operator, a pair of functions, or factors such as SuperLU's."""
    if isinstance(solver, LinearOperator):
        solver = (solver.matvec, as_operator(solver, "solver").rmatvec)
    elif hasattr(solver, "aspreconditioner"):  # pyamg's levels, for a symmetric block
        solver = (solver.aspreconditioner().matvec,) * 2
    elif hasattr(solver, "solve"):
        solver = (solver.solve, lambda r, solve=solver.solve: solve(r, "T"))
    if not (isinstance(solver, tuple) and len(solver) == 2 and all(map(callable, solver))):
        raise ValueError(
            "with state, solver needs its adjoint too: give a LinearOperator with rmatvec, or a "
            "pair of functions (solve, adjoint)"
        )
    return _at_any_tolerance(solver[0]), _at_any_tolerance(solver[1])


def _by_lsqr(B: Any) -> Inner:
    limit = MAX_ITERATIONS + 10 * B.shape[0]
    return lambda r, tol: lsqr(B, r, atol=0, btol=tol, conlim=0, iter_lim=limit)[0]


def _by_krylov(B: Sparse, cycle: Map, symmetric: bool, scale: Array) -> Inner:
    if uneven := scale.max() > UNEVEN * scale.min():
        B = sparse.diags_array(scale) @ B
    weight, krylov = scale if uneven else 1.0, cg if symmetric and not uneven else bicgstab
    M = LinearOperator(B.shape, lambda r: cycle(r / weight), dtype=float)

    def solve(r: Array, tol: float) -> Array:
        size = _length(r := weight * r) or 1.0
        return np.asarray(size * krylov(B, r / size, rtol=tol, maxiter=MAX_ITERATIONS, M=M)[0])

    return solve
