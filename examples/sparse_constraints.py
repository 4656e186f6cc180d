"""
Smoothing a signal
==================

Smooth a noisy signal, while the mean of every ten samples stays as it was measured.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

import lsqn

n = 100_000
truth = np.sin(np.linspace(0, 200, n))
measured = truth + 0.3 * np.random.default_rng(0).standard_normal(n)


def roughness(x):
    """The sum of sqrt(1 + jump²) over all neighbours, and its gradient."""
    jumps = np.diff(x)
    lengths = np.hypot(1.0, jumps)
    return lengths.sum(), -np.diff(jumps / lengths, prepend=0.0, append=0.0)


A = sparse.kron(sparse.eye_array(n // 10), np.full((1, 10), 0.1), format="csr")
b = A @ measured

result = lsqn.minimize(roughness, measured, jac=True, constraints=LinearConstraint(A, b, b))
print(result.message)
print(f"{result.nit} iterations, {result.nfev} evaluations")
print(f"error of the signal: {np.std(measured - truth):.3f} -> {np.std(result.x - truth):.3f}")

# A success can be checked from x and v alone.
assert np.abs(roughness(result.x)[1] + A.T @ result.v[0]).max() <= 1e-6
assert np.abs(A @ result.x - b).max() <= 1e-8
