"""When a method is finished: solved, out of budget, running away, or stuck."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lsqn._status import Halt, Status
from lsqn.driver.state import State
from lsqn.globalization.trust_region import ROUNDING
from lsqn.linalg.arrays import EPS, Array
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import Jacobian

# The problem is unbounded once x has grown, or f has fallen, by these factors.
DIVERGED, COLLAPSED = 1e20, 1e100

# Rounding can stop such a run earlier. A stall counts too, once both have passed this factor.
FAR = 1e14

# Iterations without a gain in f or in optimality before a method counts as stuck. A method that
# has run for long gets as many again as it took to its last gain.
PATIENCE = 200


def begin(state: State, inner: InnerProduct) -> None:
    """Take the first point as the yardstick."""
    progress = state.progress
    progress.scale = progress.reach = max(1.0, inner.max_norm(state.x))
    progress.first = progress.lowest = progress.mark = state.fun


def note_progress(state: State, inner: InnerProduct) -> None:
    """Record what an accepted step gained. Raises `Halt` if the iterates run away."""
    progress, f = state.progress, state.fun
    progress.lowest = min(progress.lowest, f)
    if f < progress.mark - ROUNDING * abs(f):
        progress.mark, progress.gained_at = f, state.nit
    if state.optimality < 0.9 * progress.best_optimality:
        progress.best_optimality = state.optimality
        progress.gained_at = progress.closer_at = state.nit
    progress.reach += state.step_norm
    if progress.reach > DIVERGED * progress.scale:
        progress.reach = inner.max_norm(state.x)
    if progress.reach > DIVERGED * progress.scale or f < -COLLAPSED * max(1.0, abs(progress.first)):
        raise Halt(Status.UNBOUNDED)


def require_bounded(state: State, inner: InnerProduct) -> None:
    """Raise `Halt` if a feasible run is stuck only because it has gone so far."""
    progress = state.progress
    fallen = state.fun < -FAR * max(1.0, abs(progress.first))
    if (
        fallen
        and state.optimality >= progress.best_optimality
        and inner.max_norm(state.x) > FAR * progress.scale
    ):
        raise Halt(Status.UNBOUNDED)


def out_of_patience(state: State) -> bool:
    """Whether steps are still accepted, but lead nowhere."""
    return state.nit > 2 * state.progress.gained_at + PATIENCE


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


def obstacle(rows: Jacobian, v: Array, gtol: float, symbol: str) -> str:
    """Say so if the constraints are why `gtol` is out of reach."""
    rounding = EPS * float(np.abs(v / rows.scale).max(initial=0.0))
    if not 10 * rounding > gtol > 0:
        return ""
    return f"The multipliers are so large that rounding in {symbol}.T @ v is about {rounding:.0e}."
