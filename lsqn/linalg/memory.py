"""How much memory there is, so that what cannot fit is refused before it is tried."""

import os
from contextlib import suppress
from functools import cache
from importlib import import_module
from math import inf
from pathlib import Path

# The limit of a container, under both versions of Linux's control groups.
LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """A choice of method or option that needs more memory than the machine has."""


@cache
def total_bytes() -> float:
    """The physical memory, or the share of it that the container or the process may use.

    It is infinite where the system does not say.
    """
    total = inf
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for path in LIMITS:
        with suppress(ValueError, OSError):
            total = min(total, int(Path(path).read_text()))
    with suppress(ImportError):  # Windows has no such limit
        resource = import_module("resource")
        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            total = min(total, allowed)
    return total


def require_room(entries: float, what: str, advice: str) -> None:
    """Refuse `what`, if this many floats are known not to fit."""
    if 8 * entries > (total := total_bytes()):
        sizes = f"{8 * entries / 1e9:,.0f} GB of memory, and there are {total / 1e9:.0f} GB"
        raise TooLargeError(f"{what} needs about {sizes}; {advice}")
