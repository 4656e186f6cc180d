"""Two problems with a nonlinear state equation, by finite differences on the unit square or cube.

Each comes in all variables x = (y, u), and reduced by hand to a function of u.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import splu

import lsqn


class Grid:
    """`D` takes the difference along each edge, and `mean` the mean. Each edge has a `weight`."""

    def __init__(self, cells: int, dimensions: int) -> None:
        h, shape = 1 / cells, (cells, cells + 1)
        line, lengths = np.linspace(0, 1, cells + 1), np.r_[0.5, np.ones(cells - 1), 0.5] * h
        ends = [sparse.eye_array(*shape, k=k, format="csr") for k in (0, 1)]

        def along_each_axis(own: Any, other: Any, product: Any) -> list[Any]:
            axes = range(dimensions)
            return [reduce(product, [own if j == k else other for j in axes]) for k in axes]

        identity = sparse.eye_array(cells + 1)
        self.D, self.mean = (
            sparse.vstack(along_each_axis(own, identity, sparse.kron), format="csr")
            for own in (ends[1] - ends[0], (ends[0] + ends[1]) / 2)
        )
        self.D.eliminate_zeros()
        self.mean.eliminate_zeros()
        self.weight = np.concatenate(along_each_axis(np.full(cells, 1 / h), lengths, np.kron))
        self.mass = reduce(np.kron, [lengths] * dimensions)
        self.points = np.reshape(np.meshgrid(*[line] * dimensions, indexing="ij"), (dimensions, -1))
        self.inner = np.flatnonzero(((self.points > 0) & (self.points < 1)).all(axis=0))


@dataclass
class Model:
    """Minimize ½‖y − target‖²_Q + ½uᵀRu, where `residual`(y, u) = 0 and u is within `limits`.

    `blocks` gives the two parts of the Jacobian, and `second` the Hessian of vᵀ`residual`.
    """

    target: Any
    Q: Any
    R: Any
    mass: Any  # of u
    on_control: Any  # the metric of u
    residual: Callable[[Any, Any], Any]
    blocks: Callable[[Any, Any], tuple[Any, Any]]
    second: Callable[[Any, Any, Any], Any]
    limits: tuple[float, float]

    def __post_init__(self) -> None:
        self.m, self.x0 = len(self.target), np.zeros(len(self.target) + len(self.mass))
        self.W = sparse.block_diag([sparse.diags_array(self.Q), self.R], format="csr")
        sides = [
            np.r_[np.full(self.m, far), np.full(len(self.mass), own)]
            for far, own in zip((-np.inf, np.inf), self.limits, strict=True)
        ]
        self.bounds = Bounds(*sides) if np.isfinite(self.limits).any() else None

    def fun(self, x: Any) -> tuple[float, Any]:
        miss = np.r_[x[: self.m] - self.target, x[self.m :]]
        return 0.5 * miss @ (gradient := self.W @ miss), gradient

    def equation(self, hessian: bool = False, **given: Any) -> lsqn.NonlinearEquality:
        m = self.m
        return lsqn.NonlinearEquality(
            lambda x: self.residual(x[:m], x[m:]),
            lambda x: sparse.hstack(self.blocks(x[:m], x[m:]), format="csr"),
            state=slice(m),
            hess=(lambda x, v: self.second(x[:m], x[m:], v)) if hessian else None,
            **given,
        )

    def solve(self, steps: str = "L-BFGS", solver: Any = "auto", **options: Any) -> Any:
        """`steps` may also be "Gauss–Newton" or "Newton"."""
        metric = sparse.block_diag([sparse.diags_array(self.Q), self.on_control], format="csr")
        return lsqn.minimize(
            self.fun,
            self.x0,
            jac=True,
            hess=None if steps == "L-BFGS" else lambda x: self.W,
            bounds=self.bounds,
            constraints=self.equation(steps == "Newton", solver=solver),
            options={"metric": metric, **options},
        )

    def solve_by_hand(self, **options: Any) -> Any:
        """Newton's method from the last state, with SuperLU in its fastest symmetric setting."""
        y = np.zeros(self.m)

        def fun(u: Any) -> tuple[float, Any]:
            nonlocal y
            y, solve, N = self.forward(y, u)
            f, gradient = self.fun(np.r_[y, u])
            return f, gradient[self.m :] - N.T @ solve(gradient[: self.m])

        bounds = None if self.bounds is None else self.limits
        options = {"metric": self.on_control, **options}
        return lsqn.minimize(fun, self.x0[self.m :], jac=True, bounds=bounds, options=options)

    def forward(self, y: Any, u: Any) -> tuple[Any, Any, Any]:
        """The state, the solve with the state block, and the other block."""
        while True:
            B, N = self.blocks(y, u)
            y = y - (step := (solve := factor(B))(self.residual(y, u)))
            if np.abs(step).max() <= 1e-6 * np.abs(y).max():
                return y, solve, N

    def error(self, x: Any, exact: Any) -> float:
        """That of the control at the end of x, relatively and in L²."""
        return float(np.sqrt(self.mass @ (x[-len(exact) :] - exact) ** 2 / (self.mass @ exact**2)))


