"""The user's second derivatives in one run: counted, checked, and kept apart from their arrays."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, as_product, as_square
from lsqn.linalg.kernels.vector import fresh
from lsqn.linalg.operator import SymmetricOperator
from lsqn.model.model import Model
from lsqn.problem.constraints import Block, Constraints
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.patterns import Copies
from lsqn.problem.user_code import UserCode

# The Hessians of more blocks than this are summed as they come. Kept apart, each would take memory
# in proportion to n, however few entries it has.
MOST_TERMS = 8


class Hessians:
    """`nhev` counts the calls of `hess`, `hessp` or `lagrangian_hess`."""

    def __init__(self, model: Model, user: UserCode, constraints: Constraints) -> None:
        self._model, self._call, self._constraints, self.nhev = model, user.call, constraints, 0
        self._copies: dict[Nonlinear | None, Copies] = {}  # for each block, and for f

    @cached_property
    def _zero(self) -> Any:
        shape = (self._model.n, self._model.n)
        return np.zeros(shape) if self._constraints.is_small else sparse.csr_array(shape)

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
        terms = [self._of_objective(x) if with_f else self._zero]
        is_many = len(multipliers) > MOST_TERMS

        def of_blocks() -> Iterator[Any]:
            for part, v in multipliers:
                if part.rows.hess is not None:
                    yield self._own(part.hessian(x, v), part, remember=not is_many)
                elif missing is not None and v.any():
                    yield missing(part, v)

        return [*terms, *(_summed(of_blocks()) if is_many else of_blocks())]

    def _of_lagrangian(
        self, x: Array, multipliers: Sequence[tuple[Nonlinear, Array]], weight: float
    ) -> Any:
        model = self._model
        given: dict[Block, Array] = {part: part.spread(v) for part, v in multipliers}
        v = [given.get(part, np.zeros(part.size)) for part in self._constraints.objects]
        self.nhev += 1
        for part, _ in multipliers:
            part.nhev += 1
        H = self._call(
            model.lagrangian_hess, x.copy(), np.concatenate([np.zeros(0), *v]), weight, *model.args
        )
        return self._own(H)

    def _of_objective(self, x: Array) -> Any:
        model = self._model
        if model.hess is not None:
            self.nhev += 1
            with model.space.comm.sharing_errors():
                return self._own(self._call(model.hess, x.copy(), *model.args))

        def product(p: Array) -> Array:
            self.nhev += 1
            with model.space.comm.sharing_errors():
                image = self._call(model.hessp, fresh(x), fresh(p), *model.args)
                return as_product(image, "hessp", p)

        return SymmetricOperator(len(x), product)

    def _own(self, H: Any, part: Nonlinear | None = None, remember: bool = True) -> Any:
        if (copy := self._copies.get(part)) is None:
            name = "hess" if part is None else f"hess of {part.label}"
            check = partial(_checked, name, self._model.n, self._call)
            known = self._model.known(name) if remember else None
            copy = Copies(check, self._constraints.is_small, known)
        if remember:
            self._copies[part] = copy
        return copy(H)


def _summed(terms: Iterator[Any]) -> list[Any]:
    """The operators, the sum of the dense matrices and that of the sparse ones, as they come."""
    others, dense, entries = [], None, []
    for term in terms:
        if isinstance(term, np.ndarray):
            dense = term if dense is None else np.add(dense, term, out=dense)
        elif isinstance(term, LinearOperator):
            others.append(term)
        else:
            rows = term.indptr.searchsorted(np.arange(len(term.data)), side="right") - 1
            entries.append((term.data, rows, term.indices))
    if entries:
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        others.append(sparse.csr_array((values, (rows, columns)), term.shape))
    return others if dense is None else [*others, dense]


def _checked(name: str, n: int, call: Callable[..., Any], H: Any) -> Any:
    if not isinstance(H := as_square(H, name, n), LinearOperator):
        return H
    return SymmetricOperator(n, lambda p: as_product(call(H.dot, fresh(p)), name, p))
