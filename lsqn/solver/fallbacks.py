"""What a solve tries after a run has failed. `FALLBACKS` is the whole list, in its order."""

from collections.abc import Callable
from dataclasses import replace

from lsqn._status import FAILURES, Cause, Halt, Status
from lsqn.linalg.arrays import Array
from lsqn.methods.active_set.by_default import ActiveSetByDefault
from lsqn.model.rows import NonlinearRows
from lsqn.solver.set_up import Attempt, Run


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


FALLBACKS: tuple[Callable[[Run, Halt], Attempt | None], ...] = (
    keep_state_inside,
    keep_off_boundary,
    treat_as_nonlinear,
)


def next_attempt(run: Run, halt: Halt) -> Attempt | None:
    """The first fallback that applies to a run which has ended so, if any does."""
    for fallback in FALLBACKS:
        if (attempt := fallback(run, halt)) is not None:
            return replace(attempt, origin=_origin(run))
    return None


def _origin(run: Run) -> Array:
    return run.attempt.x0 if run.attempt.origin is None else run.attempt.origin


def _last_point(run: Run) -> Array:
    state = run.method.state
    return run.restore_point(state.point.x) if state.nit else run.attempt.x0
