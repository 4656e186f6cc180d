"""Keeping the thread pools under CHOLMOD from competing with that of NumPy.

After a call, the threads of a BLAS or of OpenMP keep their cores busy for a while, in case another
call follows. With two such pools, each then waits for cores that the other holds.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from lsqn.linalg.kernels.vector import thread_count

# A matrix with this many entries keeps the threads of its BLAS, if there are this many.
LARGE, MANY_THREADS = 1_000_000, 4

_lock = threading.Lock()
_limits, _users = ExitStack(), 0


@contextmanager
def serial(entries: int = 0) -> Iterator[None]:
    """Run CHOLMOD on one thread, for a matrix with so many entries. All settings are put back."""
    with ExitStack() as stack:
        for library in _libraries("openmp"):
            # CHOLMOD names its own number of threads, so only this setting stops them. Each thread
            # of the process has its own.
            levels = library.dynlib.omp_get_max_active_levels()
            stack.callback(library.dynlib.omp_set_max_active_levels, levels)
            library.dynlib.omp_set_max_active_levels(0)
        if entries < LARGE or thread_count() < MANY_THREADS:
            stack.enter_context(_serial_blas())
        yield


@contextmanager
def _serial_blas() -> Iterator[None]:
    """This setting is that of the whole process, so the last thread to leave puts it back."""
    global _users
    with _lock:
        for library in () if _users else _libraries("blas"):
            _limits.callback(library.set_num_threads, library.num_threads)
            library.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()


@cache
def _libraries(kind: str) -> list[Any]:
    """Those that are loaded, without the ones in NumPy's and SciPy's wheels."""
    try:
        loaded = import_module("threadpoolctl").ThreadpoolController().select(user_api=kind)
    except ImportError:
        return []
    own = (library for library in loaded.lib_controllers if "scipy" not in library.prefix)
    return [c for c in own if kind == "blas" or hasattr(c.dynlib, "omp_set_max_active_levels")]
