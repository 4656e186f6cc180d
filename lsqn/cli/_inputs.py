"""From the command's arguments to a problem."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from difflib import get_close_matches
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from lsqn import gallery
from lsqn.gallery._file_access import MAX_DIMENSION
from lsqn.gallery._matrix_files import read_vector
from lsqn.linalg.arrays import Array

GENERATED: dict[str, Callable[..., gallery.Problem]] = {
    "network-flow": gallery.network_flow,
    "banded": gallery.banded,
    "rosenbrock": gallery.rosenbrock,
    "experiment-1": gallery.experiment_1,
    "experiment-2": gallery.experiment_2,
}


def load_problem(arguments: Namespace) -> gallery.Problem:
    """PROBLEM, with the parts that flags replace."""
    problem = _find(arguments.problem, arguments.size)
    m, n = problem.A.shape
    if arguments.rhs:
        problem = replace(problem, b=_read(arguments.rhs, m, "rows"), solution=None)
    if arguments.x0:
        problem = replace(problem, x0=_read(arguments.x0, n, "columns"))
    if arguments.objective is not None:
        problem = replace(problem, fun=_import(arguments.objective), solution=None)
    return problem


def _find(text: str, size: int | None) -> gallery.Problem:
    name, path = text.lower().replace("_", "-"), Path(text).expanduser()
    if name in GENERATED:
        if size is not None and size > MAX_DIMENSION:
            raise ValueError(f"--size {size} is too large; the limit is {MAX_DIMENSION:,}")
        return GENERATED[name]() if size is None else GENERATED[name](size)
    if size is not None:
        raise ValueError(f"--size applies only to the gallery: {', '.join(GENERATED)}")
    if name in gallery.netlib_names():
        return gallery.netlib(name)
    if text and (path.exists() or path.suffix or len(path.parts) > 1):
        return gallery.constrained_rosenbrock(gallery.read_matrix(path), name=path.name)
    nearest = get_close_matches(name, [*GENERATED, *gallery.netlib_names()], n=1)
    hint = f"Did you mean {nearest[0]}?" if nearest else f"The gallery has {', '.join(GENERATED)}."
    raise ValueError(f"{text!r} is not a file, a gallery name or a netlib name. {hint}")


def _read(path: Path, size: int, unit: str) -> Array:
    vector = read_vector(path)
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
