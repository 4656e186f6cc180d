"""The user's second derivatives in one run: counted, checked, and kept apart from their arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, as_product, as_square
from lsqn.linalg.kernels import csr
from lsqn.linalg.kernels.vector import fresh
from lsqn.linalg.operator import SymmetricOperator
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.user_code import UserCode


class Hessians:
    """`nhev` counts the calls of `hess`, `hessp` or `lagrangian_hess`."""

    def __init__(self, model: Model, user: UserCode) -> None:
        self._model, self._call, self.nhev = model, user.call, 0

    def terms(
        self,
        x: Array,
        multipliers: Sequence[tuple[Nonlinear, Array]],
        with_f: bool = True,
        missing: Callable[[Nonlinear, Array], Any] | None = None,
    ) -> list[Any]:
        """Matrices and operators whose sum is the Hessian of the Lagrangian, or of vᵀc alone.

        A block without a `hess` gets its term from `missing`, or else is left out.
        """
        if self._model.lagrangian_hess is not None and (with_f or multipliers):
            return [self._of_lagrangian(x, multipliers, float(with_f))]
        terms = [self._of_objective(x) if with_f else sparse.csr_array((len(x), len(x)))]
        for part, v in multipliers:
            if part.rows.hess is not None:
                terms.append(self._checked(part.hessian(x, v), f"hess of {part.label}"))
            elif missing is not None and v.any():
                terms.append(missing(part, v))
        return terms

    def _of_lagrangian(
        self, x: Array, multipliers: Sequence[tuple[Nonlinear, Array]], weight: float
    ) -> Any:
        model, given = self._model, {part.rows: part.spread(v) for part, v in multipliers}
        v = [np.zeros(r.size) if isinstance(r, LinearRows) else given[r] for r in model.constraints]
        self.nhev += 1
        for part, _ in multipliers:
            part.nhev += 1
        H = self._call(model.lagrangian_hess, x.copy(), np.concatenate(v), weight, *model.args)
        return self._checked(H, "hess")

    def _of_objective(self, x: Array) -> Any:
        model = self._model
        if model.hess is not None:
            self.nhev += 1
            return self._checked(self._call(model.hess, x.copy(), *model.args), "hess")

        def product(p: Array) -> Array:
            self.nhev += 1
            return as_product(self._call(model.hessp, fresh(x), fresh(p), *model.args), "hessp", p)

        return SymmetricOperator(len(x), product)

    def _checked(self, H: Any, name: str) -> Any:
        if not isinstance(H := as_square(H, name, n := self._model.n), LinearOperator):
            return csr.copy(H)
        return SymmetricOperator(n, lambda p: as_product(self._call(H.dot, fresh(p)), name, p))
