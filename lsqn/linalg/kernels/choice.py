"""Whether the passes over long vectors are those of NumPy, or the compiled ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any

from lsqn.linalg.kernels import passes

# Loading numba takes about half a second. From this length on, a solve usually repays that.
COMPILED_MIN_LENGTH = 1_000_000

_asked: ContextVar[bool | None] = ContextVar("compiled", default=None)


def passes_for(n: int) -> Any:
    """The module `passes` or `compiled`, for vectors of length n."""
    asked = _asked.get()
    wanted = n >= COMPILED_MIN_LENGTH if asked is None else asked
    return (library() or passes) if wanted else passes


def is_compiled(n: int) -> bool:
    """Whether work on vectors of length n is."""
    return passes_for(n) is not passes


@contextmanager
def using(compiled: bool | None) -> Iterator[None]:
    """Apply the option `compiled` in this thread."""
    if compiled and library() is None:
        raise ImportError("the option compiled=True needs numba: install lsqn's `fast` extra")
    token = _asked.set(compiled)
    try:
        yield
    finally:
        _asked.reset(token)


@cache
def library() -> Any:
    """The module `compiled`, imported on first use, or None without numba."""
    try:
        import_module("numba")
    except ImportError:  # also that of a numba which does not suit this NumPy
        return None
    return import_module("lsqn.linalg.kernels.compiled")
