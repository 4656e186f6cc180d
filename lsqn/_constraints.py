"""SciPy's constraint objects, checked and stacked into one Ax = b."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from lsqn._linear_equality import LinearEquality
from lsqn.linalg.arrays import Array, UnsupportedError, as_matrix, as_real, not_finite

SUPPORTED = "lsqn takes Ax = b, as LinearConstraint(A, b, b) or lsqn.LinearEquality(A, b)"


@dataclass(frozen=True)
class Block:
    """One of the user's objects: its number of rows, and those of them that constrain x."""

    size: int
    active: NDArray[np.intp]


@dataclass(frozen=True)
class Constraints:
    """All constraints as one system, and the way back to the user's objects."""

    equality: LinearEquality | None
    blocks: list[Block]

    def split(self, v: Array) -> list[Array]:
        """The multipliers of each object."""
        parts, start = [], 0
        for block in self.blocks:
            parts.append(np.zeros(block.size))
            parts[-1][block.active] = v[start : start + block.active.size]
            start += block.active.size
        return parts

    def name(self, rows: NDArray[np.intp]) -> str:
        """Rows of the stacked system, as the user numbers them."""
        own = np.concatenate([block.active for block in self.blocks])[rows]
        ends = np.cumsum([block.active.size for block in self.blocks])
        owners, groups = np.searchsorted(ends, rows, side="right"), []
        for k in np.unique(owners):
            numbers = np.sort(own[owners == k])
            group = f"row{'s' * (numbers.size > 1)} {', '.join(map(str, numbers))}"
            groups.append(group if len(self.blocks) == 1 else f"{group} of constraint {k}")
        return "; ".join(groups)


def gather(constraints: Any, bounds: Any, n: int) -> Constraints:
    """Check `constraints` and `bounds` of `minimize`, for n variables."""
    if constraints is None:
        constraints = ()
    single = isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable)
    objects = [constraints] if single else list(constraints)
    equalities, blocks = [], []
    for k, constraint in enumerate(objects):
        label = "the constraint" if len(objects) == 1 else f"constraint {k}"
        equality, block = _as_equality(constraint, label)
        if equality.A.shape[1] != n:
            raise ValueError(f"A of {label} has shape {equality.A.shape}, but x0 has shape ({n},)")
        blocks.append(block)
        if block.active.size:
            equalities.append(equality)
    if bounds is not None:
        _refuse_finite(bounds, n)
        blocks.append(Block(n, np.zeros(0, np.intp)))
    return Constraints(_stack(equalities), blocks)


def _as_equality(constraint: Any, label: str) -> tuple[LinearEquality, Block]:
    if isinstance(constraint, LinearEquality):
        return constraint, Block(constraint.b.size, np.arange(constraint.b.size))
    if isinstance(constraint, NonlinearConstraint | Mapping):
        inequality = isinstance(constraint, Mapping) and constraint.get("type") == "ineq"
        kind = "nonlinear inequality" if inequality else "nonlinear"
        raise UnsupportedError(
            f"{label} is a {type(constraint).__name__}, and {kind} constraints are not supported "
            f"yet; {SUPPORTED}"
        )
    if not isinstance(constraint, LinearConstraint):
        raise TypeError(f"{label} has type {type(constraint).__name__}; {SUPPORTED}")
    A, lower, upper = constraint.A, as_real(constraint.lb, "b"), as_real(constraint.ub, "b")
    m = A.shape[0]
    if lower.shape == (m,) and np.array_equal(lower, upper):
        return LinearEquality(A, lower), Block(m, np.arange(m))
    lower, upper = np.broadcast_to(lower, m), np.broadcast_to(upper, m)
    for i in np.flatnonzero(np.isnan(lower) | np.isnan(upper))[:1]:
        raise not_finite("b", np.nan, f"index {i} of {label}")
    for i in np.flatnonzero(lower > upper)[:1]:
        raise ValueError(f"row {i} of {label} has lb = {lower[i]} above ub = {upper[i]}")
    free = (lower == -np.inf) & (upper == np.inf)
    for i in np.flatnonzero(~free & (lower != upper))[:1]:
        raise UnsupportedError(
            f"row {i} of {label} is an inequality (lb = {lower[i]}, ub = {upper[i]}), and "
            f"inequality constraints are not supported yet; {SUPPORTED}"
        )
    active = np.flatnonzero(~free)
    return LinearEquality(as_matrix(A)[active], lower[active]), Block(m, active)


def _stack(equalities: list[LinearEquality]) -> LinearEquality | None:
    if len(equalities) < 2:
        return equalities[0] if equalities else None
    solvers = {equality.solver for equality in equalities} - {"auto"} or {"auto"}
    if len(solvers) > 1:
        raise ValueError(f"the constraints are factored together, but ask for {sorted(solvers)}")
    matrices = [equality.A for equality in equalities]
    if all(isinstance(A, np.ndarray) for A in matrices):
        A = np.vstack(matrices)
    else:
        A = sparse.vstack([sparse.csr_array(A) for A in matrices], format="csr")
    b = np.concatenate([equality.b for equality in equalities])
    return LinearEquality(A, b, solver=solvers.pop())


def _refuse_finite(bounds: Any, n: int) -> None:
    if not isinstance(bounds, Bounds):
        try:
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            bounds = Bounds(*np.array(pairs, dtype=float).reshape(-1, 2).T)
        except (TypeError, ValueError):
            raise ValueError("bounds must be a Bounds object or pairs (lower, upper)") from None
    if np.any(bounds.lb != -np.inf) or np.any(bounds.ub != np.inf):
        raise UnsupportedError(f"bounds on the variables are not supported yet; {SUPPORTED}")
    if np.size(bounds.lb) not in (1, n):
        raise ValueError(f"bounds has {np.size(bounds.lb)} entries, but x0 has shape ({n},)")
