"""What a solve tries after a run has failed. `FALLBACKS` is the whole list, in its order."""

from collections.abc import Callable
from dataclasses import replace
from math import isnan

import numpy as np

from lsqn._status import FAILURES, Cause, Halt, Status
from lsqn.driver.verdict.certificate import ACCURACY
from lsqn.linalg.arrays import Array, largest
from lsqn.methods.active_set.by_default import ActiveSetByDefault
from lsqn.methods.interior.method import Interior
from lsqn.model.rows import NonlinearRows
from lsqn.solver.set_up import Attempt, Run

# A start without derivatives moves by up to this part of each variable's size.
START_MOVE = 1e-3


def keep_state_inside(run: Run, halt: Halt) -> Attempt | None:
    """f is undefined outside the bounds of the state, which a penalty does not keep to."""
    if halt.cause is not Cause.STATE_BOUNDS:
        return None
    return replace(run.attempt, x0=_last_point(run), method="interior", eliminates=False)


def keep_off_boundary(run: Run, halt: Halt) -> Attempt | None:
    """A function such as x log x is undefined on its bound, which the interior method avoids."""
    method, has_budget = run.method, run.method.problem.objective.nfev < run.options.maxfun
    if not isinstance(method, ActiveSetByDefault) or halt.status is not Status.STALLED:
        return None
    if halt.cause is not Cause.BOUNDARY and not (has_budget and method.has_stalled_on_boundary()):
        return None
    eliminates = run.reduction is not None
    return replace(run.attempt, x0=_last_point(run), method="interior", eliminates=eliminates)


def treat_as_nonlinear(run: Run, halt: Halt) -> Attempt | None:
    """A row that was declared linear is not, so the verdict is on another problem."""
    model, blocks = run.attempt.model, list(run.attempt.model.constraints)
    for k, declared in (
        run.presolve.declared.items() if halt.status in (Status.SOLVED, *FAILURES) else ()
    ):
        block = blocks[k]
        assert isinstance(block, NonlinearRows)
        if (curved := declared.curved(run.restore_point(run.method.state.point.x))).any():
            blocks[k] = replace(block, linear=declared.linear & ~curved)
            model = replace(model, constraints=tuple(blocks))
    if model is run.attempt.model:
        return None
    return replace(run.attempt, model=model, x0=_origin(run))


def move_start(run: Run, halt: Halt) -> Attempt | None:
    """A derivative is not finite at the start, as that of a norm is at zero. Try a point nearby."""
    if halt.cause is not Cause.START:
        return None
    x0, box = run.attempt.x0, run.attempt.model.bounds
    sizes = np.where(x0 == 0, min(1.0, largest(x0) or 1.0), np.abs(x0))
    move = START_MOVE * sizes * np.random.default_rng(0).uniform(0.5, 1.0, len(x0))
    if len(box.lower):
        x0 = box.clip(x0)
        move = np.where(x0 + move < box.upper, move, -move)
    return replace(run.attempt, x0=x0 + move, is_moved=True)


def change_strategy(run: Run, halt: Halt) -> Attempt | None:
    """Under nonlinear constraints, a failure often belongs to the path that the run has taken.

    So begin again from the start: under inequalities with a monotone μ, and under equalities with
    a trust region in the place of a line search, or the other way round.
    """
    method, problem, attempt = run.method, run.method.problem, run.attempt
    has_failed = (
        halt.status in (Status.STALLED, Status.INFEASIBLE) and problem.constraints.nonlinear
    )
    if attempt.is_second or not has_failed or run.reduction:
        return None
    if halt.cause is Cause.FUNCTION and not problem.has_hessian:
        return None  # a function with Hessians is smooth, at least away from where it has stalled
    if halt.status is Status.INFEASIBLE and not isinstance(method, Interior):
        return None  # a trust region has kept to one valley, and has searched around its end
    point = method.state.point
    if point.feasible and problem.relative_error(point) <= ACCURACY:
        return None  # only the last digits are missing
    if not problem.constraints.has_inequalities and attempt.method is not None:
        return None
    x0 = attempt.x0 if attempt.is_moved else _origin(run)
    return replace(attempt, x0=x0, is_second=True, line_search=not isinstance(method, Interior))


FALLBACKS: tuple[Callable[[Run, Halt], Attempt | None], ...] = (
    move_start,
    keep_state_inside,
    keep_off_boundary,
    treat_as_nonlinear,
    change_strategy,
)


def next_attempt(run: Run, halt: Halt) -> Attempt | None:
    """The first fallback that applies to a run which has ended so, if any does."""
    for fallback in FALLBACKS:
        if (attempt := fallback(run, halt)) is not None:
            return replace(attempt, origin=_origin(run))
    return None


def prefers_first(first: Run, second: Run, halt: Halt) -> bool:
    """Whether a second attempt that has ended so says less than the first did."""
    if halt.status in (Status.SOLVED, Status.UNBOUNDED, Status.CALLBACK, Status.INTERRUPTED):
        return False
    old, new = first.method.state, second.method.state
    if not isnan(old.progress.feasible_fun):
        return old.point.feasible or not new.point.feasible
    return isnan(new.progress.feasible_fun) and halt.status is not Status.INFEASIBLE


def _origin(run: Run) -> Array:
    return run.attempt.x0 if run.attempt.origin is None else run.attempt.origin


def _last_point(run: Run) -> Array:
    state = run.method.state
    return run.restore_point(state.point.x) if state.nit else run.attempt.x0
