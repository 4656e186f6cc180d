"""Sparse matrices that come again and again with one pattern, which is then handled only once.

The results of one object share their index arrays, so later code can tell by `is` that a pattern
is the one it knows. A matrix with another pattern takes the slow way, and becomes the known one.
"""

from collections.abc import Callable
from operator import is_
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Indices, Sparse, first_not_finite, is_same, stack
from lsqn.linalg.kernels import csr

COMPRESSED = (sparse.csr_array, sparse.csr_matrix, sparse.csc_array, sparse.csc_matrix)


class Layout(NamedTuple):
    """A pattern as the user gives it, and how its entries go into a copy."""

    form: tuple[type, Any]  # the type and the shape
    indptr: Indices
    indices: Indices
    sources: Indices | None  # the place of each entry of a copy, unless that is the same
    copy: Sparse


class Copies:
    """Checked copies of what one of the user's functions returns. An operator is not copied.

    `check` refuses bad input, and returns an array, a canonical CSR array or an operator. It may
    leave out rows. If the copies are to be `dense`, a sparse matrix becomes an array first.
    `known` carries the pattern from one run to the next.
    """

    def __init__(
        self, check: Callable[[Any], Any], dense: bool, known: dict[Any, Any] | None = None
    ) -> None:
        self._check, self._dense, self._known = check, dense, {} if known is None else known

    def __call__(self, A: Any) -> Any:
        is_compressed = type(A) in COMPRESSED and A.data.dtype == np.float64
        if self._dense:
            A = self._check(A.toarray() if is_compressed else A)
            if isinstance(A, np.ndarray):
                return A if is_compressed else A.copy()
            return A if isinstance(A, LinearOperator) else A.toarray()
        layout: Any = self._known.get("layout")
        if is_compressed and _has_layout(A, layout) and first_not_finite(A.data) is None:
            values = A.data.copy() if layout.sources is None else A.data.take(layout.sources)
            return csr.with_values(layout.copy, values)
        if isinstance(B := self._check(A), LinearOperator):
            return B
        own = csr.copy(B)
        if is_compressed and A.has_canonical_format:
            self._learn(A, own, is_as_given=np.may_share_memory(A.data, B.data))
        return own

    def _learn(self, A: Any, own: Any, is_as_given: bool) -> None:
        places, sources = (own.indptr, own.indices), None
        if not is_as_given:
            places = A.indptr.copy(), A.indices.copy()
            numbers = self._check(csr.with_values(A, np.arange(1.0, len(A.data) + 1)))
            sources = numbers.data.astype(np.intp) - 1
        pattern = csr.with_values(own, np.broadcast_to(0.0, own.data.shape))
        self._known["layout"] = Layout((type(A), A.shape), *places, sources, pattern)


def _has_layout(A: Any, layout: Layout | None) -> bool:
    return (
        layout is not None
        and layout.form == (type(A), A.shape)
        and is_same(A.indptr, layout.indptr)
        and is_same(A.indices, layout.indices)
    )


class Stacks:
    """`stack`, for blocks of n columns."""

    _last: Sparse

    def __init__(self, n: int) -> None:
        self._n, self._indices = n, list[Indices]()

    def __call__(self, blocks: list[Any]) -> Any:
        if len(blocks) < 2 or {*map(type, blocks)} != {Sparse}:
            return stack(blocks, self._n)
        indices = [block.indices for block in blocks]
        if self._indices and all(map(is_, indices, self._indices)):
            self._last = csr.with_values(self._last, np.concatenate([B.data for B in blocks]))
        else:
            self._last, self._indices = stack(blocks, self._n), indices
        return self._last
