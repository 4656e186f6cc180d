"""
A nonlinear PDE
===============

Control of −Δy + y³ = u on the unit square, in the L² metric.

It needs scikit-fem and matplotlib.
"""

import numpy as np
import skfem
from pictures import save_fields
from scipy import sparse
from skfem.models import laplace, mass

import lsqn

ALPHA = 1e-4


def control(cells):
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1) ** 1.5] * 2)
    basis, inner = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
    K, M = (form.assemble(basis)[inner][:, inner] for form in (laplace, mass))
    m, lumped = len(inner), M @ np.ones(len(inner))
    across, up = mesh.p[:, inner]
    target = 60 * across * (1 - across) * up * (1 - up) * np.sin(2 * np.pi * across)

    def fun(x):
        miss, u = x[:m] - target, x[m:]
        gradient = np.r_[M @ miss, ALPHA * (M @ u)]
        return 0.5 * np.r_[miss, u] @ gradient, gradient

    def residual(x):
        return K @ x[:m] + lumped * x[:m] ** 3 - M @ x[m:]

    def jacobian(x):
        return sparse.hstack([K + sparse.diags_array(3 * lumped * x[:m] ** 2), -M])

    equation = lsqn.NonlinearEquality(residual, jacobian, state=range(m))
    options = {"metric": sparse.block_diag([M, M])}
    result = lsqn.minimize(fun, np.zeros(2 * m), jac=True, constraints=equation, options=options)
    assert result.success, result.message
    fields = np.zeros((3, basis.N))
    fields[:, inner] = target, result.x[:m], result.x[m:]
    return result, mesh, dict(zip(("target", "state", "control"), fields, strict=True))


if __name__ == "__main__":
    counts = []
    for cells in (32, 64, 128):
        result, mesh, fields = control(cells)
        print(f"{cells:3}² cells: {result.nit} iterations, f = {result.fun:.5f}")
        counts.append(result.nit)
    assert counts[-1] <= 1.25 * counts[0] + 2
    save_fields("semilinear_control.png", mesh.p, mesh.t, fields)
