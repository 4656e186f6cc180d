"""
Shipping on congested routes
============================

Ship goods along 50,000 congested routes: x ≥ 0, and Ax = b for supply and demand.
"""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import lsqn
from lsqn import gallery

problem = gallery.allocation(50_000)
A, b = problem.constraints.A, problem.constraints.lb

result = lsqn.minimize(
    problem.fun,
    problem.x0,
    jac=True,
    bounds=Bounds(0, np.inf),
    constraints=LinearConstraint(A, b, b),
)
print(f"{result.method}, {result.nit} iterations. {result.message}")

# The multipliers of the bounds say by how much an unused route is too dear.
prices, surcharge = result.v[0], -result.v[1]
unused = result.x < 1e-4
print(f"{unused.mean():.0%} of the routes are unused.")
print(f"On average they are too dear by {surcharge[unused].mean():.2f}.")
assert result.success
assert np.abs(result.jac + A.T @ prices - surcharge).max() <= 1e-6
assert (result.x * surcharge).max() <= 1e-6
