"""What makes two problems the same one: on two ranks, or in a checkpoint and a later run."""

from dataclasses import fields
from typing import Any
from zlib import crc32

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn._task import Run, Task
from lsqn.driver.checkpoint.file import Checkpoint
from lsqn.driver.options import Options
from lsqn.linalg.arrays import Array, UnsupportedError
from lsqn.linalg.communicator import Communicator
from lsqn.problem.constraints import Constraints
from lsqn.problem.linear_equality import LinearEquality
from lsqn.problem.nonlinear_constraint import Constraint

SAME_ON_ALL_RANKS = ("gtol", "ctol", "maxiter", "maxfun", "memory", "initial_radius")


def require_agreement(
    comm: Communicator, n: int, system: Constraints, method: str, options: Options
) -> None:
    """Refuse a problem without variables, or one in which the ranks would part ways."""
    if comm.sum(n) == 0:
        raise ValueError("x0 has shape (0,), but must hold at least one variable")
    if comm.size == 1:
        return
    linear = [part for part in system.parts if isinstance(part, LinearEquality)]
    own = {
        "method": method,
        "b": [crc32(part.b.tobytes()) for part in linear],
        "solver": [part.solver if isinstance(part.solver, str) else "" for part in linear],
        "state": any(part.state is not None for part in linear),
        **{name: getattr(options, name) for name in SAME_ON_ALL_RANKS},
        **{
            f"whether there is a {name}": getattr(options, name) is None
            for name in ("metric", "checkpoint")
        },
        "whether metric is an operator": isinstance(options.metric, LinearOperator),
        "warm_start": len(options.earlier_pairs),
    }
    first, *others = comm.gather(own)
    for rank, other in enumerate(others, 1):
        for name in (name for name in first if first[name] != other[name]):
            raise ValueError(
                f"{name} must be the same on all ranks, but differs on ranks 0 and {rank}"
            )
    if own["state"]:
        raise UnsupportedError("state is not supported with comm")


def checkpoint_of(task: Task, run: Run, method: str, system: Constraints) -> Checkpoint:
    """The file of this run. Limits and tolerances are not a part of the problem."""
    options, box, metric, B = task.options, system.box, task.inner.metric, run.B
    linear = [part for part in system.parts if isinstance(part, LinearEquality)]
    curved = [part for part in system.parts if isinstance(part, Constraint)]
    fixed_size = [box, *(b.limits for b in system.blocks if not isinstance(b, Constraint))]
    curved_sides = [_without_repeats(side) for part in curved for side in part.given_limits]
    sides = [side for limits in fixed_size for side in (limits.lower, limits.upper)] + curved_sides
    common = {field.name for field in fields(Options)}
    problem: dict[str, Any] = {
        "method": method,
        "the number of variables": len(task.x0),
        "the number of linear rows": sum(len(part.b) for part in linear),
        "the number of nonlinear constraints": len(curved),
        "the number of bounds": int(np.isfinite(box.lower).sum() + np.isfinite(box.upper).sum()),
        "memory": None if B is None else B.memory,
        **{
            name: np.asarray(value).item()
            for name, value in vars(options).items()
            if name not in common
        },
        "A": _digest(*(np.array(part.A @ _probe(part.A.shape[1])) for part in linear)),
        "b": _digest(*(part.b for part in linear)),
        "the bounds": _digest(box.lower, box.upper),
        "the limits of the rows": _digest(
            *(
                s
                for b in system.blocks
                if not isinstance(b, Constraint)
                for s in (b.limits.lower, b.limits.upper)
            )
        ),
        "which limits are infinite": _checksum(*(np.isinf(side) for side in sides)),
        "the limits of the nonlinear constraints": _digest(*curved_sides),
        "the columns of state": _checksum(*(p.state for p in linear if p.state is not None)),
        "metric": _digest() if metric is None else _digest(metric.diagonal),
    }
    owners: list[Any] = [run.state, task.objective, task.monitor, *run.stored, *curved]
    return Checkpoint(options.checkpoint, owners + [B] * (B is not None), problem, task.inner.comm)


def _without_repeats(side: Array) -> Array:
    """One number if all are equal, since a limit can be given either way."""
    return side[:1] if (side == side[:1]).all() else side


def _checksum(*arrays: Any) -> list[str]:
    """Of masks and integers, which have no rounding errors."""
    return [f"{crc32(np.concatenate([[0], *arrays]).astype('<i8').tobytes()):08x}"]


def _probe(size: int) -> Array:
    return np.asarray(np.cos(np.arange(size)))


def _digest(*vectors: Array) -> list[float]:
    """Two numbers that rounding hardly changes, and anything else does."""
    v = np.nan_to_num(np.concatenate([np.zeros(0), *vectors]), posinf=0.0, neginf=0.0)
    v = np.arcsinh(v)  # so that a large entry hides no other
    return [float(np.abs(v).sum()), float(v @ _probe(len(v)))]
