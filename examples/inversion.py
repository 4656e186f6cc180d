"""
An inverse problem
==================

Find the conductivity eᵐ in −∇·(eᵐ∇y) = 1 from a noisy y, and see what the data determine.

The steps are those of Gauss–Newton, in the H¹ metric. It needs scikit-fem and matplotlib.
"""

import numpy as np
import skfem
from pictures import save_fields
from scipy import sparse
from scipy.sparse.linalg import eigsh, spsolve
from skfem.helpers import dot, grad
from skfem.models import laplace, mass, unit_load

import lsqn

ALPHA = 1e-8

mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 65)] * 2)
basis, inner = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
k, E = len(inner), sparse.eye_array(basis.N, format="csr")[:, inner]  # y is zero on the edge
M, load = mass.assemble(basis), unit_load.assemble(basis)[inner]
H1 = laplace.assemble(basis) + M


@skfem.BilinearForm
def diffusion(y, v, given):
    return np.exp(given.m) * dot(grad(y), grad(v))


@skfem.BilinearForm
def sensitivity(change, v, given):
    return np.exp(given.m) * change * dot(grad(given.y), grad(v))


def stiffness(m):
    return E.T @ diffusion.assemble(basis, m=m) @ E


def residual(x):
    return stiffness(x[k:]) @ x[:k] - load


def jacobian(x):
    by_m = E.T @ sensitivity.assemble(basis, m=x[k:], y=E @ x[:k])
    return sparse.hstack([stiffness(x[k:]), by_m])


truth = np.exp(-20 * ((mesh.p.T - [0.6, 0.4]) ** 2).sum(axis=1))
data = spsolve(stiffness(truth).tocsc(), load)
data += 0.01 * data.max() * np.random.default_rng(0).standard_normal(k)
W = sparse.block_diag([E.T @ M @ E, ALPHA * H1], format="csr")


def fun(x):
    miss = np.r_[x[:k] - data, x[k:]]
    return 0.5 * miss @ (W @ miss), W @ miss


result = lsqn.minimize(
    fun,
    np.zeros(k + basis.N),
    jac=True,
    hess=lambda x: W,  # the equation has no hess, so this is Gauss–Newton
    constraints=lsqn.NonlinearEquality(residual, jacobian, state=range(k)),
    options={"metric": sparse.block_diag([E.T @ M @ E, H1])},
)
found = result.x[k:]
error = np.sqrt((found - truth) @ M @ (found - truth) / (truth @ M @ truth))
print(f"{result.nit} iterations, and m is within {error:.0%} of the truth")
assert result.success, result.message
assert error < 0.25

# With R = αH¹ as the precision of the prior, HV = RVΛ gives the posterior covariance
# H⁻¹ ≈ R⁻¹ − V(I − Λ⁻¹)Vᵀ. The data inform the directions whose eigenvalue is well above one.
R = (ALPHA * H1).tocsc()
values, V = eigsh(result.reduced_hessian, 60, R, tol=1e-4)
print(f"The eigenvalues fall from {values.max():.0f} to {values.min():.1f}")
best = V[:, np.argsort(values)[-2]]
fields = {"true m": truth, "found m": found, "second eigenvector": best / abs(best).max()}
save_fields("inversion.png", mesh.p, mesh.t, fields)
