"""The cost of a MATPOWER case, and its linear constraints beside those of the network."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from lsqn.gallery._bounded.power_units import Units, buses_in_service
from lsqn.gallery._nonlinear_problem import assemble
from lsqn.io.matpower import Case
from lsqn.linalg.arrays import Array, Indices, Sparse
from lsqn.model.bounds import Box


class Rows(NamedTuple):
    """`lb` ≤ A x ≤ `ub`."""

    A: Sparse
    lb: Array
    ub: Array


class Dispatch:
    """A dispatch adds the case's own variables z, and a y for each piecewise linear cost.

    That y lies above each segment. It is the cost divided by the steepest slope, and so is about
    as large as a power. `bounds` are those of z and y, and `x0` has all variables.
    """

    def __init__(self, case: Case, units: Units, start: Array) -> None:
        self._case, self._units, curves = case, units, units.curves
        self._outputs = np.arange(len(start) - len(units.lower), len(start))
        self._P, self._Q = self._outputs.reshape(2, -1)
        has_Q_costs = units.polynomials[:, len(self._P) :].any()
        self._priced = self._outputs if has_Q_costs else self._P
        self._costs = units.polynomials[:, : len(self._priced)]
        self._own = 2 * len(case.bus) + 2 * len(case.gen)  # the columns of A and N before z
        widths = [case.user[name].shape[1] for name in ("A", "N") if name in case.user]
        if min(widths, default=self._own) < self._own or len({*widths}) > 1:
            raise ValueError(
                f"A and N must have the same number of columns, at least {self._own}, which is "
                f"two for each bus and each generator, but have {widths}"
            )
        count = max(widths, default=self._own) - self._own
        self._z, self._y = np.split(len(start) + np.arange(count + len(curves)), [count])
        self._prices = np.array([np.abs(curve.slopes).max() or 1.0 for curve in curves])
        y0 = np.array([curve.offsets.max() for curve in curves]) / self._prices
        self.x0 = np.r_[start, self._vector("z0", count, 0.0), y0]
        free = np.full(len(curves), np.inf)
        lower, upper = self._vector("zl", count, -np.inf), self._vector("zu", count, np.inf)
        self.bounds = Box(np.r_[lower, -free], np.r_[upper, free])
        parts = [*self._capabilities(), self._loads(), self._losses(), *self._segments()]
        A, lb, ub = zip(*parts, self._user_rows(), strict=True)
        self.rows = Rows(sparse.vstack(A, format="csr"), np.concatenate(lb), np.concatenate(ub))
        self._user_cost = None
        if "N" in case.user:
            N = self._in_our_columns(case.user["N"])
            self._user_cost = UserCost(N, self._vector("Cw", N.shape[0], 0.0), case)

    def cost(self, x: Array) -> tuple[float, Array]:
        """The cost and its gradient."""
        costs, outputs = self._costs, self._priced
        f, gradient = (0.0, 0.0 * x) if self._user_cost is None else self._user_cost(x)
        gradient[outputs] += polynomial.polyval(x[outputs], polynomial.polyder(costs), False)
        gradient[self._y] += self._prices
        f += polynomial.polyval(x[outputs], costs, False).sum() + self._prices @ x[self._y]
        return float(f), gradient

    def hessian(self, x: Array) -> Sparse:
        """The Hessian of the cost."""
        costs, outputs = self._costs, self._priced
        second = polynomial.polyval(x[outputs], polynomial.polyder(costs, 2), False)
        H = assemble((len(x), len(x)), (outputs, outputs, second))
        return H if self._user_cost is None else H + self._user_cost.hessian(x)

    def _capabilities(self) -> Iterator[Rows]:
        """Q lies between two lines, which columns 11 to 16 of gen give at two values of P."""
        gen = self._case.gen[self._units.running]
        gen = np.pad(gen, ((0, 0), (0, max(0, 16 - gen.shape[1]))))
        k = np.flatnonzero(gen[:, 10] != gen[:, 11])
        P1, P2, P_range = gen[k, 10], gen[k, 11], gen[k, 8:10].T
        for side, Q1, Q2, limit in (
            (-1, *gen[k][:, [12, 14, 4]].T),
            (1, *gen[k][:, [13, 15, 3]].T),
        ):
            slope = (Q2 - Q1) / (P2 - P1)
            ends = Q1 + slope * (np.where(slope == 0, P1, P_range) - P1)
            cuts = (side * ends < side * limit).any(axis=0)  # or else the bounds on Q imply it
            most = (side * (Q1 - slope * P1))[cuts] / self._case.base
            P, Q = self._P[k[cuts]], self._Q[k[cuts]]
            yield self._pairs(Q, side, P, -side * slope[cuts], -np.inf, most)

    def _loads(self) -> Rows:
        """A generator with PMIN < 0 = PMAX is a load, and keeps the power factor of its limits."""
        gen, rows = self._case.gen[self._units.running], np.flatnonzero(self._units.running)
        is_load, has_limit = (gen[:, 9] < 0) & (gen[:, 8] == 0), gen[:, 3:5] != 0
        for row in rows[is_load & has_limit.all(axis=1)][:1]:
            warnings.warn(
                f"row {row + 1} of gen is a dispatchable load, but has no power factor, since "
                "neither QMIN nor QMAX is 0; its Q is left free between them",
                stacklevel=4,
            )
        k = np.flatnonzero(is_load & (has_limit.sum(axis=1) == 1))
        return self._pairs(self._Q[k], 1, self._P[k], -(gen[k, 3] + gen[k, 4]) / gen[k, 9], 0, 0)

    def _losses(self) -> Rows:
        """The balance of each DC line, which loses LOSS0 and the part LOSS1 of what enters."""
        dc, ends = self._case.dcline[self._units.lines], self._P[self._units.running.sum() :]
        (first, second), lost = ends.reshape(2, len(dc)), dc[:, 15] / self._case.base
        return self._pairs(first, 1 - dc[:, 16], second, 1, -lost, -lost)

    def _segments(self) -> Iterator[Rows]:
        for curve, y, price in zip(self._units.curves, self._y, self._prices, strict=True):
            output = np.full(len(curve.slopes), self._outputs[curve.output])
            yield self._pairs(output, -curve.slopes / price, y, 1, curve.offsets / price, np.inf)

    def _user_rows(self) -> Rows:
        A = self._in_our_columns(self._case.user.get("A", np.zeros((0, self._own + len(self._z)))))
        return Rows(
            A, self._vector("l", A.shape[0], -np.inf), self._vector("u", A.shape[0], np.inf)
        )

    def _pairs(self, i: Indices, a: Any, j: Any, b: Any, lower: Any, upper: Any) -> Rows:
        """The rows lower ≤ a x[i] + b x[j] ≤ upper."""
        rows, zeros = np.arange(len(i)), np.zeros(len(i))
        A = assemble((len(i), len(self.x0)), (rows, i, a), (rows, j, b))
        return Rows(A, lower + zeros, upper + zeros)

    def _in_our_columns(self, A: Array) -> Sparse:
        """A and N have columns for the buses and generators that are out of service too."""
        used, running = buses_in_service(self._case), self._units.running
        kept = np.r_[used, used, running, running, np.ones(len(self._z), bool)]
        gens = running.sum()
        columns = np.r_[np.arange(2 * used.sum()), self._P[:gens], self._Q[:gens], self._z]
        entries = sparse.coo_array(A[:, kept])
        return assemble((len(A), len(self.x0)), (entries.row, columns[entries.col], entries.data))

    def _vector(self, name: str, size: int, default: float) -> Array:
        values = self._case.user.get(name, np.full(size, default)).ravel()
        if len(values) != size:
            raise ValueError(f"{name} of the case has {len(values)} entries, but needs {size}")
        return values


class UserCost:
    """½wᵀHw + Cwᵀw. A row of `fparm` has d, r̂, k and m, for which w = m rᵈ.

    Here r is how far N x − r̂ lies outside the dead zone [−k, k].
    """

    def __init__(self, N: Sparse, Cw: Array, case: Case) -> None:
        count = len(Cw)
        H = sparse.csr_array(case.user.get("H", (count, count)))
        fparm = case.user.get("fparm", np.tile([1.0, 0.0, 0.0, 1.0], (count, 1)))
        for name, given, shape in (("H", H, (count, count)), ("fparm", fparm, (count, 4))):
            if given.shape != shape:
                raise ValueError(f"{name} of the case has shape {given.shape}, but needs {shape}")
        if not np.isin(fparm[:, 0], (1, 2)).all():
            raise ValueError("the first column of fparm must be 1 (linear) or 2 (quadratic)")
        self._N, self._Cw, self._H, self._fparm = N, Cw, (H + H.T) / 2, fparm

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The cost and its gradient."""
        w, slopes, _ = self._w(x)
        Hw = self._H @ w
        return float(w @ (Hw / 2 + self._Cw)), self._N.T @ (slopes * (Hw + self._Cw))

    def hessian(self, x: Array) -> Sparse:
        """The Hessian of the cost."""
        w, slopes, curvatures = self._w(x)
        D, bends = sparse.diags_array(slopes), curvatures * (self._H @ w + self._Cw)
        return sparse.csr_array(self._N.T @ (D @ self._H @ D + sparse.diags_array(bends)) @ self._N)

    def _w(self, x: Array) -> tuple[Array, Array, Array]:
        """w, and its first and second derivatives by N x."""
        d, centre, k, m = self._fparm.T
        shifted = self._N @ x - centre
        r, m = shifted - np.clip(shifted, -k, k), m * (np.abs(shifted) >= k)
        return m * r**d, m * d * r ** (d - 1), m * d * (d - 1)
