"""The loops behind `compiled.py`. Each works on the entries from a to b of its vectors.

They release the interpreter's lock and start no threads, so they run on those of `vector.py`,
which survive a fork. Indices are unsigned, because the test for a negative one would keep a loop
from using vector instructions.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from lsqn.linalg.arrays import Array, Indices, Mask

Function = TypeVar("Function", bound=Callable[..., Any])

# A fused loop takes this many entries at a time, so that its later parts find them in the cache.
PIECE = 2048

ALL_BUT_SIGN = 2**63 - 1


def compile_loop(function: Function, fastmath: Any = False) -> Function:
    """A loop that is compiled at its first call, or loaded from an earlier process's cache."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        loop: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no folder that a cache could be written to
        loop = numba.njit(**options)(function)
    return loop  # type: ignore[no-any-return]


def compile_sum(function: Function) -> Function:
    """The terms may be added in any order. NaN and infinity still spread."""
    return compile_loop(function, {"reassoc", "contract"})


@compile_sum
def dot(u: Array, v: Array, a: int, b: int) -> float:
    total = 0.0
    for k in range(np.uint64(a), np.uint64(b)):
        total += u[k] * v[k]
    return total


@compile_loop
def largest(v: Array, a: int, b: int) -> float:
    """Sizes are ordered as their bits are, and integers have a fast maximum."""
    bits, most = v.view(np.int64), 0
    for k in range(np.uint64(a), np.uint64(b)):
        most = max(most, bits[k] & ALL_BUT_SIGN)
    return float(np.int64(most).view(np.float64))


@compile_loop
def subtract_multiple(y: Array, factor: float, x: Array, a: int, b: int) -> None:
    for k in range(np.uint64(a), np.uint64(b)):
        y[k] -= factor * x[k]


@compile_loop
def scale_and_add(y: Array, factor: float, x: Array, a: int, b: int) -> None:
    for k in range(np.uint64(a), np.uint64(b)):
        y[k] = factor * y[k] + x[k]


@compile_sum
def _combine(rows: Array, c: Array, out: Array, a: int, b: int) -> None:
    """Four rows at a time. The last is repeated, without a weight, to fill its group."""
    last = len(c) - 1
    for k in range(np.uint64(a), np.uint64(b)):
        out[k] = 0.0
    for p in range(0, len(c), 4):
        q, r, t = min(p + 1, last), min(p + 2, last), min(p + 3, last)
        cp, cq, cr, ct = c[p], c[q] * (q > p), c[r] * (r > q), c[t] * (t > r)
        for k in range(np.uint64(a), np.uint64(b)):
            out[k] += cp * rows[p, k] + cq * rows[q, k] + cr * rows[r, k] + ct * rows[t, k]


@compile_sum
def _add_products(rows: Array, v: Array, out: Array, a: int, b: int) -> None:
    last = len(out) - 1
    for p in range(0, len(out), 4):
        q, r, t = min(p + 1, last), min(p + 2, last), min(p + 3, last)
        sp = sq = sr = st = 0.0
        for k in range(np.uint64(a), np.uint64(b)):
            sp += rows[p, k] * v[k]
            sq += rows[q, k] * v[k]
            sr += rows[r, k] * v[k]
            st += rows[t, k] * v[k]
        out[p], out[q], out[r], out[t] = out[p] + sp, out[q] + sq, out[r] + sr, out[t] + st


@compile_loop
def _store(rows: Array, i: int, s: Array, g: Array, a: int, b: int) -> None:
    for k in range(np.uint64(a), np.uint64(b)):
        rows[i + 1, k] = g[k] - rows[0, k]
    for k in range(np.uint64(a), np.uint64(b)):
        rows[0, k] = g[k]
    for k in range(np.uint64(a), np.uint64(b)):
        rows[i, k] = s[k]


@compile_loop
def _add(x: Array, s: Array, out: Array, a: int, b: int) -> None:
    for k in range(np.uint64(a), np.uint64(b)):
        out[k] = x[k] + s[k]


