"""A problem in the form of IPOPT and of modelling tools, as a call of `minimize`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from lsqn._minimize import minimize
from lsqn.interfaces._ipopt_options import slope_inside
from lsqn.interfaces._scaling import UNSCALED, ScaledMinimize, Scaling
from lsqn.linalg.arrays import Array, Indices, Mask
from lsqn.linalg.operator import Map
from lsqn.problem.bounds import Box
from lsqn.problem.linear.singletons import without_singletons
from lsqn.problem.scipy_objects import gather
from lsqn.problem.user_code import UserCode

# A row that was taken for linear is not, if it is off by more than this part of its terms.
LINEAR = 1e-9

# A derivative stays an operator if it has more entries than this, in all and in a column.
MOST_ENTRIES = 2e6
MOST_PER_COLUMN = 100

# So many of its columns are looked at.
SAMPLE = 16


@dataclass
class Program:
    """Minimize `fun` with x within `bounds`, and with `rows`(x) within `limits`.

    The functions are those of `minimize` and of a `NonlinearConstraint`. The rows that are `linear`
    are read off at the point `origin`, and those with one entry become bounds. Whatever the
    `scaling` is, results are in the units of these functions.
    """

    fun: Callable[[Array], Any]
    jac: Any
    hess: Any
    bounds: Box
    rows: Map
    rows_jac: Any
    rows_hess: Any
    limits: Box
    linear: Mask
    origin: Array
    pattern: Any = None  # for finite differences of the rows
    scaling: Scaling = UNSCALED

    def __post_init__(self) -> None:
        m, n, linear = len(self.linear), len(self.origin), self.linear
        self._A, self._offsets = sparse.csr_array((m, n)), np.zeros(m)
        if linear.any():
            self._A = sparse.csr_array(self.rows_jac(self.origin), copy=True)
            self._A.data[np.repeat(~linear, np.diff(self._A.indptr))] = 0.0
            self._A.eliminate_zeros()
            self._offsets = np.where(linear, self.rows(self.origin) - self._A @ self.origin, 0.0)
        single = np.diff(self._A.indptr) == 1
        given = LinearConstraint(self._A, *self._sides(single, self._offsets))
        bounds = Bounds(self.bounds.lower, self.bounds.upper)
        self._simple = without_singletons(gather(given, bounds, n, UserCode()))
        # Simple bounds that contradict each other stay rows, so that the message can name them.
        self._kept = ~single | np.isin(np.arange(m), self._simple.objects[0].active)

    def solve(
        self, x0: Array, options: Mapping[str, Any], method: Any = None, callback: Any = None
    ) -> OptimizeResult:
        """In the result, and in any `warm_start`, `v` has those of the rows and of the bounds."""
        own = dict(options)
        if (earlier := options.get("warm_start")) is not None and "v" in earlier:
            own["warm_start"] = {**earlier, "v": self._for_minimize(earlier["v"])}
        box, scaling, m = self._simple.box, self.scaling, len(self.linear)
        run = ScaledMinimize(scaling, len(x0), m) if scaling.transforms else minimize
        result = run(
            self.fun,
            x0,
            method=method,
            jac=self.jac,
            hess=self.hess,
            bounds=Bounds(box.lower, box.upper),
            constraints=self._constraint(),
            callback=callback,
            options=own,
        )
        if not (curved := self._not_linear(self.in_rows(result))).any():
            return result
        # The caller has declared a row linear that is not.
        self.linear = self.linear & ~curved
        self.__post_init__()
        return self.solve(x0, options, method, callback)

    def first_slope(self, x0: Array) -> float:
        """That by which IPOPT's `tol` is scaled. Rows that have become bounds count as such."""
        return slope_inside(self.jac, x0, self._simple.box)

    def in_rows(self, result: OptimizeResult) -> OptimizeResult:
        """Give a result of `minimize` the values and the multipliers of all rows."""
        (v, z), box, x = result.v, self._simple.box, result.x
        left = np.zeros(len(self._simple.objects[0].active))
        of_rows, z = self._simple.split(np.r_[left, z[box.fixed], z[box.limited]])
        values = np.array(self.rows(x.copy()), float) if len(self.linear) else np.zeros(0)
        result.update(v=[v + of_rows, z], constr=[values, x])
        return result

    def _for_minimize(self, multipliers: Any) -> list[Array]:
        if (joined := self._simple.join(multipliers)) is None:
            return []
        return [np.where(self._kept, multipliers[0], 0.0), joined[1]]

    def _constraint(self) -> LinearConstraint | NonlinearConstraint:
        if self.linear.all():
            return LinearConstraint(self._A, *self._sides(self._kept, self._offsets))
        derivatives = {"jac": self.rows_jac, "finite_diff_jac_sparsity": self.pattern}
        return NonlinearConstraint(
            self.rows, *self._sides(self._kept, 0.0), hess=self.rows_hess, **derivatives
        )

    def _sides(self, which: Mask, offsets: Array | float) -> tuple[Array, Array]:
        """The limits of some rows. The others keep their places, and so their numbers."""
        lower, upper = self.limits.lower - offsets, self.limits.upper - offsets
        return np.where(which, lower, -np.inf), np.where(which, upper, np.inf)

    def _not_linear(self, result: OptimizeResult) -> Mask:
        x, A = result.x, self._A
        terms = abs(A) @ (np.abs(x) + np.abs(self.origin)) + np.abs(self._offsets)
        miss = np.abs(result.constr[0] - self._offsets - A @ x)
        return np.asarray(self.linear & ~(miss <= LINEAR * (1 + terms)))


def is_dense(product: Map, shape: tuple[int, int]) -> bool:
    """Whether a derivative has too many entries to be formed, by a sample of its columns."""
    m, n = shape
    if m * n <= MOST_ENTRIES:
        return False
    columns = np.random.default_rng(0).integers(0, n, SAMPLE)
    counts = sorted(np.count_nonzero(product(np.eye(1, n, j)[0])) for j in columns)
    return bool(np.mean(counts[:-1]) > max(MOST_PER_COLUMN, MOST_ENTRIES / n))  # one may be full


def longest_short_row(counts: Indices) -> int:
    """Rows with more entries than this are best differentiated apart from the others.

    A row takes a forward pass for each of its entries, or one reverse pass, which costs two.
    """
    ordered = np.r_[np.sort(counts)[::-1], 0]
    return int(ordered[np.argmin(ordered + 2 * np.arange(len(ordered)))])


def nearby(x0: Array, bounds: Box) -> Array:
    """A random point near x0, at which no derivative vanishes by chance."""
    x = bounds.clip(x0)
    steps = bounds.inward(x, 0.1 * np.maximum(np.abs(x), 0.1), 1.0)
    return bounds.clip(x + steps * np.random.default_rng(0).uniform(0.5, 1.0, len(x)))
