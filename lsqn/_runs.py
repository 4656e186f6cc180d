"""Each method, put together from its parts and ready to run."""

from dataclasses import replace
from typing import Any

import numpy as np

from lsqn._status import Halt
from lsqn._task import Run, Task
from lsqn.driver.options import (
    ByrdOmojokunOptions,
    PowellYuanOptions,
    SubspaceOptions,
    WangYuanOptions,
)
from lsqn.driver.state import ConstrainedState, PowellYuanState, WangYuanState
from lsqn.hessians.lagrangian import Exact, Hessian, QuasiNewton
from lsqn.linalg.arrays import Array, UnsupportedError
from lsqn.linalg.jacobian import as_jacobian
from lsqn.linalg.memory import require_room
from lsqn.methods import ltr, wang_yuan
from lsqn.methods.byrd_omojokun import ByrdOmojokun, ByrdOmojokunState
from lsqn.methods.equality import Outer, Stepper
from lsqn.methods.interior.hessian import Curvature, LimitedMemory, Shifted
from lsqn.methods.interior.method import Interior, InteriorState
from lsqn.methods.powell_yuan import PowellYuan
from lsqn.operators import SubspaceMatrix
from lsqn.operators._subspace import FullMatrix
from lsqn.problem.affine_set import AffineSet, FeasibleSet, WholeSpace
from lsqn.problem.bounds import Box
from lsqn.problem.equations import Equations, Linear
from lsqn.problem.iterate import Evaluator
from lsqn.problem.linear_equality import LinearEquality
from lsqn.subproblems._horizontal import Horizontal
from lsqn.subproblems._model import Subproblem

# A step holds about this many matrices of the size of B at once.
DENSE_COPIES = 6.0


def feasible(subproblem: Subproblem, task: Task) -> Run:
    """Either LTR method."""
    options, equality, inner = task.options, task.constraints.equality, task.inner
    region: FeasibleSet = WholeSpace(inner)
    if equality is not None:
        projector = equality.projector_in(inner)
        region = AffineSet(projector, equality.b, options.ctol, task.constraints.name)
    state = ltr.initial_state(task.x0, 0 if equality is None else equality.b.size, options, inner)
    method = ltr.LTR(state, subproblem, task.objective, region, task.monitor, options, inner)

    def measures() -> tuple[float, float]:
        return region.optimality(state.jac, state.v), region.judge(state.x).violation

    return Run(
        state, method.run, measures, state.B, [] if equality is None else [region, state.drift]
    )


def byrd_omojokun(task: Task) -> Run:
    """The Byrd–Omojokun method."""
    options, n = task.options, len(task.x0)
    assert isinstance(options, ByrdOmojokunOptions)
    if options.metric is not None and options.horizontal.startswith("reduced"):
        raise UnsupportedError(f"metric is not supported with horizontal={options.horizontal!r}")
    evaluator, enter = _evaluator(task, options.vertical in ("dogleg-cg", "steihaug"))
    state = ByrdOmojokunState(task.x0.copy(), np.full(n, np.nan), np.zeros(0))
    curved, B = evaluator.equations.curved, None
    if task.has_hessian and all(part.hess is not None or callable(part.jac) for part in curved):
        if options.horizontal == "exact":
            raise ValueError("horizontal='exact' needs L-BFGS; leave it, or the Hessians, out")
        hessian: Hessian = Exact(task.hess, task.hessp, task.args, evaluator)
    else:
        hessian = QuasiNewton(B := ltr.new_matrix(n, options, task.inner), evaluator)
    horizontal = Horizontal(options.horizontal, B)
    stepper = ByrdOmojokun(state, evaluator, hessian, horizontal, options.vertical)
    run = _outer_run(task, state, stepper, evaluator, enter, B)
    run.stored.append(horizontal)
    return run


