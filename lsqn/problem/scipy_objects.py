"""SciPy's constraint objects and bounds, checked and turned into `Constraints`."""

import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from lsqn.linalg.arrays import EPS, Array, as_matrix, as_real, not_finite
from lsqn.operators._basis import as_columns
from lsqn.problem.bounds import UNBOUNDED, Box
from lsqn.problem.constraints import Constraints, Linear
from lsqn.problem.differences import schemes
from lsqn.problem.linear_equality import LinearEquality
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.nonlinear_equality import NonlinearEquality
from lsqn.problem.user_code import UserCode

# Limits that are closer than this part of their size count as equal.
NARROWEST = 64 * EPS

KINDS = (
    "a LinearConstraint, a NonlinearConstraint, a dict, an lsqn.LinearEquality or an "
    "lsqn.NonlinearEquality"
)

NONLINEAR_KINDS = (NonlinearConstraint, Mapping, NonlinearEquality)


def gather(constraints: Any, bounds: Any, n: int, user: UserCode) -> Constraints:
    """Check `constraints` and `bounds` of `minimize`, for n variables."""
    box = UNBOUNDED if bounds is None else _as_box(bounds, n)
    objects: list[Linear | Nonlinear] = []
    for label, given in labelled(constraints):
        if isinstance(given, NonlinearConstraint) and np.any(given.keep_feasible):
            message = (
                f"keep_feasible of {label} is ignored: only bounds and linear inequalities are kept"
            )
            warnings.warn(message, OptimizeWarning, stacklevel=3)
        if isinstance(given, NONLINEAR_KINDS):
            objects.append(part := as_nonlinear(given, label, user, box))
            if isinstance(given, NonlinearEquality):
                part.equality = given
                part.state = as_columns(given.state, "state", None, n, f"jac of {label}")
            continue
        objects.append(linear := _as_linear(given, label))
        if (shape := linear.equality.A.shape)[1] != n:
            raise ValueError(f"A of {label} has shape {shape}, but x0 has shape ({n},)")
    gathered = Constraints(objects, box, bounds is not None, n)
    if np.any(keep := getattr(bounds, "keep_feasible", False)):
        gathered.kept_bounds = np.flatnonzero(np.broadcast_to(keep, n))
    return gathered


def labelled(constraints: Any) -> list[tuple[str, Any]]:
    """Each of the user's objects, with its name in messages."""
    single = isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable)
    objects = [] if constraints is None else [constraints] if single else list(constraints)
    if len(objects) == 1:
        return [("the constraint", objects[0])]
    return [(f"constraint {k}", given) for k, given in enumerate(objects)]


def as_nonlinear(
    given: Any, label: str, user: UserCode, box: Box = UNBOUNDED, limits: bool = True
) -> Nonlinear:
    """Check one of the `NONLINEAR_KINDS`. Without `limits`, it is taken for c(x) = 0."""
    sides, args, hess, pattern = Box(np.zeros(1), np.zeros(1)), (), None, None
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{label} has type {given.get('type')!r}, not 'eq' or 'ineq'")
        if kind == "ineq":
            sides = Box(np.zeros(1), np.full(1, np.inf))
        fun, jac, args = given.get("fun"), given.get("jac"), given.get("args", ())
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
    elif isinstance(given, NonlinearEquality):
        fun, jac, hess = given.fun, given.jac, given.hess
    else:
        fun, jac, hess = given.fun, given.jac, given.hess if callable(given.hess) else None
        if limits:
            sides = _sides(given.lb, given.ub, label)
        if (sparsity := given.finite_diff_jac_sparsity) is not None:
            pattern = sparse.csr_array(as_matrix(sparsity, "finite_diff_jac_sparsity") != 0)
    if not callable(fun):
        raise TypeError(f"fun of {label} must be callable, but is {type(fun).__name__}")
    jac = "2-point" if jac is None else jac
    if not (callable(jac) or (isinstance(jac, str) and jac in schemes.SCHEMES)):
        shown = repr(jac) if isinstance(jac, str | bool) else type(jac).__name__
        raise ValueError(
            f"jac of {label} must be callable or one of {schemes.SCHEMES}, but is {shown}"
        )
    target, relative = _around_targets(sides)
    constraint = Nonlinear(label, fun, jac, hess, args, pattern, target, relative, user, box)
    constraint.relative_step = getattr(given, "finite_diff_rel_step", None)
    return constraint


def _as_linear(given: Any, label: str) -> Linear:
    if isinstance(given, LinearEquality):
        return Linear.of(given)
    if not isinstance(given, LinearConstraint):
        raise TypeError(f"{label} has type {type(given).__name__}, but must be {KINDS}")
    A, m = given.A, given.A.shape[0]
    b, limits = _around_targets(_sides(given.lb, given.ub, label))
    active = np.flatnonzero(~np.isnan(b := np.broadcast_to(b, m)))
    equality = LinearEquality(A if active.size == m else as_matrix(A)[active], b[active])
    linear = Linear(equality, m, active, limits.select(active, m))
    asked = np.broadcast_to(given.keep_feasible, m)[active].astype(bool)
    linear.keep = asked & (linear.limits.lower < linear.limits.upper)
    return linear


def _around_targets(sides: Box) -> tuple[Array, Box]:
    """What each constraint is measured from, or NaN if it is free; and its limits from there."""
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
    """As in SciPy, one pair of bounds serves all variables."""
    if not isinstance(bounds, Bounds):
        try:
            pairs = bounds if isinstance(bounds, np.ndarray) else list(bounds) or [(None, None)]
            pairs = [pairs] if len(pairs) == 2 and all(map(_is_number, pairs)) else pairs
            sides = [(_side(a, -np.inf), _side(b, np.inf)) for a, b in pairs]
            bounds = Bounds(*np.array(sides, dtype=float).reshape(-1, 2).T)
        except (TypeError, ValueError):
            raise ValueError("bounds must be a Bounds object or pairs (lower, upper)") from None
    box = _sides(bounds.lb, bounds.ub, "bounds", "index")
    if box.lower.size not in (1, n):
        raise ValueError(f"bounds has {box.lower.size} entries, but x0 has shape ({n},)")
    # One number for all is not repeated, which spares large problems its memory and its passes.
    lower, upper = (a[:1] if (a == a[:1]).all() else a for a in (box.lower, box.upper))
    return Box(np.broadcast_to(lower.copy(), n), np.broadcast_to(upper.copy(), n))


def _is_number(side: Any) -> bool:
    return side is None or isinstance(side, Real) or getattr(side, "size", None) == 1


def _side(side: Any, absent: float) -> Any:
    """A limit may be None, or an array of one element."""
    return absent if side is None else side if isinstance(side, Real) else np.asarray(side).item()
