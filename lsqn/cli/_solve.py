"""``lsqn solve``."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn import Status, _startup, plot_history
from lsqn.cli import _ampl
from lsqn.cli import _outputs as outputs
from lsqn.cli._arguments import parser
from lsqn.cli._guard import Guarded, NoGradient, output_to_stderr
from lsqn.cli._inputs import Job, is_nl, load_job
from lsqn.io.atomic import write_atomically
from lsqn.linalg.arrays import as_vector
from lsqn.model.rows import LinearRows
from lsqn.solver.request import Request
from lsqn.solver.solve import solve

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
    argv = sys.argv[1:] if argv is None else argv
    arguments = None if _ampl.is_called(argv) else parser().parse_args(argv)
    try:
        _startup.end()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return _run(arguments) if arguments else _ampl.run(argv)
    except KeyboardInterrupt:
        _say(_startup.NO_REPORT)
        return INTERRUPTED
    except MemoryError as error:
        message = f"the problem does not fit in memory. {error}".strip()
        _say(f"error: {message}")
        if arguments and arguments.json:
            failure = {"message": message.replace("the", "The", 1), "success": False}
            print(outputs.as_json(dict.fromkeys(REPORTED.split()) | failure))
    except (ValueError, OSError, ImportError) as error:
        _say(f"error: {error}")
    return BAD_INPUT


def _run(arguments: Namespace) -> int:
    outputs.check(arguments)
    with output_to_stderr():
        job = load_job(arguments)
    objective = Guarded(job.model.fun, job.model.jac is True)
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
    options["disp"] = arguments.verbose or "bar"
    started = perf_counter()
    request = Request.of(arguments.method, options | job.options)
    model, x0 = replace(job.model, fun=objective), as_vector(job.x0, "x0")
    try:
        result = solve(model, x0, request)
    except NoGradient:
        result = solve(replace(model, jac="2-point"), x0, request)
    (rows,), solver = model.constraints, "auto"
    if isinstance(rows, LinearRows) and not (arguments.limits or is_nl(arguments)):
        solver = rows.equality.projector.solver
    report = {
        "problem": job.name,
        "n": model.n,
        "m": rows.size if isinstance(rows, LinearRows) else len(rows.sides.lower),
        **{key: result[key] for key in REPORTED.split()},
        "fun": job.sign * result.fun,
        "solver": solver,
        "seconds": perf_counter() - started,
    }
    return result, report


def _say(message: str) -> None:
    print(f"lsqn: {message}", file=sys.stderr)
