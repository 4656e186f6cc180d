"""Large problems with a sparse A, beside the method that a specialist in each would write.

A specialist's iterates are always stationary, and it stops at the violation that lsqn allows.
"""

import multiprocessing
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from benchmarks import peer_settings, peers
from benchmarks.largest import peak
from benchmarks.report import table
from lsqn import gallery

CTOL = 1e-8

# lsqn's solve, and the specialist's, which returns f.
Race = tuple[Callable[[], Any], Callable[[], float]]


def scale_alternately(K: Any, rows: Any, columns: Any) -> Any:
    """The factors that give K these sums. This is Sinkhorn's method, which is also called RAS."""
    u, v = np.ones(len(rows)), np.ones(len(columns))
    while np.abs(u * (sums := K @ v) - rows).max() > max(CTOL, 1e-14 * rows.max()):
        u = rows / sums
        v = columns / (u @ K)
    return u, v


def transport(k: int, smoothing: float = 0.01) -> Race:
    problem, masses = gallery.transport(k, smoothing), np.full(k, 1 / k)
    cost = problem.fun(np.ones(k * k))[1].reshape(k, k)

    def sinkhorn() -> float:
        u, v = scale_alternately(K := np.exp(-cost / smoothing), masses, masses)
        return problem.fun((u[:, None] * K * v).ravel())[0]

    return partial(problem.solve, exact=True), sinkhorn


def balancing(k: int) -> Race:
    """A table with ten entries in each row and each column gets new sums."""
    rng, n = np.random.default_rng(0), 10 * k
    i = np.repeat(np.arange(k), 10)
    j, old = rng.permutation(i), rng.lognormal(3, 1, n)
    A = sparse.csr_array((np.ones(2 * n), (np.r_[i, k + j], np.tile(np.arange(n), 2))))
    b = A @ (old * rng.lognormal(0, 0.3, n))

    def fun(x: Any) -> Any:
        gradient = np.log(x / old)
        return x @ gradient - (x - old).sum(), gradient

    def ras() -> float:
        u, v = scale_alternately(sparse.csr_array((old, (i, j))), b[:k], b[k:])
        return fun(u[i] * old * v[j])[0]

    given = LinearConstraint(A, b, b), lambda x: sparse.diags_array(1 / x), Bounds(0, np.inf)
    return partial(gallery.NonlinearProblem("", fun, old, *given).solve, exact=True), ras


def raking(n: int) -> Race:
    problem = gallery.raking(n)
    A, b, design = problem.constraints.A, problem.constraints.lb, problem.x0

    def newton_on_the_dual() -> float:
        v = np.zeros(len(b))
        while True:
            ratios = np.exp(v @ A)
            x = design * ratios.clip(0.5, 2)
            if np.abs(residual := b - A @ x).max() <= max(CTOL, 1e-13 * b.max()):
                return problem.fun(x)[0]
            H = (A * (x * (ratios > 0.5) * (ratios < 2))) @ A.T
            v += np.linalg.lstsq(H.toarray(), residual, rcond=1e-12)[0]

    return problem.solve, newton_on_the_dual


def traffic(side: int, destinations: int = 16) -> Race:
    """Beckmann's model on a grid of two-way roads, with the costs of the Bureau of Public Roads.

    x has the total flow on each link, and then the flows towards each destination.
    """
    rng, nodes = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    ends = np.c_[
        [nodes[:-1].ravel(), nodes[1:].ravel()], [nodes[:, :-1].ravel(), nodes[:, 1:].ravel()]
    ]
    ends, links, eye = np.c_[ends, ends[::-1]], 2 * ends.shape[1], sparse.eye_array
    places = ends.ravel(), np.tile(np.arange(links), 2)
    N = sparse.csr_array((np.repeat([1.0, -1.0], links), places))
    sinks = rng.choice(side * side, destinations, replace=False)
    balances = sparse.block_diag([N[np.arange(side * side) != sink] for sink in sinks])
    totals = sparse.kron(np.ones((1, destinations)), eye(links))
    A = sparse.block_array([[-eye(links), totals], [None, balances]], format="csr")
    b = np.r_[np.zeros(links), rng.uniform(0, 2, balances.shape[0])]
    free_time, capacity = rng.uniform(1, 2, links), rng.uniform(2, 6, links) * side
    n, own = A.shape[1], np.arange(links)

    def fun(x: Any) -> Any:
        delay, gradient = 0.15 * (x[:links] / capacity) ** 4, np.zeros(n)
        gradient[:links] = free_time * (1 + delay)
        return free_time @ (x[:links] * (1 + delay / 5)), gradient

    def curvature(x: Any) -> Any:
        return 0.6 * free_time * x[:links] ** 3 / capacity**4

    def ipopt() -> float:
        entries = A.tocoo()
        callbacks = SimpleNamespace(
            objective=lambda x: fun(x)[0],
            gradient=lambda x: fun(x)[1],
            constraints=A.dot,
            jacobian=lambda x: entries.data,
            jacobianstructure=lambda: entries.coords,
            hessian=lambda x, v, weight: weight * curvature(x),
            hessianstructure=lambda: (own, own),
        )
        limits = {"lb": np.zeros(n), "cl": b, "cu": b}
        found = peers.solve("IPOPT", callbacks, np.ones(n), limits, peer_settings.IPOPT_FLOWS, True)
        return fun(found.x)[0] if found.claimed else np.nan

    def hess(x: Any) -> Any:
        return sparse.csr_array((curvature(x), (own, own)), (n, n))

    given = LinearConstraint(A, b, b), hess, Bounds(0, np.inf)
    return partial(gallery.NonlinearProblem("", fun, np.ones(n), *given).solve, exact=True), ipopt


