"""Smooth functions with two derivatives. All that are drawn here are convex."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp, softmax

from lsqn.linalg.arrays import Array


@dataclass(frozen=True)
class Smooth:
    """A function with m values. `hessian(z, v)` is that of their sum with the weights v."""

    value: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    hessian: Callable[[Array, Array], Array]
    is_linear: bool = False


# A convex function of one variable, and its first and second derivatives.
Profile = tuple[Callable[[Array], Array], Callable[[Array], Array], Callable[[Array], Array]]

PROFILES: dict[str, Profile] = {
    "softplus": (lambda u: np.logaddexp(0, u), expit, lambda u: expit(u) * expit(-u)),
    "quartic": (lambda u: u**4 / 4, lambda u: u**3, lambda u: 3 * u**2),
    "cosh": (np.cosh, np.sinh, np.cosh),
    "entropy": (lambda u: u * np.log(u), lambda u: 1 + np.log(u), lambda u: 1 / u),
    "square": (np.square, lambda u: 2 * u, lambda u: np.full_like(u, 2.0)),
    "exponential": (np.exp, np.exp, np.exp),
}


def linear(A: Array) -> Smooth:
    """The function Az."""
    n = A.shape[1]
    return Smooth(lambda z: A @ z, lambda z: A, lambda z, v: np.zeros((n, n)), is_linear=True)


def ridges(profile: str, W: Array, B: Array, shift: Array) -> Smooth:
    """The function W h(Bz + shift), for the profile h and weights W that are not negative."""
    h, slope, curvature = PROFILES[profile]
    return Smooth(
        lambda z: W @ h(B @ z + shift),
        lambda z: (W * slope(B @ z + shift)) @ B,
        lambda z, v: (B.T * (v @ W * curvature(B @ z + shift))) @ B,
    )


def log_sum_exp(weight: float, B: Array, shift: Array) -> Smooth:
    """The function weight log Σ exp(Bz + shift)."""

    def hessian(z: Array, v: Array) -> Array:
        shares = softmax(B @ z + shift)
        centred = B - shares @ B
        return v[0] * weight * (centred.T * shares) @ centred

    return Smooth(
        lambda z: weight * logsumexp(B @ z + shift, keepdims=True),
        lambda z: weight * softmax(B @ z + shift)[None] @ B,
        hessian,
    )


def tilted(function: Smooth, slope: Array) -> Smooth:
    """The function plus a linear term."""
    return Smooth(
        lambda z: function.value(z) + slope @ z,
        lambda z: function.jacobian(z) + slope,
        function.hessian,
    )
