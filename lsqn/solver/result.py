"""The way back up: a method's state as the user sees it, in the result and in callbacks."""

from math import isfinite, nan
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._status import Halt, Status
from lsqn.driver.display import Record
from lsqn.driver.monitor import Monitor
from lsqn.driver.options import Setup
from lsqn.linalg.arrays import Array
from lsqn.model.model import Model
from lsqn.problem.constraints import COUNTS
from lsqn.problem.iterate import Iterate
from lsqn.solver.scipy_names import slsqp_multipliers
from lsqn.solver.set_up import Run

# Fields of trust-constr's result, for the methods that have no value of their own.
NOT_APPLICABLE = {
    **dict.fromkeys(("constr_penalty", "barrier_parameter", "barrier_tolerance"), nan),
    **dict.fromkeys(("cg_niter", "cg_stop_cond"), 0),
}

UNMEASURED = "The run was inside a long computation, so the residuals at x are not known."


def final(
    run: Run, monitor: Monitor, halt: Halt, certified: tuple[Iterate, float] | None
) -> OptimizeResult:
    """The result of a run that `halt` has ended. A success has its point and `gtol` `certified`."""
    if is_unfinished(run, halt):
        return _unfinished(run, monitor, halt)
    method, problem = run.method, run.method.problem
    point, gtol = certified or (method.measured(), method.state.tolerance.optimality)
    structure = None if method.choice is None else method.choice.structure
    penalties = run.reduction.penalty.lagrangian.progress if run.reduction else ()
    result = OptimizeResult(
        message=str(halt),
        success=halt.status is Status.SOLVED,
        status=halt.status,
        **_report(run, point, gtol, monitor),
        method=run.name,
        linear_solver=method.linear_solver(),
        history=monitor.history(),
        curvature=None if method.B is None else method.B.curvature(),
        setup=Setup(problem.n, method.inner.scales, structure, penalties, problem.scaling.size),
        hess_inv=method.inverse_hessian(),
        **({} if monitor.points is None else {"allvecs": monitor.points}),
    )
    return _restored(run, result)


def so_far(run: Run, monitor: Monitor) -> OptimizeResult:
    """The result at the present iterate, as a callback gets it."""
    state = run.method.state
    (point := run.method.measured()).x = state.point.x.copy()
    return _restored(run, _report(run, point, state.tolerance.optimality, monitor))


def is_unfinished(run: Run, halt: Halt) -> bool:
    """Whether the clock has stopped a run while its state was not whole."""
    by_clock = halt.status in (Status.MAX_TIME, Status.INTERRUPTED)
    return by_clock and not run.method.problem.user.clock.whole


def unmeasured(
    name: str, model: Model, x: Array, halt: Halt, seconds: float, sizes: Any = None
) -> OptimizeResult:
    """The result of a run that knows nothing at x. `sizes` has that of each block, if known."""
    sizes = (sizes or [rows.size for rows in model.constraints]) + [len(x)] * model.has_bounds
    scalars = ["fun", "optimality", "constr_violation", "complementarity", "gtol", "tr_radius"]
    return OptimizeResult(
        message=f"{halt} {UNMEASURED}",
        success=False,
        status=halt.status,
        x=x.copy(),
        **dict.fromkeys(scalars, nan),
        **dict.fromkeys(("nit", "niter", *COUNTS), 0),
        **{key: np.full(len(x), nan) for key in ("jac", "grad", "lagrangian_grad")},
        **{key: [np.full(size, nan) for size in sizes] for key in ("v", "constr")},
        **{f"constr_{count}": [0] * len(sizes) for count in COUNTS},
        multipliers=np.zeros(0),
        execution_time=seconds,
        **NOT_APPLICABLE,
        method=name,
        linear_solver="none",
        attempt=1,
        history={key: np.zeros(0, kind) for key, kind in Record.__annotations__.items()},
        **dict.fromkeys(("curvature", "setup", "hess_inv")),
    )


def _unfinished(run: Run, monitor: Monitor, halt: Halt) -> OptimizeResult:
    """The result of a state that is not whole. Only x, f and the counts hold."""
    problem, point, nit = run.method.problem, run.method.state.point, run.method.state.nit
    model, known, objective = run.attempt.model, isfinite(point.fun), problem.objective
    x = run.restore_point(point.x) if known else run.attempt.x0
    blocks = zip(run.constraints.objects, model.constraints, strict=True)
    sizes = [part.size if part.size >= 0 else rows.size for part, rows in blocks]
    result = unmeasured(run.name, model, x, halt, monitor.seconds, sizes)
    if known:
        f = problem.penalty.without_penalty(point)[0] if problem.penalty else point.fun
        result.fun = f if model.factors.objective > 0 else -f
    for key, counts in run.constraints.counts().items():
        result[key] = counts[: len(result.v)]
    result.update(nit=nit, niter=nit, nfev=objective.nfev, njev=objective.njev)
    result.update(nhev=run.hessians.nhev, history=monitor.history())
    if monitor.points is not None:
        result.allvecs = monitor.points
    return result


def _report(run: Run, point: Iterate, gtol: float, monitor: Monitor) -> OptimizeResult:
    """A measured point in the terms of the method's model. x is shared where possible."""
    method, state, problem = run.method, run.method.state, run.method.problem
    inner, constraints, left = method.inner, problem.constraints, point.stationarity
    jac = point.derivative(inner) if len(point.jac) == problem.n else np.full(problem.n, nan)
    x = point.x if point.x.base is None else point.x.copy()
    return OptimizeResult(
        fun=point.fun,
        optimality=inner.reported(left, point.optimality),
        constr_violation=point.violation,
        complementarity=point.complementarity,
        nit=state.nit,
        nfev=problem.objective.nfev,
        njev=problem.objective.njev,
        nhev=problem.hessians.nhev,
        x=x,
        jac=jac,
        v=constraints.split(point.multipliers),
        lagrangian_grad=jac if left is point.jac or not len(left) else inner.dual(left),
        gtol=gtol,
        grad=jac,
        niter=state.nit,
        constr=constraints.each_value(x, point.c),
        **constraints.counts(),
        tr_radius=state.radius,
        execution_time=monitor.seconds,
        **NOT_APPLICABLE | method.details(),
    )


def _restored(run: Run, result: OptimizeResult) -> OptimizeResult:
    for transformation in reversed(run.transformations):
        transformation.restore(result)
    result.multipliers = slsqp_multipliers(run.attempt.model, result.v)
    return result
