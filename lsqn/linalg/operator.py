"""The bases of lsqn's operators. A symmetric one has a product cheap enough for inner loops."""

from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array, as_real, as_square

Map = Callable[[Array], Array]

FLOAT = np.dtype(np.float64)


class Operator(LinearOperator):
    """A real operator that takes every shape of operand that SciPy passes on.

    From SciPy 1.18, that includes batches: (..., n) for `matvec`, and (..., n, k) for `matmat`.
    """

    def _apply(self, X: Any) -> Any:
        """The product with a vector or a block of columns."""
        raise NotImplementedError

    def _apply_transpose(self, X: Any) -> Any:
        """The product of the transpose with a vector or a block of columns."""
        raise NotImplementedError

    def _matvec(self, x: Any) -> Any:
        return _on_vectors(self._apply, np.asarray(x), self.shape[1])

    def _rmatvec(self, x: Any) -> Any:
        return _on_vectors(self._apply_transpose, np.asarray(x), self.shape[0])

    def _matmat(self, X: Any) -> Any:
        return _on_blocks(self._apply, X)

    def _rmatmat(self, X: Any) -> Any:
        return _on_blocks(self._apply_transpose, X)


def _on_vectors(apply: Map, x: Array, n: int) -> Array:
    """The products with the vectors along the last axis of x, or with a single column."""
    if x.ndim == 1 or x.shape == (n, 1):
        return apply(x)
    return _on_blocks(apply, x[..., np.newaxis])[..., 0]


def _on_blocks(apply: Map, X: Any) -> Array:
    """The products with the blocks in the last two axes of X, which are taken as one wide block."""
    X = X.toarray() if hasattr(X, "toarray") else np.asarray(X)
    if X.ndim == 2:
        return apply(X)
    n, *others = (X := np.moveaxis(X, -2, 0)).shape
    Y = apply(X.reshape(n, prod(others)))
    return np.moveaxis(Y.reshape(len(Y), *others), 0, -2)


@lru_cache
def _attributes(n: int) -> dict[str, Any]:
    """What SciPy's constructor gives an n x n operator. Its checks take too long for each step."""
    return dict(vars(Operator(FLOAT, (n, n))))


class SymmetricOperator(Operator):
    """A real symmetric n x n operator. Give its `product`, or override `_product`.

    `blocks` says that the product also takes a block of columns. Otherwise it gets one at a time.
    """

    def __init__(self, n: int, product: Map | None = None, blocks: bool = False) -> None:
        self.__dict__.update(_attributes(n))
        self._given_product, self._takes_blocks = product, blocks

    def __matmul__(self, x: Any) -> Any:
        # SciPy's checks take longer than a small product, so a plain vector goes past them.
        if type(x) is np.ndarray and x.shape == self.shape[1:] and x.dtype is FLOAT:
            return self._product(x)
        return super().__matmul__(x)

    def _product(self, X: Array) -> Array:
        assert self._given_product is not None
        return self._given_product(X)

    def _apply(self, X: Any) -> Any:
        if X.ndim == 1:
            return self._apply(X.reshape(-1, 1)).reshape(-1)
        if np.iscomplexobj(X):
            return self._apply(X.real) + 1j * self._apply(X.imag)
        X = as_real(X, "the operand")
        if self._takes_blocks:
            return self._product(X)
        result = np.empty(X.shape, order="F")
        for j, column in enumerate(X.T):
            result[:, j] = self._product(np.ascontiguousarray(column))
        return result

    def _adjoint(self) -> "SymmetricOperator":
        return self

    _apply_transpose = _apply
    _transpose = _adjoint


def as_symmetric_operator(B: Any, name: str, n: int) -> LinearOperator:
    """Check the shape of a user's matrix or operator, and return it as an operator."""
    B = as_square(B, name, n)
    return B if isinstance(B, LinearOperator) else SymmetricOperator(n, B.dot, blocks=True)
