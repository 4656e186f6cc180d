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


class Communicator:
    """One process, and the base of `MPICommunicator`.

    Every rank must make the same calls in the same order, and gets the same answers.
    """

    rank, size = 0, 1
    mpi_comm: Any = None

    def sum(self, local: Any) -> Any:
        """The sum of each rank's number or array."""
        return local

    def max(self, local: float) -> float:
        """The largest of each rank's number."""
        return local

    def sum_and_max(self, terms: Array, local: float) -> tuple[Array, float]:
        """The results of `sum` and `max`, in one exchange."""
        return terms, local

    def gather(self, local: Any) -> list[Any]:
        """Each rank's object, by rank."""
        return [local]

    def dot(self, u: Array, w: Array) -> float:
        """uᵀw, for vectors that are held in slices."""
        return float(self.sum(u @ w))

    def any(self, holds: bool) -> bool:
        """Whether something holds for any rank."""
        return bool(holds if self.size == 1 else self.max(float(holds)))

    @contextmanager
    def sharing_errors(self) -> Iterator[list[float]]:
        """Make an error of one rank an error of all.

        Numbers put in the list, at most four, are replaced by their largest over the ranks.
        """
        yield []

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Hold what MPI needs for `sharing_errors`, and share any error of this block."""
        yield


SERIAL = Communicator()


# A rank that has failed waits this many seconds for the others,
GRACE = 10.0
# plus this many times its slowest call. After that they must be stuck in another collective call.
CALLS = 10.0

# Seconds for the launcher to forward an error message. An abort discards what it has not read.
FORWARDING = 1.0

MOST_MAXIMA = 4


class MPICommunicator(Communicator):
    """All ranks of `comm`. Errors can be shared only while it is `connected`."""

    _slowest, _failed = 0.0, False

    def __init__(self, comm: Any) -> None:
        if not all(hasattr(comm, name) for name in ("Allreduce", "allgather", "Dup")):
            raise TypeError(f"comm must be an mpi4py communicator, but is {type(comm).__name__}")
        self._comm, self._mpi = comm, import_module("mpi4py.MPI")
        self.mpi_comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()

    def sum(self, local: Any) -> Any:
        result = self._reduce(np.array(local, dtype=float, order="C", ndmin=1), self._mpi.SUM)
        return result if np.ndim(local) else result.item()

    def max(self, local: float) -> float:
        own = np.inf if np.isnan(local) else local  # MPI's maximum could keep a NaN on some ranks
        return float(self._reduce(np.array([own], dtype=float), self._mpi.MAX)[0])

    def sum_and_max(self, terms: Array, local: float) -> tuple[Array, float]:
        slots = np.zeros(self.size)  # a sum in which each rank has its own entry is a gather
        slots[self.rank] = local
        result = self.sum(np.concatenate([terms, slots]))
        return result[: len(terms)], float(result[len(terms) :].max())

    def gather(self, local: Any) -> list[Any]:
        return list(self._comm.allgather(local))

    @contextmanager
    def sharing_errors(self) -> Iterator[list[float]]:
        maxima: list[float] = []
        started = perf_counter()
        try:
            yield maxima
        except BaseException as error:
            if not self._failed:  # otherwise all have heard of it, in a block inside this one
                self._signal([], error)
            raise
        self._slowest = max(self._slowest, perf_counter() - started)
        maxima[:] = self._signal(maxima, None)

    @contextmanager
    def connected(self) -> Iterator[None]:
        self._signals = self._comm.Dup()  # so that no error is matched with a user's collective
        self._slowest, self._failed = 0.0, False
        try:
            with self.sharing_errors():
                yield
        finally:
            self._signals.Free()

    def _reduce(self, local: Array, operation: Any) -> Array:
        result = np.empty_like(local)
        self._comm.Allreduce(local, result, operation)
        return result

    def _signal(self, maxima: list[float], error: BaseException | None) -> list[float]:
        own, result = np.zeros((2, 1 + MOST_MAXIMA))
        own[0], own[1 : 1 + len(maxima)] = error is not None, maxima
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
        return [float(value) for value in result[1 : 1 + len(maxima)]]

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
