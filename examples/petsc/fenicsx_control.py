"""
FEniCSx and TAO
===============

Control of Poisson's equation under bounds, in FEniCSx, with lsqn as TAO's solver.
Run it like this::

    mpiexec -n 2 python examples/petsc/fenicsx_control.py -cells 64 -tao_monitor

Add ``-tao_type bqnls -tao_max_it 3000`` to compare with one of TAO's own methods.
"""

import sys

import petsc4py

petsc4py.init(sys.argv)

# ruff: noqa: E402
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI
from petsc4py import PETSc

options = PETSc.Options()
cells, alpha = options.getInt("cells", 32), options.getReal("alpha", 1e-6)
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
walls = [fem.dirichletbc(0.0, edge, V)]
K = assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(w)) * ufl.dx), walls)
M = assemble_matrix(fem.form(u * w * ufl.dx))
K.assemble()
M.assemble()
poisson = PETSc.KSP().create()
poisson.setOperators(K)
poisson.setType("cg")
poisson.getPC().setType("hypre")
poisson.setTolerances(rtol=1e-12)

target, inside = fem.Function(V), fem.Function(V)
target.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * np.exp(x[0]) / 50)
inside.x.array[:] = 1
inside.x.array[edge] = 0
solves = 0


def response(source):
    """The solution of Poisson's equation with this source. The map is its own adjoint."""
    global solves
    solves += 1
    poisson.solve(inside.x.petsc_vec * (M * source), state := source.duplicate())
    return state


def objective(tao, control, gradient):
    miss = response(control) - target.x.petsc_vec
    M.mult(response(miss) + alpha * control, gradient)
    return (miss.dot(M * miss) + alpha * control.dot(M * control)) / 2


control, lower, upper = (M.createVecRight() for _ in range(3))
lower.set(-1)
upper.set(1)
riesz = M.getRowSum()  # the lumped mass matrix, whose inverse measures gradients in L²
riesz.reciprocal()

tao = PETSc.TAO().create()
tao.setType("python")
tao.setPythonType("lsqn.interfaces.petsc.Tao")
tao.setSolution(control)
tao.setObjectiveGradient(objective, control.duplicate())
tao.setVariableBounds(lower, upper)
tao.setGradientNorm(PETSc.Mat().createDiagonal(riesz))
tao.setTolerances(gatol=0, grtol=0, gttol=1e-6)
tao.setFromOptions()
tao.solve()
assert tao.getConvergedReason() > 0
PETSc.Sys.Print(f"f = {tao.getObjectiveValue():.9e} after {solves} solves of the PDE")
