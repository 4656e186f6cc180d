"""One of the user's nonlinear constraints: checked, and kept apart from the solver's arrays."""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg import arrays
from lsqn.linalg.arrays import Array, Indices, Matrix, adopted, as_matrix, as_operator, as_real
from lsqn.linalg.communicator import agree
from lsqn.linalg.solvers import petsc
from lsqn.model.bounds import Box, repeated
from lsqn.model.model import Model
from lsqn.model.rows import NonlinearRows, around_targets
from lsqn.problem.differences import probing
from lsqn.problem.differences.jacobian import Differences, Task
from lsqn.problem.differences.schemes import Differentiable
from lsqn.problem.user_code import UserCode

# A Jacobian from differences is dense up to this many entries. A sparse one takes longer to make.
DENSE_ENTRIES = 400


class Nonlinear(Differentiable):
    """A block of nonlinear rows in one run: c(x) − `target`, where `target` is not NaN."""

    SAVED: ClassVar[Mapping[str, str]] = {
        "constraint{}.extrapolated": "extrapolated",
        "constraint{}.terms": "terms",
        "constraint{}.sizes": "sizes",
        "constraint{}.precision": "precision",
    }

    def __init__(self, rows: NonlinearRows, model: Model, user: UserCode) -> None:
        self.rows, self.user, self.box, self.args = rows, user, model.bounds, model.args_of(rows)
        self.label, self.jac, self.relative_step = rows.label, rows.jac, rows.relative_step
        self._n, self.state, self._comm = model.n, rows.state, model.space.comm
        self._sharing = model.space.columns_of(rows)  # the ranks that all have the same values
        self.target, self.limits = around_targets(rows.sides)
        self.size = -1  # the number of values, which the first call of `fun` settles
        self.active: Indices = np.zeros(0, np.intp)  # the rows with a limit
        self.targets = np.zeros(0)  # their entries of `target`
        self.test_adjoint = True  # whether the adjoint of an operator is still to be tested
        self.terms: Any = 0.0  # |J| |x| at the last point, which sets the rounding error of c
        self.nfev = self.njev = self.nhev = 0

    def values(self, x: Array) -> Array:
        """The active entries of c(x) − `target`."""
        values: Array = self.call(x.copy()) if self._comm.size == 1 else self._on_all_ranks(x)
        return (values if len(self.active) == self.size else values[self.active]) - self.targets

    def _on_all_ranks(self, x: Array) -> Array:
        """`call`, with its errors shared. Rank 0 has the say on the last digits of the values."""
        self.nfev += 1
        with self._comm.sharing_errors():
            result = self.user.call(self.rows.fun, x.copy(), *self.args)
        with self._comm.sharing_errors():  # apart, since the ranks may gather a `Vec` here
            values: Array = self._checked(result, x)
        if self.nfev == 1 and self._comm.all(np.isfinite(values).all()):
            first, *others = self._sharing.gather(values)
            if not all(agree(first, other) for other in others):
                raise ValueError(
                    f"{self.label} must return the same global values on every rank; sum them "
                    "with comm.allreduce"
                )
        return self._sharing.of_first(values)

    def jacobian(self, x: Array, residual: Array) -> Any:
        """`jac`(x) in the active rows. Raises `NotFiniteError`. The next call may overwrite it."""
        J = self.call_jac(x)
        with self._comm.sharing_errors():
            return self.checked_jacobian(J)

    def call_jac(self, x: Array) -> Any:
        """`jac`(x), as it is."""
        self.njev += 1
        with self._comm.sharing_errors():
            return self.user.call(self.jac, x.copy(), *self.args)

    def checked_jacobian(self, J: Any) -> Any:
        """The active rows of what `jac` has returned. Raises `NotFiniteError`."""
        name, n = f"jac of {self.label}", self._n
        J = petsc.own_columns(J) if self.state is None else J
        if isinstance(J := adopted(J), np.ndarray) or not (
            isinstance(J, LinearOperator) or sparse.issparse(J)
        ):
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
            arrays.require_adjoint(J, name, self._comm.sum)
        if len(self.active) == self.size:
            return J
        if not isinstance(J, LinearOperator):
            return J[self.active]
        return as_operator(sparse.eye_array(self.size, format="csr")[self.active], name) @ J

    def spread(self, v: Array) -> Array:
        """The multipliers v of the active rows, with zeros for the other rows."""
        if len(v) == self.size:
            return v.copy()
        weights = np.zeros(self.size)
        weights[self.active] = v
        return weights

    def hessian(self, x: Array, v: Array) -> Any:
        """Σ vᵢ∇²cᵢ(x), as `hess` returns it."""
        self.nhev += 1
        with self._comm.sharing_errors():
            return self.user.call(self.rows.hess, x.copy(), self.spread(v))

    def call(self, x: Any) -> Any:
        """All values of `fun`, checked."""
        self.user.clock.check()
        self.nfev += 1
        result = self.user.call(self.rows.fun, x, *self.args)
        if isinstance(result, float) and self.size == 1 and x.dtype == np.float64:
            return np.array([result])
        is_plain = type(result) is np.ndarray and result.dtype == x.dtype
        return result if is_plain and result.shape == (self.size,) else self._checked(result, x)

    def _checked(self, result: Any, x: Any) -> Any:
        name = f"the value of {self.label}"
        self.note_precision(result := petsc.whole(result) if self.state is None else result)
        if (is_complex := x.dtype.kind == "c") and not np.iscomplexobj(result):
            raise ValueError(f"jac='cs' needs {self.label} to be complex for a complex x")
        values = np.atleast_1d(result if is_complex else as_real(result, name))
        if values.ndim != 1:
            raise ValueError(f"{name} has shape {values.shape}, but must have one dimension")
        if self.size < 0:
            if self.target.size not in (1, values.size):
                shapes = f"shape {values.shape}, but its lb and ub have shape {self.target.shape}"
                raise ValueError(f"{name} has {shapes}")
            if (state := self.rows.state) is not None and values.size != len(state):
                raise ValueError(
                    f"{self.label} has {values.size} values, but its state lists {len(state)} "
                    "variables; they must be equally many"
                )
            self.size, self.target = values.size, repeated(self.target, values.size)
            self.active = (~np.isnan(self.target)).nonzero()[0]
            self.limits = self.limits.select(self.active, self.size)
            self.targets = self.target[self.active]
        if values.size != self.size:
            raise ValueError(
                f"{name} has shape {values.shape}, but had shape ({self.size},) before"
            )
        return values


