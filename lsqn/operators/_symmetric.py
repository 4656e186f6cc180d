"""What the symmetric operators have in common."""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, as_real


class Symmetric(LinearOperator):
    """A real symmetric n x n operator, given by its product with a block of columns."""

    def __init__(self, n: int, product: Callable[[Array], Array] | None = None) -> None:
        super().__init__(np.dtype(np.float64), (n, n))
        self._given_product = product

    def _product(self, X: Array) -> Array:
        assert self._given_product is not None
        return self._given_product(X)

    def _matmat(self, X: Any) -> Any:
        if np.iscomplexobj(X):
            return self._matmat(X.real) + 1j * self._matmat(X.imag)
        return self._product(as_real(X.toarray() if hasattr(X, "toarray") else X, "the operand"))

    def _matvec(self, x: Any) -> Any:
        return self._matmat(np.asarray(x).reshape(-1, 1))

    def _adjoint(self) -> "Symmetric":
        return self

    _rmatvec = _matvec
    _rmatmat = _matmat
    _transpose = _adjoint


def as_shift(shift: float) -> float:
    """Check σ of B + σI."""
    if not 0 <= shift < inf:
        raise ValueError(f"shift must be finite and not negative, but is {shift}")
    return float(shift)
