"""The processes that hold the slices of a vector: one alone, or the ranks of MPI."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from time import perf_counter, sleep
from typing import Any, cast

import numpy as np

from lsqn.linalg import arrays
from lsqn.linalg.arrays import Array


class Communicator:
    """One process, and the base of `MPICommunicator`.

    Every rank must make the same calls in the same order, and gets the same answers.
    """

    rank, size = 0, 1
    mpi_comm: Any = None

    # These reduce each rank's number, truth value or slice. One process needs no call of its own.
    max: Callable[[float], float] = float
    any: Callable[[Any], bool] = bool
    all: Callable[[Any], bool] = bool
    largest: Callable[[Array], float] = staticmethod(arrays.largest)
    length: Callable[[Array], float] = staticmethod(arrays.length)
    equal: Callable[[Array, Array], bool] = staticmethod(np.array_equal)
    dot: Callable[[Array, Array], float] = cast(Any, staticmethod(np.ndarray.dot))
    # This gives the array of rank 0. Of the others, only the shape and any NaN count.
    of_first: Callable[[Any], Array] = staticmethod(np.asarray)

    def sum(self, local: Any) -> Any:
        """The sum of each rank's number or array."""
        return local

    def sum_and_max(self, terms: Array, local: float) -> tuple[Array, float]:
        """The results of `sum` and `max`, in one exchange."""
        return terms, local

    def gather(self, local: Any) -> list[Any]:
        """Each rank's object, by rank."""
        return [local]

    def sharing_errors(self) -> AbstractContextManager[list[float]]:
        """Make an error of one rank an error of all.

        Numbers put in the list, at most four, are replaced by their largest over the ranks.
        """
        return nullcontext([])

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

# At the start, the ranks' values of a function may differ by this part.
AGREEMENT = 1e-8


def agree(ours: Any, theirs: Any) -> bool:
    """Whether two ranks have the same values of a function, apart from rounding."""
    same_shape = np.shape(ours) == np.shape(theirs)
    return same_shape and np.allclose(ours, theirs, AGREEMENT, 0.0, equal_nan=True)


class MPICommunicator(Communicator):
    """All ranks of `comm`. Errors can be shared only while it is `connected`."""

    _slowest = 0.0
    _signals: Any = None  # a communicator for errors alone
    _shared: BaseException | None = None  # the latest error that all ranks have heard of

    def __init__(self, comm: Any) -> None:
        comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm  # PETSc's own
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
        result = self.sum(np.concatenate([terms, self._in_own_place(local)]))
        return result[: len(terms)], float(result[len(terms) :].max())

    def gather(self, local: Any) -> list[Any]:
        return list(self._comm.allgather(local))

    def of_first(self, local: Any) -> Array:
        own = np.where(np.isfinite(local), 0.0, np.nan) if self.rank else local
        return np.asarray(self.sum(own))

    def length(self, v: Array) -> float:
        return arrays.length(self.sum(self._in_own_place(arrays.length(v))))

    def largest(self, v: Array) -> float:
        return self.max(arrays.largest(v))

    def dot(self, u: Array, w: Array) -> float:
        return float(self.sum(u.dot(w)))

    def any(self, holds: Any) -> bool:
        return bool(self.max(float(bool(holds))))

    def all(self, holds: Any) -> bool:
        return not self.any(not holds)

    def equal(self, u: Array, w: Array) -> bool:
        return self.all(np.array_equal(u, w))

    def _in_own_place(self, local: float) -> Array:
        """An entry for each rank. The sum of such vectors is a gather."""
        return np.where(np.arange(self.size) == self.rank, local, 0.0)

    @contextmanager
    def sharing_errors(self) -> Iterator[list[float]]:
        maxima: list[float] = []
        if not self._signals:  # an operator of a result may be used after the run
            yield maxima
            return
        started = perf_counter()
        try:
            yield maxima
        except BaseException as error:
            if error is not self._shared:  # otherwise a block inside this one has shared it
                self._signal([], error)
            raise
        self._slowest = max(self._slowest, perf_counter() - started)
        maxima[:] = self._signal(maxima, None)

    @contextmanager
    def connected(self) -> Iterator[None]:
        self._signals = self._comm.Dup()  # so that no error is matched with a user's collective
        self._slowest = 0.0
        try:
            with self.sharing_errors():
                yield
        finally:
            self._shared = None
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
            report = error and (_kind_to_share(error), f"{type(error).__name__}: {error}")
            reports = self._signals.allgather(report)
            rank, (kind, text) = next((k, r) for k, r in enumerate(reports) if r)
            # Some of lsqn's errors are caught, so every rank must raise the same kind.
            self._shared = error
            if error is None or _kind_to_share(error) is not kind:
                self._shared = shared = kind(f"rank {rank} raised {text}")
                raise shared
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


def _kind_to_share(error: BaseException) -> type[Exception]:
    if not isinstance(error, ValueError):
        return RuntimeError
    return type(error) if type(error).__module__.startswith("lsqn.") else ValueError
