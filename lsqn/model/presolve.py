"""Presolve: rows that are declared linear become a matrix, and those with one entry become bounds.

As bounds they need no slack, hold at every step, and let a variable be fixed. Every row keeps its
number, since one that is taken out merely loses its limits.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from lsqn._status import Status
from lsqn.linalg.arrays import Array, Indices, Mask, Sparse, as_matrix, as_real
from lsqn.linalg.kernels import csr
from lsqn.model.bounds import Box
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows, NonlinearRows

# A row that was declared linear is not, if it is off by more than this part of its terms.
LINEARITY_TOLERANCE = 1e-9


class Singletons(NamedTuple):
    """The rows of one block that have a single entry, and the bounds that they state."""

    rows: Indices
    columns: Indices
    entries: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, block: LinearRows, known: dict[str, Any]) -> "Singletons | None":
        """All such rows that give finite bounds, if there are any. `known` keeps their places."""
        if known.get("A") is not block.A:
            known.update(A=block.A, places=_single_entries(block.A))
        rows, columns, entries = known["places"]
        is_open = np.zeros(block.size, bool)
        is_open[block.active] = ~block.keep
        if not len(which := is_open[rows].nonzero()[0]):
            return None
        rows, columns, entries, sides = rows[which], columns[which], entries[which], block.sides
        limits = np.array([sides.lower[rows], sides.upper[rows]])
        with np.errstate(over="ignore"):
            bounds = limits / entries
        found = cls(rows, columns, entries, *np.sort(bounds, axis=0))
        usable = (np.isfinite(bounds) == np.isfinite(limits)).all(axis=0)
        return found.select(usable) if usable.any() else None

    def select(self, which: Any) -> "Singletons":
        """Some of the rows."""
        return Singletons(*(field[which] for field in self))


def _single_entries(A: Any) -> tuple[Indices, Indices, Array]:
    """The rows that have one entry, with its column and its value."""
    ones, is_dense = np.ones(A.shape[1]), isinstance(A, np.ndarray)
    counts = (A != 0).dot(ones) if is_dense else csr.times(A, ones, 1.0 * (A.data != 0))
    if not len(rows := (counts == 1).nonzero()[0]):
        return rows, rows, np.zeros(0)
    return rows, (A[rows] != 0).nonzero()[1], (A @ ones)[rows]


class Declared:
    """The rows of a block that a modelling tool has declared linear, as Ax + `offsets`.

    The other rows of A are empty. `known` keeps it and its factors for the next solve.
    """

    def __init__(self, block: NonlinearRows, args: tuple[Any, ...], known: dict[str, Any]) -> None:
        assert block.linear is not None
        assert block.origin is not None
        self._fun, self._args = block.fun, args
        self.linear, self._origin = block.linear, block.origin
        J = block.jac(block.origin.copy(), *args)
        J = J if type(J) is Sparse else sparse.csr_array(J)
        values = np.where(np.repeat(self.linear, np.diff(J.indptr)), J.data, 0.0)
        entries = J.indptr.tobytes(), J.indices.tobytes(), values.tobytes()
        if known.get("entries") != entries:
            A: Sparse = csr.copy(csr.with_values(J, values))
            A.eliminate_zeros()
            known.update(entries=entries, matrix=as_matrix(A), rows=None)
        self.A: Sparse = known["matrix"]
        products = csr.times(self.A, block.origin)
        self.offsets = np.where(self.linear, self.values(block.origin) - products, 0.0)
        sides = Box(block.sides.lower - self.offsets, block.sides.upper - self.offsets).narrowed()
        rows = known["rows"]
        self.rows = known["rows"] = (
            rows.with_sides(sides) if rows else LinearRows.between(self.A, sides)
        )

    def values(self, x: Array) -> Array:
        """The true values of all rows of the block."""
        return np.array(as_real(self._fun(x.copy(), *self._args), "the value of the constraint"))

    def curved(self, x: Array) -> Mask:
        """The rows whose values at x show that they are not linear."""
        terms = csr.times(self.A, np.abs(x) + np.abs(self._origin), np.abs(self.A.data))
        terms += np.abs(self.offsets)
        miss = np.abs(self.values(x) - self.offsets - csr.times(self.A, x))
        return np.asarray(self.linear & ~(miss <= LINEARITY_TOLERANCE * (1 + terms)))


class Presolve:
    """A `Transformation`. It always reads the declared rows, and `of_matrices` adds the others."""

    def __init__(self, given: Model, of_matrices: bool = False) -> None:
        self._given, blocks = given, list(given.constraints)
        self.declared = {
            k: Declared(block, given.args_of(block), given.known("presolve", k))
            for k, block in enumerate(blocks)
            if isinstance(block, NonlinearRows) and block.linear is not None and block.linear.any()
        }
        linear = {k: declared.rows for k, declared in self.declared.items()}
        for k, declared in self.declared.items():
            blocks[k] = declared.rows if declared.linear.all() else blocks[k]
        if of_matrices:
            linear |= _with_entries(given)
        found = {
            k: own
            for k, block in linear.items()
            if (own := Singletons.of(block, given.known("presolve", k)))
        }
        self._found = found
        self.model = replace(given, constraints=tuple(blocks)) if self.declared else given
        if not found:
            return
        # Rows that contradict each other stay, so that the message of the run can name them.
        box = _tightened(given, found)
        for k, own in found.items():
            found[k] = own.select((box.lower <= box.upper)[own.columns])
            lower, upper = np.array([blocks[k].sides.lower, blocks[k].sides.upper])
            lower[found[k].rows], upper[found[k].rows] = -np.inf, np.inf
            blocks[k] = blocks[k].with_sides(Box(lower, upper))
        self._box = _tightened(given, found)
        self.model = replace(given, constraints=tuple(blocks), bounds=self._box.narrowed())

    def start(self, x: Array) -> Array:
        return x

    def restore_point(self, x: Array) -> Array:
        return x

    def multipliers(self, v: list[Array]) -> list[Array]:
        if not self._found:
            return v
        z = np.nan_to_num(v[-1]) if self._given.has_bounds else np.zeros(self._given.n)
        for k, own in self._found.items():
            np.add.at(z, own.columns, own.entries * np.nan_to_num(v[k][own.rows]))
        return [*v[: len(self._given.constraints)], z]

    def restore(self, result: OptimizeResult) -> None:
        x, v = result.x, result.v
        for k, own in self._found.items():
            result.constr[k][own.rows] = own.entries * x[own.columns]
            # The first of the tightest rows gets the multiplier of its bound.
            z, box = v[-1], self._box.select(own.columns, len(x))
            tightest = np.where(z[own.columns] > 0, own.upper == box.upper, own.lower == box.lower)
            first = np.unique(own.columns[tightest], return_index=True)[1]
            own = own.select(np.flatnonzero(tightest)[first])
            v[k][own.rows], z[own.columns] = z[own.columns] / own.entries, 0.0
        for k, declared in self.declared.items():
            result.constr[k] = declared.values(x)
        if self._found and not self._given.has_bounds:
            for name in ("v", "constr", "constr_nfev", "constr_njev", "constr_nhev"):
                result[name].pop()
        if self._found and result.get("status") is Status.INFEASIBLE:
            result.message += " Rows with one entry are held, as bounds are."


def _with_entries(model: Model) -> dict[int, LinearRows]:
    """The linear blocks that may lose rows. A state, or a user's own solver, expects all rows."""
    if any(isinstance(rows.A, LinearOperator) or rows.state is not None for rows in model.linear):
        return {}
    blocks = ((k, r) for k, r in enumerate(model.constraints) if isinstance(r, LinearRows))
    return {k: rows for k, rows in blocks if rows.equality.solver == "auto"}


def _tightened(model: Model, found: dict[int, Singletons]) -> Box:
    lower, upper = np.full(model.n, -np.inf), np.full(model.n, np.inf)
    if model.has_bounds:
        lower[:], upper[:] = model.bounds.lower, model.bounds.upper
    for own in found.values():
        np.maximum.at(lower, own.columns, own.lower)
        np.minimum.at(upper, own.columns, own.upper)
    return Box(lower, upper)
