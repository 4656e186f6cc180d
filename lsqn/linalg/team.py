"""The processes that hold the slices of a vector. This is a team of one; `ranks` has MPI's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lsqn.linalg.arrays import Array


class Team:
    """Every member must make the same calls in the same order, and gets the same answers."""

    rank, size = 0, 1
    members: Any = None  # the communicator

    def total(self, share: Any) -> Any:
        """The sum of each member's number or array."""
        return share

    def largest(self, share: float) -> float:
        """The largest of each member's number."""
        return share

    def total_and_largest(self, shares: Array, share: float) -> tuple[Array, float]:
        """Both in one exchange."""
        return shares, share

    def gather(self, share: Any) -> list[Any]:
        """Each member's object, by rank."""
        return [share]

    def anyone(self, holds: bool) -> bool:
        """Whether something holds for any member."""
        return bool(self.largest(float(holds)))

    @contextmanager
    def together(self) -> Iterator[list[float]]:
        """Make an error of one member an error of all.

        Numbers put in the list, at most four, are replaced by their largest over the members.
        """
        yield []

    def close(self) -> None:
        """Give back what the team holds."""


ALONE = Team()
