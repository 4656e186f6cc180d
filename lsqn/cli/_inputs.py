"""From the command's arguments to a problem."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lsqn import LinearEquality, gallery
from lsqn.driver.checkpoint.file import stored_facts
from lsqn.gallery import _rosenbrock
from lsqn.gallery._bounded.linear_rows import read_model
from lsqn.io.access import MAX_DIMENSION
from lsqn.io.readers import read_vector, vectors_beside
from lsqn.linalg.arrays import Array
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows
from lsqn.model.space import Space

COST = "cost"

# The name of a file that states a whole problem.
PROGRAM = re.compile(r"(?i)\.(mps|qps|lp)\b")

GENERATED: dict[str, Callable[..., gallery.Problem]] = {
    "network-flow": gallery.network_flow,
    "banded": gallery.banded,
    "rosenbrock": gallery.rosenbrock,
    "experiment-1": gallery.experiment_1,
    "experiment-2": gallery.experiment_2,
}


@dataclass(frozen=True)
class Job:
    """What the command solves. `supplied` tells what is not from the user's files."""

    name: str
    model: Model  # with one block of linear rows
    x0: Array
    supplied: str = ""


def load_job(arguments: Namespace) -> Job:
    """PROBLEM, with the parts that flags replace."""
    job = _with_limits(arguments) if arguments.limits else _with_equalities(arguments)
    if arguments.x0:
        job = replace(job, x0=_read(arguments.x0, "x0", len(job.x0), "columns"))
    if arguments.objective not in (None, COST):
        job = replace(job, model=replace(job.model, fun=_import(arguments.objective), hess=None))
    return job


def _with_equalities(arguments: Namespace) -> Job:
    if arguments.objective == COST:
        raise ValueError(f"--objective {COST} needs --limits")
    problem, path = _find(arguments.problem, arguments.size), _file(arguments.problem)
    (m, n), beside = problem.A.shape, dict.fromkeys(vectors_beside(path) if path else (), path)
    rhs, start = arguments.rhs or beside.get("b"), arguments.x0 is None and beside.get("x0")
    b = _read(rhs, "b", m, "rows") if rhs else problem.b
    x0 = _read(start, "x0", n, "columns") if start else problem.x0
    rows = LinearRows.of(LinearEquality(problem.A, b, solver=arguments.solver))
    model = Model(Space(n), problem.fun, True, constraints=(rows,))
    return Job(problem.name, model, x0, _supplied(arguments, has_b=bool(rhs)))


def _with_limits(arguments: Namespace) -> Job:
    for flag in ("rhs", "size", "solver"):
        if getattr(arguments, flag) not in (None, "auto"):
            raise ValueError(f"--{flag} does not go with --limits")
    name, model = read_model(arguments.problem)
    if arguments.objective == COST:
        fun, hess = model.fun, model.hess or (lambda x: sparse.csr_array((len(x), len(x))))
    else:
        fun, hess = _rosenbrock.objective, _rosenbrock.hessian
    saved = stored_facts(arguments.checkpoint) if arguments.checkpoint else {}
    by_lbfgs = arguments.memory or saved.get("memory") or arguments.method not in (None, "interior")
    model = replace(model, fun=fun, hess=None if by_lbfgs else hess)
    return Job(name, model, np.zeros(model.n), _supplied(arguments, has_b=True))


def _supplied(arguments: Namespace, has_b: bool) -> str:
    """A note on the f and b that the command has added, so that the user does not mistake them."""
    parts = ["f is Rosenbrock's function"] * (arguments.objective is None)
    parts += ["b is random"] * (not has_b)
    if not parts or _name(arguments.problem) in GENERATED:
        return ""
    is_program = _file(arguments.problem) is None or PROGRAM.search(arguments.problem)
    own = f" For the file's own problem, give --limits --objective {COST}." if is_program else ""
    return f"Here {' and '.join(parts)}.{own}"


def _name(text: str) -> str:
    return text.lower().replace("_", "-")


def _file(text: str) -> Path | None:
    """The path, unless PROBLEM is a name."""
    path, is_name = Path(text).expanduser(), _name(text) in (*GENERATED, *gallery.netlib_names())
    is_path = text and (path.exists() or path.suffix or len(path.parts) > 1)
    return path if is_path and not is_name else None


def _find(text: str, size: int | None) -> gallery.Problem:
    name = _name(text)
    if name in GENERATED:
        if size is not None and size > MAX_DIMENSION:
            raise ValueError(f"--size {size} is too large; the limit is {MAX_DIMENSION:,}")
        return GENERATED[name]() if size is None else GENERATED[name](size)
    if size is not None:
        raise ValueError(f"--size applies only to the gallery: {', '.join(GENERATED)}")
    if name in gallery.netlib_names():
        return gallery.netlib(name)
    if path := _file(text):
        return gallery.constrained_rosenbrock(gallery.read_matrix(path), name=path.name)
    nearest = get_close_matches(name, [*GENERATED, *gallery.netlib_names()], n=1)
    hint = f"Did you mean {nearest[0]}?" if nearest else f"The gallery has {', '.join(GENERATED)}."
    raise ValueError(f"{text!r} is not a file, a gallery name or a netlib name. {hint}")


def _read(path: Path, name: str, size: int, unit: str) -> Array:
    vector = read_vector(path, name, size)
    if vector.size != size:
        raise ValueError(f"{path} holds {vector.size} numbers, but A has {size} {unit}")
    return vector


def _import(text: str) -> Any:
    module, _, name = text.rpartition(":")
    if not module or not name:
        raise ValueError(f"--objective must have the form module:function, but is {text!r}")
    folder = os.getcwd()
    if module.endswith(".py"):
        folder, module = str(Path(module).resolve().parent), Path(module).stem
    sys.path.insert(0, folder)
    try:
        function = reduce(getattr, name.split("."), import_module(module))
    except Exception as error:  # importing runs the user's code, which can raise anything
        raise ValueError(f"cannot load {text}: {type(error).__name__}: {error}") from error
    if not callable(function):
        raise ValueError(f"{text} is not a function, but a {type(function).__name__}")
    return function
