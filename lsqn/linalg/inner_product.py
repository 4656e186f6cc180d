"""The one place where vectors of length n are reduced to numbers."""

from math import sqrt
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg.blas import idamax

from lsqn.linalg.arrays import Array, Indices
from lsqn.linalg.communicator import SERIAL, Communicator

if TYPE_CHECKING:
    from lsqn.linalg.metric import Metric

# Up to this length one BLAS call beats two NumPy reductions. Those let other threads run.
SHORT = 50_000


class InnerProduct:
    """aᵀMb, for vectors that may be held in slices by several ranks. By default M = I.

    The methods take M⁻¹∇f for the gradient and M⁻¹Jᵀ for the transpose of J, and so need no other
    change. Long products use NumPy's BLAS and never SciPy's. Each library ships its own thread
    pool, and the two slow each other down when they take turns.
    """

    scales: Array | None = None  # of the variables, if the metric is nothing but that

    def __init__(self, metric: "Metric | None" = None, comm: Communicator = SERIAL) -> None:
        self.metric, self.comm = metric, comm
        self.plain = metric is None and comm.size == 1

    @property
    def has_own_metric(self) -> bool:
        """Whether the metric is the user's, and not a scaling of the variables."""
        return self.metric is not None and self.scales is None

    def same_as(self, other: "InnerProduct") -> bool:
        """Whether both are known to have the same inner product."""
        if self.comm.mpi_comm != other.comm.mpi_comm:
            return False
        if self.metric is None or other.metric is None:
            return self.metric is other.metric
        A, B = self.metric.matrix, other.metric.matrix
        return A is not None and B is not None and (A != B).nnz == 0

    def riesz(self, derivative: Array) -> Array:
        """M⁻¹ times a derivative."""
        return derivative if self.metric is None else self.metric.solve(derivative)

    def dual(self, v: Array) -> Array:
        """Mv."""
        return v if self.metric is None else self.metric.times(v)

    def weighted(self, values: Array, where: Indices | slice) -> Array:
        """`dual` for a diagonal M, of values that belong to some of the variables."""
        return values if self.metric is None else values * self.metric.diagonal[where]

    def dot(self, a: Array, b: Array) -> float:
        """The inner product of two vectors."""
        return float(a.dot(b) if self.plain else self.comm.sum(a.dot(self.dual(b))))

    def norm(self, v: Array) -> float:
        """The length of a vector."""
        return sqrt(abs(self.dot(v, v)))

    def products(self, rows: Array, v: Array) -> Array:
        """The inner product of each row with the vector v, or with each column of v."""
        result: Array = self.comm.sum(self.local_products(rows, v))
        return result

    def local_products(self, rows: Array, v: Array) -> Array:
        """The share of this slice in `products`."""
        if self.metric is not None:
            v = np.apply_along_axis(self.dual, 0, v) if v.ndim > 1 else self.dual(v)
        result: Array = rows.dot(v)
        return result

    def finish(self, shares: Array, s: Array, peak: float, gg: float) -> tuple[Array, float, float]:
        """In one exchange: `products` from its shares, sᵀs, and `measure` of a gradient.

        `peak` is the `local_max` of that gradient, and `gg` its squared length.
        """
        if self.plain:
            return shares, float(s.dot(s)), peak
        sums, peak = self.comm.sum_and_max(np.append(shares, s.dot(self.dual(s))), peak)
        return sums[:-1], float(sums[-1]), peak if self.metric is None else sqrt(abs(gg))

    def measure(self, gradient: Array) -> float:
        """What `gtol` bounds: the infinity norm, or under a metric the dual norm of Mg."""
        return self.norm(gradient) if self.has_own_metric else self.max_norm(self.dual(gradient))

    def magnitude(self, v: Array) -> float:
        """`measure`, but in the scaled variables, and of a step as well as of a gradient."""
        return self.norm(v) if self.has_own_metric else self.scaled_max(v)

    def scaled_max(self, v: Array) -> float:
        """The infinity norm in the scaled variables."""
        return self.max_norm(v if self.scales is None else v / self.scales)

    def max_norm(self, v: Array) -> float:
        """The infinity norm of a vector without NaN."""
        return self.comm.max(self.local_max(v))

    def local_max(self, piece: Array) -> float:
        """The share of one piece of a vector in `max_norm`."""
        if len(piece) <= SHORT:
            return abs(piece.item(idamax(piece))) if len(piece) else 0.0
        return max(float(piece.max()), -float(piece.min()))


EUCLIDEAN = InnerProduct()
