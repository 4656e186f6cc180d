"""From the objects of a run to one flat table of numbers and arrays, and back.

A class with state has `SAVED`, which maps each literal key of the file to the attribute that holds
its value. So an attribute can be renamed without a change to the format. Where loading takes more
than an assignment, the attribute is a property.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, ClassVar, Protocol

import numpy as np

# Up to this many entries an array is copied. Methods change larger ones in place only between two
# calls of the user's code, and take a new snapshot before the next.
LARGEST_COPY = 20_000


class Saved(Protocol):
    """An object with state. An attribute may be a dotted path, such as "point.x"."""

    SAVED: ClassVar[Mapping[str, str]]


def keys(owners: Sequence[Saved]) -> set[str]:
    """The keys of `take`."""
    return {key for key, _, _ in _entries(owners)}


def take(owners: Sequence[Saved]) -> dict[str, Any]:
    """The present value of every key."""
    table = {}
    for key, holder, attribute in _entries(owners):
        value = getattr(holder, attribute)
        small = isinstance(value, np.ndarray) and value.size <= LARGEST_COPY
        table[key] = value.copy(order="K") if small else value
    return table


def restore(owners: Sequence[Saved], table: Mapping[str, Any]) -> None:
    """Put the values back."""
    for key, holder, attribute in _entries(owners):
        value = np.asarray(table[key])
        setattr(holder, attribute, value if value.ndim else value.item())


def _entries(owners: Sequence[Saved]) -> Iterator[tuple[str, Any, str]]:
    """Each key with its place. "{}" in a key stands for the number of the owner among its kind."""
    counts: dict[type, int] = {}
    for owner in owners:
        number = counts[type(owner)] = counts.get(type(owner), -1) + 1
        for key, path in owner.SAVED.items():
            *parents, attribute = path.split(".")
            yield key.format(number), reduce(getattr, parents, owner), attribute
