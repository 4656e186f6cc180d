"""MATLAB's operators, functions and indexing. Every number or matrix has two axes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, Indices

# A script may make a matrix of up to this many entries, which take 800 MB.
MOST_ENTRIES = 10**8

# The last step of a range may fall short of its end by this part, through rounding.
RANGE_ROUNDING = 1e-10

# A colon that stands alone as an index.
ALL = ":"


def numbers(value: Any) -> Array:
    """The value as a matrix of floats."""
    if isinstance(value, str):
        raise ValueError(f"the text {value!r} stands where numbers are needed")
    return np.atleast_2d(np.asarray(value, float))


def _shape(*sizes: Array) -> tuple[int, int]:
    """The shape that the arguments of `zeros` ask for."""
    given = [int(size) for part in sizes for size in part.flat] or [1]
    m, n = given if len(given) > 1 else 2 * given
    if m * n > MOST_ENTRIES:
        raise ValueError(f"a matrix of {m} x {n} has more than {MOST_ENTRIES:,} entries")
    return m, n


def _sparse(*given: Array) -> Array:
    if len(given) < 3:
        return given[0] if len(given) == 1 else np.zeros(_shape(*given))
    i, j, values = np.broadcast_arrays(*(part.ravel("F") for part in given[:3]))
    A = np.zeros(_shape(*(given[3:5] or (i.max(initial=0), j.max(initial=0)))))
    np.add.at(A, (_places(i, 0), _places(j, 0)), values)
    return A


def _find(A: Array) -> Array:
    places = np.flatnonzero(A.ravel("F")).astype(np.float64) + 1
    return places[None] if len(A) == 1 else places[:, None]


def _reduced(function: Callable[..., Any], A: Array) -> Any:
    """Apply a reduction to a row vector, or else to each column."""
    return function(A, axis=int(len(A) == 1), keepdims=True)


def _scalar(A: Array) -> Array:
    if A.size != 1:
        raise ValueError("/ and ^ are not known for matrices, but ./ and .^ are")
    return A


BINARY: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, ".*": np.multiply, "./": np.divide, ".^": np.power},
    "*": lambda a, b: a * b if 1 in (a.size, b.size) else a @ b,
    "/": lambda a, b: a / _scalar(b),
    "^": lambda a, b: _scalar(a) ** _scalar(b),
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "~=": np.not_equal},
    **{"&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or},
}

ENTRYWISE = {
    **{name: getattr(np, name) for name in ("abs", "ceil", "floor", "isinf", "isnan", "sign")},
    **{name: getattr(np, name) for name in ("cos", "exp", "log", "log10", "sin", "sqrt", "tan")},
    **{"acos": np.arccos, "asin": np.arcsin, "atan": np.arctan},
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: partial(lambda function, A: function(A), function)
        for name, function in ENTRYWISE.items()
    },
    "pi": lambda: np.pi,
    **{
        name: partial(lambda value, *sizes: np.full(_shape(*sizes), value), value)
        for name, value in [
            *(("zeros", 0.0), ("ones", 1.0), ("false", False), ("true", True)),
            *(("Inf", np.inf), ("inf", np.inf), ("NaN", np.nan), ("nan", np.nan)),
        ]
    },
    **dict.fromkeys(("eye", "speye"), lambda *sizes: np.eye(*_shape(*sizes))),
    **{name: partial(_reduced, getattr(np, name)) for name in ("all", "any", "sum")},
    "max": lambda A, B=None: _reduced(np.nanmax, A) if B is None else np.fmax(A, B),
    "min": lambda A, B=None: _reduced(np.nanmin, A) if B is None else np.fmin(A, B),
    "size": lambda A, axis=None: A.shape if axis is None else A.shape[int(axis.item()) - 1],
    "length": lambda A: max(A.shape) * bool(A.size),
    "numel": lambda A: A.size,
    "isempty": lambda A: A.size == 0,
    "find": _find,
    "full": lambda A: A,
    "sparse": _sparse,
}


def span(first: Array, step: Array, last: Array) -> Array:
    """first:step:last."""
    start, length = first.item(), step.item()
    if not length:
        return np.zeros((1, 0))
    count = max(0, np.floor((last.item() - start) / length + RANGE_ROUNDING) + 1)
    return np.asarray(start + length * np.arange(_shape(np.array([1, count]))[1]))[None]


def joined(rows: list[list[Any]]) -> Any:
    """The matrix that square brackets make of these rows of blocks."""
    blocks = [[b if _is_mask(b) else numbers(b) for b in row if np.size(b)] for row in rows]
    lines = [np.hstack(row) for row in blocks if row]
    for k, line in enumerate(lines):
        if (width := line.shape[1]) != (first := lines[0].shape[1]):
            raise ValueError(f"row {k + 1} has {width} entries, but row 1 has {first}")
    return np.vstack(lines) if lines else np.zeros((0, 0))


def selected(A: Any, indices: list[Any]) -> Any:
    """A(i), or A(i, j)."""
    if len(indices) != 1:
        return A[np.ix_(*_rows_and_columns(A, indices))]
    (index,) = indices
    values = A.ravel("F")[_places(index, A.size)]
    if isinstance(index, str):
        return values[:, None]
    if A.size > 1 and 1 in A.shape and 1 in index.shape:  # a vector keeps its direction
        return values[None] if len(A) == 1 else values[:, None]
    if _is_mask(index):
        return values[None] if len(index) == 1 else values[:, None]
    return values.reshape(index.shape, order="F")


def assigned(A: Array, indices: list[Any], value: Array) -> Array:
    """A after A(i) = value, or A(i, j) = value. It grows if it has to."""
    if len(indices) == 1:
        places = _places(indices[0], A.size)
        if (size := places.max(initial=-1) + 1) > A.size:
            if min(A.shape) > 1:
                raise ValueError("a single index lies beyond the matrix")
            A = _grown(A, *((size, 1) if len(A) > 1 else (1, size)))
        flat = A.flatten("F")
        flat[places] = value.ravel("F")
        return flat.reshape(A.shape, order="F")
    i, j = _rows_and_columns(A, indices)
    if value.size > 1 and [k for k in (len(i), len(j)) if k != 1] != [*value.squeeze().shape]:
        raise ValueError(f"{len(i)} x {len(j)} entries are given a value of shape {value.shape}")
    A = _grown(A, i.max(initial=-1) + 1, j.max(initial=-1) + 1)
    A[np.ix_(i, j)] = value if value.size == 1 else value.reshape(len(i), len(j))
    return A


def deleted(A: Array, indices: list[Any]) -> Array:
    """A after A(i, :) = [], A(:, j) = [], or A(i) = [] for a vector."""
    if len(indices) == 1 and 1 in A.shape:
        return np.delete(A, _places(indices[0], A.size), int(len(A) == 1))
    for axis in (0, 1) if len(indices) == 2 else ():
        if isinstance(indices[1 - axis], str):
            return np.delete(A, _places(indices[axis], A.shape[axis]), axis)
    raise ValueError("only whole rows or columns can be deleted")


def _grown(A: Array, m: int, n: int) -> Array:
    new = np.zeros(_shape(np.maximum(A.shape, (m, n))))
    new[: A.shape[0], : A.shape[1]] = A
    return new


def _places(index: Any, size: int) -> Indices:
    """An index that counts from 1, a mask or a colon, as places that count from 0."""
    if isinstance(index, str) and index == ALL:
        return np.arange(size)
    if _is_mask(index):
        return np.flatnonzero(index.ravel("F"))
    values = numbers(index).ravel("F")
    if not ((values >= 1) & (values <= MOST_ENTRIES) & (values == np.floor(values))).all():
        raise ValueError("an index is not a positive whole number")
    return values.astype(np.intp) - 1


def _is_mask(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == bool


def _rows_and_columns(A: Array, indices: list[Any]) -> tuple[Indices, Indices]:
    if len(indices) != 2:
        raise ValueError("a matrix takes one index or two")
    return _places(indices[0], A.shape[0]), _places(indices[1], A.shape[1])