@compile_loop
def products(rows: Array, v: Array, a: int, b: int) -> Array:
    total = np.zeros(len(rows))
    for p in range(a, b, PIECE):
        _add_products(rows, v, total, p, min(p + PIECE, b))
    return total


@compile_loop
def plus_combination(g: Array, rows: Array, c: Array, out: Array, a: int, b: int) -> None:
    for p in range(a, b, PIECE):
        q = min(p + PIECE, b)
        _combine(rows, c, out, p, q)
        for k in range(np.uint64(p), np.uint64(q)):
            out[k] += g[k]


@compile_loop
def combination_and_products(g: Array, rows: Array, c: Array, out: Array, a: int, b: int) -> Array:
    total = np.zeros(len(rows))
    for p in range(a, b, PIECE):
        q = min(p + PIECE, b)
        plus_combination(g, rows, c, out, p, q)
        _add_products(rows, out, total, p, q)
    return total


@compile_loop
def step(rows: Array, c: Array, x: Array, s: Array, trial: Array, a: int, b: int) -> None:
    for p in range(a, b, PIECE):
        q = min(p + PIECE, b)
        _combine(rows, c, s, p, q)
        _add(x, s, trial, p, q)


@compile_loop
def advance(
    rows: Array, used: int, i: int, s: Array, g: Array, Mg: Array, x: Array, a: int, b: int
) -> tuple[Array, float, float]:
    before, ss, peak = np.zeros(used), 0.0, 0.0
    for p in range(a, b, PIECE):
        q = min(p + PIECE, b)
        _add_products(rows, Mg, before, p, q)
        _store(rows, i, s, g, p, q)
        for k in range(np.uint64(p), np.uint64(q)):
            x[k] += s[k]
        ss, peak = ss + dot(s, s, p, q), max(peak, largest(g, p, q))
    return before, ss, peak


@compile_sum
def subtract_pair(
    s: Array, y: Array, old_s: Array, old_y: Array, of_s: float, of_y: float, a: int, b: int
) -> tuple[float, float, float]:
    ss = sy = yy = 0.0
    for k in range(np.uint64(a), np.uint64(b)):
        s[k], y[k] = u, w = s[k] - of_s * old_s[k], y[k] - of_y * old_y[k]
        ss, sy, yy = ss + u * u, sy + u * w, yy + w * w
    return ss, sy, yy


@compile_loop
def single_step(
    of_g: float, g: Array, rows: Array, c: Array, x: Array, s: Array, trial: Array, a: int, b: int
) -> None:
    for p in range(a, b, PIECE):
        q = min(p + PIECE, b)
        _combine(rows, c, s, p, q)
        for k in range(np.uint64(p), np.uint64(q)):
            s[k] = whole = s[k] + of_g * g[k]
            trial[k] = x[k] + whole


@compile_sum
def _add_single_products(rows: Array, i: int, g: Array, out: Array, a: int, b: int) -> None:
    for r in range(0, len(rows), 2):
        gu = gw = su = sw = yu = yw = 0.0
        for k in range(np.uint64(a), np.uint64(b)):
            u, w = np.float64(rows[r, k]), np.float64(rows[r + 1, k])
            s, y = np.float64(rows[i, k]), np.float64(rows[i + 1, k])
            gu, su, yu = gu + g[k] * u, su + s * u, yu + y * u
            gw, sw, yw = gw + g[k] * w, sw + s * w, yw + y * w
        for j, (first, second) in enumerate(((gu, gw), (su, sw), (yu, yw))):
            out[j, r] += first
            out[j, r + 1] += second


@compile_loop
def single_products(rows: Array, i: int, g: Array, a: int, b: int) -> Array:
    total = np.zeros((3, len(rows)))
    for p in range(a, b, PIECE):
        _add_single_products(rows, i, g, total, p, min(p + PIECE, b))
    return total


