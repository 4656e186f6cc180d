"""One of the user's nonlinear constraints: checked, and kept apart from the solver's arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg import arrays
from lsqn.linalg.arrays import Array, Indices, Sparse, as_matrix, as_operator, as_real
from lsqn.problem.bounds import Box
from lsqn.problem.differences.jacobian import JacobianDifferences
from lsqn.problem.differences.schemes import Differentiable
from lsqn.problem.user_code import UserCode


@dataclass
class Nonlinear(Differentiable):
    """c(x) − `target`, in the entries where `target` is not NaN."""

    label: str
    fun: Any
    jac: Any  # a function, or a scheme of differences
    hess: Any  # a function of x and the multipliers, or None
    args: tuple[Any, ...]
    pattern: Sparse | None  # of the Jacobian
    target: Array
    limits: Box  # of c(x) − target, which are zero for an equality
    user: UserCode
    box: Box  # the bounds of x, which finite differences stay inside
    size: int = -1  # the number of values, which the first call of `fun` settles
    active: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # those with a limit
    errors: Sparse | None = None  # of the entries of the last Jacobian, if it came from differences
    test_adjoint: bool = True  # whether the adjoint of an operator is still to be tested
    _terms: Any = 0.0  # |J| |x| at the last point, which sets the rounding error of c
    _differences: JacobianDifferences | None = None

    SAVED: ClassVar[Mapping[str, str]] = {
        "constraint{}.extrapolated": "extrapolated",
        "constraint{}.terms": "_terms",
        "constraint{}.precision": "precision",
    }

    def __post_init__(self) -> None:
        self.given_limits = (self.limits.lower, self.limits.upper)  # before their size is known

    @property
    def targets(self) -> Array:
        """The active entries of `target`."""
        return self.target[self.active]

    def values(self, x: Array) -> Array:
        """The active entries of c(x) − `target`."""
        values: Array = self._call(x.copy())[self.active] - self.targets
        return values

    def jacobian(self, x: Array, residual: Array) -> Any:
        """J(x) in the active rows. Raises `NotFiniteError`. The next call may overwrite it."""
        name, n = f"jac of {self.label}", len(x)
        if not callable(self.jac):
            return as_matrix(self._by_differences(x, residual), name)
        J = self.user.call(self.jac, x.copy(), *self.args)
        if not (isinstance(J, LinearOperator) or sparse.issparse(J)):
            J = as_real(J, name)
        if J.ndim < 2 and 1 in (self.size, n) and np.prod(J.shape) == self.size * n:
            J = J.reshape(self.size, n)
        if J.shape != (self.size, n):
            raise ValueError(
                f"{name} returned shape {J.shape}, but must return shape {(self.size, n)}: one row "
                f"for each of its {self.size} values, and one column for each of the {n} variables"
            )
        J = as_operator(J, name) if isinstance(J, LinearOperator) else as_matrix(J, name)
        if isinstance(J, LinearOperator) and self.test_adjoint:
            self.test_adjoint = False
            arrays.require_adjoint(J, name)
        if len(self.active) == self.size:
            return J
        selection = sparse.eye_array(self.size, format="csr")[self.active]
        return (as_operator(selection, name) if isinstance(J, LinearOperator) else selection) @ J

    def hessian(self, x: Array, v: Array) -> Any:
        """Σ vᵢ∇²cᵢ(x), as `hess` returns it."""
        weights = np.zeros(self.size)
        weights[self.active] = v
        return self.user.call(self.hess, x.copy(), weights)

    def _call(self, x: Any) -> Any:
        self.user.check_clock()
        result, name = self.user.call(self.fun, x, *self.args), f"the value of {self.label}"
        self.note_precision(result)
        if np.iscomplexobj(x) and not np.iscomplexobj(result):
            raise ValueError(f"jac='cs' needs {self.label} to be complex for a complex x")
        values = np.atleast_1d(result if np.iscomplexobj(x) else as_real(result, name))
        if values.ndim != 1:
            raise ValueError(f"{name} has shape {values.shape}, but must have one dimension")
        if self.size < 0:
            if self.target.size not in (1, values.size):
                shapes = f"shape {values.shape}, but its lb and ub have shape {self.target.shape}"
                raise ValueError(f"{name} has {shapes}")
            self.size, self.target = values.size, np.broadcast_to(self.target, values.shape)
            self.active = np.flatnonzero(~np.isnan(self.target))
            self.limits = self.limits.select(self.active, self.size)
        if values.size != self.size:
            raise ValueError(
                f"{name} has shape {values.shape}, but had shape ({self.size},) before"
            )
        return values

    def _by_differences(self, x: Array, residual: Array) -> Sparse:
        if self._differences is None:
            if self.pattern is not None and self.pattern.shape != (self.size, len(x)):
                raise ValueError(
                    f"finite_diff_jac_sparsity of {self.label} has shape {self.pattern.shape}, "
                    f"but must have shape {(self.size, len(x))}"
                )
            pattern = None if self.pattern is None else self.pattern[self.active]
            self._differences = JacobianDifferences(len(x), self.box, pattern)
        values = residual + self.targets
        noise = self.precision * (np.abs(values) + self._terms)
        J, self.errors = self._differences(
            self.scheme, lambda z: self._call(z)[self.active], x, values, noise, self.precision
        )
        self._terms = abs(J) @ np.abs(x)
        return J
