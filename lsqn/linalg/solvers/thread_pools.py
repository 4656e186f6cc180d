"""Keeping the thread pools under CHOLMOD from competing with that of NumPy.

After a call, the threads of a BLAS or of OpenMP keep their cores busy for a while, in case another
call follows. With two such pools, each then waits for cores that the other holds. And the threads
of GNU OpenMP do not survive a fork: a child that needs them waits for ever.
"""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any

from lsqn.linalg.kernels.vector import thread_count

# A matrix with this many entries keeps the threads of its BLAS, if there are this many.
THREADED_MIN_ENTRIES, MANY_THREADS = 1_000_000, 4


@contextmanager
def serial(entries: int = 0) -> Iterator[None]:
    """Run CHOLMOD on one thread, for a matrix with so many entries. All settings are put back."""
    with ExitStack() as stack:
        for library in _openmp():
            # CHOLMOD names its own number of threads, so only this setting stops them. Each thread
            # of the process has its own.
            levels = library.omp_get_max_active_levels()
            stack.callback(library.omp_set_max_active_levels, levels)
            library.omp_set_max_active_levels(0)
        if entries < THREADED_MIN_ENTRIES or thread_count() < MANY_THREADS:
            # The limit may hold for the whole process, but only the thread that has set it can
            # undo it. So a thread that finds it set leaves it alone.
            for library in _libraries("blas"):
                if (count := library.num_threads) != 1:
                    stack.callback(library.set_num_threads, count)
                    library.set_num_threads(1)
        yield


@cache
def _openmp() -> list[Any]:
    """CHOLMOD's OpenMP, which is found without threadpoolctl if the linker can tell."""
    with suppress(KeyError, OSError):
        # A symbol is looked for in the libraries that this one needs, too.
        linked = ctypes.CDLL(sys.modules["sksparse.cholmod"].__file__)
        if hasattr(linked, "omp_set_max_active_levels"):
            return [linked]
    loaded = (library.dynlib for library in _libraries("openmp"))
    return [library for library in loaded if hasattr(library, "omp_set_max_active_levels")]


@cache
def _libraries(kind: str) -> list[Any]:
    """The libraries that are loaded, without the ones in NumPy's and SciPy's wheels."""
    try:
        loaded = import_module("threadpoolctl").ThreadpoolController().select(user_api=kind)
    except (ImportError, AttributeError):  # version 2 has no controller
        return []
    return [library for library in loaded.lib_controllers if "scipy" not in library.prefix]
