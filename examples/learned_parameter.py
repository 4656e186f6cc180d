"""
Learning through a solve
========================

Learn the weight of a smoother from examples, by differentiating through its solve.
"""

import jax
import jax.numpy as jnp
import numpy as np
from pictures import save_curves

from lsqn.interfaces.jax import argmin

t = np.linspace(0, 1, 40)
clean = np.clip(np.sin(np.outer([5, 7, 9, 11], t)), 0, None)
noisy = clean + np.random.default_rng(0).normal(0, 0.2, clean.shape)


def roughness(x, signal, weight):
    return jnp.sum((x - signal) ** 2) + weight * jnp.sum(jnp.diff(x, 2) ** 2)


smooth = argmin(roughness, jnp.ones(len(t)), bounds=(0, None))
smooth_all = jax.vmap(smooth, (0, None))


@jax.jit
@jax.value_and_grad
def loss(log_weight):
    return jnp.log(jnp.mean((smooth_all(noisy, jnp.exp(log_weight)) - clean) ** 2))


log_weight, losses = -3.0, []
for _ in range(15):
    value, slope = loss(log_weight)
    log_weight, losses = log_weight - 4 * float(slope), [*losses, float(value)]

weight = np.exp(log_weight)
print(f"The weight {weight:.2f} leaves {np.exp(losses[-1] - losses[0]):.0%} of the first error.")
curves = {"Noisy": noisy[2], "Clean": clean[2], "Smoothed": smooth(noisy[2], weight)}
panels = {"Training": (range(15), {"log error": losses}), "One signal": (range(40), curves)}
save_curves("learned_parameter.png", "Index", panels)
assert abs(slope) < 0.01
