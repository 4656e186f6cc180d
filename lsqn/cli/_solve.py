"""``lsqn solve``."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn import LinearEquality, Status, _startup, minimize, plot_history
from lsqn.cli import _outputs as outputs
from lsqn.cli._arguments import parser
from lsqn.cli._guard import Guarded, NoGradient, output_to_stderr
from lsqn.cli._inputs import Job, load_job
from lsqn.io.atomic import write_atomically

# The exit codes.
SOLVED = 0
NOT_SOLVED = 1
BAD_INPUT = 2
INTERRUPTED = _startup.INTERRUPTED

REPORTED = (
    "message success status fun optimality constr_violation complementarity gtol "
    "nit nfev njev method"
)
OPTIONS = ("gtol", "ctol", "maxiter", "maxfun", "maxtime", "memory", "checkpoint")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parser().parse_args(argv)
    try:
        _startup.end()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return _run(arguments)
    except KeyboardInterrupt:
        _say(_startup.NO_REPORT)
        return INTERRUPTED
    except MemoryError as error:
        message = f"the problem does not fit in memory. {error}".strip()
        _say(f"error: {message}")
        if arguments.json:
            failure = {"message": message.replace("the", "The", 1), "success": False}
            print(outputs.as_json(dict.fromkeys(REPORTED.split()) | failure))
    except (ValueError, OSError, ImportError) as error:
        _say(f"error: {error}")
    return BAD_INPUT


def _run(arguments: Namespace) -> int:
    outputs.check(arguments)
    with output_to_stderr():
        job = load_job(arguments)
    objective = Guarded(job.fun)
    with objective.catching_interrupts():
        with output_to_stderr():
            result, report = _solve(job, objective, arguments)
        try:
            if arguments.output:
                write_atomically(arguments.output, lambda stream: np.save(stream, result.x))
            if arguments.plot:
                plot_history(result, arguments.plot)
        except MemoryError as error:  # the report is printed, and `main` must not add another
            raise OSError(f"there is no memory left to write the output. {error}") from None
        finally:
            summary = f"{outputs.summary(report)}\n{job.supplied}".rstrip()
            print(outputs.as_json(report) if arguments.json else summary)
    if result.status is Status.INTERRUPTED:
        return INTERRUPTED
    return SOLVED if result.success else NOT_SOLVED


def _solve(
    job: Job, objective: Guarded, arguments: Namespace
) -> tuple[OptimizeResult, dict[str, Any]]:
    options = {name: getattr(arguments, name) for name in OPTIONS}
    started = perf_counter()
    solve = partial(
        minimize,
        objective,
        job.x0,
        method=arguments.method,
        hess=job.hess,
        bounds=job.bounds,
        constraints=job.constraints,
        options={**options, "disp": arguments.verbose or "bar"},
    )
    try:
        result = solve(jac=True)
    except NoGradient:
        result = solve(jac="2-point")
    m, n = job.constraints.A.shape
    factored = isinstance(job.constraints, LinearEquality)
    report = {
        "problem": job.name,
        "n": n,
        "m": m,
        **{key: result[key] for key in REPORTED.split()},
        "solver": job.constraints.projector.solver if factored else "auto",
        "seconds": perf_counter() - started,
    }
    return result, report


def _say(message: str) -> None:
    print(f"lsqn: {message}", file=sys.stderr)
