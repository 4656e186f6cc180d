"""
A script for cyipopt
====================

A script for cyipopt, in which only the import has changed: a box of the least surface.
"""

import numpy as np

from lsqn.interfaces import cyipopt


class Box:
    """It has no lid, and holds at least 4."""

    def objective(self, x):
        return x[0] * x[1] + 2 * x[2] * (x[0] + x[1])

    def gradient(self, x):
        return np.array([x[1] + 2 * x[2], x[0] + 2 * x[2], 2 * (x[0] + x[1])])

    def constraints(self, x):
        return np.array([x.prod()])

    def jacobian(self, x):
        return x.prod() / x

    def hessianstructure(self):
        return [1, 2, 2], [0, 0, 1]

    def hessian(self, x, lagrange, obj_factor):
        return obj_factor * np.array([1, 2, 2]) + lagrange[0] * x[::-1]


problem = cyipopt.Problem(n=3, m=1, problem_obj=Box(), lb=[0.1] * 3, cl=[4], cu=[1e19])
problem.add_option("tol", 1e-9)
x, info = problem.solve([1, 2, 3])
print(info["status_msg"].decode())
print("sides", x.round(6), "multiplier", info["mult_g"].round(6))
assert np.allclose(np.r_[x, info["mult_g"]], [2, 2, 1, -2])
