"""SciPy's robust losses. Each maps z = r² to ρ(z) and its first two derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array

Loss = Callable[[Array], Any]


def huber(z: Array) -> Any:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 0.0, -0.5 / root**3)


def soft_l1(z: Array) -> Any:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def cauchy(z: Array) -> Any:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def arctan(z: Array) -> Any:
    return np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2


LOSSES = {"linear": None, "huber": huber, "soft_l1": soft_l1, "cauchy": cauchy, "arctan": arctan}


def as_loss(given: Any) -> Loss | None:
    """The user's `loss`, or None for plain least squares."""
    if callable(given):
        return lambda z: _checked(given(z), z)
    if not (isinstance(given, str) and given in LOSSES):
        raise ValueError(f"loss must be callable or one of {tuple(LOSSES)}, but is {given!r}")
    return LOSSES[given]


def _checked(values: Any, z: Array) -> Array:
    if np.shape(values) != (3, len(z)):
        raise ValueError(f"loss returned shape {np.shape(values)}, but must return {(3, len(z))}")
    return np.asarray(values, float)