class Differenced:
    """Neighbouring constraints without a `jac`, which are differenced as one function.

    `may_probe` allows the long steps in many variables at once that finding a pattern takes.
    `known` carries the pattern from one run to the next.
    """

    def __init__(
        self,
        parts: list[Nonlinear],
        n: int,
        may_probe: bool = True,
        known: dict[Any, Any] | None = None,
    ) -> None:
        first, self.parts = parts[0], parts
        if first.rows.pattern is not None and first.rows.pattern.shape != (first.size, n):
            raise ValueError(
                f"finite_diff_jac_sparsity of {first.label} has shape {first.rows.pattern.shape}, "
                f"but must have shape {(first.size, n)}"
            )
        pattern = None if first.rows.pattern is None else first.rows.pattern[first.active]
        probes = pattern is None and may_probe and n > probing.DENSE_MAX_VARIABLES
        known, shape = {} if known is None else known, (sum(len(p.active) for p in parts), n)
        if probes not in known:
            known[probes] = (
                probing.ProbingDifferences(first, shape, first.box)
                if probes
                else Differences(first, n, first.box, pattern)
            )
        self._differences: Differences = known[probes].for_owner(first)
        starts = list(accumulate((part.size for part in parts), initial=0))
        self._calls = [
            (p.rows.fun, p.args, slice(k, k + p.size)) for p, k in zip(parts, starts, strict=False)
        ]
        self._size, self._joint_calls = starts[-1], 0
        self._active = np.concatenate([k + p.active for p, k in zip(parts, starts, strict=False)])
        self._targets = np.concatenate([part.targets for part in parts])
        self._ends = np.cumsum([len(part.active) for part in parts])[:-1]
        self.errors: Matrix | None = None  # of the entries of the last Jacobian

    @staticmethod
    def can_join(a: Nonlinear, b: Nonlinear) -> bool:
        """Whether two constraints take the same steps."""
        plain = a.is_differenced and a.rows.pattern is None and b.rows.pattern is None
        return (
            plain
            and a.relative_step is b.relative_step
            and (a.jac, a.precision) == (b.jac, b.precision)
        )

    def jacobian(self, x: Array, residual: Array, box: Box) -> Matrix:
        """J(x) in the active rows. Raises `NotFiniteError`."""
        values, first = residual + self._targets, self.parts[0]
        terms = np.concatenate([part.terms + np.zeros(len(part.active)) for part in self.parts])
        noise = first.precision * (np.abs(values) + terms)
        found = self._differences(Task(self._values, x, values, noise, box))
        places, shape = (found.rows, found.columns), (len(values), len(x))
        J, self.errors = (_matrix(v, places, shape) for v in (found.values, found.errors))
        terms, start = abs(J) @ np.abs(x), 0
        for part in self.parts:
            part.terms, start = terms[start : start + len(part.active)], start + len(part.active)
            part.njev, part.nfev = part.njev + 1, part.nfev + self._joint_calls
        self._joint_calls = 0
        for row in found.rows[~np.isfinite(found.values)][:1]:
            first = self.parts[np.searchsorted(self._ends, row, side="right")]
        return as_matrix(J, f"jac of {first.label}")

    def _values(self, x: Any) -> Any:
        first = self.parts[0]
        if len(self.parts) == 1:
            return first.call(x)[self._active]
        first.user.clock.check()
        self._joint_calls += 1
        return first.user.call(self._call_all, x)[self._active]

    def _call_all(self, x: Array) -> Array:
        """All values, without the checks, which each function has passed at the point itself."""
        values = np.empty(self._size)
        for fun, args, place in self._calls:
            values[place] = fun(x.copy(), *args)
        return values


def _matrix(values: Array, places: tuple[Indices, Indices], shape: tuple[int, int]) -> Matrix:
    if shape[0] * shape[1] > DENSE_ENTRIES:
        return sparse.csr_array((values, places), shape, float)
    matrix = np.zeros(shape)
    matrix[places] = values
    return matrix
