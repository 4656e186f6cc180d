"""Whether a point meets the constraints, and which rows it violates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lsqn.linalg.arrays import EPS, Array
from lsqn.linalg.rows import Rows
from lsqn.methods.status import Halt, Status

ROWS_NAMED = 8

# Names rows of the stacked constraints as the user knows them.
RowNames = Callable[[NDArray[np.intp]], str]


class Verdict(NamedTuple):
    """The largest violation at a point, and the rows beyond their tolerance, worst first."""

    violation: float
    rows: NDArray[np.intp]

    def describe(self, name: RowNames) -> str:
        """Name the violated rows."""
        more = self.rows.size - ROWS_NAMED
        names = name(self.rows[:ROWS_NAMED]) + (f" and {more} more" if more > 0 else "")
        return f"The violation is up to {self.violation:.3g}, in {names}."


def judge(residual: Array, ctol: float, rounding: Callable[[NDArray[np.intp]], Array]) -> Verdict:
    """Compare each row with `ctol`, or with its own rounding error if that is larger."""
    violations = np.abs(residual)
    rows = np.flatnonzero(~(violations <= ctol))
    if rows.size:
        rows = rows[~(violations[rows] <= rounding(rows))]
        rows = rows[np.argsort(-violations[rows], kind="stable")]
    return Verdict(float(violations.max(initial=0.0)), rows)


def conclude(violation: float, ctol: float, gradient_error: float, gtol: float) -> Halt:
    """The end of a run whose point meets both tolerances, as far as its derivatives tell."""
    if gradient_error > gtol:
        headline = f"Stalled: finite differences are uncertain by {gradient_error:.1e}, above gtol."
        return Halt(Status.STALLED, "Raise gtol, or pass jac.", headline)
    allowance = "Rows above ctol are within their own rounding error."
    return Halt(Status.SOLVED, allowance if violation > ctol else "")


def obstacle(rows: Rows, v: Array, gtol: float, symbol: str) -> str:
    """Say so if the constraints are why `gtol` is out of reach."""
    rounding = EPS * float(np.abs(v / rows.scale).max(initial=0.0))
    if not 10 * rounding > gtol > 0:
        return ""
    return f"The multipliers are so large that rounding in {symbol}.T @ v is about {rounding:.0e}."
