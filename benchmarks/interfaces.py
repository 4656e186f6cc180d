"""One control problem through each interface, beside IPOPT on the same model.

Steer van der Pol's oscillator y′ = (1 − z²)y − z + u, z′ = y from (0, 1) over [0, 10], with
−0.75 ≤ u ≤ 1 and y ≥ −0.25, at the least ∫ y² + z² + u². The rule is Euler's.
"""

import shutil
from collections.abc import Callable
from functools import partial
from time import perf_counter
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi
import jax.numpy as jnp
import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint
from threadpoolctl import threadpool_limits

import lsqn.interfaces.casadi
import lsqn.interfaces.cyipopt
import lsqn.interfaces.jax
import lsqn.interfaces.pyomo
from benchmarks import peer_settings, peers
from benchmarks.report import table
from lsqn.interfaces.jax._derivatives import Derivative, SecondDerivative, compiled, jax


class Run(NamedTuple):
    """Seconds before the solver starts and in it, and f, which is NaN without a success."""

    setup: float
    seconds: float
    fun: float


def defects(y: Any, z: Any, u: Any, next_y: Any, next_z: Any, h: float) -> list[Any]:
    return [y + h * ((1 - z * z) * y - z + u) - next_y, z + h * y - next_z]


class Oscillator:
    """x = (y, z, u), with cyipopt's callbacks."""

    def __init__(self, steps: int) -> None:
        self.steps, self.h, self.n, self.m = steps, 10 / steps, 3 * steps + 2, 2 * steps
        self.t = t = np.arange(steps)
        self.z, self.u, self.x0 = t + steps + 1, t + 2 * steps + 2, np.zeros(self.n)
        sizes = (steps + 1, steps + 1, steps)
        lower, upper = np.repeat([[-0.25, -np.inf, -0.75], [np.inf, np.inf, 1]], sizes, axis=1)
        lower[[0, steps + 1]] = upper[[0, steps + 1]] = self.x0[[0, steps + 1]] = 0, 1
        self.bounds, zero = Bounds(lower, upper), np.zeros(self.m)
        self.limits = {"lb": lower, "ub": upper, "cl": zero, "cu": zero}

    def objective(self, x: Any) -> Any:
        return self.h * (x.T @ x)

    def gradient(self, x: Any) -> Any:
        return 2 * self.h * x

    def constraints(self, x: Any, join: Any = np.concatenate) -> Any:
        k = self.steps + 1
        y, z, u = x[:k], x[k : 2 * k], x[2 * k :]
        return join(defects(y[:-1], z[:-1], u, y[1:], z[1:], self.h))

    def jacobianstructure(self) -> Any:
        t, z, second = self.t, self.z, self.t + self.steps
        return np.r_[t, t, t, t, second, second, second], np.r_[t, z, self.u, t + 1, t, z, z + 1]

    def jacobian(self, x: Any) -> Any:
        y, z, h = x[self.t], x[self.z], self.h
        return np.r_[
            1 + h * (1 - z * z), -h * (1 + 2 * y * z), np.repeat([h, -1, h, 1, -1], len(y))
        ]

    def hessianstructure(self) -> Any:
        return np.r_[: self.n, self.z, self.z], np.r_[: self.n, self.t, self.z]

    def hessian(self, x: Any, v: Any, weight: float) -> Any:
        w = -2 * self.h * v[self.t]
        return np.r_[np.full(self.n, 2 * self.h * weight), w * x[self.z], w * x[self.t]]

    def by_ipopt(self, exact: bool = True, setup: float = 0.0, **replaced: Any) -> Run:
        names = ["objective", "gradient", "constraints", "jacobian", "jacobianstructure"]
        names += ["hessian", "hessianstructure"] * exact
        callbacks = SimpleNamespace(**{name: getattr(self, name) for name in names} | replaced)
        solve = partial(
            peers.solve, "IPOPT", callbacks, self.x0, self.limits, peer_settings.IPOPT_DEFAULT
        )
        answer, seconds = _timed(solve)
        return Run(setup, seconds, self.objective(answer.x) if answer.claimed else np.nan)


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = perf_counter()
    return work(), perf_counter() - started


def _of(result: Any, seconds: float) -> Run:
    inside = result.execution_time
    return Run(seconds - inside, inside, result.fun if result.success else np.nan)


def plain(model: Oscillator) -> tuple[Run, Run]:
    """Both use L-BFGS. IPOPT cannot find a pattern, so it gets the Jacobian."""
    given = {"bounds": model.bounds, "constraints": NonlinearConstraint(model.constraints, 0, 0)}
    solve = partial(lsqn.minimize, model.objective, model.x0, jac=model.gradient, **given)
    return _of(*_timed(solve)), model.by_ipopt(exact=False)


