"""The state of a run as a flat table of numbers and arrays, and the way back.

An object is taken apart by the names in its `_STORED`, or else by its fields as a dataclass. The
dotted names are the checkpoint format, so renaming one takes a migration in `checkpoint`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

# Up to this many entries an array is copied. Methods change larger ones in place only between two
# calls of the user's code, and take a new snapshot before the next.
COPIED = 20_000


def take(roots: Mapping[str, Any]) -> dict[str, Any]:
    """Every number and array below the roots, by its dotted name."""
    table = {}
    for name, owner, attribute in _leaves(roots):
        value = getattr(owner, attribute)
        small = isinstance(value, np.ndarray) and value.size <= COPIED
        table[name] = value.copy(order="K") if small else value
    return table


def names(roots: Mapping[str, Any]) -> set[str]:
    """The keys of `take`."""
    return {name for name, _, _ in _leaves(roots)}


def restore(roots: Mapping[str, Any], table: Mapping[str, Any]) -> None:
    """Put the values back. Arrays that others hold views of are filled in place."""
    for name, owner, attribute in _leaves(roots):
        old, new = getattr(owner, attribute), table[name]
        if attribute in getattr(owner, "_SHARED", ()):
            np.copyto(old, new)
        else:
            setattr(owner, attribute, new if new.ndim else new.item())


def _leaves(roots: Mapping[str, Any]) -> Iterator[tuple[str, Any, str]]:
    for prefix, owner in roots.items():
        stored = getattr(owner, "_STORED", None)
        for attribute in [field.name for field in fields(owner)] if stored is None else stored:
            name, value = f"{prefix}.{attribute.lstrip('_')}", getattr(owner, attribute)
            if hasattr(value, "_STORED") or is_dataclass(value):
                yield from _leaves({name: value})
            else:
                yield name, owner, attribute
