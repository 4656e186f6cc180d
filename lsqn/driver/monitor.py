"""What happens between iterations: the history, the display, the callback, the checkpoint."""

from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any, ClassVar

import numpy as np

from lsqn._status import Halt, Status
from lsqn.driver.checkpoint.file import Checkpoint
from lsqn.driver.display import Display, Record
from lsqn.driver.method import Method
from lsqn.driver.state import State
from lsqn.linalg.arrays import Array
from lsqn.linalg.operator import Map
from lsqn.problem.problem import Problem

# fun must give the value in a checkpoint again, to this part.
REPRODUCIBLE = 1e-6

# What `Monitor.history` is to those who only read it.
History = Callable[[], dict[str, Any]]


class Monitor:
    """Watches one solve. `callback` returns whether to stop."""

    SAVED: ClassVar[Mapping[str, str]] = {
        "monitor.table": "_table",
    }

    def __init__(self, method: Method, started: float | None = None) -> None:
        self.problem, options = method.problem, method.options
        self.callback: Callable[[], bool] | None = None
        self.checkpoint: Checkpoint | None = None
        self.message: str | None = None  # that of the result
        self.points: list[Array] | None = [] if options.return_all else None
        self.restore_point: Map = np.copy  # from the method's x to a new array of the user's
        shown = options.disp and method.inner.comm.rank == 0
        self._display = Display(options.disp != "bar") if shown else None
        self._records, self._count = np.empty((64, len(Record._fields))), 0
        self._started = perf_counter() if started is None else started

    def watch(
        self,
        problem: Problem,
        restore_point: Map,
        callback: Callable[[], bool] | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        """Attend to the next run of a solve. The history goes on."""
        self.problem, self.restore_point = problem, restore_point
        self.callback, self.checkpoint = callback, checkpoint

    @property
    def seconds(self) -> float:
        """The time since the run began."""
        return perf_counter() - self._started

    @property
    def has_point(self) -> bool:
        """Whether there is something to report."""
        return self._count > 0

    def resume(self, method: Method) -> bool:
        """Take up the run in the checkpoint, if there is one."""
        if self.has_point or self.checkpoint is None or not self.checkpoint.load():
            return False
        point, scale = method.state.point, abs(method.state.progress.first_fun)
        f = self.problem.objective.recheck(point.x, point.fun)
        if not abs(f - point.fun) <= REPRODUCIBLE * (abs(point.fun) + REPRODUCIBLE * scale):
            self.checkpoint.refuse(f"the value of fun ({point.fun:.9g} there, {f:.9g} here)")
        if self.problem.comm.any(len(scales := method.problem.scaling.variables)):
            method.use_scales(scales)
        if (difference := method.resume()) is not None:
            self.checkpoint.refuse(difference)
        self._started -= self._records[self._count - 1, -1]
        return True

    def mark_resumable(self) -> None:
        """Say that the state is whole, so that a run could be resumed from it."""
        if self.checkpoint is not None:
            self.checkpoint.note()
        self.problem.user.clock.whole = True

    def record(self, state: State) -> None:
        """Report the first point, or an accepted step. Raises `Halt` if the callback stops."""
        point, nfev, seconds = state.point, self.problem.objective.nfev, self.seconds
        penalty, optimality = self.problem.penalty, point.optimality
        f, violation = penalty.without_penalty(point) if penalty else (point.fun, point.violation)
        record = (state.nit, nfev, f, optimality, violation, state.step_norm, state.radius, seconds)
        if self._count == len(self._records):
            self._records = np.concatenate([self._records, self._records])
        self._records[self._count] = record
        self._count += 1
        if self.points is not None:
            self.points.append(self.restore_point(point.x))
        if self._display:
            self._display.show(Record(*record), state.tolerance.optimality)
        self.mark_resumable()
        if self.checkpoint is not None:
            self.checkpoint.save_if_due()
        if self.callback and self.callback():
            raise Halt(Status.CALLBACK)

    def close(self) -> None:
        """End the display, and let go of what refers back to this object."""
        self.checkpoint = self.callback = None
        if self._display:
            self._display.close(self.message)

    def history(self) -> dict[str, Any]:
        """One array for each scalar, with an entry for the first point and for each iteration."""
        columns = zip(Record.__annotations__.items(), self._table.T, strict=True)
        return {name: column.astype(kind) for (name, kind), column in columns}

    @property
    def _table(self) -> Array:
        return self._records[: self._count]

    @_table.setter
    def _table(self, table: Array) -> None:
        self._records, self._count = table, len(table)
