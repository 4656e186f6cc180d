"""Calls of the user's functions, and the time limit on them."""

import operator
from collections.abc import Callable
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from lsqn._status import Halt, Status


class UserCode:
    """Every function of one problem is called through one of these."""

    def __init__(self) -> None:
        # The solver silences floating-point warnings for itself, but not for the user's code.
        self._call = np.errstate(**np.geterr())(operator.call)
        self.deadline = inf  # the reading of `perf_counter` at which the time is up
        self.raised = False  # whether the user's code has raised an exception

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function of the user."""
        try:
            return self._call(function, *arguments)
        except BaseException:
            self.raised = True
            raise

    @property
    def out_of_time(self) -> bool:
        """Whether the deadline has passed."""
        return perf_counter() > self.deadline

    def check_clock(self) -> None:
        """End the run if its time is up."""
        if perf_counter() > self.deadline:
            raise Halt(Status.MAX_TIME)
