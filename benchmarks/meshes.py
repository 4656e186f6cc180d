"""Problems with a state on finer and finer meshes: their evaluations, and the time of each peer."""

import os
from collections.abc import Callable
from functools import partial
from time import perf_counter
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks import control, peer_settings, peers, states
from benchmarks.report import table
from benchmarks.runner import ONE_THREAD
from benchmarks.solvers import NO_LIMIT, Accurate, Counted, OverLimit
from benchmarks.states import Model

# The solution that errors are measured from is lsqn's at this tolerance.
TIGHT = 1e-11

# The relative L² error of the control at which IPOPT is stopped, and its limit in seconds.
ACCURACY, SECONDS = 2e-3, 90.0

NONLINEAR = {
    "Semilinear": states.semilinear,
    "Inversion": states.inversion,
    "Bounded inversion": partial(states.inversion, bounded=True),
}

LINEAR = [name for name in control.PROBLEMS if not name.startswith(("Poisson", "Coefficient"))]


def growth(quick: bool) -> str:
    """Evaluations under a linear state equation, and the largest error on any mesh."""
    sizes, rows = (16, 32) if quick else (32, 64, 128, 256), []
    for name in LINEAR:
        counts, errors = [], []
        for problem in map(control.PROBLEMS[name], sizes):
            result = problem.solve()
            counts.append(result.nfev if result.success else "failed")
            errors.append(problem.error(result.x, problem.solve(gtol=TIGHT).x))
        rows.append([name, *counts, f"{max(errors):.0e}"])
    return table(["Problem", *(f"{cells}²" for cells in sizes), "Error"], rows)


def by_ipopt(model: Model, exact: Any) -> tuple[bool, float]:
    """With exact Hessians, in all variables. Whether it has become accurate, and its seconds."""
    m, fun, x0 = model.m, Counted(model, SECONDS, NO_LIMIT), model.x0

    def gradient(x: Any) -> Any:
        if model.error(x, exact) <= ACCURACY:
            raise Accurate
        return fun.gradient(x)

    def jacobian(x: Any) -> Any:
        return sparse.hstack(model.blocks(x[:m], x[m:]), format="csr")

    places = jacobian(np.random.default_rng(0).random(len(x0))).tocoo().coords
    callbacks = SimpleNamespace(
        objective=fun.value,
        gradient=gradient,
        constraints=lambda x: model.residual(x[:m], x[m:]),
        jacobian=lambda x: jacobian(x)[places],
        jacobianstructure=lambda: places,
    )
    callbacks = peers.with_hessian(
        callbacks, lambda x, v, weight: weight * model.W + model.second(x[:m], x[m:], v), x0, m
    )
    limits = {"cl": np.zeros(m), "cu": np.zeros(m)}
    limits |= {} if model.bounds is None else {"lb": model.bounds.lb, "ub": model.bounds.ub}
    started = perf_counter()
    try:
        peers.solve(
            "IPOPT", callbacks, x0, limits, peer_settings.IPOPT_STATES | {"max_iter": NO_LIMIT}
        )
    except (Accurate, OverLimit) as reason:
        return isinstance(reason, Accurate), perf_counter() - started
    return False, perf_counter() - started


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = perf_counter()
    return work(), perf_counter() - started


def race(quick: bool) -> str:
    """The problem by hand is beside L-BFGS, and IPOPT beside Gauss–Newton."""
    rows = []
    with threadpool_limits(1), patch.dict(os.environ, ONE_THREAD):
        peers.library()  # before any clock runs
        for name, make in NONLINEAR.items():
            for cells in (32,) if quick else (32, 64, 128, 256):
                model = make(cells)
                exact = model.solve("Newton", gtol=TIGHT * 1e-2).x[model.m :]
                first, seconds = _timed(model.solve)
                second, with_hessian = _timed(partial(model.solve, "Gauss–Newton"))
                by_hand = _timed(model.solve_by_hand)[1]
                accurate, of_ipopt = by_ipopt(model, exact)
                counts = [r.nfev if r.success else "failed" for r in (first, second)]
                error = max(model.error(r.x, exact) for r in (first, second))
                row = [name, f"{cells}²", counts[0], f"{seconds:.2g}", f"{by_hand / seconds:.2g}"]
                ratio = "over " * (not accurate) + f"{of_ipopt / with_hessian:.2g}"
                rows.append([*row, counts[1], f"{with_hessian:.2g}", ratio, f"{error:.0e}"])
    header = ["L-BFGS", "Seconds", "By hand", "Gauss–Newton", "Seconds", "IPOPT", "Error"]
    return table(["Problem", "Cells", *header], rows)
