"""Reduced functionals of dolfinx-adjoint. `make test-petsc` runs this on one rank and on two."""

import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from lsqn.interfaces.pyadjoint import minimize

ALPHA = 1e-3
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@pytest.fixture(autouse=True)
def new_tape():
    pyadjoint.set_working_tape(pyadjoint.Tape())


def poisson_control(cells, riesz):
    """The functional, and its minimizer, which is known since the target is an eigenfunction."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V, x = fem.functionspace(square, ("Lagrange", 1)), ufl.SpatialCoordinate(square)
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    control, state = adjoint.Function(V), adjoint.Function(V)
    edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
    equation = adjoint.LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(w)) * ufl.dx,
        control * w * ufl.dx,
        u=state,
        bcs=[fem.dirichletbc(0.0, edge, V)],
        petsc_options=DIRECT,
        adjoint_petsc_options=DIRECT,
        tlm_petsc_options=DIRECT,
    )
    equation.solve()
    target, eigenvalue = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]), 2 * np.pi**2
    J = adjoint.assemble_scalar(((state - target) ** 2 + ALPHA * control**2) / 2 * ufl.dx)
    controls = pyadjoint.Control(control, riesz_map={"riesz_representation": riesz})
    exact = target * eigenvalue / (1 + ALPHA * eigenvalue**2)
    functional = pyadjoint.ReducedFunctional(J, controls)
    functional.equation = equation  # the tape only has a weak reference to it
    return functional, exact


def norm(function):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(function**2 * ufl.dx))) ** 0.5


@pytest.mark.parametrize("hessian", [False, True])
def test_the_known_solution(hessian):
    functional, exact = poisson_control(24, "L2")
    result = minimize(functional, hessian=hessian)
    assert result.success, result.message
    assert norm(result.controls - exact) < 0.01 * norm(exact)
    assert (result.nhev > 0) == hessian


def test_with_bounds_the_evaluations_do_not_grow_with_the_mesh():
    results = []
    for cells in (24, 48):
        pyadjoint.set_working_tape(pyadjoint.Tape())
        results.append(minimize(poisson_control(cells, "L2")[0], (None, 10.0)))
        assert results[-1].success, results[-1].message
        assert MPI.COMM_WORLD.allreduce(results[-1].x.max(), MPI.MAX) == 10
    assert results[1].nfev <= results[0].nfev + 2
    assert results[1].fun == pytest.approx(results[0].fun, rel=0.01)


def test_each_control_has_its_own_inner_product_and_bounds():
    """The Hessian is the metric, and the minimizer is the target, cut off at the bound."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
    x = ufl.SpatialCoordinate(square)
    a, b = (adjoint.Function(fem.functionspace(square, e)) for e in [("Lagrange", 1), ("DG", 0)])
    J = adjoint.assemble_scalar(((a - x[0]) ** 2 + ufl.grad(a - x[0]) ** 2 + (b - 2) ** 2) * ufl.dx)
    controls = [
        pyadjoint.Control(function, riesz_map={"riesz_representation": riesz})
        for function, riesz in ((a, "H1"), (b, "L2"))
    ]
    functional = pyadjoint.ReducedFunctional(J, controls)
    result = minimize(functional, [(None, None), (0, 1.5)])
    assert result.success, result.message
    assert norm(result.controls[0] - x[0]) + norm(result.controls[1] - 1.5) < 1e-4
    assert minimize(functional).nit <= 3
    with pytest.raises(ValueError, match="one for each of the 2 controls"):
        minimize(functional, [(0, 1)])
