"""What makes the problem of a checkpoint the same as that of a later run."""

from dataclasses import fields
from typing import Any
from zlib import crc32

import numpy as np

from lsqn.driver.method import Method
from lsqn.driver.options import Options
from lsqn.linalg.arrays import Array
from lsqn.model.model import Model


def fingerprint(name: str, options: Options, model: Model, method: Method) -> dict[str, Any]:
    """The facts that must agree, by names that a user would know. Tolerances may differ.

    `model` is in all variables. It and `name` and `options` may differ from those of the method.
    """
    box, linear, metric = model.bounds, [r.equality for r in model.linear], method.inner.metric
    linear_sides = [side for r in model.linear for side in (r.limits.lower, r.limits.upper)]
    given = (side for r in model.nonlinear for side in (r.limits.lower, r.limits.upper))
    nonlinear_sides = [_without_repeats(side) for side in given]
    sides = [box.lower, box.upper, *linear_sides, *nonlinear_sides]
    common = {field.name for field in fields(Options)}
    own_options = {key: value for key, value in vars(options).items() if key not in common}
    return {
        "method": name,
        "the number of variables": method.problem.n,
        "the number of linear rows": sum(len(part.b) for part in linear),
        "the number of nonlinear constraints": len(model.nonlinear),
        "the number of bounds": int(np.isfinite(box.lower).sum() + np.isfinite(box.upper).sum()),
        "memory": None if method.B is None else method.B.memory,
        **{key: np.asarray(value).item() for key, value in own_options.items()},
        "A": _digest(*(np.array(part.A @ _probe(part.A.shape[1])) for part in linear)),
        "b": _digest(*(part.b for part in linear)),
        "the bounds": _digest(box.lower, box.upper),
        "the limits of the rows": _digest(*linear_sides),
        "which limits are infinite": _checksum(*(np.isinf(side) for side in sides)),
        "the limits of the nonlinear constraints": _digest(*nonlinear_sides),
        "the columns of state": _checksum(
            *(o.state for o in model.constraints if o.state is not None)
        ),
        "metric": _digest() if metric is None else _digest(metric.diagonal),
        "the lumping of the metric": metric is not None and metric.consistent is not None,
    }


def _without_repeats(side: Array) -> Array:
    """One number if all are equal, since a limit can be given either way."""
    return side[:1] if (side == side[:1]).all() else side


def _checksum(*arrays: Any) -> list[str]:
    """A checksum of masks and integers, which have no rounding errors."""
    return [f"{crc32(np.concatenate([[0], *arrays]).astype('<i8').tobytes()):08x}"]


def _probe(size: int) -> Array:
    return np.asarray(np.cos(np.arange(size)))


def _digest(*vectors: Array) -> list[float]:
    """Two numbers that rounding hardly changes, and anything else does."""
    v = np.nan_to_num(np.concatenate([np.zeros(0), *vectors]), posinf=0.0, neginf=0.0)
    v = np.arcsinh(v)  # so that a large entry hides no other
    return [float(np.abs(v).sum()), float(v @ _probe(len(v)))]
