"""The array types of the package, and the checks that turn a user's input into them."""

from collections.abc import Callable
from copy import copy
from functools import partial
from itertools import accumulate
from math import sqrt
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lsqn.linalg.solvers import petsc

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = sparse.csr_array
Matrix: TypeAlias = "Array | Sparse"

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)

# Up to this many entries, a call of NumPy takes longer than its arithmetic.
ONE_CALL_MAX_SIZE = 5000

# Up to this many variables and constraints together, dense matrices are quicker than sparse ones.
DENSE_MAX_ORDER = 80

# Products that hide an inner iteration are each other's adjoints only to about this accuracy.
ADJOINT_ERROR = 1e-6

# A symmetric matrix may differ from its transpose by this part of the diagonal beside it.
ASYMMETRY = 1e-12


class UnsupportedError(NotImplementedError, ValueError):
    """A kind of problem that lsqn recognizes but cannot solve."""


class NotFiniteError(ValueError):
    """A NaN or an infinity: an error in the data, but only a failed step at a trial point."""


def as_real(value: Any, name: str) -> Array:
    """Return `value` as a float64 array, without a copy if it is one already."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO" and value is not None:
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    raise ValueError(
        f"{name} must be real, but has type {'None' if value is None else array.dtype}"
    )


def as_vector(value: Any, name: str, size: int | None = None) -> Array:
    """Return `value` as a finite one-dimensional float64 array. A scalar has length one."""
    vector = as_real(value, name)
    vector = vector if vector.ndim else vector.reshape(1)
    if vector.ndim != 1 or size not in (None, vector.size):
        expected = "one dimension" if size is None else f"shape ({size},)"
        raise ValueError(f"{name} has shape {vector.shape}, but must have {expected}")
    if (index := first_not_finite(vector)) is not None:
        raise not_finite(name, vector[index], f"index {index[0]}")
    return vector


def as_product(product: Any, name: str, p: Array) -> Array:
    """Return the user's product with p as a finite array of the shape of p."""
    result = np.atleast_1d(as_real(product, f"the product from {name}"))
    if result.shape != p.shape:
        raise ValueError(f"{name} returned shape {result.shape}, but x has shape {p.shape}")
    return as_vector(result, f"the product from {name}")


def adopted(A: Any) -> Any:
    """An object of another library, such as PyLops or PETSc, as one of SciPy's. Else A itself."""
    A = petsc.own_block(A)
    if not hasattr(A, "matvec") or isinstance(A, LinearOperator) or not hasattr(A, "shape"):
        return A
    operator = aslinearoperator(A)
    if hasattr(A, "solve"):
        operator.solve = A.solve
    return operator


def as_operator(A: Any, name: str) -> LinearOperator:
    """Return a real matrix or operator as a `LinearOperator`, with both of its products."""
    if not isinstance(A := adopted(A), LinearOperator):
        return aslinearoperator(as_matrix(A, name))
    if np.dtype(A.dtype).kind == "c":
        raise ValueError(f"{name} must be real, but has type {A.dtype}")
    try:
        A.rmatvec(np.zeros(A.shape[0]))
    except NotImplementedError:
        raise ValueError(f"{name} is a LinearOperator without rmatvec, its transpose") from None
    return A


def as_constraint_matrix(A: Any, test: bool = True) -> "Matrix | LinearOperator":
    """Return A by `as_matrix`, or an operator, after any `test` of its two products."""
    if not isinstance(A := adopted(A), LinearOperator):
        return as_matrix(A)
    if test:
        require_adjoint(as_operator(A, "A"), "A")
    return A


def require_adjoint(A: LinearOperator, name: str, total: Callable[[Any], Any] = np.asarray) -> None:
    """Refuse an operator whose `rmatvec` is not the transpose of its `matvec`.

    `total` sums over the ranks, if the operator may communicate.
    """
    rng = np.random.default_rng(0)
    x, w = rng.standard_normal(A.shape[1]), rng.standard_normal(A.shape[0])
    forward, backward = w * A.matvec(x.copy()), x * A.rmatvec(w.copy())
    size = np.linalg.norm(forward) + np.linalg.norm(backward)
    size, there, back = total(np.array([size, forward.sum(), backward.sum()]))
    if not np.isfinite(size):
        raise NotFiniteError(f"the products of {name} must be finite")
    if abs(there - back) > ADJOINT_ERROR * size:
        sums = f"wᵀ(Ax) is {there:.6g}, but xᵀ(Aᵀw) is {back:.6g}"
        raise ValueError(f"rmatvec of {name} is not the adjoint of its matvec: {sums}")


def as_square(B: Any, name: str, n: int) -> "Matrix | LinearOperator":
    """Return a real n x n matrix or operator in a form that has ``@``."""
    if not isinstance(B := adopted(B), LinearOperator):
        B = as_matrix(B, name)
    elif np.dtype(B.dtype).kind == "c":
        raise ValueError(f"{name} must be real, but has type {B.dtype}")
    if B.shape != (n, n):
        raise ValueError(f"{name} has shape {B.shape}, but must have shape {(n, n)}")
    return B


