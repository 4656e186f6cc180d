"""The set Ax = b: getting onto it, staying on it, and judging a point."""

from collections.abc import Mapping
from math import nan, sqrt
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from lsqn._status import Halt, Status
from lsqn.driver.state import FeasibleState
from lsqn.driver.termination import RowNames, Verdict, judge, obstacle
from lsqn.linalg.arrays import EPS, Array, first_not_finite
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.projection import Projection, Projector
from lsqn.problem import leakage
from lsqn.problem.least_squares import least_squares
from lsqn.problem.objective import Point

# The iterates are kept within this part of ctol, which leaves room between two measurements,
TARGET_SHARE = 0.03
# and within this distance of each row's hyperplane, relative to x, however short the row is.
TARGET_DISTANCE = 1e-11

# How far a projected gradient may point out of the null space. Corrections take up the rest.
PROJECTION_TOLERANCE = 1e-11

# The same for a step. Its square is far too small to show in the rank of the pairs.
STEP_TOLERANCE = 1e-8

# Drift is measured after this many iterations, or when the path has grown by at most this factor.
CHECK_INTERVAL = 20
CHECK_GROWTH = 100.0

# A correction goes this far below the target, so that the next is not due at once.
HEADROOM = 8.0

# A residual that no correction removes is a contradiction if it is this large beside the variables
# in its rows, and beside all the others, whose rounding errors a correction can spread.
CONTRADICTION, SPREAD = 1e-12, 1e-14


class FeasibleSet(Protocol):
    """All that a feasible method knows of its constraints."""

    @property
    def projector(self) -> Projector | None:
        """The projector onto the feasible directions, if there are constraints."""

    def enter(self, start: Array) -> tuple[Array, float, Halt | None]:
        """The nearest feasible point and its violation, or the best there is and why."""

    def reduce(self, g: Array, state: FeasibleState) -> Projection:
        """Project a gradient from a point near `state.x`."""

    def purify(self, state: FeasibleState, coefficients: Array, s: Array, length: float) -> Array:
        """Project the step s in place, if it needs it. Return its stand-in in `leakage`."""

    def correction(self, state: FeasibleState, point: Point, length: float) -> Array | None:
        """The move that brings a trial point, a step of `length` away, back. None if not needed."""

    def polish(self, x: Array) -> Array | None:
        """A more feasible point, if x is beyond the tolerance and there is one."""

    def judge(self, x: Array) -> Verdict:
        """Compare x with the tolerance."""

    def optimality(self, g: Array, v: Array) -> float:
        """The measure of g + Aᵀv, from nothing but its arguments."""

    def describe(self, verdict: Verdict) -> str:
        """Name the violated rows."""

    def obstacle(self, v: Array, gtol: float) -> str:
        """Say so if the constraints are why `gtol` is out of reach."""


class WholeSpace:
    """No constraints."""

    projector = None

    def __init__(self, inner: InnerProduct) -> None:
        self._inner = inner

    def enter(self, start: Array) -> tuple[Array, float, None]:
        return start, 0.0, None

    def reduce(self, g: Array, state: FeasibleState) -> Projection:
        return Projection(g, state.v, self._inner.dot(g, g), 0.0)

    def purify(self, state: FeasibleState, coefficients: Array, s: Array, length: float) -> Array:
        return leakage.NONE

    def correction(self, state: FeasibleState, point: Point, length: float) -> None:
        return None

    def polish(self, x: Array) -> None:
        return None

    def judge(self, x: Array) -> Verdict:
        return Verdict(0.0, np.zeros(0, np.intp))

    def optimality(self, g: Array, v: Array) -> float:
        return _measure(self._inner, g)

    def describe(self, verdict: Verdict) -> str:
        return ""

    def obstacle(self, v: Array, gtol: float) -> str:
        return ""


