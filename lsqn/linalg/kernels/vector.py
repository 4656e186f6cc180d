"""Elementwise work on long vectors, in pieces that stay in cache, on several threads.

NumPy's BLAS threads its products, but has no sum or copy. Left on one thread and done one after
the other, those would take as long as the products.
"""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from typing import TypeVar

import numpy as np
from scipy.linalg.blas import idamax

from lsqn.linalg.arrays import Array, Mask
from lsqn.linalg.kernels import recycling

T = TypeVar("T")

# A few pieces of this length fit in a core's own cache.
BLOCK = 2**17

# Shorter vectors are done before another thread is awake.
THREADED = 2**19

# More threads than this only wait for memory.
MAX_THREADS = 8

# Up to this length one BLAS call beats two NumPy reductions. Those let other threads run.
BLAS_MAX_LENGTH = 50_000

WHOLE = slice(0, None)


def each_block(work: Callable[[slice], T], n: int) -> list[T]:
    """Call `work` on slices that cover range(n), and return its results in their order."""
    if n <= BLOCK:
        return [work(WHOLE)]
    starts = deque(range(0, n, BLOCK))  # shared: a thread that gets less time takes fewer pieces
    results: dict[int, T] = {}

    def share() -> None:
        with np.errstate(all="ignore"):  # the setting is per thread
            while (start := _next(starts)) is not None:
                results[start] = work(slice(start, start + BLOCK))

    helpers = thread_count() - 1 if n >= THREADED else 0
    others = []
    with suppress(RuntimeError):  # a pool takes no work once the main thread has ended
        others += [_pool(os.getpid()).submit(share) for _ in range(helpers)]
    try:
        share()
    finally:
        others = [other for other in others if not other.cancel()]  # those that have begun
        wait(others)
    for other in others:
        other.result()
    return [results[start] for start in sorted(results)]


def _next(starts: deque[int]) -> int | None:
    """Unlike an iterator, a deque can be shared by threads that do not hold one lock."""
    try:
        return starts.popleft()
    except IndexError:
        return None


def add(a: Array, b: Array, out: Array | None = None) -> Array:
    """a + b."""
    if len(a) < THREADED:
        return np.add(a, b, out=out)
    total = recycling.empty(len(a)) if out is None else out
    each_block(lambda block: np.add(a[block], b[block], out=total[block]), len(a))
    return total


def scale(v: Array, factor: float) -> None:
    """v ×= `factor`."""
    each_block(lambda block: np.multiply(v[block], factor, out=v[block]), len(v))


def largest(v: Array) -> float:
    """‖v‖∞ of a vector without NaN. Unlike `arrays.largest`, it needs no temporary."""
    if len(v) <= BLAS_MAX_LENGTH:
        return abs(v.item(idamax(v))) if len(v) else 0.0
    if len(v) >= THREADED:
        return max(each_block(lambda block: _largest(v[block]), len(v)))
    return _largest(v)


def _largest(v: Array) -> float:
    return max(float(v.max()), -float(v.min()))


def mask(v: Array, keep: Mask, out: Array) -> Array:
    """v where `keep` holds, and zero elsewhere."""
    if len(v) < THREADED:
        return np.multiply(v, keep, out=out)
    each_block(lambda block: np.multiply(v[block], keep[block], out=out[block]), len(v))
    return out


def copy(source: Array, out: Array) -> Array:
    """Copy `source` into `out`."""
    if len(source) < THREADED:
        out[:] = source
    else:
        each_block(lambda block: np.copyto(out[block], source[block]), len(source))
    return out


def fresh(v: Array) -> Array:
    """A copy, such as one that the user's function may change or keep."""
    return v.copy() if len(v) < THREADED else copy(v, recycling.empty(len(v)))


def thread_count() -> int:
    """As many threads as the environment allows BLAS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    names = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
    limits = [int(text) for name in names if (text := os.environ.get(name, "")).isdecimal()]
    return max(1, min(cores or 1, MAX_THREADS, *limits))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(MAX_THREADS - 1, thread_name_prefix="lsqn")
