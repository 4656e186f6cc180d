"""When a method is finished: solved, out of budget, running away, or stuck."""

from lsqn.linalg.space import Space
from lsqn.methods.state import State
from lsqn.methods.status import Halt, Status
from lsqn.methods.trust_region import ROUNDING

# The problem is unbounded once x has grown, or f has fallen, by these factors.
DIVERGED, COLLAPSED = 1e20, 1e100

# Rounding can stop such a run earlier. A stall counts too, once both have passed this factor.
FAR = 1e14

# Iterations without a gain in f or in optimality before a method counts as stuck. A method that
# has run for long gets as many again as it took to its last gain.
PATIENCE = 200


def begin(state: State, space: Space) -> None:
    """Take the first point as the yardstick."""
    progress = state.progress
    progress.scale = progress.reach = max(1.0, space.max_norm(state.x))
    progress.first = progress.lowest = progress.mark = state.fun


def note_progress(state: State, space: Space) -> None:
    """Record what an accepted step gained. Raises `Halt` if the iterates run away."""
    progress, f = state.progress, state.fun
    progress.lowest = min(progress.lowest, f)
    if f < progress.mark - ROUNDING * abs(f):
        progress.mark, progress.gained_at = f, state.nit
    if state.optimality < 0.9 * progress.best_optimality:
        progress.best_optimality = state.optimality
        progress.gained_at = progress.closer_at = state.nit
    progress.reach += state.step_norm
    if progress.reach > DIVERGED * progress.scale:
        progress.reach = space.max_norm(state.x)
    if progress.reach > DIVERGED * progress.scale or f < -COLLAPSED * max(1.0, abs(progress.first)):
        raise Halt(Status.UNBOUNDED)


def require_bounded(state: State, space: Space) -> None:
    """Raise `Halt` if a feasible run is stuck only because it has gone so far."""
    progress = state.progress
    fallen = state.fun < -FAR * max(1.0, abs(progress.first))
    if (
        fallen
        and state.optimality >= progress.best_optimality
        and space.max_norm(state.x) > FAR * progress.scale
    ):
        raise Halt(Status.UNBOUNDED)


def out_of_patience(state: State) -> bool:
    """Whether steps are still accepted, but lead nowhere."""
    return state.nit > 2 * state.progress.gained_at + PATIENCE
