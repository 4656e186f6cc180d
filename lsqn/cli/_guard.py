"""The objective under the command: its errors get a name, and Ctrl-C ends it cleanly."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from traceback import extract_tb
from typing import Any

from lsqn import _clock
from lsqn._status import Halt, Status
from lsqn.linalg.arrays import Array


class NoGradient(Exception):
    """The first call returned f alone. The next call gives that value again."""


class Guarded:
    """An objective that Ctrl-C stops at once. The solver stops at its next look at the clock.

    The solver's arrays are thus never caught half updated. A second Ctrl-C does not wait.
    """

    def __init__(self, fun: Callable[[Array], Any], has_gradient: bool = True) -> None:
        self._fun, self._has_gradient = fun, has_gradient
        self._calls = 0
        self._inside = self._requested = False
        self._first_value: list[Any] = []

    def __call__(self, x: Array) -> Any:
        if self._first_value:
            return self._first_value.pop()
        try:
            self._inside = True
            if self._requested:
                raise KeyboardInterrupt
            value = self._fun(x)
            self._inside = False
        except KeyboardInterrupt:
            self._inside = False
            raise (Halt(Status.INTERRUPTED) if self._calls else KeyboardInterrupt()) from None
        except Exception as error:
            frame = extract_tb(error.__traceback__)[-1]
            raise ValueError(
                f"the objective raised {type(error).__name__} at {frame.filename}, line "
                f"{frame.lineno}: {error}"
            ) from error
        self._calls += 1
        if self._calls == 1 and self._has_gradient and not isinstance(value, tuple | list):
            self._first_value.append(value)
            raise NoGradient
        return value

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Handle Ctrl-C as long as this is open."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = signal.signal(signal.SIGINT, self._on_interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)

    def _on_interrupt(self, *_: Any) -> None:
        again, self._requested = self._requested, True
        if again or self._inside or not self._calls:  # before the first value, nothing is lost
            raise KeyboardInterrupt
        if (clock := _clock.current()) is not None:
            clock.request = Halt(Status.INTERRUPTED)


@contextmanager
def output_to_stderr() -> Iterator[None]:
    """Keep standard output for the report, whatever the objective or its C libraries print."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
