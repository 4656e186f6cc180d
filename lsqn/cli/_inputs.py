"""From the command's arguments to a problem."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
from lsqn.interfaces.ampl import _model as ampl
from lsqn.interfaces.ampl._nl import read_nl
from lsqn.io.access import MAX_DIMENSION, suffix_of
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
    model: Model  # with one block of rows
    x0: Array
    supplied: str = ""
    sign: float = 1.0  # the user's objective is that of the model times this
    options: dict[str, Any] = field(default_factory=dict)


def is_nl(arguments: Namespace) -> bool:
    """Whether PROBLEM is a model in AMPL's format."""
    return suffix_of(Path(arguments.problem).name) == ".nl"


def load_job(arguments: Namespace) -> Job:
    """PROBLEM, with the parts that flags replace."""
    load = _with_limits if arguments.limits else _with_equalities
    job = _from_nl(arguments) if is_nl(arguments) else load(arguments)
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


def _from_nl(arguments: Namespace) -> Job:
    _refuse_flags(arguments, "an .nl file, which has the whole problem", "objective")
    file = read_nl(path := Path(arguments.problem).expanduser())
    approximation = "limited-memory" if _is_by_lbfgs(arguments) else "exact"
    model = ampl.as_model(file, {"hessian_approximation": approximation})
    start = {} if arguments.x0 else ampl.warm_start(file, {})
    return Job(path.name, model, np.array(file.functions.x0, float), "", file.sign, start)


def _refuse_flags(arguments: Namespace, cause: str, *more: str) -> None:
    for flag in ("rhs", "size", "solver", *more):
        if getattr(arguments, flag) not in (None, "auto", COST):
            raise ValueError(f"--{flag} does not go with {cause}")


def _is_by_lbfgs(arguments: Namespace) -> bool:
    saved = stored_facts(arguments.checkpoint) if arguments.checkpoint else {}
    memory = arguments.memory or saved.get("memory")
    return bool(memory) or arguments.method not in (None, "interior")


def _with_limits(arguments: Namespace) -> Job:
    _refuse_flags(arguments, "--limits")
    name, model = read_model(arguments.problem)
    if arguments.objective == COST:
        fun, hess = model.fun, model.hess or (lambda x: sparse.csr_array((len(x), len(x))))
    else:
        fun, hess = _rosenbrock.objective, _rosenbrock.hessian
    model = replace(model, fun=fun, hess=None if _is_by_lbfgs(arguments) else hess)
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
