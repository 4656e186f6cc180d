"""The arguments of `minimize`, checked and turned into a `Model`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from inspect import signature
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from lsqn._warnings import warn
from lsqn.linalg.arrays import ONE_CALL_MAX_SIZE, Indices, as_matrix, as_real
from lsqn.model.bounds import UNBOUNDED, Box, as_sides
from lsqn.model.linear_equality import LinearEquality
from lsqn.model.model import SCHEMES, Model
from lsqn.model.nonlinear_equality import NonlinearEquality
from lsqn.model.rows import LinearRows, NonlinearRows, Rows
from lsqn.model.space import Space
from lsqn.operators._basis import as_columns

KINDS = (
    "a LinearConstraint, a NonlinearConstraint, a dict, an lsqn.LinearEquality or an "
    "lsqn.NonlinearEquality"
)

NONLINEAR_KINDS = (NonlinearConstraint, Mapping, NonlinearEquality)


def from_scipy(
    space: Space,
    fun: Any,
    jac: Any,
    args: Any = (),
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
) -> Model:
    """The model of a call of `minimize`."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, but is {type(fun).__name__}")
    if isinstance(jac, bool | np.bool_) or jac is None:
        jac = True if jac else "2-point"
    elif not _is_derivative(jac):
        raise ValueError(f"jac must be callable, True, None or one of {SCHEMES}, but is {jac!r}")
    # SciPy's `BFGS()` and "2-point" are not callable: they only say that there is no Hessian.
    hess, hessp = (f if callable(f) else None for f in (hess, hessp))
    box, kept = as_box(bounds, space.n), _kept(bounds, space.n)
    blocks = tuple(_as_rows(given, label, space.n) for label, given in labelled(constraints))
    return Model(space, fun, jac, as_args(args), box, blocks, hess, hessp, kept_bounds=kept)


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def with_bounds(model: Model, bounds: Any) -> Model:
    """The model with these bounds, in any form that `minimize` takes."""
    return replace(model, bounds=as_box(bounds, model.n), kept_bounds=_kept(bounds, model.n))


def _kept(bounds: Any, n: int) -> Indices:
    keep = getattr(bounds, "keep_feasible", False)
    return np.broadcast_to(keep, n).nonzero()[0] if np.count_nonzero(keep) else np.zeros(0, np.intp)


def with_limits(model: Model, limits: Any) -> Model:
    """The model with a new pair (lb, ub) for each constraint, or its old ones for None."""
    blocks = model.constraints
    if not isinstance(limits, Iterable) or len(limits := list(limits)) != len(blocks):
        found = f"has {len(limits)}" if isinstance(limits, list) else f"is {limits!r}"
        wanted = f"a pair (lb, ub) for each of the {len(blocks)} constraints"
        wanted = "one pair, as in [(lb, ub)]" if len(blocks) == 1 else wanted
        raise ValueError(f"limits must be a list with {wanted}, but {found}")
    pairs = zip(labelled(blocks), limits, strict=True)
    return replace(model, constraints=tuple(_limited(*named, pair) for named, pair in pairs))


def _limited(label: str, rows: Rows, pair: Any) -> Rows:
    if pair is None:
        return rows
    try:
        lb, ub = pair
    except (TypeError, ValueError):
        raise ValueError(f"the limits of {label} must be a pair (lb, ub), or None") from None
    sides = as_sides(-np.inf if lb is None else lb, np.inf if ub is None else ub, label)
    if isinstance(rows, LinearRows) and sides.lower.size not in (1, rows.size):
        raise ValueError(f"{label} has {rows.size} rows, but its limits have {sides.lower.size}")
    is_equation = len(sides.fixed) == sides.lower.size
    if isinstance(rows, LinearRows):
        if not is_equation and (rows.state is not None or rows.equality.solver != "auto"):
            raise ValueError(f"{label} has a state or its own solver, so lb must equal ub")
    elif rows.equality is not None and (not is_equation or sides.lower.any()):
        raise ValueError(f"{label} is a NonlinearEquality, so its limits must be zero or None")
    return rows.with_sides(sides)


def labelled(constraints: Any) -> list[tuple[str, Any]]:
    """Each of the user's objects, with its name in messages."""
    single = isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable)
    objects = [] if constraints is None else [constraints] if single else list(constraints)
    if len(objects) == 1:
        return [("the constraint", objects[0])]
    return [(f"constraint {k}", given) for k, given in enumerate(objects)]


