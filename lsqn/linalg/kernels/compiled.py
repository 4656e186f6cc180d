"""The functions of `passes.py`, each as one fused loop on all threads. This module needs numba.

Sums are added up block by block in a fixed order, so the number of threads changes no result. The
loops check no lengths, so a product with A leaves a wrong one to NumPy to refuse.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array, Indices, Mask, Sparse
from lsqn.linalg.kernels import csr, loops, passes, recycling
from lsqn.linalg.kernels.vector import each_block


def _run(loop: Callable[..., Any], n: int, *arguments: Any) -> list[Any]:
    return each_block(lambda block: loop(*arguments, *block.indices(n)[:2]), n)


def _total(loop: Callable[..., Any], n: int, *arguments: Any) -> Array:
    return np.asarray(sum(_run(loop, n, *arguments)))


def dot(a: Array, b: Array) -> float:
    return float(_total(loops.dot, len(a), a, b))


def products(rows: Array, v: Array) -> Array:
    if not rows.flags.c_contiguous or v.shape != rows.shape[1:]:
        return passes.products(rows, v)
    return _total(loops.products, len(v), rows, v)


def subtract_multiple(y: Array, factor: float, x: Array) -> None:
    _run(loops.subtract_multiple, len(y), y, float(factor), x)


def scale_and_add(y: Array, factor: float, x: Array) -> None:
    _run(loops.scale_and_add, len(y), y, float(factor), x)


def plus_combination(g: Array, rows: Array, c: Array) -> Array:
    if not rows.flags.c_contiguous or (*c.shape, *g.shape) != rows.shape:
        return passes.plus_combination(g, rows, c)
    _run(loops.plus_combination, len(g), g, rows, c, out := recycling.empty(len(g)))
    return out


def combination_and_products(g: Array, rows: Array, c: Array) -> tuple[Array, Array]:
    if not rows.flags.c_contiguous or (*c.shape, *g.shape) != rows.shape:
        return passes.combination_and_products(g, rows, c)
    out = recycling.empty(len(g))
    return out, _total(loops.combination_and_products, len(g), g, rows, c, out)


def csr_times(A: Sparse, x: Array) -> Array:
    if x.shape != A.shape[1:]:
        return passes.csr_times(A, x)
    out = np.zeros(A.shape[0])

    def multiply(entries: slice) -> None:
        places = np.array(entries.indices(A.nnz)[:2], A.indptr.dtype)
        loops.csr_times(A.indptr, A.indices, A.data, x, out, *A.indptr.searchsorted(places))

    each_block(multiply, A.nnz)
    return out


def plus_csr_combination(g: Array, A: Sparse, c: Array, rows: csr.RowsByColumns) -> Array:
    if not rows.is_banded or (*c.shape, *g.shape) != A.shape:
        return passes.plus_csr_combination(g, A, c, rows)
    out = recycling.empty(len(g))

    def add(block: slice) -> None:
        first, end = rows.reaching(*(columns := block.indices(len(g))[:2]))
        own = A.indptr[first : end + 1], A.indices, A.data, c[first:end]
        loops.plus_csr_combination(g, *own, out, *columns)

    each_block(add, len(g))
    return out


def step(rows: Array, c: Array, x: Array, s: Array) -> Array:
    _run(loops.step, len(x), rows, c, x, s, trial := recycling.empty(len(x)))
    return trial


def advance(
    rows: Array, used: int, i: int, s: Array, g: Array, Mg: Array, x: Array
) -> tuple[Array, float, float]:
    before, ss, peaks = zip(*_run(loops.advance, len(x), rows, used, i, s, g, Mg, x), strict=True)
    return np.sum(before, axis=0), sum(ss), max(peaks)


def subtract_pair(rows: Array, i: int, k: int, of_s: float, of_y: float) -> Array:
    given = rows[i], rows[i + 1], rows[k], rows[k + 1], of_s, of_y
    ss, sy, yy = np.sum(_run(loops.subtract_pair, rows.shape[1], *given), axis=0)
    return np.array([[ss, sy], [sy, yy]])


def single_step(of_g: float, g: Array, rows: Array, c: Array, x: Array, s: Array) -> Array:
    _run(loops.single_step, len(x), of_g, g, rows, c, x, s, trial := recycling.empty(len(x)))
    return trial


def single_advance(
    rows: Array, i: int, of_s: float, of_y: float, s: Array, g: Array, old: Array, x: Array
) -> tuple[Array, float]:
    given = rows, i, of_s, of_y, s, g, old, x
    shares, peaks = zip(*_run(loops.single_advance, len(x), *given), strict=True)
    return np.sum(shares, axis=0), max(peaks)


def single_products(rows: Array, i: int, g: Array) -> Array:
    return _total(loops.single_products, len(g), rows, i, g)


def store(rows: Array, used: int, i: int, s: Array, g: Array, v: Array) -> Array:
    return _total(loops.store, len(s), rows, used, i, s, g, v)


def masked_combination(rows: Array, c: Array, free: Mask, out: Array) -> Array:
    _run(loops.masked_combination, len(out), rows, c, free, out)
    return out


def find_face(x: Array, g: Array, lower: Array | None, upper: Array | None, out: Array) -> Mask:
    _run(loops.find_face, len(x), x, g, *_sides(lower, upper), free := np.empty(len(x), bool), out)
    return free


def clip_step(
    x: Array, d: Array, lower: Array | None, upper: Array | None, out: Array, block: slice
) -> Indices:
    lower, upper = _sides(lower, upper)
    return loops.clip_step(x, d, lower, upper, out, *block.indices(len(x))[:2])


def sparse_products(rows: Array, where: Indices, values: Array) -> Array:
    return loops.sparse_products(rows, where, values)


def _sides(lower: Array | None, upper: Array | None) -> list[Array]:
    """Bounds that are absent, or all the same, become one number."""
    sides = [
        np.full(1, absent) if side is None else side if side.strides[0] else side[:1].copy()
        for side, absent in ((lower, -np.inf), (upper, np.inf))
    ]
    for side in sides:
        side.flags.writeable = False  # as the user's are, so that one compilation serves all
    return sides
