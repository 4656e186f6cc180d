"""
Optimal transport
=================

Move one distribution of mass onto another, by entropic optimal transport, and draw the plan.
"""

import numpy as np
from pictures import save_plan
from scipy import sparse

import lsqn

k, smoothing = 200, 0.005
t = np.linspace(0, 1, k)
supply = 0.02 + np.exp(-(((t - 0.25) / 0.1) ** 2))
demand = 0.02 + np.exp(-(((t - 0.55) / 0.06) ** 2)) + np.exp(-(((t - 0.85) / 0.06) ** 2))
supply, demand = supply / supply.sum(), demand / demand.sum()
cost = (np.subtract.outer(t, t) ** 2).ravel()


def fun(x):
    gradient = cost + smoothing * np.log(x)
    return x @ gradient - smoothing * x.sum(), gradient


# x is the plan, by rows. Its rows sum to the supply, and its columns to the demand.
eye, ones = sparse.eye_array(k), np.ones((1, k))
A = sparse.vstack([sparse.kron(eye, ones), sparse.kron(ones, eye)])
masses = lsqn.LinearEquality(A, np.r_[supply, demand])

# f is separable, so lsqn finds its Hessian from the gradient.
x0 = np.outer(supply, demand).ravel()
result = lsqn.minimize(fun, x0, jac=True, bounds=(0, None), constraints=masses)
print(f"{len(x0):,} variables, {result.nit} iterations. {result.message}")
save_plan("transport.png", t, supply, demand, result.x.reshape(k, k))

# The multipliers are Sinkhorn's potentials.
assert result.success
assert np.abs(result.x - np.exp(-(cost + A.T @ result.v[0]) / smoothing)).sum() < 1e-3
