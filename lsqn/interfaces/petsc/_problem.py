"""What a TAO object has been given, as the arguments of `minimize`."""

from importlib import import_module
from math import inf, sqrt
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array
from lsqn.linalg.jacobian import as_jacobian
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.solvers import petsc

PETSc: Any = import_module("petsc4py.PETSc")

# Conjugate gradients invert the matrix of a gradient norm to this accuracy.
TOLERANCE = 1e-12


class InverseOf(SymmetricOperator):
    """The metric M, from a `Mat` that applies M⁻¹, as that of TAO's gradient norm does."""

    def __init__(self, riesz: Any) -> None:
        ksp = PETSc.KSP().create(riesz.getComm())
        ksp.setOperators(riesz)
        ksp.setType("cg")
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=TOLERANCE)
        super().__init__(riesz.local_size[0], petsc.solves(ksp)[0])
        self.solve = petsc.Operator(riesz).matvec


class Problem:
    """The user's functions get TAO's own solution vector `x`, which is set before each call.

    It keeps its own array, since a finite-element function may share that.
    """

    def __init__(self, tao: Any) -> None:
        self._tao, self._comm, self.x = tao, tao.getComm().tompi4py(), tao.getSolution()
        self._g, self._riesz = tao.getGradient()[0] or self.x.duplicate(), tao.getGradientNorm()
        self._f, self._f_at, self._hessian_at = 0.0, np.full(1, np.nan), np.full(1, np.nan)
        self._hessian = petsc.Operator(H) if (H := tao.getHessian()[0]) else None
        self.riesz = petsc.Operator(self._riesz) if self._riesz else None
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
        return self._f, self._g.array

    def hessp(self, x: Array, p: Array) -> Array:
        """A product with the Hessian, which is computed once at each point."""
        assert self._hessian is not None
        if self._differs(x, self._hessian_at):
            self.x.array[:] = self._hessian_at = x
            self._tao.computeHessian(self.x, *self._tao.getHessian()[:2])
        return np.asarray(self._hessian @ p)

    def space(self, is_newton: bool) -> dict[str, Any]:
        """The options that give the inner product of the gradient norm.

        Each product with the metric takes an iteration. So where a method would need many, the row
        sums stand in for it, and its inverse preconditions any Newton steps.
        """
        if not self._riesz:
            return {}
        M, has_rows = InverseOf(self._riesz), bool(self._kinds())
        if self.bounds is None and not (is_newton or has_rows):
            return {"metric": M}
        sums = M @ np.ones(M.shape[0])
        metric = None if self._comm.allreduce(not (sums > 0).all()) else sums
        return {"metric": metric, "preconditioner": self.riesz if is_newton > has_rows else None}

    def constraints(self, x0: Array, are_linear: bool) -> list[Any]:
        """TAO's equalities are zero, and its inequalities are not negative."""
        return [self._block(kind, x0, are_linear) for kind in self._kinds()]

    def has_ended(self, now: OptimizeResult) -> bool:
        """Report an iterate to TAO's monitors, and apply its test."""
        tao, g = self._tao, now.lagrangian_grad
        image = g if self.riesz is None else self.riesz @ g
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

        def values(x: Array) -> Any:
            return call(of_values, x, c)

        def jacobian(x: Array) -> Any:
            return call(of_jacobian, x, J, P)

        if is_linear:
            A = petsc.own_columns(jacobian(x0))
            A = as_jacobian(A).dense() if isinstance(A, LinearOperator) else A
            b = self._comm.allreduce(A @ x0) - petsc.whole(values(x0))
            return LinearConstraint(A, b, b + upper)
        return NonlinearConstraint(values, 0.0, upper, jacobian)

    def _differs(self, x: Array, other: Array) -> bool:
        return bool(self._comm.allreduce(not np.array_equal(x, other)))
