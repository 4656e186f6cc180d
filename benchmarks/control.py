"""The error of the control when a PDE-constrained problem ends with the default tolerances.

Each problem is on the unit square. Its solution comes from direct solves, without lsqn.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy import linalg, sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import splu, spsolve
from skfem.models import laplace, mass
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace

import lsqn
from benchmarks.report import table


class Control(NamedTuple):
    """The `arguments` of `minimize`, and a function for the `exact` control, the end of x."""

    arguments: dict[str, Any]
    metric: Any
    exact: Callable[[], Any]
    mass: Any

    def solve(self, **options: Any) -> Any:
        return lsqn.minimize(**self.arguments, jac=True, options={"metric": self.metric, **options})

    def error(self, x: Any, exact: Any) -> float:
        """That of the control, relatively and in L². Both are at the end of their vectors."""
        x, exact = (vector[-self.mass.shape[0] :] for vector in (x, exact))
        return float(np.sqrt((x - exact) @ self.mass @ (x - exact) / (exact @ self.mass @ exact)))


def tracking(
    K: Any, B: Any, Q: Any, M: Any, target: Any, alpha: float, limit: float = np.inf
) -> Control:
    """Minimize ½‖y − target‖²_Q + ½α‖u‖²_M with Ky = Bu and |u| ≤ limit. Then M is diagonal."""
    m, k = B.shape

    def fun(x: Any) -> tuple[float, Any]:
        miss, u = x[:m] - target, x[m:]
        gradient = np.r_[Q @ miss, alpha * (M @ u)]
        return 0.5 * np.r_[miss, u] @ gradient, gradient

    def with_active(signs: Any, alpha: float) -> tuple[Any, Any]:
        """u, and what it would be without the limits, if these controls are at their limits."""
        free = sparse.diags_array(1.0 * (signs == 0))
        held = sparse.diags_array(1.0 * (signs != 0))
        rows = [[Q, None, K.T], [None, alpha * free @ M + held, -free @ B.T], [K, -B, None]]
        right = np.r_[Q @ target, signs * min(limit, 1e300), np.zeros(m)]
        found = spsolve(sparse.block_array(rows, format="csc"), right)
        return found[m : m + k], B.T @ found[m + k :] / (alpha * M.diagonal())

    def exact() -> Any:
        """By a semismooth Newton method."""
        signs = np.zeros(k)
        for step in np.geomspace(1e-3, alpha, 10) if bounded else [alpha]:
            for _ in range(30):
                u, unlimited = with_active(signs, step)
                before, signs = signs, np.sign(unlimited) * (np.abs(unlimited) > limit)
                if (before == signs).all():
                    break
        assert (before == signs).all()
        return u

    bounded = limit < np.inf
    limits = np.r_[np.full(m, np.inf), np.full(k, limit)]
    arguments = {
        "fun": fun,
        "x0": np.zeros(m + k),
        "constraints": lsqn.LinearEquality(sparse.hstack([K, -B]), 0, state=range(m)),
        "bounds": Bounds(-limits, limits) if bounded else None,
    }
    on_state = Q + sparse.diags_array(M.diagonal().mean() * (Q.diagonal() == 0))
    return Control(arguments, sparse.block_diag([on_state, M]), exact, M)


def _mesh(cells: int) -> Any:
    return skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)


def _distributed(cells: int, alpha: float, operator: Any, limit: float = np.inf) -> Control:
    """Control of Ky = Mu. `operator` makes K from a function that assembles a form, and M."""
    mesh = _mesh(cells)
    basis, inner = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()

    def assemble(form: Any) -> Any:
        return sparse.csr_array(form.assemble(basis))[inner][:, inner]

    M, (x, y) = sparse.diags_array(assemble(mass).sum(axis=1), format="csr"), mesh.p[:, inner]
    target = np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) * np.exp(2 * x) / 6
    return tracking(operator(assemble, M), M, M, M, target, alpha, limit)


def scalar(cells: int, alpha: float, wavenumber: float = 0.0, limit: float = np.inf) -> Control:
    """Control of −Δy − wavenumber² y = u."""
    return _distributed(cells, alpha, lambda of, M: of(laplace) - wavenumber**2 * M, limit)


def convection(cells: int, alpha: float = 1e-3, diffusion: float = 0.01) -> Control:
    """Control of −`diffusion` Δy + w·∇y = u, in a constant wind w."""
    transport = skfem.BilinearForm(lambda y, v, _: (y.grad[0] + 0.5 * y.grad[1]) * v)
    return _distributed(cells, alpha, lambda of, M: diffusion * of(laplace) + of(transport))


def neumann(cells: int, alpha: float, limit: float) -> Control:
    """Control of −Δy + y = 0 by the flux u through the boundary."""
    mesh = _mesh(cells)
    basis, edge = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.boundary_nodes()
    K, Q = (sparse.csr_array(form.assemble(basis)) for form in (laplace, mass))
    lengths = sparse.csr_array(mass.assemble(basis.boundary())).sum(axis=1)
    B, (x, y) = sparse.diags_array(lengths, format="csr")[:, edge], mesh.p
    target = np.sin(np.pi * x) * np.cos(2 * np.pi * y) + x
    return tracking(K + Q, B, Q, B[edge], target, alpha, limit)


def dirichlet(cells: int, alpha: float = 1e-2) -> Control:
    """Control of −Δy = 0 by the values u on the boundary."""
    mesh = _mesh(cells)
    basis, inner, edge = (
        skfem.Basis(mesh, skfem.ElementTriP1()),
        mesh.interior_nodes(),
        mesh.boundary_nodes(),
    )
    K, Q = (sparse.csr_array(form.assemble(basis))[inner] for form in (laplace, mass))
    lengths = sparse.csr_array(mass.assemble(basis.boundary())).sum(axis=1)[edge]
    x, y = mesh.p[:, inner]
    target, M = np.sin(np.pi * x) * np.cos(2 * np.pi * y) + x, sparse.diags_array(lengths)
    return tracking(K[:, inner], -K[:, edge], Q[:, inner], M.tocsr(), target, alpha)


def stokes(cells: int, alpha: float = 1e-4) -> Control:
    """A force that makes a Stokes flow follow a vortex, on Taylor–Hood elements."""
    velocity = skfem.Basis(_mesh(cells // 2), skfem.ElementVector(skfem.ElementTriP2()))
    pressure = velocity.with_element(skfem.ElementTriP1())
    inner = velocity.complement_dofs(velocity.get_dofs())
    vector_mass = skfem.BilinearForm(lambda u, v, _: (u * v).sum(axis=0))
    A, M = (
        sparse.csr_array(f.assemble(velocity))[inner][:, inner]
        for f in (vector_laplace, vector_mass)
    )
    D = sparse.csr_array(divergence.assemble(velocity, pressure))[1:][:, inner]
    K, zero = sparse.block_array([[A, -D.T], [-D, None]]), sparse.csr_array(2 * D.shape[:1])
    vortex = velocity.project(lambda x: np.array([0.5 - x[1], x[0] - 0.5]))[inner]
    B, Q = sparse.vstack([M, 0 * D]), sparse.block_diag([M, zero], format="csr")
    return tracking(K, B, Q, M, np.r_[vortex, np.zeros(D.shape[0])], alpha)


def inversion(cells: int, alpha: float = 1e-8) -> Control:
    """Find m in −∇·(eᵐ∇y) = 1 from y with 1% noise, under an H¹ penalty. y is eliminated."""
    mesh = _mesh(cells)
    basis, inner = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
    S, M = (sparse.csr_array(form.assemble(basis)) for form in (laplace, mass))
    edges = sparse.triu(S, 1, format="coo")  # each has the conductivity of its midpoint
    each, shape = np.arange(edges.nnz), (edges.nnz, S.shape[0])
    ends = [sparse.csr_array((np.ones(edges.nnz), (each, side)), shape) for side in edges.coords]
    D, mean = (ends[0] - ends[1])[:, inner], (ends[0] + ends[1]) / 2
    Q, load, R = M[inner][:, inner], M.sum(axis=1)[inner], alpha * (S + M)

    def state(m: Any) -> tuple[Any, Any, Any]:
        """y, the solve with the stiffness matrix, and the derivative of its product with y."""
        conductivity = -edges.data * np.exp(mean @ m)
        solve = splu((D.T @ sparse.diags_array(conductivity) @ D).tocsc()).solve
        y = solve(load)
        return y, solve, D.T @ sparse.diags_array(conductivity * (D @ y)) @ mean

    data = state(np.exp(-20 * ((mesh.p.T - [0.6, 0.4]) ** 2).sum(axis=1)))[0]
    data += 0.01 * data.max() * np.random.default_rng(0).standard_normal(len(data))

    def fun(m: Any) -> tuple[float, Any]:
        y, solve, C = state(m)
        weighted = Q @ (y - data)
        return 0.5 * (weighted @ (y - data) + m @ (R @ m)), R @ m - C.T @ solve(weighted)

    def exact() -> Any:
        """By Gauss–Newton."""
        m = np.zeros(S.shape[0])
        for _ in range(12):
            _, solve, C = state(m)
            F = solve(C.toarray())
            m -= (step := linalg.solve(F.T @ (Q @ F) + R, fun(m)[1], assume_a="pos"))
        assert np.abs(step).max() < 1e-6
        return m

    return Control({"fun": fun, "x0": np.zeros(S.shape[0])}, S + M, exact, M)


PROBLEMS: dict[str, Callable[[int], Control]] = {
    "Poisson, α = 1e-4": lambda cells: scalar(cells, 1e-4),
    "Poisson, α = 1e-6": lambda cells: scalar(cells, 1e-6),
    "Convection, ε = 0.01": convection,
    "Stokes": stokes,
    "Helmholtz": lambda cells: scalar(cells, 1e-4, wavenumber=10.0),
    "Dirichlet, α = 1e-2": dirichlet,
    "Neumann, α = 1e-4": lambda cells: neumann(cells, 1e-4, limit=np.inf),
    "Bounded Poisson, α = 1e-4": lambda cells: scalar(cells, 1e-4, limit=30.0),
    "Bounded Neumann, α = 1e-4": lambda cells: neumann(cells, 1e-4, limit=5.0),
    "Nearly bang-bang, α = 1e-6": lambda cells: scalar(cells, 1e-6, limit=30.0),
    "Coefficient inversion": inversion,
}


def _cells(problem: Control) -> Iterator[Any]:
    exact = problem.exact()
    for metric in (problem.metric, None):
        result = problem.solve(metric=metric)
        yield result.nfev if result.success else "failed"
        yield f"{problem.error(result.x, exact):.0e}"


def measure(quick: bool) -> str:
    sizes = (16,) if quick else (24, 48)
    rows = [[name, f"{n}²", *_cells(make(n))] for name, make in PROBLEMS.items() for n in sizes]
    return table(["Problem", "Cells", "Evaluations", "Error", "Without metric", "Error"], rows)