@compile_loop
def single_advance(
    rows: Array,
    i: int,
    of_s: float,
    of_y: float,
    s: Array,
    g: Array,
    old: Array,
    x: Array,
    a: int,
    b: int,
) -> tuple[Array, float]:
    total, peak = np.zeros((3, len(rows))), 0.0
    for p in range(a, b, PIECE):
        q = min(p + PIECE, b)
        for k in range(np.uint64(p), np.uint64(q)):
            rows[i + 1, k], old[k] = of_y * (g[k] - old[k]), g[k]
        for k in range(np.uint64(p), np.uint64(q)):
            rows[i, k], x[k] = of_s * s[k], x[k] + s[k]
        _add_single_products(rows, i, g, total, p, q)
        peak = max(peak, largest(g, p, q))
    return total, peak


@compile_loop
def store(rows: Array, used: int, i: int, s: Array, g: Array, v: Array, a: int, b: int) -> Array:
    after = np.zeros(used)
    for p in range(a, b, PIECE):
        q = min(p + PIECE, b)
        _store(rows, i, s, g, p, q)
        _add_products(rows, v, after, p, q)
    return after


@compile_loop
def masked_combination(rows: Array, c: Array, free: Mask, out: Array, a: int, b: int) -> None:
    for p in range(a, b, PIECE):
        q = min(p + PIECE, b)
        _combine(rows, c, out, p, q)
        for k in range(np.uint64(p), np.uint64(q)):
            out[k] *= free[k]


@compile_loop
def _side(bounds: Array, k: Any) -> float:
    """One bound may stand for all."""
    return float(bounds[0] if len(bounds) == 1 else bounds[k])


@compile_loop
def find_face(
    x: Array, g: Array, lower: Array, upper: Array, free: Mask, out: Array, a: int, b: int
) -> None:
    for k in range(np.uint64(a), np.uint64(b)):
        here, slope = x[k], g[k]
        moves = ((here > _side(lower, k)) | (slope < 0)) & ((here < _side(upper, k)) | (slope > 0))
        free[k], out[k] = moves, slope * moves


@compile_loop
def clip_step(
    x: Array, d: Array, lower: Array, upper: Array, out: Array, a: int, b: int
) -> Indices:
    where, count = np.empty(b - a, np.intp), 0
    for p in range(a, b, PIECE):
        q, beyond = min(p + PIECE, b), 0
        for k in range(np.uint64(p), np.uint64(q)):
            out[k] = new = x[k] + d[k]
            beyond += (new < _side(lower, k)) | (new > _side(upper, k))
        for k in range(np.uint64(p), np.uint64(q if beyond else p)):
            new, least, most = out[k], _side(lower, k), _side(upper, k)
            where[count], out[k] = k, least if new < least else most if new > most else new
            count += (new < least) | (new > most)
    return where[:count].copy()


@compile_loop
def sparse_products(rows: Array, where: Indices, values: Array) -> Array:
    total = np.zeros(len(rows))
    for r in range(len(rows)):
        for k in range(len(where)):
            total[r] += rows[r, np.uint64(where[k])] * values[k]
    return total


@compile_loop
def csr_times(
    starts: Indices, columns: Indices, values: Array, x: Array, out: Array, a: int, b: int
) -> None:
    """Here a and b count rows."""
    for i in range(a, b):
        total = 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += values[k] * x[np.uint64(columns[k])]
        out[i] = total


@compile_loop
def plus_csr_combination(
    g: Array, starts: Indices, columns: Indices, values: Array, c: Array, out: Array, a: int, b: int
) -> None:
    """`starts` and c are those of the rows that reach these columns."""
    for k in range(np.uint64(a), np.uint64(b)):
        out[k] = 0.0
    for i in range(len(c)):
        weight = c[i]
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            if a <= columns[k] < b:
                out[np.uint64(columns[k])] += values[k] * weight
    for k in range(np.uint64(a), np.uint64(b)):
        out[k] += g[k]