def as_nonlinear(given: Any, label: str, limits: bool = True) -> NonlinearRows:
    """Check one of the `NONLINEAR_KINDS`. Without `limits`, it is taken for c(x) = 0."""
    sides, args, hess, pattern = Box(np.zeros(1), np.zeros(1)), (), None, None
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{label} has type {given.get('type')!r}, not 'eq' or 'ineq'")
        if kind == "ineq":
            sides = Box(np.zeros(1), np.full(1, np.inf))
        fun, jac = given.get("fun"), given.get("jac")
        args = unpacked_args(given.get("args", ()), fun)
    elif isinstance(given, NonlinearEquality):
        fun, jac, hess = given.fun, given.jac, given.hess
    else:
        fun, jac, hess = given.fun, given.jac, given.hess if callable(given.hess) else None
        if limits:
            sides = as_sides(given.lb, given.ub, label)
        if (sparsity := given.finite_diff_jac_sparsity) is not None:
            pattern = sparse.csr_array(as_matrix(sparsity, "finite_diff_jac_sparsity") != 0)
    if not callable(fun):
        raise TypeError(f"fun of {label} must be callable, but is {type(fun).__name__}")
    if not _is_derivative(jac := "2-point" if jac is None else jac):
        shown = repr(jac) if isinstance(jac, str | bool) else type(jac).__name__
        raise ValueError(f"jac of {label} must be callable or one of {SCHEMES}, but is {shown}")
    step = getattr(given, "finite_diff_rel_step", None)
    return NonlinearRows(label, fun, jac, sides, hess, args, pattern, step)


def unpacked_args(args: Any, fun: Any) -> tuple[Any, ...]:
    """Arguments that SciPy unpacks, even from an array. If `fun` cannot take that, it is one."""
    is_array = isinstance(args, np.ndarray | range) and np.ndim(args) and takes(fun, 1 + len(args))
    return tuple(args) if isinstance(args, tuple | list) or is_array else (args,)


def takes(function: Any, count: int) -> bool:
    """Whether a function is known to take so many positional arguments."""
    try:
        signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _is_derivative(jac: Any) -> bool:
    return callable(jac) or (isinstance(jac, str) and jac in SCHEMES)


def _as_rows(given: Any, label: str, n: int) -> Rows:
    if isinstance(given, NonlinearConstraint) and np.count_nonzero(given.keep_feasible):
        cause = "only bounds and linear inequalities are kept"
        warn(f"keep_feasible of {label} is ignored: {cause}", OptimizeWarning)
    if isinstance(given, NonlinearEquality):
        state = as_columns(given.state, "state", None, n, f"jac of {label}")
        return replace(as_nonlinear(given, label), equality=given, state=state)
    if isinstance(given, NONLINEAR_KINDS):
        return as_nonlinear(given, label)
    if isinstance(given, LinearEquality):
        rows = LinearRows.of(given)
    elif isinstance(given, LinearConstraint):
        rows = LinearRows.between(given.A, as_sides(given.lb, given.ub, label), given.keep_feasible)
    else:
        raise TypeError(f"{label} has type {type(given).__name__}, but must be {KINDS}")
    if rows.A.shape[1] != n:
        raise ValueError(f"A of {label} has shape {rows.A.shape}, but x0 has shape ({n},)")
    return rows


def as_box(bounds: Any, n: int, nan_is_none: bool = False) -> Box:
    """Check the bounds of n variables. As in SciPy, one pair serves all of them."""
    if bounds is None:
        return UNBOUNDED
    if isinstance(bounds, Bounds):
        lb, ub = bounds.lb, bounds.ub
    else:
        try:
            pairs = bounds if isinstance(bounds, np.ndarray) else list(bounds) or [(None, None)]
            pairs = [pairs] if len(pairs) == 2 and all(map(_is_number, pairs)) else pairs
            sides = [(_side(a, -np.inf), _side(b, np.inf)) for a, b in pairs]
            lb, ub = np.array(sides, dtype=float).reshape(-1, 2).T
        except (TypeError, ValueError):
            raise ValueError("bounds must be a Bounds object or pairs (lower, upper)") from None
    if nan_is_none:
        lb, ub = np.fmax(as_real(lb, "lb"), -np.inf), np.fmin(as_real(ub, "ub"), np.inf)
    box = as_sides(lb, ub, "bounds", "index")
    if box.lower.size not in (1, n):
        raise ValueError(f"bounds has {box.lower.size} entries, but x0 has shape ({n},)")
    if box.lower.size == n <= ONE_CALL_MAX_SIZE:
        return box
    # One number for all is not repeated, which spares large problems its memory and its passes.
    lower, upper = (a[:1] if (a == a[:1]).all() else a for a in (box.lower, box.upper))
    return Box(np.broadcast_to(lower.copy(), n), np.broadcast_to(upper.copy(), n))


def _is_number(side: Any) -> bool:
    return side is None or isinstance(side, Real) or getattr(side, "size", None) == 1


def _side(side: Any, absent: float) -> Any:
    """A limit may be None, or an array of one element."""
    return absent if side is None else side if isinstance(side, Real) else np.asarray(side).item()