class AffineSet:
    """Ax = b, through the one factorization in `projector`."""

    SAVED: ClassVar[Mapping[str, str]] = {
        "drift.goal": "_goal",
        "drift.floor": "_floor",
        "drift.untried": "_factorization.stage",
    }

    def __init__(self, projector: Projector, b: Array, ctol: float, name: RowNames) -> None:
        self.projector, self._b, self._ctol, self._name = projector, b, ctol, name
        self._factorization = projector
        self._rows = self._factorization.jacobian
        self._goal = b  # less the contradiction in b, if there is one within ctol
        self._floor = 4 * EPS * np.abs(b)  # residuals that are not worth correcting

    def enter(self, start: Array) -> tuple[Array, float, Halt | None]:
        factorization = self._factorization
        while True:
            # The size of x is not known yet, so refine as far as the strictest target needs.
            x, residual = factorization.restore(start, self._b, self._target(0.0))
            verdict, size = self._judge(x, residual), factorization.inner.max_norm(x)
            if not verdict.rows.size or factorization.accurate or not factorization.improve():
                break
        contradictory = self._contradicts(x, residual, verdict.rows, size)
        if contradictory:
            nearest = least_squares(self._rows, self._b, start, x)
            left = self._rows.residual(nearest, self._b)
            if left.dot(left) <= residual.dot(residual):
                x, residual, verdict = nearest, left, self._judge(nearest, left)
        if verdict.rows.size and contradictory:
            status = Status.INFEASIBLE if factorization.accurate else Status.ILL_CONDITIONED
            return x, verdict.violation, Halt(status, self.describe(verdict))
        if (np.abs(residual) > self._target(size)).any():
            self._goal = self._b + residual
        return x, verdict.violation, None

    def reduce(self, g: Array, state: FeasibleState) -> Projection:
        # Near a solution g is far longer than its projection. Starting from the last multipliers
        # then keeps the error small beside the result, at the price of one more product.
        allowed = PROJECTION_TOLERANCE * sqrt(state.B.gram[0, 0])
        guess = state.v if 10 * self._factorization.leak(state.v) > allowed else None
        return self._factorization.project(g, guess, PROJECTION_TOLERANCE)

    def purify(self, state: FeasibleState, coefficients: Array, s: Array, length: float) -> Array:
        error: Array = coefficients.dot(state.drift.errors)
        if sqrt(error.dot(error)) > STEP_TOLERANCE * length:
            s[:], _, _, size = self._factorization.project(s, None, PROJECTION_TOLERANCE)
            return leakage.fresh(size, -state.nit)
        return error

    def correction(self, state: FeasibleState, point: Point, length: float) -> Array | None:
        drift = state.drift
        path = drift.path + length
        if path <= drift.due_at_path and state.nit < drift.due_at_iteration:
            return None
        x = point()
        residual = np.abs(self._rows.residual(x, self._goal))
        target = self._target(self._factorization.inner.max_norm(x))
        share = float((residual / target).max())
        if not share > 1:
            # Drift grows with the path, so this says how much further it can go unmeasured.
            drift.due_at_path = path / max(share, 1 / CHECK_GROWTH)
            drift.due_at_iteration = state.nit + CHECK_INTERVAL
            state.violation = float(residual.max())
            return None
        restored, left = self._factorization.restore(x, self._goal, target / HEADROOM)
        left = np.abs(left)
        self._floor = np.where(left > target, 2 * left, self._floor)
        drift.path = drift.due_at_path = 0.0
        state.violation = float(left.max())
        return None if restored is x else np.subtract(restored, x, out=restored)

    def polish(self, x: Array) -> Array | None:
        if not self.judge(x).rows.size:
            return None
        while True:
            polished = self._factorization.restore(x, self._goal)[0]
            if not self.judge(polished).rows.size:
                return polished
            if not self._factorization.improve():
                return None

    def judge(self, x: Array) -> Verdict:
        return self._judge(x, self._rows.residual(x, self._b))

    def optimality(self, g: Array, v: Array) -> float:
        return _measure(self._factorization.inner, self._rows.stationarity(g, v))

    def describe(self, verdict: Verdict) -> str:
        return f"{verdict.describe(self._name)} {self._factorization.backend.complaint}".strip()

    def obstacle(self, v: Array, gtol: float) -> str:
        return self._factorization.backend.complaint or obstacle(self._rows, v, gtol, "A")

    def _contradicts(self, x: Array, residual: Array, rows: NDArray[np.intp], size: float) -> bool:
        if not rows.size:
            return False
        distance = np.abs(residual * self._rows.scale).max()
        own = self._factorization.inner.max_norm(x[self._rows.columns(rows)])
        return bool(distance > max(CONTRADICTION * own, SPREAD * size))

    def _judge(self, x: Array, residual: Array) -> Verdict:
        return judge(residual, self._ctol, lambda rows: self._rows.rounding(rows, x, self._b))

    def _target(self, size: float) -> Array:
        """The residual that each row is kept within, while ‖x‖∞ is `size`."""
        lengths = 1.0 / self._rows.scale
        wanted = np.minimum(TARGET_SHARE * self._ctol, TARGET_DISTANCE * max(1.0, size) * lengths)
        target: Array = np.maximum(wanted, self._floor + (4 * EPS * size + 1e-300) * lengths)
        return target


def _measure(inner: InnerProduct, gradient: Array) -> float:
    finite = first_not_finite(gradient) is None
    return nan if inner.comm.any(not finite) else inner.measure(gradient)
