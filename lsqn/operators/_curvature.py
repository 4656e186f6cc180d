"""What a run has learnt about second derivatives, in a form that any method can start from."""

from collections.abc import Iterator
from dataclasses import dataclass

from lsqn.linalg.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Curvature:
    """Pairs (s, y), oldest first. They are kept as combinations of `rows`, which saves a copy."""

    rows: Array
    steps: Array
    changes: Array

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        for s, y in zip(self.steps, self.changes, strict=True):
            yield s @ self.rows, y @ self.rows

    def __repr__(self) -> str:
        return f"<{len(self)} pairs>"
