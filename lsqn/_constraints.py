"""SciPy's constraint objects and bounds, checked and stacked into one system."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from lsqn._linear_equality import LinearEquality
from lsqn.linalg.arrays import Array, UnsupportedError, as_matrix, as_real, not_finite
from lsqn.linalg.elimination import Indices
from lsqn.methods import differences
from lsqn.methods.constraint import Constraint
from lsqn.methods.equations import stack_matrices

KINDS = "a LinearConstraint, a NonlinearConstraint, a dict or an lsqn.LinearEquality"


@dataclass(frozen=True)
class Block:
    """One of the user's objects: its number of rows, and those of them that constrain x."""

    size: int
    active: Indices


@dataclass(frozen=True)
class Constraints:
    """All constraints, and the way back to the user's objects.

    Attributes
    ----------
    parts
        The objects that have rows, in the user's order.
    blocks
        Every object, and the bounds last.
    fixed, values
        The variables with equal bounds, and those bounds.
    objects
        Their number, without the bounds.
    """

    parts: list[LinearEquality | Constraint]
    blocks: list[Block | Constraint]
    fixed: Indices
    values: Array
    objects: int

    @property
    def linear(self) -> bool:
        """Whether all rows are linear."""
        return not any(isinstance(part, Constraint) for part in self.parts)

    @property
    def solver(self) -> str:
        """The back end that the linear parts ask for."""
        solvers = {p.solver for p in self.parts if isinstance(p, LinearEquality)} - {"auto"}
        if len(solvers) > 1:
            raise ValueError(
                f"the constraints are factored together, but ask for {sorted(solvers)}"
            )
        return solvers.pop() if solvers else "auto"

    @cached_property
    def equality(self) -> LinearEquality | None:
        """The linear rows as one Ax = b."""
        linear = [part for part in self.parts if isinstance(part, LinearEquality)]
        if len(linear) < 2:
            return linear[0] if linear else None
        A, b = stack_matrices([p.A for p in linear]), np.concatenate([p.b for p in linear])
        return LinearEquality(A, b, solver=self.solver)

    def split(self, v: Array) -> list[Array]:
        """The multipliers of each object."""
        parts, start = [], 0
        for block in self.blocks:
            parts.append(np.zeros(block.size))
            parts[-1][block.active] = v[start : start + block.active.size]
            start += block.active.size
        return parts

    def name(self, rows: Indices) -> str:
        """Rows of the stacked system, as the user numbers them."""
        own = np.concatenate([block.active for block in self.blocks])[rows]
        ends = np.cumsum([block.active.size for block in self.blocks])
        owners, groups = np.searchsorted(ends, rows, side="right"), []
        for k in np.unique(owners):
            numbers = np.sort(own[owners == k])
            group = f"row{'s' * (numbers.size > 1)} {', '.join(map(str, numbers))}"
            groups.append(group if self.objects == 1 else f"{group} of constraint {k}")
        return "; ".join(groups)


def gather(constraints: Any, bounds: Any, n: int) -> Constraints:
    """Check `constraints` and `bounds` of `minimize`, for n variables."""
    parts: list[LinearEquality | Constraint] = []
    blocks: list[Block | Constraint] = []
    for label, given in labelled(constraints):
        if isinstance(given, NonlinearConstraint | Mapping):
            constraint = as_constraint(given, label)
            parts.append(constraint)
            blocks.append(constraint)
            continue
        equality, block = _as_equality(given, label)
        if equality.A.shape[1] != n:
            raise ValueError(f"A of {label} has shape {equality.A.shape}, but x0 has shape ({n},)")
        blocks.append(block)
        if block.active.size:
            parts.append(equality)
    values = np.zeros(0) if bounds is None else _fixed_values(bounds, n)
    fixed = np.flatnonzero(~np.isnan(values))
    if bounds is not None:
        blocks.append(Block(n, fixed))
    return Constraints(parts, blocks, fixed, values[fixed], len(blocks) - (bounds is not None))


def labelled(constraints: Any) -> list[tuple[str, Any]]:
    """Each of the user's objects, with its name in messages."""
    single = isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable)
    objects = [] if constraints is None else [constraints] if single else list(constraints)
    if len(objects) == 1:
        return [("the constraint", objects[0])]
    return [(f"constraint {k}", given) for k, given in enumerate(objects)]


