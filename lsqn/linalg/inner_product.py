"""The one place where vectors of length n are reduced to numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from lsqn.linalg.arrays import Array, Indices, Sparse
from lsqn.linalg.communicator import SERIAL, Communicator
from lsqn.linalg.kernels import vector
from lsqn.linalg.kernels.choice import passes_for
from lsqn.linalg.operator import Map


@dataclass(frozen=True)
class Metric:
    """M by its product and its solve."""

    times: Map
    solve: Map
    diagonal: Array  # for an operator, a positive vector of about that size
    matrix: Sparse | None = None  # None for an operator
    consistent: "Metric | None" = None  # the user's matrix, if this is a diagonal in its place
    is_coupled: bool = False  # true if the block of any rank is more than its diagonal
    # For γ and a diagonal Σ, it returns an approximate inverse of γM + Σ.
    preconditioner: Callable[[float, Array], Map] | None = None


class InnerProduct:
    """aᵀMb, for vectors that may be held in slices by several ranks. By default M = I.

    The methods take M⁻¹∇f for the gradient and M⁻¹Jᵀ for the transpose of J, and so need no other
    change. Long products use NumPy's BLAS and never SciPy's. Each library ships its own thread
    pool, and the two slow each other down when they take turns.
    """

    scales: Array | None = None  # of the variables, if the metric is nothing but that

    def __init__(self, metric: Metric | None = None, comm: Communicator = SERIAL) -> None:
        self.metric, self.comm = metric, comm
        self.plain = metric is None and comm.size == 1

    @property
    def has_own_metric(self) -> bool:
        """Whether the metric is the user's, and not a scaling of the variables."""
        return self.metric is not None and self.scales is None

    @property
    def is_coupled(self) -> bool:
        """Whether M is more than its diagonal."""
        return self.metric is not None and self.metric.is_coupled

    @property
    def coupled_matrix(self) -> Sparse | None:
        """M, if it is one matrix on one rank, and not a diagonal one."""
        is_whole = self.is_coupled and self.comm.size == 1
        return self.metric.matrix if self.metric is not None and is_whole else None

    @property
    def euclidean(self) -> "InnerProduct":
        """The inner product of the same slices, without a metric."""
        return EUCLIDEAN if self.comm.size == 1 else InnerProduct(None, self.comm)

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
        if len(a) > vector.BLOCK:  # the threads of BLAS would stay awake, and slow down our own
            return float(self.comm.sum(passes_for(len(a)).dot(a, self.dual(b))))
        return float(a.dot(b) if self.plain else self.comm.sum(a.dot(self.dual(b))))

    def norm(self, v: Array) -> float:
        """The length of a vector."""
        return sqrt(abs(self.dot(v, v)))

    def products(self, rows: Array, v: Array) -> Array:
        """The inner product of each row with the vector v, or with each column of v."""
        if self.metric is not None:
            v = np.apply_along_axis(self.dual, 0, v) if v.ndim > 1 else self.dual(v)
        result: Array = self.comm.sum(rows.dot(v))
        return result

    def finish(
        self, s: Array, gg: float, shares: Array, ss: float, peak: float
    ) -> tuple[Array, float, float]:
        """In one exchange: `products` from its shares, sᵀMs, and `measure` of a gradient.

        `gg` is the squared length of that gradient. `peak` is its largest entry in this slice, and
        `ss` the sum of the squares of s there.
        """
        if self.plain:
            return shares, ss, peak
        ss = ss if self.metric is None else float(s.dot(self.dual(s)))
        sums, peak = self.comm.sum_and_max(np.append(shares, ss), peak)
        return sums[:-1], float(sums[-1]), peak if self.metric is None else sqrt(abs(gg))

    def measure(self, gradient: Array) -> float:
        """What `gtol` bounds: the infinity norm, or under a metric the dual norm of Mg."""
        return self.norm(gradient) if self.has_own_metric else self.max_norm(self.dual(gradient))

    def reported(self, gradient: Array, measure: float) -> float:
        """The `measure` of a gradient, in the user's own matrix if a diagonal stands in for it."""
        if self.metric is None or self.metric.consistent is None or not 0 < measure < inf:
            return measure
        return sqrt(self.comm.dot(r := self.dual(gradient), self.metric.consistent.solve(r)))

    def magnitude(self, v: Array) -> float:
        """`measure`, but in the scaled variables, and of a step as well as of a gradient."""
        return self.norm(v) if self.has_own_metric else self.scaled_max(v)

    def scaled_max(self, v: Array) -> float:
        """The infinity norm in the scaled variables."""
        return self.comm.max(vector.largest(v if self.scales is None else v / self.scales))

    def max_norm(self, v: Array) -> float:
        """The infinity norm of a vector without NaN."""
        return self.comm.max(vector.largest(v))


EUCLIDEAN = InnerProduct()
