"""SciPy's constraint objects and bounds, checked and stacked into one system."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from lsqn.linalg.arrays import EPS, Array, Indices, as_matrix, as_real, not_finite
from lsqn.problem import finite_differences as differences
from lsqn.problem.bounds import UNBOUNDED, Box
from lsqn.problem.equations import stack
from lsqn.problem.linear_equality import LinearEquality
from lsqn.problem.nonlinear_constraint import Constraint

NARROWEST = 64 * EPS

KINDS = "a LinearConstraint, a NonlinearConstraint, a dict or an lsqn.LinearEquality"


@dataclass(frozen=True)
class Block:
    """One of the user's objects: its number of rows, and those of them that constrain x.

    `limits` are those of Ax − b in the active rows.
    """

    size: int
    active: Indices
    limits: Box = UNBOUNDED


@dataclass(frozen=True)
class Constraints:
    """All constraints, and the way back to the user's objects.

    Attributes
    ----------
    parts
        The objects that have rows, in the user's order.
    blocks
        Every object, and the bounds last.
    box
        The bounds.
    objects
        Their number, without the bounds.
    """

    parts: list[LinearEquality | Constraint]
    blocks: list[Block | Constraint]
    box: Box
    objects: int

    @property
    def linear(self) -> bool:
        """Whether all rows are linear."""
        return not any(isinstance(part, Constraint) for part in self.parts)

    @property
    def solver(self) -> Any:
        """The back end that the linear parts ask for."""
        solvers = {p.projection_solver for p in self.parts if isinstance(p, LinearEquality)} - {
            "auto"
        }
        if len(self.parts) > 1 and not all(isinstance(solver, str) for solver in solvers):
            raise ValueError("an operator as solver needs all constraints in one LinearEquality")
        if len(solvers) > 1:
            raise ValueError(
                f"the constraints are factored together, but ask for {sorted(solvers)}"
            )
        return solvers.pop() if solvers else "auto"

    @property
    def has_inequalities(self) -> bool:
        """Whether any row or variable has room between its limits."""
        return any(len(box.limited) for box in (self.box, *(b.limits for b in self.blocks)))

    def limits(self) -> Box:
        """Those of all rows, stacked. Each function must have been called once."""
        boxes = [block.limits for block in self.blocks[: self.objects]]
        lower, upper = (
            [np.zeros(0), *(getattr(b, side) for b in boxes)] for side in ("lower", "upper")
        )
        return Box(np.concatenate(lower), np.concatenate(upper))

    @cached_property
    def equality(self) -> LinearEquality | None:
        """The linear rows as one Ax = b."""
        linear = [part for part in self.parts if isinstance(part, LinearEquality)]
        if len(linear) < 2:
            return linear[0] if linear else None
        A, b = (
            stack([p.A for p in linear], linear[0].A.shape[1]),
            np.concatenate([p.b for p in linear]),
        )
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
        if np.any(getattr(given, "keep_feasible", False)):
            message = f"keep_feasible of {label} is ignored: only bounds are kept during a run"
            warnings.warn(message, OptimizeWarning, stacklevel=4)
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
    box, objects = UNBOUNDED if bounds is None else _as_box(bounds, n), len(blocks)
    if bounds is not None:
        blocks.append(Block(n, np.concatenate([box.fixed, box.limited])))
    return Constraints(parts, blocks, box, objects)


def labelled(constraints: Any) -> list[tuple[str, Any]]:
    """Each of the user's objects, with its name in messages."""
    single = isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable)
    objects = [] if constraints is None else [constraints] if single else list(constraints)
    if len(objects) == 1:
        return [("the constraint", objects[0])]
    return [(f"constraint {k}", given) for k, given in enumerate(objects)]


def as_constraint(given: Any, label: str, limits: bool = True) -> Constraint:
    """Check a `NonlinearConstraint` or a dict. Without `limits`, every row is c(x) = 0."""
    sides, args, hess, pattern = Box(np.zeros(1), np.zeros(1)), (), None, None
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{label} has type {given.get('type')!r}, not 'eq' or 'ineq'")
        if kind == "ineq":
            sides = Box(np.zeros(1), np.full(1, np.inf))
        fun, jac, args = given.get("fun"), given.get("jac"), given.get("args", ())
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
    else:
        fun, jac, hess = given.fun, given.jac, given.hess if callable(given.hess) else None
        if limits:
            sides = _sides(given.lb, given.ub, label)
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
    target, relative = _around_targets(sides)
    return Constraint(label, fun, jac, hess, target, args, pattern, relative)


def _as_equality(given: Any, label: str) -> tuple[LinearEquality, Block]:
    if isinstance(given, LinearEquality):
        return given, Block(m := given.b.size, np.arange(m), Box(*np.zeros((2, m))))
    if not isinstance(given, LinearConstraint):
        raise TypeError(f"{label} has type {type(given).__name__}, but must be {KINDS}")
    A, m = given.A, given.A.shape[0]
    b, limits = _around_targets(_sides(given.lb, given.ub, label))
    active = np.flatnonzero(~np.isnan(b := np.broadcast_to(b, m)))
    equality = LinearEquality(A if active.size == m else as_matrix(A)[active], b[active])
    return equality, Block(m, active, limits.select(active, m))


def _around_targets(sides: Box) -> tuple[Array, Box]:
    """What each row is measured from, and its limits from there. A free row gets NaN."""
    lower, upper = sides.lower, sides.upper
    target = np.where(lower == upper, lower, 0.0)
    relative = Box(lower - target, upper - target)
    return np.where(np.isinf(lower) & np.isinf(upper), np.nan, target), relative


def _sides(lb: Any, ub: Any, label: str, entry: str = "row") -> Box:
    lower, upper = np.atleast_1d(as_real(lb, f"lb of {label}"), as_real(ub, f"ub of {label}"))
    if lower.ndim > 1 or upper.ndim > 1 or len({lower.size, upper.size} - {1}) > 1:
        raise ValueError(f"lb and ub of {label} have shapes {lower.shape} and {upper.shape}")
    lower, upper = np.broadcast_arrays(lower, upper)
    if np.array_equal(lower, upper) and np.isfinite(lower).all():
        return Box(lower, upper)
    for i in np.flatnonzero(np.isnan(lower) | np.isnan(upper))[:1]:
        raise not_finite("lb and ub", np.nan, f"{entry} {i} of {label}")
    for i in np.flatnonzero(lower > upper)[:1]:
        raise ValueError(f"{entry} {i} of {label} has lb = {lower[i]} above ub = {upper[i]}")
    for i in np.flatnonzero((lower == upper) & np.isinf(lower))[:1]:
        raise not_finite("equal lb and ub", np.inf, f"{entry} {i} of {label}")
    with np.errstate(all="ignore"):  # limits that differ only by rounding have no room between them
        return Box(lower, np.where(upper - lower < NARROWEST * np.abs(lower), lower, upper))


def _as_box(bounds: Any, n: int) -> Box:
    scalar = isinstance(bounds, Bounds)  # which SciPy broadcasts
    if not isinstance(bounds, Bounds):
        try:
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            bounds = Bounds(*np.array(pairs, dtype=float).reshape(-1, 2).T)
        except (TypeError, ValueError):
            raise ValueError("bounds must be a Bounds object or pairs (lower, upper)") from None
    sides = _sides(bounds.lb, bounds.ub, "bounds", "index")
    if sides.lower.size != n and not (scalar and sides.lower.size == 1):
        raise ValueError(f"bounds has {sides.lower.size} entries, but x0 has shape ({n},)")
    return sides.select(np.arange(n), n)
