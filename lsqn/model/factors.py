"""The user's scaling factors: a run solves the scaled model, and the user sees their own."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, largest
from lsqn.linalg.operator import SymmetricOperator
from lsqn.model.bounds import Box
from lsqn.model.model import UNSCALED, Model
from lsqn.model.rows import LinearRows, Rows


class Scaled:
    """A `Transformation` to ±f, in the variables Dx and with the rows Rc.

    Only a modelling tool gives factors, so the model has bounds and one block of rows. The size of
    the factor on f only changes the tolerance, which is left to the caller. D and R are rounded to
    powers of two, on the stricter side, so that no rounding takes x beyond a bound.
    """

    def __init__(self, given: Model) -> None:
        (rows,), factors, hess = given.constraints, given.factors, given.lagrangian_hess
        self._sides, sign = rows.sides, float(np.sign(factors.objective))
        D = np.exp2(np.floor(np.log2(np.broadcast_to(factors.variables, given.n))))
        R = np.exp2(np.ceil(np.log2(np.broadcast_to(factors.rows, len(self._sides.lower)))))
        self._sign, self._R = sign, R
        self._D: Array = D

        def jac(y: Array, *args: Any) -> Any:
            return sign * given.jac(y / D, *args) / D

        def lagrangian_hess(y: Array, v: Array, weight: float, *args: Any) -> Any:
            if isinstance(H := hess(y / D, R * v, sign * weight, *args), LinearOperator):
                return SymmetricOperator(len(D), lambda d: (H @ (d / D)) / D)
            return _between(1 / D, H, 1 / D)

        self.model = replace(
            given,
            fun=lambda y, *args: sign * given.fun(y / D, *args),
            jac=jac if callable(given.jac) else given.jac,
            lagrangian_hess=hess and lagrangian_hess,
            bounds=Box(D * given.bounds.lower, D * given.bounds.upper),
            constraints=(self._scaled(rows),),
            factors=UNSCALED,
        )

    def _scaled(self, rows: Rows) -> Rows:
        D, R = self._D, self._R
        sides = Box(R * self._sides.lower, R * self._sides.upper)
        if isinstance(rows, LinearRows):
            return LinearRows.between(_between(R, rows.A, 1 / D), sides)
        fun, jac = rows.fun, rows.jac
        return replace(
            rows,
            fun=lambda y, *args: R * fun(y / D, *args),
            jac=(lambda y, *args: _between(R, jac(y / D, *args), 1 / D)) if callable(jac) else jac,
            sides=sides,
        )

    def start(self, x: Array) -> Array:
        return self._D * x

    def restore_point(self, x: Array) -> Array:
        return x / self._D

    def multipliers(self, v: list[Array]) -> list[Array]:
        return [self._sign * v[0] / self._R, self._sign * v[1] / self._D]

    def restore(self, result: OptimizeResult) -> None:
        sign, D, R, sides = self._sign, self._D, self._R, self._sides
        result.update({key: sign * D * result[key] for key in ("jac", "grad", "lagrangian_grad")})
        result.update(x=result.x / D, fun=sign * result.fun, gtol=result.gtol * D.max())
        result.v = [sign * R * result.v[0], sign * D * result.v[1]]
        result.constr = [result.constr[0] / R, result.x]
        result.optimality = largest(result.lagrangian_grad)
        limited = np.isfinite(sides.lower) | np.isfinite(sides.upper)
        result.constr_violation = largest(sides.excess(result.constr[0])[limited])
        result.hess_inv = None  # which is not converted


def _between(left: Array, A: Any, right: Array) -> Any:
    """diag(left) A diag(right), on the pattern of the sparse matrix A, with its zeros."""
    A = sparse.csr_array(A)
    data = np.repeat(left, np.diff(A.indptr)) * A.data * right[A.indices]
    return sparse.csr_array((data, A.indices, A.indptr), A.shape)
