"""The time limit of a run, and a request to stop it, as every inner loop sees them."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from time import perf_counter
from typing import Any, TypeVar

from lsqn._status import Halt, Status

T = TypeVar("T")

# A state that is not whole gets this many seconds to become so.
GRACE = 1.0
# The time between two checks counts up to this, so that one slow call does not use them up.
LONGEST_GAP = 0.1


class Clock:
    """The clock of one run, which it can stop only while it is `running`.

    The state is `whole` if it can be reported, and the checkpoint's snapshot of it can be written.
    It is not before the start has been evaluated, nor from `begin_update` until the monitor next
    notes it.
    """

    def __init__(self) -> None:
        self.whole = False
        self.calls = 0  # those of the user's code that are under way
        self.request: BaseException | None = None  # what to raise at the next check
        self._limit = self._deadline = self.seconds = inf
        self._distributed = self.is_limited = self.is_auxiliary = False
        self._overrun, self._overrun_at = 0.0, inf

    def set_deadline(self, started: float, seconds: float, comm: Any) -> None:
        """Allow so many seconds from this reading of `perf_counter` on. All ranks call this."""
        self._limit, self._distributed = started + seconds, comm.size > 1
        self.seconds, self.is_limited = seconds, comm.any(seconds < inf)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Apply the limit, and be the clock of this thread's loops."""
        token, self._deadline = _current.set(self), self._limit
        try:
            yield
        finally:
            self._deadline = inf
            _current.reset(token)

    @contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Put Ctrl-C off until the next check, unless it is the second or meets the user's code.

        A program that handles the signal itself keeps its handler.
        """
        usual, main = signal.getsignal(signal.SIGINT), threading.main_thread().ident
        if usual is not signal.default_int_handler or threading.get_ident() != main:
            yield
            return
        signal.signal(signal.SIGINT, self._on_interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
            request, self.request = self.request, None
        if request is not None:
            raise request

    def _on_interrupt(self, *_: Any) -> None:
        if self.calls or self.request is not None:
            raise KeyboardInterrupt
        self.request = KeyboardInterrupt()

    def is_up(self) -> bool:
        """Whether this rank should stop now."""
        if self.request is None and (self._deadline == inf or perf_counter() <= self._deadline):
            return False
        if self.calls:  # the user's code is using one of lsqn's operators
            return False
        if self.whole:
            return True
        now = perf_counter()
        self._overrun += min(max(now - self._overrun_at, 0.0), LONGEST_GAP)
        self._overrun_at = now
        return self._overrun > GRACE

    def check(self, comm: Any = None) -> None:
        """End the run if it should stop. Under MPI, only a check by all ranks of `comm` can."""
        if not self.is_limited and self.request is None:
            return
        if self._distributed:
            if self.is_limited and comm is not None and comm.size > 1 and comm.any(self.is_up()):
                raise Halt(Status.MAX_TIME)
        elif self.is_up() and _current.get() is self:
            raise self.request or Halt(Status.MAX_TIME)


_current: ContextVar[Clock | None] = ContextVar("clock", default=None)


def current() -> Clock | None:
    """The clock that is running in this thread."""
    return _current.get()


def check(comm: Any = None) -> None:
    """`Clock.check`, if a clock is running. A loop whose passes all ranks share gives `comm`."""
    if (clock := _current.get()) is not None and (clock.is_limited or clock.request is not None):
        clock.check(comm)


def allows(seconds: float) -> bool:
    """Whether work that cannot be stopped is within the run's whole time limit.

    The time that has passed does not count, so that a run takes the same steps on every machine.
    """
    return (clock := _current.get()) is None or seconds <= clock.seconds + GRACE


def begin_update() -> None:
    """Say that the point or the model of the running solve is about to be changed in place."""
    if (clock := _current.get()) is not None:
        clock.whole &= clock.is_auxiliary


@contextmanager
def auxiliary() -> Iterator[None]:
    """Solve an auxiliary problem, whose updates leave the state of the run as it is."""
    clock = _current.get() or Clock()
    before, clock.is_auxiliary = clock.is_auxiliary, True
    try:
        yield
    finally:
        clock.is_auxiliary = before


def checking(function: Callable[[Any], T], comm: Any = None) -> Callable[[Any], T]:
    """`function` with a check before each call, for a loop of another library."""

    def checked(argument: Any) -> T:
        check(comm)
        return function(argument)

    return checked
