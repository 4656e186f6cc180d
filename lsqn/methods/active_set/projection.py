"""The exact projection onto a box and a few linear constraints.

For multipliers v, the nearest point to p is x(v) = clip(p − M⁻¹Aᵀv). The dual function is concave
and piecewise quadratic, and has as many variables as A has rows. Newton's method with an exact line
search finds its maximum in a few steps, each of O(m²n) work.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.linalg.arrays import EPS, Array, Mask, largest
from lsqn.linalg.communicator import Communicator
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels import small_dense
from lsqn.model.bounds import Box

# The rows are met to this part of the rounding error that the termination test allows.
ACCURACY = 0.5

# Added to the unit diagonal of Newton's matrix, which is singular if too few variables are free.
REGULARIZATION = 1e-13

# Newton's whole step is taken if the dual slope after it is below this part of ‖Δx‖². Any part
# below a half proves that the dual function has risen.
MAX_END_SLOPE = 0.45

# The steps allowed, and how many more for each row.
BASE_STEPS = 30
STEPS_PER_ROW = 10


class Nearest(NamedTuple):
    """A point in the box, its multipliers, and whether it `meets` the rows."""

    x: Array
    v: Array
    meets: bool


@dataclass(frozen=True)
class Rows:
    """`limits` on Ax − b, for a dense A, in the metric with the diagonal `mass`.

    Under MPI, A has this rank's columns, and sums its products over the ranks.
    """

    A: Jacobian
    b: Array
    limits: Box
    mass: Array

    def rounding(self, x: Array) -> Array:
        """The rounding error of Ax − b."""
        return self.A.rounding(slice(None), x, self.b)

    def project(self, p: Array, box: Box, guess: Array | None = None) -> Nearest:
        """The point nearest to p within the box and the limits. `guess` estimates its v."""
        A, (lower, upper) = self.A.dense(), (self.limits.lower, self.limits.upper)
        v = np.zeros(len(A)) if guess is None else self.limits.with_possible_signs(guess)
        p = p - v.dot(A) / self.mass if np.count_nonzero(v) else p
        peak: Array | None = None
        x, least = box.clip(p), inf
        c = self.A.residual(x, self.b)
        for _ in range(BASE_STEPS + STEPS_PER_ROW * len(A)):
            _clock.check()
            residual = c - np.where(v > 0, upper, np.where(v < 0, lower, self.limits.clip(c)))
            if not np.count_nonzero(residual):
                return Nearest(x, v, True)
            # The terms of a row may tend to zero, so the largest that they have been counts too.
            rounding = self.rounding(x)
            peak = np.maximum(rounding, self.rounding(p) if peak is None else peak)
            missed = np.abs(residual) > ACCURACY * rounding + EPS**0.5 * peak
            if not np.count_nonzero(missed):
                return Nearest(x, v, True)
            # Dependent rows share the largest of their rounding errors, which no step removes.
            worst = largest(residual * self.A.scale)
            if least / 2 < worst <= largest(rounding * self.A.scale):
                return Nearest(x, v, True)
            least = min(least, worst)
            signed = lower < upper  # the multiplier of such a row stops at zero before it turns
            dv = self._newton(x == p, residual, missed | (v != 0) | ~signed, signed & (v == 0))
            to_zero = np.where(signed & (v * dv < 0), -v / dv, inf)
            w, slope = dv.dot(A) / self.mass, float(dv.dot(residual))

            # p moves along, so that later steps correct the rounding errors of earlier ones.
            t = min(1.0, longest := to_zero.item(to_zero.argmin()))
            new_x = box.clip(new_p := p - t * w)
            new_c, change = self.A.residual(new_x, self.b), new_x - x
            end_slope = t * abs(slope + dv.dot(new_c - c))
            if not end_slope < MAX_END_SLOPE * self.A.comm.dot(change, self.mass * change):
                t = _line_search(p, w, box, self.mass, slope, longest, self.A.comm)
                if not t > 0:
                    break
                new_x = box.clip(new_p := p - t * w)
                new_c = self.A.residual(new_x, self.b)
            p, x, c, v = new_p, new_x, new_c, np.where(to_zero <= t, 0.0, v + t * dv)
        return Nearest(x, v, False)

    def _newton(self, free: Mask, residual: Array, working: Mask, at_zero: Mask) -> Array:
        """The change of v. A multiplier `at_zero` may only take the sign of its residual."""
        A, comm = self.A.dense(), self.A.comm
        H = comm.sum((A * (free / self.mass)).dot(A.T))
        lengths = np.sqrt(H.diagonal())
        if np.count_nonzero(lengths) < len(A):
            mean = comm.sum(self.mass.sum()) / comm.sum(len(self.mass))
            lengths = np.where(lengths > 0, lengths, 1 / (self.A.scale * np.sqrt(mean)))
        H = H / lengths / lengths[:, None]
        H.flat[:: len(A) + 1] += REGULARIZATION
        while True:
            _clock.check()
            dv, factors = np.zeros(len(A)), small_dense.LU(H[working][:, working])
            dv[working] = factors.solve((residual / lengths)[working]) / lengths[working]
            if not np.count_nonzero(wrong := at_zero & (dv * residual < 0)):
                return dv
            working = working & ~wrong


def _line_search(
    p: Array, w: Array, box: Box, mass: Array, slope: float, longest: float, comm: Communicator
) -> float:
    """The t ≤ `longest` at which the dual function is greatest along p − tw.

    Its slope starts at `slope`, and falls at the rate Σ massᵢ wᵢ² over the variables that are
    between their bounds. If it never reaches zero, the result is the last t at which x changes.
    """
    ends = (p - box.lower) / w, (p - box.upper) / w
    enter, leave = np.maximum(np.minimum(*ends), 0.0), np.maximum(*ends)
    inside = np.flatnonzero((leave > enter) & (w != 0))
    enter, leave, rates = enter[inside], leave[inside], (mass * w * w)[inside]
    knots = np.sort(np.concatenate([enter[enter > 0], leave[leave < inf]]))

    def fall(t: float) -> float:
        return comm.dot(rates, np.clip(t, enter, leave) - enter)

    start = _last_with(lambda t: fall(t) < slope, knots, comm)
    rate = float(comm.sum(rates @ ((enter <= start) & (start < leave))))
    if rate > 0:
        return min(start + (slope - fall(start)) / rate, longest)
    return longest if longest < inf else start


def _last_with(holds: Callable[[float], bool], knots: Array, comm: Communicator) -> float:
    """The greatest of all ranks' sorted knots at which something still holds, or else zero.

    It is a bisection at the median of the ranks' medians.
    """
    last = 0.0
    while medians := sorted(filter(None, comm.gather(knots[len(knots) // 2 :][:1].tolist()))):
        if holds(t := medians[len(medians) // 2][0]):
            last, knots = t, knots[knots.searchsorted(t, "right") :]
        else:
            knots = knots[: knots.searchsorted(t)]
    return last
