"""The base of the symmetric operators, with a product that is cheap enough for inner loops."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, as_real, as_square

Map = Callable[[Array], Array]

FLOAT = np.dtype(np.float64)


class SymmetricOperator(LinearOperator):
    """A real symmetric n x n operator. Give its `product`, or override `_product`.

    `blocks` says that the product also takes a block of columns. Otherwise it gets one at a time.
    """

    def __init__(self, n: int, product: Map | None = None, blocks: bool = False) -> None:
        super().__init__(FLOAT, (n, n))
        self._given_product, self._takes_blocks = product, blocks

    def __matmul__(self, x: Any) -> Any:
        # SciPy's checks take longer than a small product, so a plain vector goes past them.
        if type(x) is np.ndarray and x.shape == self.shape[1:] and x.dtype is FLOAT:
            return self._product(x)
        return super().__matmul__(x)

    def _product(self, X: Array) -> Array:
        assert self._given_product is not None
        return self._given_product(X)

    def _matmat(self, X: Any) -> Any:
        if np.iscomplexobj(X):
            return self._matmat(X.real) + 1j * self._matmat(X.imag)
        X = as_real(X.toarray() if hasattr(X, "toarray") else X, "the operand")
        if self._takes_blocks:
            return self._product(X)
        result = np.empty(X.shape, order="F")
        for j, column in enumerate(X.T):
            result[:, j] = self._product(np.ascontiguousarray(column))
        return result

    def _matvec(self, x: Any) -> Any:
        return self._matmat(np.asarray(x).reshape(-1, 1))

    def _adjoint(self) -> "SymmetricOperator":
        return self

    _rmatvec = _matvec
    _rmatmat = _matmat
    _transpose = _adjoint


def as_symmetric_operator(B: Any, name: str, n: int) -> LinearOperator:
    """Check the shape of a user's matrix or operator, and return it as an operator."""
    B = as_square(B, name, n)
    return B if isinstance(B, LinearOperator) else SymmetricOperator(n, B.dot, blocks=True)
