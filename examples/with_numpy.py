"""
A model without a Jacobian
==========================

Cool a body at the least cost. Its equation has no Jacobian and no pattern, so lsqn finds one.
"""

import numpy as np
from scipy.optimize import NonlinearConstraint

import lsqn

steps, h = 5000, 1 / 5000


def cost(x):
    return h * x @ x, 2 * h * x


def cooling(x):
    """y′ = u − y⁴ from y = 1, by the implicit Euler rule."""
    y, u = x[:steps], x[steps:]
    return np.diff(y, prepend=1.0) - h * (u - y**4)


equation = NonlinearConstraint(cooling, 0, 0)
result = lsqn.minimize(cost, np.zeros(2 * steps), jac=True, constraints=equation)
print(result.message)
print(f"cost {result.fun:.5f}, with {result.constr_nfev[0]} calls for {2 * steps} variables")
assert result.success
assert result.constr_nfev[0] < 1000