def subspace(task: Task) -> Run:
    """The method of Wang and Yuan."""
    options, n = task.options, len(task.x0)
    assert isinstance(options, WangYuanOptions)
    if options.metric is not None and not options.subspace:
        raise UnsupportedError("metric is not supported with subspace=False")
    evaluator, enter = _evaluator(task, False)
    B = _subspace_matrix(options, n, 4, max(20, min(wang_yuan.MEMORY, wang_yuan.ENTRIES // n)))
    B.inner = task.inner
    state = WangYuanState(task.x0.copy(), np.full(n, np.nan), np.zeros(0), B=B)
    stepper = wang_yuan.WangYuan(state, evaluator, options)
    return _outer_run(task, state, stepper, evaluator, enter, B)


def powell_yuan(task: Task) -> Run:
    """The Powell–Yuan method."""
    options, n = task.options, len(task.x0)
    assert isinstance(options, PowellYuanOptions)
    evaluator, enter = _evaluator(task, False)
    m = len(evaluator.constraints(task.x0).c)
    B = _subspace_matrix(options, n, 2 * m + 4, 5 * m + max(20, min(100, wang_yuan.ENTRIES // n)))
    require_room(6.0 * m * n, f"a dense Jacobian of shape {(m, n)}", "use method='byrd-omojokun'")
    state = PowellYuanState(task.x0.copy(), np.full(n, np.nan), np.zeros(0), B=B)
    return _outer_run(task, state, PowellYuan(state, evaluator, options), evaluator, enter, B)


def interior(task: Task) -> Run:
    """The interior method. Without a barrier, the method that `None` would choose does its work."""
    system, options, n = task.constraints, task.options, len(task.x0)
    if not system.has_inequalities:
        return byrd_omojokun(replace(task, options=ByrdOmojokunOptions(**vars(options))))
    evaluator, metric = _evaluator(task, False, shared=False)[0], task.inner.metric
    mass, B = np.ones(n) if metric is None else metric.diagonal, None
    # Differences of J for a missing Hessian could lead outside the bounds.
    if task.has_hessian and all(part.hess is not None for part in evaluator.equations.curved):
        curvature: Curvature = Shifted(Exact(task.hess, task.hessp, task.args, evaluator), mass)
    else:
        curvature = LimitedMemory(B := ltr.new_matrix(n, options, task.inner), mass)
    box = system.box if len(system.box.lower) else Box(np.full(n, -np.inf), np.full(n, np.inf))
    state = InteriorState(task.x0, np.full(n, np.nan), np.zeros(0))
    method = Interior(state, evaluator, task.monitor, curvature, box, system.limits)
    stored = [curvature] if B is None else []
    return Run(state, method.run, lambda: (state.optimality, state.violation), B, stored, raw=True)


def _subspace_matrix(options: SubspaceOptions, n: int, least: int, usual: int) -> SubspaceMatrix:
    formula: dict[str, Any] = {"update": options.update, "theta": options.theta}
    if not options.subspace:
        what = f"the full-space method with a dense {n:,} x {n:,} matrix"
        require_room(DENSE_COPIES * n * n, what, "use the option subspace=True")
        return FullMatrix(n, **formula)
    cap = max(4, min(int(options.memory or usual), n))
    if (options.memory or usual) < min(least, n):
        raise ValueError(
            f"memory must be at least {least} for this problem, but is {options.memory}"
        )
    advice = "lower memory, or use method='byrd-omojokun'"
    require_room(cap * (n + DENSE_COPIES * cap), f"a basis of {cap:,} vectors", advice)
    return SubspaceMatrix(n, cap, **formula)


def _outer_run(
    task: Task, state: ConstrainedState, stepper: Stepper, evaluator: Evaluator, enter: Any, B: Any
) -> Run:
    outer = Outer(state, evaluator, task.monitor, stepper, enter)
    return Run(state, outer.run, lambda: (state.optimality, state.violation), B, [])


def _evaluator(task: Task, iterative: bool, shared: bool = True) -> tuple[Evaluator, Any]:
    """The functions, and for linear constraints the way onto them."""
    system, objective = task.constraints, task.objective
    solver = "lsqr" if iterative else system.solver
    equality = system.equality if system.linear else None
    given = system.parts if equality is None else [equality]
    parts = [Linear(as_jacobian(p.A), p.b) if isinstance(p, LinearEquality) else p for p in given]
    shared = shared and not iterative and not len(system.box.fixed)
    known = equality.projector_in(task.inner) if equality and shared else None
    equations = Equations(parts, objective, solver, task.inner, system.name, known)
    evaluator = Evaluator(objective, equations, task.options)
    if equality is None:
        return evaluator, None

    def enter(x: Array) -> tuple[Array, Halt | None]:
        projector = equations.linearize(x, equality.b).factorization
        b = equality.b - equality.A @ (x - evaluator.free_part(x))
        nearest, _, failure = AffineSet(projector, b, task.options.ctol, system.name).enter(x)
        nearest[system.box.fixed] = x[system.box.fixed]
        return nearest, failure

    return evaluator, enter