def factor(B: Any) -> Any:
    settings = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return splu(B.tocsc(), permc_spec="MMD_AT_PLUS_A", **settings).solve


def semilinear(cells: int, dimensions: int = 2, alpha: float = 1e-4, limit: float = 100.0) -> Model:
    """Control of −Δy + y³ = u, with |u| ≤ `limit`."""
    grid = Grid(cells, dimensions)
    D, mass, points = grid.D[:, grid.inner], grid.mass[grid.inner], grid.points[:, grid.inner]
    K, M = (D.T @ sparse.diags_array(grid.weight) @ D).tocsr(), sparse.diags_array(mass).tocsr()
    target = 4 * np.prod(4 * points * (1 - points), axis=0) * np.sin(2 * np.pi * points[0])
    return Model(
        *(target, mass, alpha * M, mass, M),
        lambda y, u: K @ y + mass * (y * y * y - u),
        lambda y, u: (K + sparse.diags_array(3 * mass * y * y), -M),
        lambda y, u, v: sparse.diags_array(np.r_[6 * mass * y * v, 0 * u]),
        (-limit, limit),
    )


def inversion(cells: int, dimensions: int = 2, alpha: float = 1e-8, bounded: bool = False) -> Model:
    """Find u in −∇·(eᵘ∇y) = 1 from y with 1% noise, under an H¹ penalty, perhaps in [0, 0.6]."""
    grid, diagonal = Grid(cells, dimensions), sparse.diags_array
    D, mean, mass = grid.D[:, grid.inner], grid.mean, grid.mass[grid.inner]
    Dt = D.T.tocsr()
    H1 = (grid.D.T @ diagonal(grid.weight) @ grid.D + diagonal(grid.mass)).tocsr()

    def conductance(u: Any) -> Any:
        return grid.weight * np.exp(mean @ u)

    def stiffness(u: Any) -> Any:
        return Dt @ (diagonal(conductance(u)) @ D)

    def coupling(y: Any, u: Any) -> Any:
        return Dt @ (diagonal(conductance(u) * (D @ y)) @ mean)

    def second(y: Any, u: Any, v: Any) -> Any:
        mixed, own = coupling(v, u), mean.T @ diagonal(conductance(u) * (D @ v) * (D @ y)) @ mean
        return sparse.block_array([[None, mixed], [mixed.T, own]], format="csr")

    class Inversion(Model):
        def forward(self, y: Any, u: Any) -> tuple[Any, Any, Any]:
            """The equation is linear in y."""
            y = (solve := factor(stiffness(u)))(mass)
            return y, solve, coupling(y, u)

    truth = np.exp(-20 * ((grid.points.T - [0.6, 0.4, 0.5][:dimensions]) ** 2).sum(axis=1))
    data = lsqn.operators.NullSpaceBasis(stiffness(truth), slice(None), "auto").block.solve(mass)
    data += 0.01 * data.max() * np.random.default_rng(0).standard_normal(len(data))
    return Inversion(
        *(data, mass, alpha * H1, grid.mass, H1),
        lambda y, u: Dt @ (conductance(u) * (D @ y)) - mass,
        lambda y, u: (stiffness(u), coupling(y, u)),
        second,
        (0.0, 0.6) if bounded else (-np.inf, np.inf),
    )
