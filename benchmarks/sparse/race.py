"""The three sets, on one thread and with lsqn's defaults. Making a model is not timed."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import geometric_mean
from time import perf_counter
from typing import Any, NamedTuple
from unittest.mock import patch

import casadi
import numpy as np
import piqp
import pounce
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks import judge, peer_settings
from benchmarks.report import MOST_SHOWN, Measured, table
from benchmarks.runner import ONE_THREAD
from benchmarks.solvers import Answer
from benchmarks.sparse import cops, power, quadratic
from benchmarks.sparse.model import Model
from lsqn.gallery import NonlinearProblem
from lsqn.io.matpower import read_case

SECONDS = 15.0
SECONDS_OF_POWER_FLOW = 40.0

# With first derivatives alone, the larger problems are beyond both solvers, and are left out.
SECONDS_WITHOUT_HESSIANS = 10.0
MOST_BUSES_WITHOUT_HESSIANS = 1500

# What IPOPT is told, with Hessians and without.
HESSIANS = {True: {}, False: {"hessian_approximation": "limited-memory"}}

# A solver, set up for one problem.
Solve = Callable[[], Answer]

# A problem, its solvers, and their limit in seconds.
Entry = tuple[NonlinearProblem, dict[str, Solve], float]


class Run(NamedTuple):
    verdict: str
    seconds: float
    fun: float


def ours(problem: NonlinearProblem, seconds: float, exact: bool) -> Solve:
    def solve() -> Answer:
        result = problem.solve(exact=exact, options={"maxtime": seconds})
        return Answer(result.x, result.v[0], result.success)

    return solve


def ipopt(nlp: Any, given: Any, seconds: float, derivatives: Any = (), **options: Any) -> Solve:
    settings = {"print_level": 0, "sb": "yes", "max_wall_time": seconds, **options}
    solver = casadi.nlpsol(
        "peer", "ipopt", nlp, dict(derivatives, print_time=False, ipopt=settings)
    )

    def solve() -> Answer:
        found = solver(**given)
        return Answer(*(found[k].full().ravel() for k in ("x", "lam_g")), solver.stats()["success"])

    return solve


def _entry(name: str, model: Model, seconds: float, exact: bool) -> Entry:
    options = peer_settings.IPOPT_SPARSE | HESSIANS[exact]
    problem, peer = model.problem(name), ipopt(*model.for_nlpsol(), seconds, **options)
    return problem, {"lsqn": ours(problem, seconds, exact), "IPOPT": peer}, seconds


def files(variable: str, pattern: str, quick: bool) -> list[Path]:
    """Those in the folder that an environment variable names, smallest first."""
    files = Path(os.environ[variable]).glob(pattern) if variable in os.environ else []
    return sorted(files, key=lambda path: path.stat().st_size)[: 4 if quick else None]


def power_flows(quick: bool, exact: bool) -> Iterator[Entry]:
    seconds = SECONDS_OF_POWER_FLOW if exact else SECONDS_WITHOUT_HESSIANS
    for path in files("LSQN_PGLIB_DIR", "pglib_opf_*", quick):
        name = path.name.partition(".")[0].removeprefix("pglib_opf_case")
        if exact or len(read_case(path).bus) <= MOST_BUSES_WITHOUT_HESSIANS:
            yield _entry(name, power.power_flow(path), seconds, exact)


def cops_models(quick: bool, exact: bool) -> Iterator[Entry]:
    seconds = SECONDS if exact else SECONDS_WITHOUT_HESSIANS
    for name, (make, sizes) in cops.MODELS.items():
        for size in sizes[: 2 if exact and not quick else 1]:
            yield _entry(f"{name} {size}", make(size), seconds, exact)


def quadratic_programs(quick: bool, exact: bool) -> Iterator[Entry]:
    """Without Hessians, every third one is run."""
    seconds = SECONDS if exact else SECONDS_WITHOUT_HESSIANS
    for path in files("LSQN_MAROS_MESZAROS_DIR", "*.mat", quick)[:: 1 if exact else 3]:
        problem = quadratic.load(path)
        solvers = {
            "lsqn": ours(problem, seconds, exact),
            "IPOPT": _ipopt_on_quadratic(problem, seconds, exact),
        }
        if exact:
            solvers |= {"PIQP": _piqp(problem), "POUNCE": _pounce(problem)}
        yield problem, solvers, seconds


def _ipopt_on_quadratic(problem: NonlinearProblem, seconds: float, exact: bool) -> Solve:
    """It is given the constant derivatives, and told that they are constant."""
    rows, bounds, x = problem.constraints, problem.bounds, casadi.MX.sym("x", len(problem.x0))
    P, A = (casadi.DM(sparse.csc_matrix(M)) for M in (problem.hess(None), rows.A))
    r, q = problem.fun(problem.x0)
    f, g = casadi.dot(x, P @ x / 2 + q) + r, casadi.densify(A @ x)
    p, of_f, of_g = casadi.MX.sym("p", 0), casadi.MX.sym("of_f"), casadi.MX.sym("of_g", g.numel())
    constant = dict.fromkeys(("hessian_constant", "jac_c_constant", "jac_d_constant"), "yes")
    derivatives = {
        "jac_g": casadi.Function("jac_g", [x, p], [g, casadi.MX(A)]),
        "hess_lag": casadi.Function("hess_lag", [x, p, of_f, of_g], [of_f * casadi.triu(P)]),
    }
    given = {"x0": problem.x0, "lbx": bounds.lb, "ubx": bounds.ub, "lbg": rows.lb, "ubg": rows.ub}
    options = peer_settings.IPOPT_QUADRATIC | constant | HESSIANS[exact]
    return ipopt({"x": x, "f": f, "g": g}, given, seconds, derivatives, **options)


def _piqp(problem: NonlinearProblem) -> Solve:
    rows, bounds, q = problem.constraints, problem.bounds, problem.fun(problem.x0)[1]
    equal = rows.lb == rows.ub
    P, A, G = map(sparse.csc_matrix, (problem.hess(None), rows.A[equal], rows.A[~equal]))
    given = P, q, A, rows.lb[equal], G, rows.lb[~equal], rows.ub[~equal], bounds.lb, bounds.ub

    def solve() -> Answer:
        solver, v = piqp.SparseSolver(), np.zeros(len(equal))
        for name, value in peer_settings.PIQP.items():
            setattr(solver.settings, name, value)
        solver.setup(*given)
        claimed, found = solver.solve() == piqp.PIQP_SOLVED, solver.result
        v[equal], v[~equal] = found.y, found.z_u - found.z_l
        return Answer(np.array(found.x), v, claimed)

    return solve


def _pounce(problem: NonlinearProblem) -> Solve:
    """Its solver for convex quadratic programs, without its test of convexity."""
    rows, bounds, q = problem.constraints, problem.bounds, problem.fun(problem.x0)[1]
    equal = rows.lb == rows.ub
    above, below = (np.isfinite(side) & ~equal for side in (rows.ub, rows.lb))
    G = sparse.vstack([rows.A[above], -rows.A[below]], format="csc")
    h, A = np.r_[rows.ub[above], -rows.lb[below]], sparse.csc_array(rows.A[equal])
    given = sparse.csc_array(problem.hess(None)), q, A, rows.lb[equal], G, h, bounds.lb, bounds.ub

    def solve() -> Answer:
        found = pounce.solve_qp(
            *given, time_limit=SECONDS, check_psd=False, **peer_settings.POUNCE_QUADRATIC
        )
        v, (at_upper, at_lower) = np.zeros(len(equal)), np.split(found.z, [above.sum()])
        v[equal], v[above] = found.y, at_upper
        v[below] -= at_lower
        return Answer(found.x, v, found.status == "optimal")

    return solve


def _run(problem: NonlinearProblem, solve: Solve, seconds: float) -> Run:
    """A short run is repeated, so that what a first call loads does not count.

    A run that ends after the limit has failed. PIQP has no option that would stop it there.
    """
    times: list[float] = []
    while len(times) < 2 and sum(times) < 0.3:
        started, (x, v, claimed) = perf_counter(), solve()
        times.append(perf_counter() - started)
    if not claimed or min(times) > seconds:
        return Run("failed", min(times), np.nan)
    solved = judge.solved_nonlinear(problem, x, v, refit=False)
    return Run("solved" if solved else "inaccurate", min(times), problem.fun(x)[0])


def measure(entries: Callable[[bool, bool], Iterator[Entry]], exact: bool, quick: bool) -> Measured:
    """A table of all runs, and one that sums them up."""
    details, runs = [], {}
    with threadpool_limits(1), patch.dict(os.environ, ONE_THREAD):  # CasADi loads its BLAS later
        for problem, solvers, seconds in entries(quick, exact):
            details.append([problem.name, len(problem.x0)])
            for name, solve in solvers.items():
                runs.setdefault(name, {})[problem.name] = run = _run(problem, solve, seconds)
                details[-1].append(f"{run.verdict}, {run.seconds:.3g} s, {run.fun:.6g}")
    if not runs:
        return Measured("Not run: docs/benchmarks.md says how to name the folder of the files.", {})
    summary = []
    for name, own in runs.items():
        pairs = [(run, runs["lsqn"][key]) for key, run in own.items()]
        both = [pair for pair in pairs if _both_solve(*pair)]
        ratio = geometric_mean(a.seconds / b.seconds for a, b in both) if both else np.nan
        counts = (
            [run.verdict for run, _ in pairs].count(v) for v in ("solved", "inaccurate", "failed")
        )
        summary.append([name, *counts, f"{ratio:.2f}"])
    header = ["Solver", "Solved", "Inaccurate", "Failed", "Time / lsqn"]
    each = table(["Problem", "n", *runs], details) if len(details) <= MOST_SHOWN else ""
    return Measured.of_race([table(header, summary), each], runs)


def _both_solve(*runs: Run) -> bool:
    return all(run.verdict == "solved" for run in runs)
