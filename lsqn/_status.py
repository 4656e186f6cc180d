"""Why a method stopped, and what to try next."""

from enum import Enum, IntEnum, auto


class Status(IntEnum):
    """The `status` of a result. Only `SOLVED` is a success.

    docs/how-to/troubleshooting.md says what to try after each of the others.

    Examples
    --------
    >>> import lsqn
    >>> lsqn.minimize(lambda x: x[0], [0.0]).status
    <Status.UNBOUNDED: 7>
    """

    SOLVED = 0  #: The tolerances hold.
    MAX_ITERATIONS = 1  #: The run has reached `maxiter`.
    MAX_EVALUATIONS = 2  #: The run has reached `maxfun`.
    MAX_TIME = 3  #: The run has reached `maxtime`.
    CALLBACK = 4  #: The callback has stopped the run.
    STALLED = 5  #: No step helps, and the tolerances do not hold.
    INFEASIBLE = 6  #: The constraints cannot be met, and x is a local minimum of their violation.
    UNBOUNDED = 7  #: f keeps falling along feasible points.
    ILL_CONDITIONED = 8  #: The linear algebra cannot reach the tolerances.
    INTERRUPTED = 9  #: Ctrl-C has stopped the command.


# These end a run with a failure on the model itself, and the others only at a limit or on request.
FAILURES = (Status.STALLED, Status.INFEASIBLE, Status.UNBOUNDED, Status.ILL_CONDITIONED)

MESSAGES = {
    Status.SOLVED: "Solved: optimality and constraint violation are within their tolerances.",
    Status.MAX_ITERATIONS: "Stopped at the iteration limit. Raise maxiter, or continue from x.",
    Status.MAX_EVALUATIONS: (
        "Stopped at the limit on function evaluations. Raise maxfun, or continue from x."
    ),
    Status.MAX_TIME: "Stopped at the time limit. Raise maxtime, or continue from x.",
    Status.CALLBACK: "Stopped because the callback asked for it. Continue from x to go on.",
    Status.STALLED: (
        "Stalled: no step makes progress, and the tolerances are not met. Rounding errors or "
        "dependent constraint gradients may limit the accuracy; if so, raise gtol or ctol."
    ),
    Status.INFEASIBLE: (
        "The constraints are infeasible: they contradict each other, at least to working "
        "precision, and x is a least-squares point. Check these rows and their right-hand sides."
    ),
    Status.UNBOUNDED: (
        "The problem appears to be unbounded: f keeps falling along feasible steps. Check for a "
        "missing constraint or a wrong sign."
    ),
    Status.ILL_CONDITIONED: (
        "The constraints are too ill conditioned to be met within ctol. Rescale the variables, "
        "remove nearly dependent rows, or raise ctol."
    ),
    Status.INTERRUPTED: "Interrupted. Continue from x to go on.",
}

LOCALLY_INFEASIBLE = (
    "The constraints are locally infeasible: x is a local minimum of their violation. They may "
    "contradict each other, or be met elsewhere. Check these rows, and their Jacobian with "
    "lsqn.check_derivatives, or try another start."
)


class Cause(Enum):
    """What lies behind a failure. solver/fallbacks.py says which attempt may get past it."""

    BOUNDARY = auto()  # a function fails on the boundary, or no start on it is feasible
    FUNCTION = auto()  # a function has a kink, noise or a wrong derivative
    START = auto()  # a derivative is not finite at the start
    STATE_BOUNDS = auto()  # f is undefined where the state is outside its bounds


class Halt(Exception):
    """Ends a method from anywhere inside it, at its last accepted point."""

    def __init__(
        self, status: Status, detail: str = "", headline: str = "", cause: Cause | None = None
    ) -> None:
        super().__init__(f"{headline or MESSAGES[status]} {detail}".strip())
        self.status, self.detail, self.cause = status, detail, cause
