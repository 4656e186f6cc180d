"""
A model in JAX
==============

Swing a pendulum up with a limited torque. JAX supplies every derivative.
"""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds

from lsqn.interfaces.jax import minimize

steps, h = 1000, 0.005


def effort(x):
    return h * jnp.sum(x[2 * steps :] ** 2)


def motion(x):
    angle, speed, torque = x.reshape(3, steps)
    return (
        jnp.diff(angle) - h * speed[1:],
        jnp.diff(speed) - h * (torque - jnp.sin(angle))[:-1],
        [angle[0], speed[0], angle[-1] - jnp.pi, speed[-1]],
    )


limits = np.repeat([np.inf, np.inf, 1.0], steps)
start = np.r_[np.linspace(0, np.pi, steps), np.zeros(2 * steps)]
result = minimize(
    effort, start, bounds=Bounds(-limits, limits), constraints={"type": "eq", "fun": motion}
)
print(result.message)
print(f"effort {result.fun:.4f} in {result.nit} steps")
assert result.success
