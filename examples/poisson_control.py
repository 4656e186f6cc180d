"""
Poisson control
===============

Heat an L-shaped plate towards a target temperature, on a mesh that is refined at the corner.

Minimize ½‖y − target‖² + ½α‖u‖² subject to −Δy = u. It needs scikit-fem and matplotlib.
"""

import numpy as np
import skfem
from pictures import save_fields
from scipy import sparse
from scipy.optimize import Bounds
from skfem.models import laplace, mass

import lsqn

ALPHA = 1e-4


def plate(level):
    mesh = skfem.MeshTri.init_lshaped().refined(level)
    for radius in (0.3, 0.1):
        centres = mesh.p[:, mesh.t].mean(axis=1)
        mesh = mesh.refined(np.flatnonzero(np.hypot(*centres) < radius))
    return mesh


def control(mesh, least=-np.inf, most=np.inf):
    """The result, and the target, state and control at all nodes."""
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    K, M, inner = laplace.assemble(basis), mass.assemble(basis), mesh.interior_nodes()
    target = np.where(np.hypot(mesh.p[0] + 0.45, mesh.p[1] + 0.45) < 0.35, 1.0, 0.0)
    m, E = len(inner), sparse.eye_array(basis.N, format="csr")[:, inner]  # y is zero on the edge

    def fun(x):
        miss, u = E @ x[:m] - target, x[m:]
        Mmiss, Mu = M @ miss, M @ u
        return 0.5 * (miss @ Mmiss + ALPHA * u @ Mu), np.r_[Mmiss[inner], ALPHA * Mu]

    heat = lsqn.LinearEquality(sparse.hstack([K[inner][:, inner], -M[inner]]), 0, state=range(m))
    lumped = M @ np.ones(basis.N)  # a diagonal metric lets controls end exactly on their bounds
    lower, upper = (
        np.r_[np.full(m, far), np.full(basis.N, u)] for far, u in [(-np.inf, least), (np.inf, most)]
    )
    result = lsqn.minimize(
        fun,
        np.zeros(m + basis.N),
        jac=True,
        bounds=Bounds(lower, upper),
        constraints=heat,
        options={"metric": np.r_[lumped[inner], lumped]},
    )
    assert result.success, result.message
    return result, {"target": target, "state": E @ result.x[:m], "control": result.x[m:]}


if __name__ == "__main__":
    counts = []
    for level in (4, 5, 6):
        result, fields = control(mesh := plate(level))
        print(f"{len(result.x):6} unknowns: {result.nit} iterations, f = {result.fun:.5f}")
        counts.append(result.nit)
    assert counts[-1] <= 1.25 * counts[0] + 2
    save_fields("poisson_control.png", mesh.p, mesh.t, fields)
