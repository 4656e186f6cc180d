"""What happens between iterations: the history, the display, the callback and the limits."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from lsqn.methods.display import Display, Record
from lsqn.methods.objective import Objective
from lsqn.methods.options import Options
from lsqn.methods.state import State
from lsqn.methods.status import Halt, Status


class Monitor:
    """Watches one run. `callback` returns whether to stop."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self._objective, self._options = objective, options
        self.callback: Callable[[State], bool] | None = None
        self._display = Display(options.disp != "bar", options.gtol) if options.disp else None
        self._records: list[Record] = []
        self._started = perf_counter()

    def record(self, state: State) -> None:
        """Report the first point, or an accepted step. Raises `Halt` if the callback stops."""
        record = Record(
            state.nit,
            self._objective.nfev,
            state.fun,
            state.optimality,
            state.violation,
            state.step_norm,
            state.radius,
            perf_counter() - self._started,
        )
        self._records.append(record)
        if self._display:
            self._display.show(record)
        if state.nit == 0:  # the first point is evaluated however late it is
            self._objective.stop_at(self._started + self._options.maxtime)
        elif self.callback and self.callback(state):
            raise Halt(Status.CALLBACK)

    def close(self, message: str | None) -> None:
        """End the display."""
        if self._display:
            self._display.close(message)

    def history(self) -> dict[str, Any]:
        """One array for each scalar, with an entry for the first point and for each iteration."""
        columns = list(zip(*self._records, strict=True)) or [()] * len(Record._fields)
        return dict(zip(Record._fields, map(np.array, columns), strict=True))
