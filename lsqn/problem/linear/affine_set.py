"""The set Ax = b: its nearest point, and how well a point meets it."""

import numpy as np
from scipy.sparse.linalg import aslinearoperator, lsmr

from lsqn._status import Halt, Status
from lsqn.linalg.arrays import EPS, Array, Indices, largest
from lsqn.linalg.communicator import SERIAL, Communicator
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.krylov import timed
from lsqn.linalg.projection import Projector
from lsqn.linalg.selection import DENSE_LIMIT
from lsqn.problem.constraints import Constraints
from lsqn.problem.iterate import Iterate

# The iterates are kept within this part of ctol, which leaves room between two measurements.
TARGET_VIOLATION = 0.03

# They are also kept within this distance of each hyperplane, relative to x.
TARGET_DISTANCE = 1e-11

# How far a projected gradient may point out of the null space. Corrections take up the rest.
PROJECTION_TOLERANCE = 1e-11

# A residual that no correction removes is a contradiction if it is this large beside the variables
# in its constraints,
CONTRADICTION = 1e-12
# and this large beside all other variables, whose rounding errors a correction can spread.
SPREAD_ROUNDING = 1e-14

# Bounds the time that LSMR spends on a problem that has already failed.
MAX_ITERATIONS = 500


class AffineSet:
    """Ax = b, through the one factorization in `projector`."""

    def __init__(self, projector: Projector, b: Array, ctol: float, names: Constraints) -> None:
        self.projector, self._b, self._ctol, self._names = projector, b, ctol, names
        self._A = projector.jacobian
        self.goal = b  # what corrections aim at: b, less any contradiction within ctol
        self.floor = 4 * EPS * np.abs(b)  # residuals that are not worth correcting

    def nearest(self, start: Array) -> tuple[Iterate, Halt | None]:
        """The feasible point nearest to `start`; or the least violated point, and why."""
        projector = self.projector
        while True:
            # The size of x is not known yet, so refine as far as the strictest target needs.
            point = self.measure(*projector.restore(start, self._b, self.target(0.0)))
            if point.feasible or projector.accurate or not projector.improve():
                break
        size = projector.inner.max_norm(point.x)
        if not point.feasible and self._contradicts(point, point.violated(), size):
            other = self.measure(least_squares(self._A, self._b, start, point.x))
            if other.excess.dot(other.excess) <= point.excess.dot(point.excess):
                point = other
            if not point.feasible:
                status = Status.INFEASIBLE if projector.accurate else Status.ILL_CONDITIONED
                return point, Halt(status, self._describe(point))
        if (np.abs(point.excess) > self.target(size)).any():
            self.goal = self._b + point.excess
        return point, None

    def polish(self, x: Array) -> Array | None:
        """A feasible point beside x, or None if x is one. Raises `Halt` if there is none."""
        if (point := self.measure(x)).feasible:
            return None
        while True:
            polished = self.projector.restore(x, self.goal)[0]
            if self.measure(polished).feasible:
                return polished
            if not self.projector.improve():
                raise Halt(Status.ILL_CONDITIONED, self._describe(point))

    def measure(self, x: Array, residual: Array | None = None) -> Iterate:
        """The point x with its violation. `residual` is Ax − b, if that is known."""
        residual = self._A.residual(x, self._b) if residual is None else residual
        return with_excess(self._A, self._b, x, residual, self._ctol)

    def target(self, size: float) -> Array:
        """The residual that each constraint is kept within, while ‖x‖∞ is `size`."""
        lengths = 1.0 / self._A.scale
        distance = TARGET_DISTANCE * max(1.0, size) * lengths
        wanted = np.minimum(TARGET_VIOLATION * self._ctol, distance)
        target: Array = np.maximum(wanted, self.floor + (4 * EPS * size + 1e-300) * lengths)
        return target

    def _describe(self, point: Iterate) -> str:
        advice = "Try solver='auto'." * (
            self._names.solver != "auto" and not self.projector.accurate
        )
        parts = self._names.describe(point), self.projector.backend.complaint or advice
        return " ".join(parts).strip()

    def _contradicts(self, point: Iterate, violated: Indices, size: float) -> bool:
        own = self.projector.inner.max_norm(point.x[self._A.columns(violated)])
        return largest(point.excess * self._A.scale) > max(
            CONTRADICTION * own, SPREAD_ROUNDING * size
        )


def with_excess(
    A: Jacobian, b: Array, x: Array, excess: Array, ctol: float, rows: Communicator = SERIAL
) -> Iterate:
    """The point x, with the rounding errors of only those constraints that are beyond ctol.

    `rows` are the ranks that divide the rows of A among them.
    """
    rounding = np.zeros(len(b))
    if rows.any(len(beyond := np.flatnonzero(~(np.abs(excess) <= ctol)))):
        rounding[beyond] = A.rounding(beyond, x, b)
    return Iterate(x, ctol, excess=excess, violation=largest(excess), rounding=rounding)


def least_squares(A: Jacobian, b: Array, start: Array, near: Array) -> Array:
    """Minimize ‖Ax − b‖ in the user's units.

    A small system gets the exact minimizer nearest to `start`. A large one gets LSMR from `near`,
    which should be close to a minimizer already.
    """
    m, n = A.shape
    if A.comm.size > 1:  # `near` minimizes the residual of the scaled rows
        return near
    if m * n <= DENSE_LIMIT:
        x: Array = start - np.linalg.lstsq(A.dense(), A.residual(start, b), rcond=None)[0]
        return x
    operator, residual = timed(aslinearoperator(A.A)), A.residual(near, b)
    x = near - lsmr(operator, residual, atol=1e-12, btol=1e-12, maxiter=MAX_ITERATIONS)[0]
    return x
