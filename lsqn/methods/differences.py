"""Gradients by finite differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsqn.linalg.arrays import EPS, Array

SCHEMES = ("2-point", "3-point", "cs")

# The complex step suffers no cancellation, so it can be far below the rounding error of x.
COMPLEX_STEP = 1e-20


def gradient(scheme: str, fun: Callable[[Any], Any], x: Array, f: float) -> tuple[Array, float]:
    """The gradient at x, where f is the value, and the error that rounding in f causes in it.

    A large f has a large rounding error, so its steps are longer. Where `fun` is not finite on
    one side of x, the other side is used.
    """
    g = np.empty(len(x))
    if scheme == "cs":
        for i in range(len(x)):
            g[i] = fun(_moved(x.astype(complex), i, COMPLEX_STEP * 1j)).imag / COMPLEX_STEP
        return g, 0.0
    central = scheme == "3-point"
    noise = EPS * max(1.0, abs(f))
    steps = (x + noise ** (1 / 3 if central else 1 / 2) * np.maximum(1.0, np.abs(x))) - x
    for i, h in enumerate(steps):
        ahead = (fun(_moved(x.copy(), i, h)) - f) / h
        if np.isfinite(ahead) and not central:
            g[i] = ahead
            continue
        behind = (f - fun(_moved(x.copy(), i, -h))) / h
        if np.isfinite(ahead) and np.isfinite(behind):
            g[i] = (ahead + behind) / 2
        else:
            g[i] = ahead if np.isfinite(ahead) else behind
    return g, EPS * abs(f) / (2 * float(steps.min()))


def _moved(x: Any, i: int, step: complex) -> Any:
    x[i] += step
    return x
