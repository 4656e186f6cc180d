"""Calls of the user's functions, and the time limit on them."""

import operator
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsqn._clock import Clock


class UserCode:
    """Every function of one problem is called through one of these."""

    def __init__(self) -> None:
        # The solver silences floating-point warnings for itself, but not for the user's code.
        self._settings: dict[str, Any] = {**np.geterr(), "call": np.geterrcall()}
        self._call = self._usual = np.errstate(**self._settings)(operator.call)
        self.clock = Clock()
        self.raised = False  # whether the user's code has raised an exception

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function of the user."""
        try:
            self.clock.calls += 1
            return self._call(function, *arguments)
        except BaseException:
            self.raised = True
            raise
        finally:
            self.clock.calls -= 1

    def silence_warnings(self, when: Callable[[], bool] | None) -> None:
        """Drop NumPy's warnings of infinity and NaN whenever this holds. None keeps them all."""
        settings, self._call = self._settings, self._usual
        if when is not None and settings["call"] is None:
            kinds = [kind for kind in ("divide", "invalid") if settings[kind] == "warn"]
            settings = settings | dict.fromkeys(kinds, "log") | {"call": _Warnings(when)}
            self._call = np.errstate(**settings)(operator.call)

    @contextmanager
    def silencing_warnings(self) -> Iterator[None]:
        """Drop those warnings for a while."""
        usual = self._call
        self.silence_warnings(lambda: True)
        try:
            yield
        finally:
            self._call = usual

    def begin_run(self) -> None:
        """Forget how the last run has ended, before another takes over."""
        self.raised = self.clock.whole = False
        self.silence_warnings(None)

    def close(self) -> None:
        """Let go of the method, since a result may keep this object."""
        self.silence_warnings(None)


@dataclass
class _Warnings:
    """A log for NumPy that turns its messages back into warnings, unless it `is_silent`."""

    is_silent: Callable[[], bool]

    def write(self, message: str) -> None:
        if not self.is_silent():
            warnings.warn(message.removeprefix("Warning: ").strip(), RuntimeWarning, stacklevel=2)