def by_cyipopt(model: Oscillator) -> tuple[Run, Run]:
    problem = lsqn.interfaces.cyipopt.Problem(model.n, model.m, model, **model.limits)
    (_, info), seconds = _timed(partial(problem.solve, model.x0))
    return Run(0.0, seconds, np.nan if info["status"] else info["obj_val"]), model.by_ipopt()


def by_jax(model: Oscillator) -> tuple[Run, Run]:
    """IPOPT gets the same compiled derivatives, of the Lagrangian as a whole."""
    c, none = partial(model.constraints, join=jnp.concatenate), np.zeros(0)
    given = {"bounds": model.bounds, "constraints": NonlinearConstraint(c, 0, 0)}
    ours = _of(*_timed(partial(lsqn.interfaces.jax.minimize, model.objective, model.x0, **given)))
    started, x = perf_counter(), np.random.default_rng(0).random(model.n)
    J = Derivative(lambda x, v: c(x), model.m, x, none)
    H = SecondDerivative(lambda x: jnp.append(c(x), model.objective(x)), x, model.m + 1)
    places = H(x, np.ones(model.m + 1)).tocoo().coords
    lower, of_jacobian = places[0] >= places[1], sparse.coo_array(J(x, none)).coords
    functions = {"objective": model.objective, "gradient": jax.grad(model.objective)}
    functions = {name: compiled(f) for name, f in (functions | {"constraints": c}).items()}
    for function in functions.values():
        function(x)
    return ours, model.by_ipopt(
        setup=perf_counter() - started,
        jacobian=lambda x: J(x, none).data,
        jacobianstructure=lambda: of_jacobian,
        hessian=lambda x, v, weight: H(x, np.append(v, weight)).data[lower],
        hessianstructure=lambda: (places[0][lower], places[1][lower]),
        **functions,
    )


def by_casadi(model: Oscillator) -> tuple[Run, Run]:
    x = casadi.SX.sym("x", model.n)
    problem = {"x": x, "f": model.objective(x), "g": model.constraints(x, casadi.vcat)}
    given = {"x0": model.x0, "lbx": model.bounds.lb, "ubx": model.bounds.ub, "lbg": 0, "ubg": 0}
    ours = _of(*_timed(partial(lsqn.interfaces.casadi.solve, problem, **given)))
    quiet = {
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes"} | peer_settings.IPOPT_DEFAULT,
    }
    solver, setup = _timed(partial(casadi.nlpsol, "ipopt", "ipopt", problem, quiet))
    found, seconds = _timed(partial(solver, **given))
    return ours, Run(setup, seconds, float(found["f"]) if solver.stats()["success"] else np.nan)


def by_pyomo(model: Oscillator) -> tuple[Run, Run]:
    """The peer is the program `ipopt`, if that is on the path."""
    runs, lower, upper = [], model.bounds.lb, model.bounds.ub
    for name in ("lsqn", "ipopt")[: 1 + bool(shutil.which("ipopt"))]:
        block = pyo.ConcreteModel()
        block.x = x = pyo.Var(
            range(model.n),
            bounds=lambda _, k: (lower[k], upper[k]),
            initialize=lambda _, k: model.x0[k],
        )
        block.f = pyo.Objective(expr=model.h * sum(a**2 for a in x.values()))
        block.rows = pyo.ConstraintList()
        for t, z, u in zip(model.t, model.z, model.u, strict=True):
            for defect in defects(x[t], x[z], x[u], x[t + 1], x[z + 1], model.h):
                block.rows.add(defect == 0)
        options = peer_settings.IPOPT_DEFAULT if name == "ipopt" else {}
        results, seconds = _timed(partial(pyo.SolverFactory(name).solve, block, options=options))
        f = pyo.value(block.f) if pyo.check_optimal_termination(results) else np.nan
        runs.append(Run(seconds - results.solver.time, results.solver.time, f))
    return runs[0], [*runs, Run(np.nan, np.nan, np.nan)][1]


# Each with its number of time steps.
WAYS = {
    "Plain NumPy": (plain, 3_333),
    "cyipopt": (by_cyipopt, 10_000),
    "JAX": (by_jax, 33_333),
    "CasADi": (by_casadi, 10_000),
    "Pyomo": (by_pyomo, 10_000),
}


def measure(quick: bool) -> str:
    rows = []
    with threadpool_limits(1):
        for name, (solve, steps) in WAYS.items():
            solve(Oscillator(50))  # loads the libraries
            ours, theirs = solve(model := Oscillator(300 if quick else steps))
            times = (f"{seconds:.2f}" for run in (ours, theirs) for seconds in run[:2])
            rows.append([name, f"{model.n:,}", *times, f"{ours.fun:.6f}", f"{theirs.fun:.6f}"])
    header = ["Set-up", "Solve", "IPOPT's set-up", "IPOPT's solve", "f", "IPOPT's f"]
    return table(["Through", "n", *header], rows)