def as_constraint(given: Any, label: str, limits: bool = True) -> Constraint:
    """Check a `NonlinearConstraint` or a dict. Without `limits`, every row is c(x) = 0."""
    target, args, hess, pattern = np.zeros(1), (), None, None
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{label} has type {given.get('type')!r}, not 'eq' or 'ineq'")
        if kind == "ineq" and limits:
            raise UnsupportedError(f"{label} is an inequality, and those are not supported yet")
        fun, jac, args = given.get("fun"), given.get("jac"), given.get("args", ())
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
    else:
        fun, jac, hess = given.fun, given.jac, given.hess if callable(given.hess) else None
        if limits:
            target = _targets(given.lb, given.ub, label)
        if (sparsity := given.finite_diff_jac_sparsity) is not None:
            pattern = sparse.csr_array(as_matrix(sparsity, "finite_diff_jac_sparsity") != 0)
    if not callable(fun):
        raise TypeError(f"fun of {label} must be callable, but is {type(fun).__name__}")
    jac = "2-point" if jac is None else jac
    if not (callable(jac) or (isinstance(jac, str) and jac in differences.SCHEMES)):
        shown = repr(jac) if isinstance(jac, str | bool) else type(jac).__name__
        raise ValueError(
            f"jac of {label} must be callable or one of {differences.SCHEMES}, but is {shown}"
        )
    return Constraint(label, fun, jac, hess, target, args, pattern)


def _as_equality(given: Any, label: str) -> tuple[LinearEquality, Block]:
    if isinstance(given, LinearEquality):
        return given, Block(given.b.size, np.arange(given.b.size))
    if not isinstance(given, LinearConstraint):
        raise TypeError(f"{label} has type {type(given).__name__}, but must be {KINDS}")
    A, m = given.A, given.A.shape[0]
    b = np.broadcast_to(_targets(given.lb, given.ub, label), m)
    active = np.flatnonzero(~np.isnan(b))
    return LinearEquality(A if active.size == m else as_matrix(A)[active], b[active]), Block(
        m, active
    )


def _targets(lb: Any, ub: Any, label: str, entry: str = "row") -> Array:
    """The value at which each entry is held, or NaN if it has no limits."""
    lower, upper = np.atleast_1d(as_real(lb, f"lb of {label}"), as_real(ub, f"ub of {label}"))
    if lower.ndim > 1 or upper.ndim > 1 or len({lower.size, upper.size} - {1}) > 1:
        raise ValueError(f"lb and ub of {label} have shapes {lower.shape} and {upper.shape}")
    lower, upper = np.broadcast_arrays(lower, upper)
    if np.array_equal(lower, upper) and np.isfinite(lower).all():
        return lower.copy()
    for i in np.flatnonzero(np.isnan(lower) | np.isnan(upper))[:1]:
        raise not_finite("lb and ub", np.nan, f"{entry} {i} of {label}")
    for i in np.flatnonzero(lower > upper)[:1]:
        raise ValueError(f"{entry} {i} of {label} has lb = {lower[i]} above ub = {upper[i]}")
    for i in np.flatnonzero((lower == upper) & np.isinf(lower))[:1]:
        raise not_finite("equal lb and ub", np.inf, f"{entry} {i} of {label}")
    free = (lower == -np.inf) & (upper == np.inf)
    for i in np.flatnonzero(~free & (lower != upper))[:1]:
        raise UnsupportedError(
            f"{entry} {i} of {label} is an inequality (lb = {lower[i]}, ub = {upper[i]}), and "
            "those are not supported yet; lb and ub must be equal, or both infinite"
        )
    return np.where(free, np.nan, lower)


def _fixed_values(bounds: Any, n: int) -> Array:
    if not isinstance(bounds, Bounds):
        try:
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            bounds = Bounds(*np.array(pairs, dtype=float).reshape(-1, 2).T)
        except (TypeError, ValueError):
            raise ValueError("bounds must be a Bounds object or pairs (lower, upper)") from None
    values = _targets(bounds.lb, bounds.ub, "bounds", "index")
    if values.size not in (1, n):
        raise ValueError(f"bounds has {values.size} entries, but x0 has shape ({n},)")
    return np.broadcast_to(values, n)
