"""Each method, put together from its parts and ready to run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from lsqn._constraints import Constraints
from lsqn._linear_equality import LinearEquality
from lsqn.linalg.arrays import Array
from lsqn.linalg.memory import require_room
from lsqn.linalg.rows import Rows
from lsqn.linalg.space import EUCLIDEAN
from lsqn.methods import ltr, wang_yuan
from lsqn.methods.byrd_omojokun import ByrdOmojokun, ByrdOmojokunState
from lsqn.methods.equations import Equations, Linear
from lsqn.methods.feasible_set import AffineSet, FeasibleSet, WholeSpace
from lsqn.methods.iterate import Evaluator
from lsqn.methods.lagrangian import Exact, Hessian, QuasiNewton
from lsqn.methods.monitor import Monitor
from lsqn.methods.objective import Objective
from lsqn.methods.options import (
    ByrdOmojokunOptions,
    Options,
    PowellYuanOptions,
    SubspaceOptions,
    WangYuanOptions,
)
from lsqn.methods.outer import Outer, Stepper
from lsqn.methods.powell_yuan import PowellYuan
from lsqn.methods.state import ConstrainedState, State, SubspaceState
from lsqn.methods.status import Halt
from lsqn.operators import LBFGS, SubspaceMatrix
from lsqn.operators._subspace import FullMatrix
from lsqn.subproblems._horizontal import Horizontal
from lsqn.subproblems._model import Subproblem

# A step holds about this many matrices of the size of B at once.
DENSE_COPIES = 6.0


@dataclass(frozen=True)
class Task:
    """The checked arguments of `minimize`."""

    x0: Array
    args: tuple[Any, ...]
    objective: Objective
    hess: Any
    hessp: Any
    constraints: Constraints
    options: Options
    monitor: Monitor


class Run(NamedTuple):
    """`measures` gives the optimality and the violation of `state`, from its x and v."""

    state: State
    run: Callable[[], NoReturn]
    measures: Callable[[], tuple[float, float]]


def feasible_run(subproblem: Subproblem, task: Task) -> Run:
    """Either LTR method."""
    feasible: FeasibleSet = WholeSpace(EUCLIDEAN)
    options, equality = task.options, task.constraints.equality
    if equality is not None:
        feasible = AffineSet(equality.projector, equality.b, options.ctol, task.constraints.name)
    state = ltr.initial_state(task.x0, 0 if equality is None else equality.b.size, options)
    method = ltr.LTR(state, subproblem, task.objective, feasible, task.monitor, options, EUCLIDEAN)

    def measures() -> tuple[float, float]:
        return feasible.optimality(state.jac, state.v), feasible.judge(state.x).violation

    return Run(state, method.run, measures)


def byrd_omojokun_run(task: Task) -> Run:
    """The Byrd–Omojokun method."""
    options, n = task.options, len(task.x0)
    assert isinstance(options, ByrdOmojokunOptions)
    evaluator, enter = _evaluator(task, options.vertical in ("dogleg-cg", "steihaug"))
    state = ByrdOmojokunState(task.x0.copy(), np.full(n, np.nan), np.zeros(0))
    curved = evaluator.equations.curved
    if (callable(task.hess) or callable(task.hessp)) and all(
        part.hess is not None or callable(part.jac) for part in curved
    ):
        if options.horizontal == "exact":
            raise ValueError("horizontal='exact' needs L-BFGS; leave it, or the Hessians, out")
        B = None
        hessian: Hessian = Exact(task.hess, task.hessp, task.args, evaluator)
    else:
        B = LBFGS(n, int(options.memory or ltr.default_memory(n)))
        hessian = QuasiNewton(B, evaluator)
    horizontal = Horizontal(options.horizontal, B)
    stepper = ByrdOmojokun(state, evaluator, hessian, horizontal, options.vertical)
    return _outer_run(task, state, stepper, evaluator, enter)


def wang_yuan_run(task: Task) -> Run:
    """The subspace method."""
    options, n = task.options, len(task.x0)
    assert isinstance(options, WangYuanOptions)
    evaluator, enter = _evaluator(task, False)
    B = _subspace_matrix(options, n, 4, max(20, min(wang_yuan.MEMORY, wang_yuan.ENTRIES // n)))
    state = SubspaceState(task.x0.copy(), np.full(n, np.nan), np.zeros(0), B=B)
    return _outer_run(task, state, wang_yuan.WangYuan(state, evaluator, options), evaluator, enter)


def powell_yuan_run(task: Task) -> Run:
    """The Powell–Yuan method."""
    options, n = task.options, len(task.x0)
    assert isinstance(options, PowellYuanOptions)
    evaluator, enter = _evaluator(task, False)
    m = len(evaluator.constraints(task.x0).c)
    B = _subspace_matrix(options, n, 2 * m + 4, 5 * m + max(20, min(100, wang_yuan.ENTRIES // n)))
    require_room(6.0 * m * n, f"a dense Jacobian of shape {(m, n)}", "use method='byrd-omojokun'")
    state = SubspaceState(task.x0.copy(), np.full(n, np.nan), np.zeros(0), B=B)
    return _outer_run(task, state, PowellYuan(state, evaluator, options), evaluator, enter)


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
    task: Task, state: ConstrainedState, stepper: Stepper, evaluator: Evaluator, enter: Any
) -> Run:
    outer = Outer(state, stepper, evaluator, task.monitor, enter)
    return Run(state, outer.run, lambda: (state.optimality, state.violation))


def _evaluator(task: Task, iterative: bool) -> tuple[Evaluator, Any]:
    """The functions, and for linear constraints the way onto them."""
    system, objective = task.constraints, task.objective
    solver = "lsqr" if iterative else system.solver
    equality = system.equality if system.linear else None
    given = system.parts if equality is None else [equality]
    parts = [Linear(Rows(p.A), p.b) if isinstance(p, LinearEquality) else p for p in given]
    shared = equality is not None and not iterative and not len(system.fixed)
    known = equality.projector._factorization if equality and shared else None
    equations = Equations(parts, objective, solver, EUCLIDEAN, system.name, known)
    evaluator = Evaluator(objective, equations, task.options)
    if equality is None:
        return evaluator, None

    def enter(x: Array) -> tuple[Array, Halt | None]:
        projector = equations.linearize(x, equality.b).projector
        b = equality.b - equality.A @ (x - evaluator.free_part(x))
        nearest, _, failure = AffineSet(projector, b, task.options.ctol, system.name).enter(x)
        nearest[system.fixed] = system.values
        return nearest, failure

    return evaluator, enter
