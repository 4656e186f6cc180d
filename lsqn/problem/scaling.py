"""The typical sizes of a problem's variables, objective and constraints.

They stand in for 1 wherever a method needs a unit. Nothing of the user's is transformed: the
variables are scaled by the inner product, and the constraints by the weights in their norm.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from math import gcd, log
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import TINY, Array, empty, length
from lsqn.linalg.communicator import Communicator
from lsqn.model.bounds import Box

# Variables that start below this are taken to be in small units, if f agrees.
SMALL_UNITS = 0.1

# The start has to show scales that differ by this factor before the variables are scaled.
MIN_SCALE_SPREAD = 300.0

# Constraints within this factor of the usual size count as being in the same units.
SAME_UNITS_FACTOR = 10.0

# No scale differs from the typical one by more than this factor in one change.
MOST_CHANGE = 100.0

# Whether there is a need is decided on about this many variables.
SAMPLE = 500


@dataclass
class Scaling:
    """Variable i has the size `size` `variables`[i], or `size` if there are no `variables`."""

    size: float = 1.0
    variables: Array = field(default_factory=empty)
    fun: float = 1.0  # the change of f over that distance
    weights: Any = 1.0  # one over that of each constraint
    allowance: Any = np.inf  # the most violation of each constraint that rounding allows

    SAVED: ClassVar[Mapping[str, str]] = {
        "scaling.size": "size",
        "scaling.variables": "variables",
        "scaling.fun": "fun",
        "progress.allowance": "allowance",
    }

    def typical(self, which: slice = slice(None)) -> Array | float:
        """The typical size of these variables."""
        return self.size * self.variables[which] if len(self.variables) else self.size

    def sizes(self, x: Array) -> Array:
        """The typical size of each variable, or its value if that is larger."""
        return np.maximum(self.typical(), np.abs(x))

    def of_kkt(self, x: Array, m: int, fun: float) -> Array:
        """The sizes of x and m multipliers that balance a KKT matrix, for this size of f."""
        root = fun**0.5
        sizes = np.empty(len(x) + m)
        np.divide(self.sizes(x), root, out=sizes[: len(x)])
        np.multiply(self.weights, root, out=sizes[len(x) :])
        return sizes

    def norm(self, residual: Array) -> float:
        """The weighted norm of a vector with an entry for each constraint."""
        return length(self.weights * residual)


def given_sizes(x0: Array, box: Box) -> Array:
    """What the start says of each variable's size, or else its bounds; zero if neither does.

    Bounds that are far apart say nothing, since people write those for infinity.
    """
    if not len(box.lower):
        return np.abs(x0)
    sizes, widths = np.abs(box.clip(x0)), box.upper - box.lower
    return np.where((sizes == 0) & (widths <= 1), widths, sizes)


def common_size(start: float, fun: float, slope: float) -> float:
    """A small start may merely be near zero. Then f needs a longer way to change much."""
    size = max(start, abs(fun) / slope) if slope > 0 else start
    return size if start > 0 and size < SMALL_UNITS else 1.0


def from_start(sizes: Array, gradient: Array, J: Any, comm: Communicator) -> Array | None:
    """Scales for variables whose `given_sizes` and derivatives both show a need, or None.

    A variable in small units has a small start and large derivatives. One that merely starts near
    zero has ordinary ones. So each gets the lesser of the two corrections, if they agree.
    """
    if not spread(sizes, comm) > MIN_SCALE_SPREAD:
        return None
    known = sizes > 0
    by_start = _centred(np.log(sizes, out=np.zeros(len(sizes)), where=known), known, comm)
    by_slopes, seen = _column_scales(sizes, gradient, J, comm)
    agreed = np.clip(by_start, np.minimum(by_slopes, 0.0), np.maximum(by_slopes, 0.0))
    if not spread(np.exp(agreed), comm) > MIN_SCALE_SPREAD:
        return None
    return np.exp(np.where(known, np.where(seen, agreed, by_start), by_slopes))


def _column_scales(sizes: Array, gradient: Array, J: Any, comm: Communicator) -> tuple[Array, Any]:
    """The logarithms of the factors that balance the derivatives, and which columns have any.

    Each function is measured in its change over the `sizes`. One of a single variable says nothing.
    """

    def weights(entries: Any) -> Array:
        changes, counts = comm.sum(entries @ sizes), comm.sum((entries > 0) @ np.ones(len(sizes)))
        return np.where((counts > 1) & (changes > 0), 1 / changes, 0.0)

    columns = np.nan_to_num(np.abs(gradient))
    columns *= weights(columns)
    if not isinstance(J, LinearOperator | None):
        J = abs(sparse.csr_array(J))
        np.maximum.at(columns, J.indices, J.data * np.repeat(weights(J), np.diff(J.indptr)))
    return _centred(-np.log(columns), columns > 0, comm), columns > 0


def _centred(logs: Array, known: Any, comm: Communicator) -> Array:
    total, number = comm.sum(np.array([logs.sum(where=known), known.sum()]))
    return np.where(known, logs - total / max(number, 1), 0.0)


def weights_for(sizes: Array) -> Array:
    """One over the sizes of the constraints. Those of about the usual size all get the same.

    A constraint whose gradient vanishes counts as having the size one.
    """
    logs, most = np.log(np.where(sizes > 1e-150, sizes, 1.0)), log(SAME_UNITS_FACTOR)
    unusual = logs - np.add.reduce(logs) / len(logs)
    weights: Array = np.exp(np.minimum(np.maximum(unusual, -most), most) - logs)
    return weights


def fitted_logs(S: Array, Y: Array) -> Array:
    """log d, for which y is nearest to a multiple of s / d² in the rows of S and Y; or NaN.

    These d minimize the sum of ‖s / d‖² + ‖y d‖² over the pairs.
    """
    ss, yy = np.einsum("ki,ki->i", S, S), np.einsum("ki,ki->i", Y, Y)
    return np.where((ss > TINY) & (yy > TINY), 0.25 * (np.log(ss) - np.log(yy)), np.nan)


def from_logs(logs: Array, comm: Communicator) -> Array:
    """Scales around 1, from `fitted_logs`."""
    logs = _centred(logs, np.isfinite(logs), comm)
    return np.asarray(np.exp(np.clip(logs, -np.log(MOST_CHANGE), np.log(MOST_CHANGE))))


def gain(S: Array, Y: Array, scales: Array, comm: Communicator) -> float:
    """How much nearer to parallel the scales make s and y: the mean factor on their cos²."""
    squares = [np.einsum("ki,ki->k", V, V) for V in (S, Y, S / scales, Y * scales)]
    ss, yy, new_ss, new_yy = np.log(comm.sum(np.array(squares)))
    return float(np.exp(np.mean(ss + yy - new_ss - new_yy)))


def spread(values: Array, comm: Communicator) -> float:
    """The largest of the positive values, divided by the least."""
    least = float(values.min(initial=np.inf, where=values > 0))
    return comm.max(float(values.max(initial=0.0))) / -comm.max(-least)


@cache
def sample(n: int) -> slice:
    """Evenly spaced variables. The stride has no small factor that a pattern could share."""
    return slice(None, None, next(k for k in count(max(1, n // SAMPLE)) if gcd(k, 210) == 1))
