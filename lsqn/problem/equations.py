"""All equality constraints as one system c(x) = 0, and its linearization at a point."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.driver.termination import RowNames
from lsqn.linalg.arrays import (
    Array,
    Matrix,
    NotFiniteError,
    first_not_finite,
    not_finite,
    scale_columns,
)
from lsqn.linalg.backends.backend import Symbolic
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.projection import Projector
from lsqn.problem.nonlinear_constraint import Constraint
from lsqn.problem.objective import Objective


class Linear(NamedTuple):
    """The rows Ax = b."""

    rows: Jacobian
    b: Array


@dataclass(frozen=True)
class Linearization:
    """The Jacobian at one point.

    Attributes
    ----------
    J
        As the user gave it.
    factorization
        Of J with zeros in the columns of fixed variables, so that no step moves those.
    """

    J: Any
    factorization: Projector

    @property
    def rows(self) -> Jacobian:
        """The matrix of `factorization`."""
        return self.factorization.jacobian


class Equations:
    """The `parts`, stacked in their order. `solver` is a back end, or "lsqr" for none.

    If all are linear, `known` can bring their factorization.
    """

    def __init__(
        self,
        parts: Sequence[Linear | Constraint],
        objective: Objective,
        solver: Any,
        inner: InnerProduct,
        name: RowNames,
        known: Projector | None = None,
    ) -> None:
        self.parts, self.inner, self.name = parts, inner, name
        self.curved = [part for part in parts if isinstance(part, Constraint)]
        self._objective, self._solver, self._symbolic = objective, solver, Symbolic()
        self._constant = None if known is None else Linearization(known.jacobian.A, known)

    @property
    def targets(self) -> Array:
        """The right-hand sides."""
        return _join([p.b if isinstance(p, Linear) else p.target[p.active] for p in self.parts])

    def residual(self, x: Array) -> Array:
        """c(x)."""
        return _join(
            [
                p.rows.residual(x, p.b) if isinstance(p, Linear) else p.residual(x, self._objective)
                for p in self.parts
            ]
        )

    def jacobian(self, x: Array, c: Array) -> Any:
        """J(x), where c = c(x). Raises `NotFiniteError`."""
        blocks = []
        for part, rows in self.spans():
            if isinstance(part, Linear):
                blocks.append(part.rows.A)
            else:
                J = part.jacobian(x, c[rows], self._objective)
                blocks.append(J if isinstance(J, LinearOperator) else J.copy())
        return stack(blocks, len(x))

    def linearize(self, x: Array, c: Array) -> Linearization:
        """Evaluate and factor J(x). Raises `NotFiniteError`. Linear rows are factored once."""
        if self._constant is not None:
            return self._constant
        J = self.jacobian(x, c)
        free = _without_columns(J, self._objective.fixed)
        factorization = self.factorize(free, self.inner)
        linearization = Linearization(J, factorization)
        self._constant = None if self.curved else linearization
        return linearization

    def factorize(self, J: Any, inner: InnerProduct, rough: bool = False) -> Projector:
        """Factor a matrix with the pattern of J. Raises `NotFiniteError`."""
        solver = "lsqr" if isinstance(J, LinearOperator) and self.curved else self._solver
        factorization = Projector(J, solver, inner, self._symbolic, rough)
        if not (factorization.jacobian.scale > 0).all():
            raise NotFiniteError("the products of a constraint's jac must be finite")
        return factorization

    def spans(self) -> Iterator[tuple[Linear | Constraint, slice]]:
        """Each part, with its rows in the system."""
        sizes = (len(p.b if isinstance(p, Linear) else p.active) for p in self.parts)
        ends = pairwise(accumulate(sizes, initial=0))
        return zip(self.parts, (slice(*span) for span in ends), strict=True)

    def require_finite(self, c: Array, where: str) -> None:
        """Refuse a start at which c is not finite."""
        if (index := first_not_finite(c)) is not None:
            raise not_finite("the constraints", c[index], f"{where}, {self.name(np.array(index))}")

    def sharpen(self) -> bool:
        """Change to the most accurate differences. Return whether anything changed."""
        return any([part.sharpen() for part in self.curved])  # noqa: C419 (each must change)

    def gradient_error(self, v: Array) -> float:
        """The uncertainty of Jᵀv, if J came from extrapolated differences."""
        total: Any = 0.0
        for part, rows in self.spans():
            if isinstance(part, Constraint) and part.errors is not None:
                total = total + part.errors.T @ np.abs(v[rows])
        return float(np.max(total))


def _join(vectors: list[Array]) -> Array:
    return vectors[0] if len(vectors) == 1 else np.concatenate([np.zeros(0), *vectors])


def _stack_matrices(matrices: Sequence[Matrix]) -> Matrix:
    if all(isinstance(A, np.ndarray) for A in matrices):
        return np.vstack(matrices)
    return sparse.vstack([sparse.csr_array(A) for A in matrices], format="csr")


def stack(blocks: list[Any], n: int) -> Any:
    """Matrices and operators of n columns on top of each other: dense if all are."""
    if len(blocks) < 2:
        return blocks[0] if blocks else np.zeros((0, n))
    if not any(isinstance(block, LinearOperator) for block in blocks):
        return _stack_matrices(blocks)
    *ends, m = accumulate(block.shape[0] for block in blocks)
    return LinearOperator(
        (m, n),
        lambda x: np.concatenate([np.array(block @ x) for block in blocks]),
        lambda w: sum(b.T @ piece for b, piece in zip(blocks, np.split(w, ends), strict=True)),
        dtype=float,
    )


def _without_columns(J: Any, fixed: Any) -> Any:
    if not len(fixed):
        return J
    keep = np.ones(J.shape[1])
    keep[fixed] = 0.0
    return scale_columns(J, keep)
