"""What a TAO object has been given, as the arguments of `minimize`."""

from math import inf, sqrt
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from lsqn.interfaces.petsc._objects import InverseOf, PETSc, on_arrays, own_columns, whole
from lsqn.linalg.arrays import Array, UnsupportedError


class Problem:
    """The user's functions get TAO's own solution vector `x`, which is set before each call."""

    def __init__(self, tao: Any) -> None:
        self._tao, self._comm, self.x = tao, tao.getComm().tompi4py(), tao.getSolution()
        self._g, self._riesz = tao.getGradient()[0] or self.x.duplicate(), tao.getGradientNorm()
        self._f, self._f_at, self._hessian_at = 0.0, np.full(1, np.nan), np.full(1, np.nan)
        self._times = on_arrays(H.mult, self.x) if (H := tao.getHessian()[0]) else None
        self._riesz_times = on_arrays(self._riesz.mult, self.x) if self._riesz else None
        self.bounds = None
        if (sides := tao.getVariableBounds())[0]:
            tao.computeVariableBounds(*sides)
            pairs = np.array([side.array_r for side in sides]).T
            self.bounds = np.where(np.abs(pairs) < PETSc.INFINITY, pairs, np.copysign(inf, pairs))

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """f and ∇f."""
        if self._differs(x, self._f_at):
            self.x.array[:] = self._f_at = x
            self._f = self._tao.computeObjectiveGradient(self.x, self._g)
        return self._f, np.array(self._g.array_r)

    def hessp(self, x: Array, p: Array) -> Array:
        """A product with the Hessian, which is computed once at each point."""
        assert self._times is not None
        if self._differs(x, self._hessian_at):
            self.x.array[:] = self._hessian_at = x
            self._tao.computeHessian(self.x, *self._tao.getHessian()[:2])
        return self._times(p)

    def metric(self) -> Any:
        """That of the gradient norm. Beside bounds or constraints, its row sums stand in for it."""
        if not self._riesz:
            return None
        M, tao = InverseOf(self._riesz, self.x), self._tao
        if self.bounds is None and not (tao.getHessian()[0] or self._kinds()):
            return M
        sums = M @ np.ones(M.shape[0])
        return None if self._comm.allreduce(not (sums > 0).all()) else sums

    def constraints(self, x0: Array, are_linear: bool) -> list[Any]:
        """TAO's equalities are zero, and its inequalities are not negative."""
        return [self._block(kind, x0, are_linear) for kind in self._kinds()]

    def has_ended(self, now: OptimizeResult) -> bool:
        """Report an iterate to TAO's monitors, and apply its test."""
        tao, g = self._tao, now.lagrangian_grad
        image = g if self._riesz_times is None else self._riesz_times(g)
        residual = max(sqrt(self._comm.allreduce(g @ image)), now.complementarity)
        self.x.array[:] = now.x
        tao.setIterationNumber(now.nit)
        tao.monitor(now.nit, now.fun, residual, now.constr_violation, 1.0)
        return bool(tao.checkConverged())

    def _kinds(self) -> list[str]:
        kinds = ("Equality", "Inequality")
        return [kind for kind in kinds if getattr(self._tao, f"get{kind}Constraints")()[0]]

    def _block(self, kind: str, x0: Array, is_linear: bool) -> Any:
        c, of_values = getattr(self._tao, f"get{kind}Constraints")()
        J, P, of_jacobian = getattr(self._tao, f"getJacobian{kind}")()
        upper = 0.0 if kind == "Equality" else inf

        def call(callback: Any, x: Array, *results: Any) -> Any:
            (function, args, kwargs), self.x.array[:] = callback, x
            function(self._tao, self.x, *results, *(args or ()), **(kwargs or {}))
            return results[0]

        def values(x: Array) -> Array:
            return whole(call(of_values, x, c))

        def jacobian(x: Array) -> Any:
            return sparse.csr_array(call(of_jacobian, x, J, P).getValuesCSR()[::-1], J.getSize())

        if is_linear:
            A = own_columns(call(of_jacobian, x0, J, P))
            b = self._comm.allreduce(A @ x0) - values(x0)
            return LinearConstraint(A, b, b + upper)
        if self._comm.size > 1:
            raise UnsupportedError(
                "on several ranks, constraints must be linear, which -tao_lsqn_linear_constraints "
                "declares; for others, use lsqn as the subsolver of -tao_type almm"
            )
        return NonlinearConstraint(values, 0.0, upper, jacobian)

    def _differs(self, x: Array, other: Array) -> bool:
        return bool(self._comm.allreduce(not np.array_equal(x, other)))
