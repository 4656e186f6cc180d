"""What the command leaves behind: a summary, JSON, and the file of x."""

import json
import os
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Array


def summary(report: dict[str, Any]) -> str:
    """A few lines for a person."""
    return (
        "{problem}: {n:,} variables, {m:,} constraints, method {method}, solver {solver}\n"
        "{message}\n"
        "  f            {fun:.10g}\n"
        "  optimality   {optimality:.2e}\n"
        "  violation    {constr_violation:.2e}\n"
        "  iterations   {nit:,}\n"
        "  evaluations  {nfev:,}\n"
        "  seconds      {seconds:.3g}"
    ).format_map(report)


def as_json(report: dict[str, Any]) -> str:
    """One JSON object. JSON has no NaN or infinity, so they become null."""
    finite = {k: None if isinstance(v, float) and not isfinite(v) else v for k, v in report.items()}
    return json.dumps(finite)


def check_writable(path: Path, inputs: list[Path | None]) -> None:
    """Fail before the solve, not after it, and never in place of one of the `inputs`."""
    target = path.resolve()
    if any(given is not None and given.resolve() == target for given in inputs):
        raise ValueError(f"cannot write {path}: it is an input of this run")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is a directory or a device, not a file")
    try:
        _temporary(target).touch()
        _temporary(target).unlink()
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from error


def save(path: Path, x: Array) -> None:
    """Write x so that the file is always either the old one or the whole new one."""
    target = path.resolve()
    temporary = _temporary(target)
    try:
        with temporary.open("wb") as stream:
            np.save(stream, x)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def _temporary(target: Path) -> Path:
    return target.with_name(f".{target.name}.{os.getpid()}.tmp")
