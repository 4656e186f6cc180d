"""The user's scaling factors: `minimize` solves the scaled problem, and the user sees their own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from lsqn._minimize import minimize
from lsqn.linalg.arrays import Array, largest
from lsqn.linalg.operator import SymmetricOperator
from lsqn.problem.bounds import Box


@dataclass(frozen=True)
class Scaling:
    """IPOPT's factors on f, on each variable and on each row. One number may stand for all."""

    objective: float = 1.0
    variables: Any = 1.0
    rows: Any = 1.0

    @property
    def transforms(self) -> bool:
        """Whether it changes more than the tolerance for f."""
        return bool(self.objective < 0 or np.any(self.variables != 1) or np.any(self.rows != 1))


UNSCALED = Scaling()


class ScaledMinimize:
    """`minimize` for ±f, in the variables D x and with the rows R g.

    The size of the factor on f only changes the tolerance, which is left to the caller. D and R are
    rounded to powers of two, on the stricter side, so that no rounding takes x beyond a bound.
    """

    def __init__(self, scaling: Scaling, n: int, m: int) -> None:
        self._sign = float(np.sign(scaling.objective))
        self._D = np.exp2(np.floor(np.log2(np.broadcast_to(scaling.variables, n))))
        self._R = np.exp2(np.ceil(np.log2(np.broadcast_to(scaling.rows, m))))

    def __call__(
        self,
        fun: Callable[[Array], Any],
        x0: Array,
        *,
        jac: Any,
        hess: Any,
        bounds: Bounds,
        constraints: LinearConstraint | NonlinearConstraint,
        callback: Any,
        options: Mapping[str, Any],
        method: Any,
    ) -> OptimizeResult:
        """The arguments and the result are in the user's units, apart from the tolerances."""
        sign, D, R = self._sign, self._D, self._R
        if (earlier := options.get("warm_start")) is not None and len(earlier.get("v", ())):
            v = [sign * earlier["v"][0] / R, sign * earlier["v"][1] / D]
            options = {**options, "warm_start": {**earlier, "v": v}}
        limits = Box(constraints.lb, constraints.ub)
        result = minimize(
            lambda y: sign * fun(y / D),
            D * x0,
            method=method,
            jac=(lambda y: sign * jac(y / D) / D) if callable(jac) else jac,
            hess=hess and (lambda y: self._hessian(hess(y / D), sign)),
            bounds=Bounds(D * bounds.lb, D * bounds.ub),
            constraints=self._constraint(constraints),
            callback=self._callback(callback, limits) if callable(callback) else callback,
            options=options,
        )
        return self._restored(result, limits)

    def _constraint(self, given: Any) -> LinearConstraint | NonlinearConstraint:
        D, R = self._D, self._R
        if isinstance(given, LinearConstraint):
            return LinearConstraint(self._jacobian(given.A), R * given.lb, R * given.ub)
        fun, jac, hess = given.fun, given.jac, given.hess
        return NonlinearConstraint(
            lambda y: R * fun(y / D),
            R * given.lb,
            R * given.ub,
            (lambda y: self._jacobian(jac(y / D))) if callable(jac) else jac,
            (lambda y, v: self._hessian(hess(y / D, R * v), 1.0)) if callable(hess) else None,
            finite_diff_jac_sparsity=given.finite_diff_jac_sparsity,
        )

    def _jacobian(self, J: Any) -> Any:
        return _between(self._R, J, 1 / self._D)

    def _hessian(self, H: Any, sign: float) -> Any:
        if isinstance(H, LinearOperator):
            return SymmetricOperator(len(self._D), lambda d: sign * (H @ (d / self._D)) / self._D)
        return _between(sign / self._D, H, 1 / self._D)

    def _callback(self, callback: Callable[..., Any], limits: Box) -> Callable[..., Any]:
        def own(given: Any) -> Any:
            is_result = isinstance(given, OptimizeResult)
            return self._restored(given, limits) if is_result else given / self._D

        @wraps(callback)  # `minimize` tells the three forms of callback by their signatures
        def call(*arguments: Any, **keywords: Any) -> Any:
            return callback(*map(own, arguments), **{k: own(a) for k, a in keywords.items()})

        return call

    def _restored(self, scaled: OptimizeResult, limits: Box) -> OptimizeResult:
        sign, D, R, result = self._sign, self._D, self._R, OptimizeResult(scaled)
        result.update({key: sign * D * scaled[key] for key in ("jac", "grad", "lagrangian_grad")})
        result.update(x=scaled.x / D, fun=sign * scaled.fun, gtol=scaled.gtol * D.max())
        result.v = [sign * R * scaled.v[0], sign * D * scaled.v[1]]
        result.constr = [scaled.constr[0] / R, result.x]
        result.optimality = largest(result.lagrangian_grad)
        limited = np.isfinite(limits.lower) | np.isfinite(limits.upper)
        result.constr_violation = largest(limits.excess(result.constr[0])[limited])
        result.update(hess_inv=None, multipliers=np.zeros(0))  # SciPy's fields are not converted
        if "allvecs" in scaled:
            result.allvecs = [y / D for y in scaled.allvecs]
        return result


def _between(left: Array, A: Any, right: Array) -> Any:
    """diag(left) A diag(right), on the pattern of the sparse matrix A, with its zeros."""
    A = sparse.csr_array(A)
    data = np.repeat(left, np.diff(A.indptr)) * A.data * right[A.indices]
    return sparse.csr_array((data, A.indices, A.indptr), A.shape)
