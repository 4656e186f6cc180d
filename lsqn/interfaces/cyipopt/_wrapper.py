"""cyipopt's `IpoptProblemWrapper`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import approx_fprime

from lsqn.interfaces.cyipopt._minimize import as_object, bound
from lsqn.linalg.arrays import Array
from lsqn.model.scipy_objects import labelled


class IpoptProblemWrapper:
    """Functions and dicts of constraints as `minimize_ipopt` takes them, as a `problem_obj`.

    The Jacobian has entries at `jac_nnz_row` and `jac_nnz_col`, and the Hessian at `hess_nnz_row`
    and `hess_nnz_col`. Without those, each is dense. There is a `hessian` only if `hess` is given.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        jac: Any = None,
        hess: Any = None,
        hessp: None = None,
        constraints: Any = (),
        eps: float = 1e-8,
        con_dims: Any = (),
        sparse_jacs: Any = (),
        jac_nnz_row: Any = (),
        jac_nnz_col: Any = (),
        hess_tril: Any = None,
        hess_nnz_row: Any = None,
        hess_nnz_col: Any = None,
    ) -> None:
        if hessp is not None:
            raise NotImplementedError("a Problem takes no hessp, but minimize_ipopt does")
        self._fun, self._jac, self._hess = (bound(f, args, kwargs) for f in (fun, jac, hess))
        self._rows, self._eps = [as_object(c) for _, c in labelled(constraints)], eps
        self._hessian_is_sparse = hess_nnz_row is not None
        self.nfev = self.njev = self.nit = 0
        if len(jac_nnz_row):
            self.jacobianstructure: Callable[[], Any] = lambda: (jac_nnz_row, jac_nnz_col)
        if self._hessian_is_sparse:
            self.hessianstructure: Callable[[], Any] = lambda: (hess_nnz_row, hess_nnz_col)
        if hess is not None:
            self.hessian = self._hessian

    def objective(self, x: Array) -> Any:
        """f."""
        self.nfev += 1
        return self._fun(x)[0] if self._jac is True else self._fun(x)

    def gradient(self, x: Array) -> Any:
        """∇f."""
        self.njev += 1
        return self._fun(x)[1] if self._jac is True else self._slopes(self._fun, self._jac, x)

    def constraints(self, x: Array) -> Array:
        """The values of all rows."""
        return np.concatenate([np.zeros(0), *(rows.fun(x) for rows in self._rows)], None)

    def jacobian(self, x: Array) -> Array:
        """The entries of their Jacobian."""
        J = sparse.vstack([_matrix(self._slopes(rows.fun, rows.jac, x)) for rows in self._rows])
        has_places = hasattr(self, "jacobianstructure")
        return np.ravel(J[self.jacobianstructure()] if has_places else J.toarray())

    def intermediate(self, mode: int, iteration: int, *_: Any) -> None:
        """Count the iterations."""
        self.nit = iteration

    def _hessian(self, x: Array, lagrange: Array, obj_factor: float) -> Array:
        H, start = obj_factor * _matrix(self._hess(x)), 0
        for rows in self._rows:
            own = lagrange[start : (start := start + np.size(rows.fun(x)))]
            H = H + _matrix(rows.hess(x, own))
        places = self.hessianstructure() if self._hessian_is_sparse else np.tril_indices(len(x))
        return np.ravel(H[places])

    def _slopes(self, fun: Callable[..., Any], jac: Any, x: Array) -> Any:
        return jac(x) if callable(jac) else approx_fprime(x, fun, self._eps)


def _matrix(A: Any) -> Any:
    return sparse.csr_array(A if sparse.issparse(A) else np.atleast_2d(A))
