"""
A hanging chain
===============

A chain of rigid links hangs between two nails: nonlinear equalities with a sparse Jacobian.

x holds the horizontal and then the vertical positions of the joints.
"""

import numpy as np
from scipy import optimize, sparse

import lsqn

links, length = 200, 3.0
D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(links, links + 1))  # link vectors
weights = np.r_[np.zeros(links + 1), np.ones(links + 1)]


def energy(x):
    return weights @ x, weights


def squared_lengths(x):
    return sum((D @ half) ** 2 for half in np.split(x, 2))


def jacobian(x):
    return sparse.hstack([sparse.diags_array(2 * (D @ half)) @ D for half in np.split(x, 2)])


def hessian(x, v):
    return sparse.block_diag([2 * D.T @ sparse.diags_array(v) @ D] * 2)


square = (length / links) ** 2
rigid = optimize.NonlinearConstraint(squared_lengths, square, square, jacobian, hessian)

across = np.linspace(-1, 1, links + 1)
x0 = np.r_[across, across**2 - 1]
nailed = np.isin(np.arange(len(x0)), [0, links, links + 1, 2 * links + 1])
nails = optimize.Bounds(np.where(nailed, x0, -np.inf), np.where(nailed, x0, np.inf))

report = lsqn.check_derivatives(energy, x0, jac=True, constraints=rigid)
print(report)
assert report.ok

result = lsqn.minimize(
    energy, x0, jac=True, hessp=lambda x, p: 0 * p, bounds=nails, constraints=rigid
)
print(result.message)

# A fine chain hangs as the catenary a cosh(x / a).
a = optimize.brentq(lambda a: 2 * a * np.sinh(1 / a) - length, 0.1, 10)
sag, expected = -result.x[links + 1 :].min(), a * (np.cosh(1 / a) - 1)
print(f"{result.nit} iterations. The chain sags by {sag:.4f}, and the catenary by {expected:.4f}.")
assert result.success
assert abs(sag - expected) < 1e-3
