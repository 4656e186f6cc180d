"""Solves of a PDE in FEniCSx until the control is accurate: lsqn beside the methods of TAO.

It runs in the environment of `make test-petsc`, and prints its rows as JSON.
"""

import json
import sys
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from mpi4py import MPI
from petsc4py import PETSc

import lsqn

# A run has ended once its control has this relative error in L², or it has taken so many solves.
ACCURACY = 1e-3
MOST_SOLVES = 600


class Ended(Exception):
    pass


def assembled(form: Any, walls: Any = ()) -> Any:
    matrix = assemble_matrix(fem.form(form), list(walls))
    matrix.assemble()
    return matrix


def direct(matrix: Any) -> Any:
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorOrdering("nd")
    return ksp


class Problem:
    """Minimize ½‖y − target‖² + ½α uᵀRu, where the state y follows from the control u."""

    bounds: tuple[float, float] | None = None
    alpha: float
    R: Any
    target: Any
    coupling: Any  # the derivative of the equation's residual with respect to u
    poisson: Any

    def __init__(self, cells: int) -> None:
        V = self.V = fem.functionspace(
            mesh.create_unit_square(MPI.COMM_SELF, cells, cells), ("P", 1)
        )
        self.u, self.w = u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.points = V.tabulate_dof_coordinates().T[:2]
        edge = np.flatnonzero(np.isclose(abs(self.points - 0.5).max(axis=0), 0.5)).astype(np.int32)
        self.walls, self.edge = [fem.dirichletbc(0.0, edge, V)], edge
        self.diffusion = ufl.inner(ufl.grad(u), ufl.grad(w))
        self.M, self.solves = assembled(u * w * ufl.dx), 0
        self.exact = None

    def vector(self, values: Any) -> Any:
        vector = self.M.createVecRight()
        vector.array[:] = values
        return vector

    def solve(self, right: Any) -> Any:
        self.solves += 1
        if self.exact is not None and self.solves > MOST_SOLVES:
            raise Ended
        right.array[self.edge] = 0
        self.poisson.solve(right, solution := right.duplicate())
        return solution

    def state(self, control: Any) -> Any:
        raise NotImplementedError

    def pulled_back(self, miss: Any, control: Any) -> Any:
        self.coupling.multTranspose(self.solve(self.M * miss), image := control.duplicate())
        return self.alpha * (self.R * control) - image

    def fun(self, x: Any) -> tuple[float, Any]:
        if self.exact is not None and self.norm(x - self.exact) <= ACCURACY * self.norm(self.exact):
            raise Ended
        miss = self.state(u := self.vector(x)) - self.target
        f = miss.dot(self.M * miss) + self.alpha * u.dot(self.R * u)
        return f / 2, self.pulled_back(miss, u).array.copy()

    def gauss_newton(self, p: Any) -> Any:
        """A product with the Gauss–Newton matrix at the last point."""
        return self.pulled_back(-self.solve(self.coupling * (u := self.vector(p))), u).array.copy()

    def norm(self, x: Any) -> float:
        return float(np.sqrt((u := self.vector(x)).dot(self.M * u)))


class Control(Problem):
    """−Δy = u, with |u| ≤ 1."""

    bounds, alpha = (-1.0, 1.0), 1e-6

    def __init__(self, cells: int) -> None:
        super().__init__(cells)
        (x, y), self.R, self.coupling = self.points, self.M, -self.M
        self.poisson = direct(assembled(self.diffusion * ufl.dx, self.walls))
        self.target = self.vector(np.sin(2 * np.pi * x) * np.sin(np.pi * y) * np.exp(x) / 50)

    def state(self, control: Any) -> Any:
        return self.solve(self.M * control)


class Inversion(Problem):
    """−∇·(eᵘ∇y) = 1, from a y with 1% noise, under an H¹ penalty."""

    alpha = 1e-8

    def __init__(self, cells: int) -> None:
        super().__init__(cells)
        self.R = assembled((self.diffusion + self.u * self.w) * ufl.dx)
        self.log, self.y = fem.Function(self.V), fem.Function(self.V)
        self.load = assemble_vector(fem.form(self.w * ufl.dx))
        self.stiffness = fem.form(ufl.exp(self.log) * self.diffusion * ufl.dx)
        flux = ufl.exp(self.log) * ufl.inner(ufl.grad(self.y), ufl.grad(self.w))
        self.change = fem.form(self.u * flux * ufl.dx)
        truth = np.exp(-20 * ((self.points.T - [0.6, 0.4]) ** 2).sum(axis=1))
        data = self.state(self.vector(truth)).array
        noise = np.random.default_rng(0).standard_normal(len(data))
        self.target = self.vector(data + 0.01 * data.max() * noise)

    def state(self, control: Any) -> Any:
        self.log.x.array[:] = np.clip(control.array_r, -50, 50)
        self.poisson = direct(assembled(self.stiffness, self.walls))
        self.y.x.array[:] = (state := self.solve(self.load.copy())).array_r
        self.coupling = assembled(self.change)
        return state


