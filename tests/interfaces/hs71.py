"""Problem 71 of Hock and Schittkowski (1981), with the solution that IPOPT's tutorial prints."""

import numpy as np

X0 = [1.0, 5.0, 5.0, 1.0]
X = np.array([1.0, 4.74299963, 3.82114998, 1.37940829])
F = 17.0140173
V = np.array([-0.55229366, 0.16146856])  # of the product ≥ 25, and of the squares = 40
Z = np.array([-1.08787121, 0.0, 0.0, 0.0])


def objective(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def product(x):
    return x[0] * x[1] * x[2] * x[3]


def squares(x):
    return x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2


def assert_solved(x, f, v, z):
    np.testing.assert_allclose(np.r_[x, f, v, z], np.r_[X, F, V, Z], atol=2e-6)