def as_matrix(A: Any, name: str = "A") -> Matrix:
    """Return A as a finite float64 array or canonical CSR array. A itself is never changed."""
    if not (type(A) is np.ndarray and A.ndim == 2 and A.dtype == np.float64):
        if isinstance(A := adopted(A), LinearOperator):
            raise UnsupportedError(
                f"{name} is a LinearOperator, but must be a dense or sparse matrix here"
            )
        if not sparse.issparse(A):
            A = np.atleast_2d(as_real(A, name))
        if A.ndim > 2:
            raise ValueError(f"{name} has shape {A.shape}, but must have two dimensions")
        if sparse.issparse(A):
            return _as_csr(A, name)
    if (index := first_not_finite(A)) is not None:
        raise not_finite(name, A[index], f"row {index[0]}, column {index[1]}")
    # BLAS needs one axis to be contiguous.
    return A if A.itemsize in A.strides and min(A.strides) > 0 else np.ascontiguousarray(A)


def _as_csr(A: Any, name: str) -> Sparse:
    if A.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be real, but has type {A.dtype}")
    if A.ndim == 1:
        A = A.reshape(1, -1)
    if A.dtype != np.float64:
        if A.format not in ("coo", "csr", "csc"):
            A = A.tocoo()
        # Convert before repeated entries are summed: small integers would overflow.
        A = A.copy()
        A.data = A.data.astype(np.float64)
    A = copy(A) if type(A) is sparse.csr_array else sparse.csr_array(A)  # both share the entries
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    if (index := first_not_finite(A.data)) is not None:
        row = np.searchsorted(A.indptr, index[0], side="right") - 1
        raise not_finite(name, A.data[index], f"row {row}, column {A.indices[index]}")
    return A


def first_not_finite(array: Array) -> tuple[int, ...] | None:
    """The index of the first NaN or infinity. A finite array costs no temporary."""
    if array.size <= ONE_CALL_MAX_SIZE and np.vdot(array, array) < np.inf:
        return None
    if -np.inf < array.min() and array.max() < np.inf:
        return None
    return tuple(int(i) for i in np.unravel_index(np.isfinite(array).argmin(), array.shape))


def not_finite(name: str, value: float, place: str) -> NotFiniteError:
    """The error for a NaN or an infinity in the data."""
    kind = "NaN" if np.isnan(value) else "infinity"
    return NotFiniteError(f"{name} must be finite, but holds {kind} at {place}")


def is_symmetric(B: Sparse) -> bool:
    """Whether B is its transpose, up to the rounding of its assembly."""
    gap, d = sparse.coo_array(B - B.T), np.abs(B.diagonal())
    return bool((np.abs(gap.data) <= ASYMMETRY * np.minimum(d[gap.row], d[gap.col])).all())


def scale_columns(A: Any, d: Array) -> Any:
    """A diag(d), for a matrix or an operator. A sparse A keeps its pattern."""
    if isinstance(A, LinearOperator):
        return A @ aslinearoperator(sparse.diags_array(d))
    if isinstance(A, np.ndarray):
        return A * d
    return sparse.csr_array((A.data * d[A.indices], A.indices, A.indptr), shape=A.shape)


def scale_rows(A: Any, d: Array) -> Any:
    """diag(d) A, for a matrix or an operator. A sparse A keeps its pattern."""
    if isinstance(A, LinearOperator | np.ndarray):
        return scale_columns(A.T, d).T
    data = np.repeat(d, np.diff(A.indptr))
    data *= A.data
    return sparse.csr_array((data, A.indices, A.indptr), A.shape)


def stack(blocks: list[Any], n: int) -> Any:
    """Matrices and operators of n columns on top of each other: dense if all are."""
    if len(blocks) < 2:
        return blocks[0] if blocks else np.zeros((0, n))
    if {*map(type, blocks)} == {np.ndarray}:
        return np.concatenate(blocks)
    if not any(isinstance(block, LinearOperator) for block in blocks):
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    *ends, m = accumulate(block.shape[0] for block in blocks)
    return LinearOperator(
        (m, n),
        lambda x: np.concatenate([np.array(block @ x) for block in blocks]),
        lambda w: sum(b.T @ piece for b, piece in zip(blocks, np.split(w, ends), strict=True)),
        dtype=float,
    )


def length(v: Array) -> float:
    """‖v‖₂ without overflow, or infinity if v is not finite."""
    if 1e-280 < (square := float(np.vdot(v, v))) < 1e280:
        return sqrt(square)
    size = largest(v)
    if not 0 < size < np.inf:
        return 0.0 if size == 0 else np.inf
    return size * float(np.linalg.norm(v / size))


def largest(v: Array) -> float:
    """‖v‖∞, which is zero for an empty v."""
    sizes = np.abs(v)
    return float(sizes.item(sizes.argmax())) if sizes.size else 0.0  # which is quicker than `max`


def is_same(a: NDArray[Any], b: NDArray[Any]) -> bool:
    """Whether two vectors are equal. Short ones must also have the same type and bits."""
    if len(a) <= ONE_CALL_MAX_SIZE:
        return a.tobytes() == b.tobytes()
    return len(a) == len(b) and not np.count_nonzero(a != b)


def is_within(v: Array, limits: Array | float) -> bool:
    """Whether |v| ≤ `limits` in every entry, none of which is NaN."""
    return bool(np.count_nonzero(np.abs(v) <= limits) == len(v))


# Returns a vector that is still to be set.
empty: Callable[[], Array] = partial(np.zeros, 0)