def by_hand(problem: Any, march: Callable[[Any], Any], steps: int) -> float:
    """lsqn with the user's own solver. The scheme is the same backward in time."""

    def solve(r: Any, way: int) -> Any:
        return march(r.reshape(steps, -1)[::way])[::way].ravel()

    return problem.solve(solver=(partial(solve, way=1), partial(solve, way=-1))).fun


def heat(steps: int, cells: int = 32) -> Race:
    problem, nodes = gallery.heat_control(cells, steps), (cells - 1) ** 2

    def specialist() -> float:
        factors = splu(problem.A[:nodes, :nodes].tocsc())

        def march(r: Any) -> Any:
            y = np.zeros((steps + 1, nodes))
            for k in range(steps):
                y[k + 1] = factors.solve(r[k] + y[k])
            return y[1:]

        return by_hand(problem, march, steps)

    return problem.solve, specialist


def wave(steps: int, cells: int = 32) -> Race:
    """The objective of `heat` under y″ = Δy + u, by the leapfrog scheme."""
    problem, nodes, eye = gallery.heat_control(cells, steps), (cells - 1) ** 2, sparse.eye_array
    line = cells**2 * (2 * eye(cells - 1) - eye(cells - 1, k=1) - eye(cells - 1, k=-1))
    onward, m = (2 * eye(nodes) - sparse.kronsum(line, line) / steps**2).tocsr(), nodes * steps
    B = eye(m) - sparse.kron(eye(steps, k=-1), onward, format="csr") + eye(m, k=-2 * nodes)
    problem = replace(problem, A=sparse.hstack([B, -eye(m) / steps**2], format="csr"))

    def march(r: Any) -> Any:
        y = np.zeros((steps + 2, nodes))
        for k in range(steps):
            y[k + 2] = r[k] + onward @ y[k + 1] - y[k]
        return y[2:]

    return problem.solve, partial(by_hand, problem, march, steps)


RACES: dict[str, tuple[Callable[[int], Race], str, tuple[int, ...]]] = {
    "Entropic transport": (transport, "Sinkhorn", (316, 1000)),
    "Balancing a table": (balancing, "RAS", (10_000, 100_000)),
    "Raking, from gradients": (raking, "Newton on the dual", (100_000, 1_000_000)),
    "Traffic assignment": (traffic, "IPOPT", (13, 40)),
    "Heat equation": (heat, "Marching by hand", (200, 2000)),
    "Wave equation": (wave, "Marching by hand", (200, 2000)),
}


def run(label: str, size: int) -> list[object]:
    make, name, _ = RACES[label]
    ours, theirs = make(size)
    with threadpool_limits(1):
        started, result = perf_counter(), ours()
        middle, memory, f = perf_counter(), peak(), theirs()
        own, other = middle - started, perf_counter() - middle
    cells = [result.nit if result.success else "failed", f"{own:.3g}", f"{memory / 1e9:.2f}"]
    error = f"{abs(result.fun / f - 1):.0e}"
    return [
        label,
        f"{len(result.x):,}",
        *cells,
        f"{name}: {other:.3g}",
        f"{own / other:.3g}",
        error,
    ]


def measure(quick: bool) -> str:
    jobs = [(label, size) for label, race in RACES.items() for size in race[2][: 1 if quick else 2]]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(run, jobs, chunksize=1)
    columns = ["Iterations", "Seconds", "Peak GB", "Specialist's seconds", "Time ratio"]
    return table(["Problem", "n", *columns, "Difference in f"], rows)
