"""
Control of the heat equation
============================

Steer the heat equation to a target at the final time, without a space-time matrix.

A is an operator, and its state block is solved by marching forwards and backwards in time. It
needs scikit-fem and matplotlib.
"""

import numpy as np
import skfem
from pictures import save_fields
from scipy.sparse.linalg import LinearOperator, splu
from skfem.models import laplace, mass

import lsqn

steps, dt, alpha = 40, 0.0025, 1e-5
mesh = skfem.MeshTri.init_circle(5)
basis, inner = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
K, M = (form.assemble(basis)[inner][:, inner] for form in (laplace, mass))
target = np.exp(-(((np.hypot(*mesh.p) - 0.5) / 0.2) ** 2))[inner] * mesh.p[0, inner] * 2
implicit, m = M + dt * K, steps * len(inner)
factors = splu(implicit.tocsc())


def in_time(vector):
    """One column for each time step."""
    return vector.reshape(steps, -1).T


def residual(x):
    """Backward Euler from y = 0: (M + dt K) yₖ − M yₖ₋₁ − dt M uₖ."""
    y, u = in_time(x[:m]), in_time(x[m:])
    r = implicit @ y - dt * (M @ u)
    r[:, 1:] -= M @ y[:, :-1]
    return r.T.ravel()


def adjoint(v):
    on_state, weighted = implicit @ in_time(v), M @ in_time(v)
    on_state[:, :-1] -= weighted[:, 1:]
    return np.r_[on_state.T.ravel(), -dt * weighted.T.ravel()]


def march(right, order):
    right, y, previous = in_time(right), np.empty((steps, len(inner))), np.zeros(len(inner))
    for k in order:
        y[k] = previous = factors.solve(right[:, k] + M @ previous)
    return y.ravel()


def fun(x):
    miss, u = in_time(x[:m])[:, -1] - target, x[m:]
    gradient = np.r_[np.zeros(m - len(inner)), M @ miss, alpha * dt * (M @ in_time(u)).T.ravel()]
    return 0.5 * (miss @ M @ miss + u @ gradient[m:]), gradient


A = LinearOperator((m, 2 * m), residual, adjoint, dtype=float)
solver = (lambda r: march(r, range(steps)), lambda r: march(r, reversed(range(steps))))
equation = lsqn.LinearEquality(A, 0, state=slice(m), solver=solver)
metric = np.tile(dt * (M @ np.ones(len(inner))), 2 * steps)  # a vector is a diagonal
result = lsqn.minimize(
    fun, np.zeros(2 * m), jac=True, constraints=equation, options={"metric": metric}
)
print(f"{2 * m} unknowns, {result.nit} iterations. {result.message}")
assert result.success

fields = np.zeros((3, basis.N))
fields[:, inner] = target, in_time(result.x[:m])[:, -1], in_time(result.x[m:])[:, -1]
names = ("target", "final state", "final control")
save_fields("heat_control.png", mesh.p, mesh.t, dict(zip(names, fields, strict=True)))