def by_lsqn(problem: Problem, **options: Any) -> Any:
    options = {"metric": direct(problem.R), **options}
    x0 = np.zeros(problem.M.size[0])
    return lsqn.minimize(problem.fun, x0, jac=True, bounds=problem.bounds, options=options)


def by_tao(problem: Problem, method: str, memory: int, first: str) -> None:
    """The variables are scaled by the lumped mass, so that each method works in L².

    The `first` Hessian of a quasi-Newton method is TAO's own "diagonal" or "scalar", or that of the
    "penalty", which also preconditions Newton's method.
    """
    scale = problem.M.getRowSum().array ** -0.5
    P = problem.alpha * problem.R
    P.diagonalScale(problem.vector(scale), problem.vector(scale))

    def objective(tao: Any, z: Any, gradient: Any) -> float:
        f, g = problem.fun(scale * z.array_r)
        gradient.array[:] = scale * g
        return f

    class Hessian:
        def mult(self, _: Any, p: Any, image: Any) -> None:
            image.array[:] = scale * problem.gauss_newton(scale * p.array_r)

    tao, database = PETSc.TAO().create(PETSc.COMM_SELF), PETSc.Options()
    tao.setType(method)
    tao.setSolution(problem.vector(0))
    tao.setObjectiveGradient(objective, problem.vector(0))
    tao.setHessian(lambda *_: None, PETSc.Mat().createPython(P.sizes, Hessian(), P.comm), P)
    if problem.bounds:
        tao.setVariableBounds(*(problem.vector(side / scale) for side in problem.bounds))
    tao.setTolerances(0, 0, 0)
    tao.setMaximumIterations(MOST_SOLVES)
    for prefix in ("tao_lmvm_", "tao_blmvm_", "tao_bqnls_", "tao_bqnk_"):
        database[f"{prefix}mat_lmvm_hist_size"] = memory
        database[f"{prefix}mat_lmvm_scale_type"] = "diagonal" if first == "diagonal" else "scalar"
    for prefix in ("tao_bnk_", "tao_nls_", "tao_ntr_"):
        database[f"{prefix}pc_type"] = "cholesky" if first == "penalty" else "none"
    tao.setFromOptions()
    if first == "penalty" and method.endswith("lmvm"):
        tao.setLMVMH0(P)
        tao.getLMVMH0KSP().setType("preonly")
        tao.getLMVMH0KSP().getPC().setType("cholesky")
    tao.solve()


def settings(problem: Problem) -> Iterator[tuple[str, int, str]]:
    lmvm, newton = ("blmvm", ("bnls", "bntr")) if problem.bounds else ("lmvm", ("nls", "ntr"))
    yield "bqnls", 5, "diagonal"  # TAO's default
    yield from product(("bqnls", lmvm), (50,), ("diagonal", "scalar"))
    yield from product((lmvm,), (5, 50), ("penalty",))
    yield from product(newton, (5,), ("penalty",))


def solves(problem: Problem, run: Any, *arguments: Any, **options: Any) -> float:
    problem.solves = 0
    try:
        run(problem, *arguments, **options)
    except (Ended, PETSc.Error) as error:
        if not isinstance(error, Ended) and not isinstance(error.__cause__, Ended):
            raise
        return problem.solves if problem.solves <= MOST_SOLVES else np.inf
    return np.inf


def row(name: str, problem: Problem, cells: int) -> list[Any]:
    problem.exact = by_lsqn(problem, gtol=1e-14).x
    ours = solves(problem, by_lsqn, gtol=1e-14)
    theirs = {setting: solves(problem, by_tao, *setting) for setting in settings(problem)}
    best, default = min(theirs, key=theirs.__getitem__), next(iter(theirs.values()))
    shown = [f"over {MOST_SOLVES}" if n == np.inf else n for n in (ours, default, theirs[best])]
    return [
        name,
        f"{cells}²",
        *shown,
        "{}, {} pairs, {}".format(*best),
        f"{theirs[best] / ours:.2g}",
    ]


if __name__ == "__main__":
    kinds = {"Poisson control with bounds": Control, "Coefficient inversion": Inversion}
    meshes = [int(cells) for cells in sys.argv[1:]]
    print(json.dumps([row(name, kinds[name](n), n) for name, n in product(kinds, meshes)]))
