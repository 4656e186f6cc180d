"""Solving again: a controller in closed loop, and power flows whose loads change."""

from collections.abc import Callable
from statistics import median
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

import lsqn
from benchmarks.report import table
from lsqn import gallery
from lsqn.gallery._bounded.power_flow import Network
from lsqn.interfaces.casadi import nlpsol
from lsqn.io.matpower import read_case

SAMPLES = 40  # of the closed loop
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-6,
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
}


def motion(step: float) -> Any:
    """One Runge–Kutta step of a cart with a pole. The state is place, angle and their rates."""
    x, force = ca.SX.sym("x", 4), ca.SX.sym("force")

    def rate(x: Any) -> Any:
        sin, cos = ca.sin(x[1]), ca.cos(x[1])
        cart = (force + 0.1 * sin * (0.8 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
        return ca.vertcat(x[2], x[3], cart, (9.81 * sin - cos * cart) / 0.8)

    k = [rate(x)]
    for part in (0.5, 0.5, 1.0):
        k.append(rate(x + part * step * k[-1]))
    return ca.Function("motion", [x, force], [x + step / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])])


def cart_and_pole(intervals: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Bring the pole upright within a second, by multiple shooting. p is the measured state."""
    move, weights = motion(1 / intervals), np.array([1, 10, 0.1, 0.1])
    X, U, p = ca.SX.sym("X", 4, intervals + 1), ca.SX.sym("U", 1, intervals), ca.SX.sym("p", 4)
    f = (ca.sum2(ca.DM(weights).T @ X**2) + 0.01 * ca.sumsqr(U)) * 20 / intervals
    gaps = [X[:, k + 1] - move(X[:, k], U[k]) for k in range(intervals)]
    x = ca.vertcat(ca.vec(ca.vertcat(X[:, :-1], U)), X[:, -1])
    g = ca.vertcat(gaps[0], X[:, 0] - p, *gaps[1:])  # in the order that Fatrop expects
    most = np.r_[np.tile([2, np.inf, np.inf, np.inf, 10], intervals), 2, [np.inf] * 3]
    nlp = {"x": x, "p": p, "f": f + 10 * ca.sumsqr(X[:, -1]), "g": g}
    return nlp, {"lbx": -most, "ubx": most, "lbg": 0, "ubg": 0}


def closed_loop(solver: Callable[..., Any], limits: dict[str, Any]) -> tuple[float, float, float]:
    """The mean seconds and iterations of a solve after the first, and the sum of all f."""
    state, plant, rng = np.array([0.5, 0.4, 0, 0]), motion(0.05), np.random.default_rng(0)
    start, seconds, steps, total = {}, [], [], 0.0
    for _ in range(SAMPLES):
        started, found = perf_counter(), solver(p=state, **limits, **start)
        seconds.append(perf_counter() - started)
        steps.append(solver.stats()["iter_count"])
        total += float(found["f"]) if solver.stats()["success"] else np.nan
        start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        state = plant(state, found["x"][4]).full().ravel() + 0.002 * rng.standard_normal(4)
    return float(np.mean(seconds[1:])), float(np.mean(steps[1:])), total


def controllers(quick: bool) -> str:
    rows = []
    for intervals in (20, 200)[: 1 if quick else 2]:
        nlp, limits = cart_and_pole(intervals)
        stages = {"structure_detection": "auto", "equality": [True] * nlp["g"].numel()}
        fatrop = {"print_time": False, "fatrop.print_level": 0} | stages
        solvers = {
            "lsqn": nlpsol("s", "ipopt", nlp, QUIET),
            "IPOPT, cold": ca.nlpsol("s", "ipopt", nlp, QUIET),
            "IPOPT, warm": ca.nlpsol("s", "ipopt", nlp, QUIET | WARM),
            "Fatrop": ca.nlpsol("s", "fatrop", nlp, fatrop),
        }
        runs = {name: [] for name in solvers}
        for _ in range(3):
            for name, solver in solvers.items():
                runs[name].append(closed_loop(solver, limits))
        times = {name: median(run[0] for run in own) for name, own in runs.items()}
        for name, seconds in times.items():
            _, steps, total = runs[name][0]
            cells = f"{steps:.1f}", f"{1e3 * seconds:.2f}", f"{seconds / times['lsqn']:.2f}"
            rows.append([nlp["x"].numel(), name, *cells, f"{total:.4f}"])
    return table(["n", "Solver", "Iterations", "ms", "Time over lsqn's", "Sum of f"], rows)


def with_more_load(problem: Any, path: Any) -> tuple[Any, Any]:
    """The limits of a power flow whose loads have all risen by 0.1%."""
    rows, load = problem.constraints, Network.of(read_case(path)).load
    change = 1e-3 * np.r_[load.real, load.imag, np.zeros(len(rows.lb) - 2 * len(load))]
    return rows.lb - change, rows.ub - change


def power_flows(quick: bool) -> str:
    from benchmarks.sparse import race  # it needs the peers, which the tests do without

    rows = []
    for path in race.files("LSQN_PGLIB_DIR", "pglib_opf_*", quick):
        problem = gallery.power_flow(path)
        given = {"constraints": problem.constraints, "bounds": problem.bounds}
        solver = lsqn.Solver(problem.fun, problem.x0, jac=True, hess=problem.hess, **given)
        cold = solver.solve()
        try:
            S, started = solver.sensitivity(), perf_counter()
            S @ np.ones(S.shape[0])
            product = f"{(perf_counter() - started) / (cold.execution_time / cold.nit):.2f}"
        except ValueError:
            product = "no derivative"
        warm = solver.solve(limits=[with_more_load(problem, path)])
        steps = [result.nit if result.success else "failed" for result in (cold, warm)]
        ratio = f"{warm.execution_time / cold.execution_time:.2f}"
        rows.append([problem.name.removeprefix("pglib_opf_"), *steps, ratio, product])
    columns = ["Cold steps", "Warm steps", "Time ratio", "A product over an iteration"]
    return table(["Case", *columns], rows)


def measure(quick: bool) -> str:
    return f"{controllers(quick)}\n\n{power_flows(quick)}"
