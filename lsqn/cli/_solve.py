"""``lsqn solve``."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

from scipy.optimize import OptimizeResult

from lsqn import LinearEquality, Status, minimize
from lsqn.cli import _outputs as outputs
from lsqn.cli._arguments import parser
from lsqn.cli._guard import Guarded, NoGradient, output_to_stderr
from lsqn.cli._inputs import load_problem
from lsqn.gallery import Problem

SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

OPTIONS = ("gtol", "ctol", "maxiter", "maxfun", "maxtime", "memory")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return _run(arguments)
    except KeyboardInterrupt:
        _say("interrupted before there was a point to report")
        return INTERRUPTED
    except MemoryError as error:
        _say(f"error: the problem does not fit in memory. {error}")
    except (ValueError, OSError, ImportError) as error:
        _say(f"error: {error}")
    return BAD_INPUT


def _run(arguments: Namespace) -> int:
    if arguments.output:
        outputs.check_writable(arguments.output, [Path(arguments.problem), arguments.rhs])
    with output_to_stderr():
        problem = load_problem(arguments)
    objective = Guarded(problem.fun)
    with objective.catching_interrupts():
        with output_to_stderr():
            result, report = _solve(problem, objective, arguments)
        try:
            if arguments.output:
                outputs.save(arguments.output, result.x)
        finally:
            print(outputs.as_json(report) if arguments.json else outputs.summary(report))
    if result.status is Status.INTERRUPTED:
        return INTERRUPTED
    return SOLVED if result.success else NOT_SOLVED


def _solve(
    problem: Problem, objective: Guarded, arguments: Namespace
) -> tuple[OptimizeResult, dict[str, Any]]:
    options = {name: getattr(arguments, name) for name in OPTIONS}
    started = perf_counter()
    equality = LinearEquality(problem.A, problem.b, solver=arguments.solver)
    solve = partial(
        minimize,
        objective,
        problem.x0,
        method=arguments.method,
        constraints=equality,
        options={**options, "disp": arguments.verbose or "bar"},
    )
    try:
        result = solve(jac=True)
    except NoGradient:
        result = solve(jac="2-point")
    m, n = problem.A.shape
    report = {
        "problem": problem.name,
        "n": n,
        "m": m,
        **{key: value for key, value in result.items() if isinstance(value, int | float | str)},
        "solver": equality.projector.solver,
        "seconds": perf_counter() - started,
    }
    return result, report


def _say(message: str) -> None:
    print(f"lsqn: {message}", file=sys.stderr)
