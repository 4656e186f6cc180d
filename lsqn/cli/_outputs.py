"""What the command leaves behind: a summary, JSON, and a check of the paths of its files."""

import json
import sys
from argparse import Namespace
from math import isfinite
from pathlib import Path
from typing import Any

from lsqn._plot import picture_format
from lsqn.io.atomic import require_writable


def summary(report: dict[str, Any]) -> str:
    """A few lines for a person. What the console cannot show, as in a file's name, is escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lines = (
        "{problem}: {n:,} variable{ns}, {m:,} constraint{ms}, method {method}, solver {solver}\n"
        "{message}\n"
        "  f            {fun:.10g}\n"
        "  optimality   {optimality:.2e}\n"
        "  violation    {constr_violation:.2e}\n"
        "  iterations   {nit:,}\n"
        "  evaluations  {nfev:,}\n"
        "  seconds      {seconds:.3g}"
    ).format(**report, ns="s" * (report["n"] != 1), ms="s" * (report["m"] != 1))
    return lines.encode(encoding, "backslashreplace").decode(encoding)


def as_json(report: dict[str, Any]) -> str:
    """One JSON object. JSON has no NaN or infinity, so they become null."""
    finite = {k: None if isinstance(v, float) and not isfinite(v) else v for k, v in report.items()}
    return json.dumps(finite)


def check(arguments: Namespace) -> None:
    """Fail before the solve, not after it, and never write in place of another of the files."""
    inputs = (Path(arguments.problem), arguments.rhs)
    taken = {path.resolve(): "an input" for path in inputs if path}
    for path in (arguments.output, arguments.checkpoint, arguments.plot):
        if path is not None:
            if path.resolve() in taken:
                raise ValueError(f"cannot write {path}: it is {taken[path.resolve()]} of this run")
            require_writable(path)
            taken[path.resolve()] = "another output"
    if arguments.plot:
        picture_format(arguments.plot)
