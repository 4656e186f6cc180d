"""The constraint matrix: its products, and its rows' lengths, residuals and rounding errors."""

from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn import _clock
from lsqn.linalg.arrays import EPS, TINY, Array, Indices, Matrix, Sparse, scale_columns, scale_rows
from lsqn.linalg.communicator import SERIAL, Communicator
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.kernels import csr, passes
from lsqn.linalg.kernels.choice import passes_for

# A running sum of more terms than this can lose several digits, so such rows are summed in parts.
LONG_ROW = 4096

# A dense A of more entries than this is read in parts, where NumPy would copy it.
COPY_MAX_ENTRIES = 100_000

# A sum of squares outside this range may have overflowed or underflowed.
SAFE_SQUARES = (1e-280, 1e280)


class Jacobian:
    """An m x n matrix A, as `as_matrix` returns it. It is neither copied nor changed.

    For each row, `counts` has its stored entries, `lengths` its length, and `scale` one over that,
    or one if it is empty. The back ends factor ``Â = diag(scale) A``. A column in which `free` has
    a zero belongs to a fixed variable, and adds no more than one to an otherwise empty row.
    What depends on the pattern alone is taken from an `earlier` matrix, if that shares it.
    """

    comm = SERIAL  # the ranks that hold the other columns

    def __init__(
        self, A: Matrix, free: Array | None = None, earlier: "Jacobian | None" = None
    ) -> None:
        self.A = A
        self.shape: tuple[int, int] = A.shape
        if earlier is not None and _shares_pattern(A, earlier.A):
            self.counts: Indices = earlier.counts
            self.precision = earlier.precision
        else:
            self.counts = np.full(*A.shape) if isinstance(A, np.ndarray) else np.diff(A.indptr)
        squares = _squares(A, free)
        low, high = SAFE_SQUARES
        if len(squares) and low < squares[squares.argmin()] and squares[squares.argmax()] < high:
            self.lengths: Array = np.sqrt(squares)
            self.scale: Array = np.reciprocal(self.lengths)
        elif free is None:
            self._set_lengths(self._careful_lengths(squares))
        else:
            own, whole = Jacobian(scale_columns(A, free)).lengths, Jacobian(A).lengths
            self._set_lengths(np.where(own > 0, own, np.minimum(whole, 1.0)))

    @property
    def local(self) -> "Jacobian":
        """The columns of this rank, whose products are not summed over the ranks."""
        return self

    def _set_lengths(self, lengths: Array) -> None:
        self.lengths, self.scale = lengths, 1.0 / np.where(lengths < TINY, 1.0, lengths)

    def times(self, x: Array) -> Array:
        """A x."""
        A, own = self.A, passes_for(len(x))
        product: Array = own.products(A, x) if isinstance(A, np.ndarray) else own.csr_times(A, x)
        return product

    def plus_transpose_times(self, g: Array, w: Array, overwrite: bool = False) -> Array:
        """g + Aᵀw. It may take the place of g if `overwrite` allows that."""
        A, own = self.A, passes_for(len(g))
        if isinstance(A, np.ndarray):
            return np.asarray(own.plus_combination(g, A, w))
        if overwrite:
            return csr.add_transpose_times(A, w, g)
        return np.asarray(own.plus_csr_combination(g, A, w, self._rows_by_columns))

    def stationarity(self, g: Array, v: Array) -> Array:
        """g + Aᵀv, summed in the order of ``g + A.T @ v``. With a large v, the order shows."""
        if isinstance(self.A, np.ndarray):
            return passes.plus_combination(g, self.A, v)
        return self.plus_transpose_times(g, v)

    def stationarity_and_product(self, g: Array, v: Array) -> tuple[Array, Array]:
        """p = g + Aᵀv, and Ap. The compiled kernels read a dense A once for both."""
        if isinstance(self.A, np.ndarray):
            p, product = passes_for(len(g)).combination_and_products(g, self.A, v)
            return p, product
        return (p := self.stationarity(g, v)), self.times(p)

    def residual(self, x: Array, b: Array) -> Array:
        """A x − b, with an error that does not grow with the length of a row."""
        if self.shape[1] <= LONG_ROW:
            product = self.times(x)
        elif isinstance(self.A, np.ndarray) and self._long.size:
            product = _product_in_parts(self.A, x)
        else:
            product = self.times(x)
            for i in self._long:
                values, columns = self._row(i)
                product[i] = np.sum(values * x[columns])  # NumPy sums pairwise
        return np.subtract(product, b, out=product)

    def rounding(self, which: Indices | slice, x: Array, b: Array) -> Array:
        """The rounding error of `residual` in the given rows."""
        result: Array = self.precision[which] * (self.terms(which, x) + np.abs(b[which]))
        return result

    @cached_property
    def precision(self) -> Array:
        """The rounding error of each row's sum, relative to its terms."""
        precision: Array = EPS * np.sqrt(np.minimum(np.maximum(self.counts, 16), LONG_ROW))
        return precision

    def terms(self, which: NDArray[np.intp] | slice, x: Array) -> Array:
        """|A| |x| in the given rows."""
        size = np.abs(x)
        if not isinstance(self.A, np.ndarray):
            if isinstance(which, slice):
                return csr.times(self.A, size, np.abs(self.A.data))[which]
        elif self.A.size > COPY_MAX_ENTRIES:
            rows = np.arange(len(self.A))[which]
            if (count := COPY_MAX_ENTRIES // len(x)) < 2:
                return np.array([np.abs(self.A[i]) @ size for i in rows])
            parts = np.split(rows, range(count, len(rows), count))
            return np.concatenate([np.abs(self.A[part]).dot(size) for part in parts])
        result: Array = abs(self.A[which]).dot(size)
        return result

    def columns(self, which: NDArray[np.intp]) -> NDArray[np.intp]:
        """The columns in which the given rows have entries."""
        part = self.A[which]
        return np.flatnonzero(part.any(axis=0)) if isinstance(part, np.ndarray) else part.indices

    def dense(self) -> Array:
        """A as a dense array."""
        A: Array = self.A if isinstance(self.A, np.ndarray) else self.A.toarray()
        return A

    def scaled(self) -> Sparse:
        """Â as a new sparse matrix."""
        A = sparse.csr_array(self.A) if isinstance(self.A, np.ndarray) else self.A
        return scale_rows(A, self.scale)

    @cached_property
    def _rows_by_columns(self) -> csr.RowsByColumns:
        return csr.RowsByColumns(self.A)

    @cached_property
    def _long(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.counts > LONG_ROW)

    def _row(self, i: int | np.intp) -> tuple[Array, NDArray[np.intp] | slice]:
        if isinstance(self.A, np.ndarray):
            return self.A[i], slice(None)
        span = slice(self.A.indptr[i], self.A.indptr[i + 1])
        return self.A.data[span], self.A.indices[span]

    @np.errstate(over="ignore", under="ignore")
    def _careful_lengths(self, squares: Array) -> Array:
        lengths, (low, high) = np.sqrt(squares), SAFE_SQUARES
        doubtful = (self.counts > 0) & ((squares < low) | (squares > high))
        if np.count_nonzero(doubtful):  # rows of stored zeros are common, and need no care
            doubtful &= self.terms(slice(None), np.ones(self.shape[1])) > 0
        for i in doubtful.nonzero()[0]:
            lengths[i] = np.hypot.reduce(self._row(i)[0], initial=0.0)
        return lengths


@np.errstate(over="ignore", under="ignore", invalid="ignore")
def _squares(A: Matrix, free: Array | None) -> Array:
    """The sum of the squares in each row, over the `free` columns."""
    if isinstance(A, np.ndarray):
        squares: Array = np.vecdot(A, A) if free is None else np.square(A).dot(free)
        return squares
    if free is not None:
        return csr.times(A, free, np.square(A.data))
    squares, starts = np.zeros(A.shape[0]), A.indptr[:-1]
    filled = (A.indptr[1:] > starts).nonzero()[0]
    squares[filled] = np.add.reduceat(np.square(A.data), starts[filled])
    return squares


def _shares_pattern(A: Matrix, B: Any) -> bool:
    if isinstance(A, np.ndarray):
        return isinstance(B, np.ndarray) and A.shape == B.shape
    return A.indptr is getattr(B, "indptr", None)


def _product_in_parts(A: Array, x: Array) -> Array:
    count = len(x) // LONG_ROW
    end = count * LONG_ROW
    stack = A[:, :end].reshape(len(A), count, LONG_ROW).transpose(1, 0, 2)
    parts = (stack @ x[:end].reshape(count, LONG_ROW, 1))[:, :, 0]
    product: Array = np.ascontiguousarray(parts.T).sum(axis=1) + A[:, end:] @ x[end:]
    return product


# Products with this many random vectors give the length of each row within a factor of about two.
PROBES = 8


class OperatorJacobian(Jacobian):
    """The rows of a `LinearOperator`. Their lengths and rounding errors are estimates."""

    def __init__(self, A: LinearOperator) -> None:
        self.A, self.shape = A, A.shape
        self.counts = np.ones(A.shape[0], dtype=np.intp)
        self._set_lengths(self._weighted_lengths(1.0))

    def times(self, x: Array) -> Array:
        return np.array(self.A @ x, dtype=float)  # a copy: the operator may reuse its buffer

    def plus_transpose_times(self, g: Array, w: Array, overwrite: bool = False) -> Array:
        total: Array = g + self.A.T @ w
        return total

    def stationarity(self, g: Array, v: Array) -> Array:
        return self.plus_transpose_times(g, v)

    def terms(self, which: NDArray[np.intp] | slice, x: Array) -> Array:
        return self._weighted_lengths(x)[which]

    def columns(self, which: NDArray[np.intp]) -> NDArray[np.intp]:
        w = np.zeros(self.shape[0])
        w[which] = np.random.default_rng(0).uniform(1, 2, len(which))
        return np.flatnonzero(self.A.T @ w)

    def dense(self) -> Array:
        m, n = self.shape
        return np.asarray(self.A @ np.eye(n) if 0 < n < m else (self.A.T @ np.eye(m)).T)

    def _weighted_lengths(self, weights: Array | float) -> Array:
        rng, lengths = np.random.default_rng(0), np.zeros(self.shape[0])
        for _ in range(PROBES):
            _clock.check()
            lengths = np.hypot(lengths, self.times(weights * rng.standard_normal(self.shape[1])))
        return lengths / sqrt(PROBES)


def as_jacobian(
    A: "Matrix | LinearOperator", free: Array | None = None, earlier: Jacobian | None = None
) -> Jacobian:
    """A, with what is known of its rows."""
    return OperatorJacobian(A) if isinstance(A, LinearOperator) else Jacobian(A, free, earlier)


class InnerProductJacobian(Jacobian):
    """Products are summed over each rank's `local` columns, and the transpose is M⁻¹Aᵀ."""

    def __init__(self, local: Jacobian, inner: InnerProduct) -> None:
        self._local, self._inner, self.comm = local, inner, inner.comm
        self.A, self.shape = local.A, local.shape
        self.counts = self.comm.sum(local.counts)
        alone = self.comm.size == 1
        self._set_lengths(local.lengths if alone else np.sqrt(self.comm.sum(local.lengths**2)))

    @property
    def local(self) -> Jacobian:
        return self._local

    def times(self, x: Array) -> Array:
        return np.asarray(self.comm.sum(self._local.times(x)))

    def plus_transpose_times(self, g: Array, w: Array, overwrite: bool = False) -> Array:
        if self._inner.metric is None:
            return self._local.plus_transpose_times(g, w, overwrite)
        return g + self._inner.riesz(self._local.plus_transpose_times(np.zeros(len(g)), w, True))

    def stationarity_and_product(self, g: Array, v: Array) -> tuple[Array, Array]:
        return (p := self.stationarity(g, v)), self.times(p)

    def stationarity(self, g: Array, v: Array) -> Array:
        if self._inner.metric is None:
            return self._local.stationarity(g, v)
        return self.plus_transpose_times(g, v)

    def residual(self, x: Array, b: Array) -> Array:
        return np.asarray(self.comm.sum(self._local.residual(x, np.zeros(len(b)))) - b)

    def terms(self, which: Indices | slice, x: Array) -> Array:
        return np.asarray(self.comm.sum(self._local.terms(which, x)))

    def columns(self, which: Indices) -> Indices:
        return self._local.columns(which)

    def dense(self) -> Array:
        return self._local.dense()


def over_ranks(local: Jacobian, comm: Communicator) -> Jacobian:
    """The matrix of which each rank has the `local` columns."""
    return local if comm.size == 1 else InnerProductJacobian(local, InnerProduct(None, comm))
