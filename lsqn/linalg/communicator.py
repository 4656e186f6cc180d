"""The processes that hold the slices of a vector: one alone, or the ranks of MPI."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from time import perf_counter, sleep
from typing import Any

import numpy as np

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


# A rank that has failed waits this many seconds for the others, plus so many times as long as its
# slowest call took. After that they must be waiting for it in another collective call.
GRACE, CALLS = 10.0, 10.0

# Seconds for the launcher to forward an error message. An abort discards what it has not read.
FORWARDING = 1.0

NOTES = 4


class Ranks(Team):
    """All ranks of `comm`."""

    def __init__(self, comm: Any) -> None:
        if not all(hasattr(comm, name) for name in ("Allreduce", "allgather", "Dup")):
            raise TypeError(f"comm must be an mpi4py communicator, but is {type(comm).__name__}")
        self._comm, self._mpi = comm, import_module("mpi4py.MPI")
        self.members = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._signals = comm.Dup()  # so that an error cannot be matched with a user's collective
        self._slowest, self._failed = 0.0, False

    def total(self, share: Any) -> Any:
        result = self._reduce(np.array(share, dtype=float, order="C", ndmin=1), self._mpi.SUM)
        return result if np.ndim(share) else result.item()

    def largest(self, share: float) -> float:
        own = np.inf if np.isnan(share) else share  # MPI's maximum could keep a NaN on some ranks
        return float(self._reduce(np.array([own], dtype=float), self._mpi.MAX)[0])

    def total_and_largest(self, shares: Array, share: float) -> tuple[Array, float]:
        slots = np.zeros(self.size)  # a sum in which each rank has its own entry is a gather
        slots[self.rank] = share
        result = self.total(np.concatenate([shares, slots]))
        return result[: len(shares)], float(result[len(shares) :].max())

    def gather(self, share: Any) -> list[Any]:
        return list(self._comm.allgather(share))

    @contextmanager
    def together(self) -> Iterator[list[float]]:
        notes: list[float] = []
        started = perf_counter()
        try:
            yield notes
        except BaseException as error:
            if not self._failed:  # otherwise all have heard of it, in a block inside this one
                self._signal([], error)
            raise
        self._slowest = max(self._slowest, perf_counter() - started)
        notes[:] = self._signal(notes, None)

    def close(self) -> None:
        self._signals.Free()

    def _reduce(self, share: Array, operation: Any) -> Array:
        result = np.empty_like(share)
        self._comm.Allreduce(share, result, operation)
        return result

    def _signal(self, notes: list[float], error: BaseException | None) -> list[float]:
        own, result = np.zeros((2, 1 + NOTES))
        own[0], own[1 : 1 + len(notes)] = error is not None, notes
        request = self._signals.Iallreduce(own, result, self._mpi.MAX)
        if error is None:
            request.Wait()
        else:
            self._wait_or_abort(request, error)
        if result[0]:
            self._failed = True
            report = error and (isinstance(error, ValueError), f"{type(error).__name__}: {error}")
            reports = self._signals.allgather(report)
            if error is None:
                rank, (bad_input, text) = next((k, r) for k, r in enumerate(reports) if r)
                raise (ValueError if bad_input else RuntimeError)(f"rank {rank} raised {text}")
        return [float(note) for note in result[1 : 1 + len(notes)]]

    def _wait_or_abort(self, request: Any, error: BaseException) -> None:
        deadline = perf_counter() + GRACE + CALLS * self._slowest
        while not request.Test():
            if perf_counter() > deadline:
                cause = "while the others wait for it in a collective call"
                last_line = f"lsqn: rank {self.rank} failed {cause}; ending all\n"
                sys.stderr.write("".join(traceback.format_exception(error)) + last_line)
                sys.stderr.flush()
                sleep(FORWARDING)
                self._comm.Abort(1)
            sleep(1e-3)
