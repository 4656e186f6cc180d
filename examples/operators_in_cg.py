"""
lsqn's operators in SciPy
=========================

Solve a constrained quadratic program with SciPy's cg, on lsqn's operators.

The minimizer of ½xᵀGx + cᵀx subject to Ax = b is x₀ + z, where x₀ is feasible and
PGP z = −P(Gx₀ + c). The steps of a first solve make an L-BFGS preconditioner for a second.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, cg

from lsqn.operators import LBFGS, KKTInverse, NullSpaceProjector

n, m = 2000, 50
rng = np.random.default_rng(0)
G = sparse.diags_array(np.r_[np.geomspace(1e2, 1e4, 8), np.linspace(1, 2, n - 8)])
A = sparse.csr_array(rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.02))
b = rng.standard_normal(m)

P = NullSpaceProjector(A)
x0 = P.minimum_norm(b)
reduced_hessian = P @ aslinearoperator(G) @ P


def solve(c, preconditioner=None):
    iterates = [np.zeros(n)]
    z, failed = cg(
        reduced_hessian,
        -(P @ (G @ x0 + c)),
        rtol=1e-9,
        M=preconditioner,
        callback=lambda z: iterates.append(z.copy()),
    )
    gradient = G @ (x0 + z) + c
    assert not failed
    assert np.abs(gradient + A.T @ P.multipliers(gradient)).max() < 1e-6
    assert np.abs(A @ (x0 + z) - b).max() < 1e-9
    return np.diff(iterates, axis=0)


steps = solve(rng.standard_normal(n))
B = LBFGS(n, memory=len(steps))
for s in steps:
    B.update(s, P @ (G @ s))

c = rng.standard_normal(n)
print(f"cg alone:           {len(solve(c))} iterations")
print(f"cg with KKTInverse: {len(solve(c, KKTInverse(B, P)))} iterations")
