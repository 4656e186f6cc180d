"""The iteration table, on standard output, and the progress bar, on a terminal's standard error."""

import sys
from math import inf, log
from typing import NamedTuple

# Seconds between redraws of the bar.
REDRAW_SECONDS = 0.1
BAR_WIDTH = 20

ROW = "{:6d} {:7d} {:18.10e} {:11.3e} {:10.2e} {:9.2e} {:9.2e} {:8.2f}"
HEADER = (
    f"{'iter':>6} {'nfev':>7} {'f':>18} {'optimality':>11} {'violation':>10} "
    f"{'step':>9} {'radius':>9} {'seconds':>8}"
)


class Record(NamedTuple):
    """The scalars of one iteration, under their names in `history`."""

    nit: int
    nfev: int
    fun: float
    optimality: float
    constr_violation: float
    step_norm: float
    radius: float
    time: float


class Display:
    """The table or the bar that `disp` asks for."""

    def __init__(self, table: bool) -> None:
        self._table, self._begun = table, False
        self._bar = sys.stderr is not None and sys.stderr.isatty()
        self._drawn_at, self._width = -inf, 0
        self._worst, self._best = 0.0, inf

    def show(self, record: Record, gtol: float) -> None:
        """Report one iteration, of a run that aims at `gtol`."""
        if self._table:
            self._erase()
            if not self._begun:
                print(HEADER)
                self._begun = True
            print(ROW.format(*record), flush=True)
        self._worst = max(self._worst, record.optimality)
        self._best = min(self._best, record.optimality)
        if self._bar and (self._table or record.time >= self._drawn_at + REDRAW_SECONDS):
            self._draw(record, gtol)

    def close(self, message: str | None) -> None:
        """Remove the bar, and end the table with the message of the result."""
        self._erase()
        if self._table and message:
            print(message)

    def _draw(self, record: Record, gtol: float) -> None:
        # The bar counts the digits of optimality that have been gained.
        worst, best, goal = self._worst, self._best, max(gtol, 1e-300)
        done = 1.0 if best <= goal else log(worst / best) / log(worst / goal)
        bar = "#" * int(BAR_WIDTH * done) if 0 <= done <= 1 else ""
        line = (
            f"[{bar:.<{BAR_WIDTH}}] iter {record.nit}  f {record.fun:.6e}  "
            f"optimality {record.optimality:.1e}"
        )
        print(f"\r{line:<{self._width}}", end="", file=sys.stderr, flush=True)
        self._drawn_at, self._width = record.time, len(line)

    def _erase(self) -> None:
        if self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = 0
