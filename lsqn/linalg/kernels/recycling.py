"""New long vectors in memory that an earlier one has left.

The system clears each page that it hands out, and that takes as long as a pass over the vector.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from lsqn.linalg.arrays import Array

# The C library recycles shorter vectors itself.
RECYCLED_MIN_LENGTH = 2**22

_spare: ContextVar[list[Array] | None] = ContextVar("spare", default=None)


@contextmanager
def enabled() -> Iterator[None]:
    """Keep one spare vector in this thread, as long as this is open."""
    spare: list[Array] = []
    token = _spare.set(spare)
    try:
        yield
    finally:
        _spare.reset(token)
        spare[:] = [np.zeros(0)]  # in the place of any vector that comes back later


def empty(n: int) -> Array:
    """`np.empty`. Its memory is used again only once the array and all its views are gone."""
    if n < RECYCLED_MIN_LENGTH or (spare := _spare.get()) is None:
        return np.empty(n)
    memory = spare.pop() if spare else None
    if memory is None or len(memory) != n:
        memory = np.empty(n)
    array = np.frombuffer(memory.data)  # so that views refer to this array, and not to `memory`
    weakref.finalize(array, _keep, spare, memory)
    return array


def _keep(spare: list[Array], memory: Array) -> None:
    if not spare:
        spare.append(memory)
