"""CUTEst objectives, from the packages sif2jax and optiprofiler (S2MPJ)."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import s2mpj
from lsqn.gallery import Problem

# Table 2 of Brust, Marcia and Petra (2019), by n.
_BY_SIZE = {
    50: "VAREIGVL",
    1000: "EG2 EXTROSNB FLETCHCR PENALTY1",
    1024: "MSQRTALS MSQRTBLS",
    2000: "EDENSCH",
    2550: "EIGENALS EIGENBLS",
    3000: " ".join(f"DIXMAAN{letter}" for letter in "ABCDEFGHIJKL"),
    3549: "JIMACK",
    4000: "WOODS",
    4999: "SPMSRTLS",
    5000: "ARWHEAD BDQRTIC BROYDN7D BRYBND CRAGGLVY DQDRTIC DQRTIC ENGVAL1 FREUROTH GENHUMPS "
    "LIARWHD MOREBV NCB20B NONCVXU2 NONCVXUN NONDIA NONDQUAR POWELLSG QUARTC SCHMVETT SINQUAD "
    "SPARSINE SROSENBR TESTQUAD TOINTGSS TQUARTIC TRIDIA",
    5010: "NCB20",
    5625: "FMINSRF2",
    10000: "BOX COSINE CURLY10 CURLY20 CURLY30 DIXON3DQ POWER SPARSQUR",
}
TABLE_2 = {name: n for n, names in _BY_SIZE.items() for name in names.split()}

# CUTEst has since given three of them new names.
RENAMED = {name: name + "1" for name in ("DIXMAANA", "DIXMAANE", "DIXMAANI")}

# S2MPJ evaluates in pure Python, so its problems are taken near this size, or below it.
SMALL = 100

# Bytes of source. The ten data fits above this take seconds for one evaluation.
MOST_DATA = 200_000

Objective = tuple[Callable[[Any], tuple[float, Any]], Any]


def small_names() -> list[str]:
    """Every unconstrained S2MPJ problem whose default size and data are small."""
    folder = Path(str(files(s2mpj.S2MPJ)), "src", "python_problems")
    names = (name for name, row in _s2mpj_table().items() if int(row["dim"]) <= SMALL)
    return sorted(name for name in names if (folder / f"{name}.py").stat().st_size <= MOST_DATA)


def small(name: str) -> Problem:
    fun, x0 = _from_s2mpj(name)
    return Problem(name, fun, x0, np.zeros((0, len(x0))), np.zeros(0))


def table_2_names() -> list[str]:
    """The objectives of Table 2 that one of the packages has."""
    available = {*_jax_problems(), *_s2mpj_table()}
    return sorted(name for name in TABLE_2 if RENAMED.get(name, name) in available)


def experiment_4(name: str) -> Problem:
    """An objective of Table 2 under ten random rows. The paper gives no b: here it is A x₀."""
    current = RENAMED.get(name, name)
    fun, x0 = (
        _from_jax(current, TABLE_2[name]) if current in _jax_problems() else _near_small(current)
    )
    A = np.random.default_rng(0).standard_normal((10, len(x0))) / (np.linalg.norm(x0) or 1.0)
    return Problem(name, fun, x0, A, A @ x0)


def _s2mpj_table() -> dict[str, dict[str, str]]:
    return {name: row for name, row in s2mpj.table().items() if row["ptype"] == "u"}


def _near_small(name: str) -> Objective:
    row = _s2mpj_table()[name]
    sizes = zip(map(int, row["dims"].split()), map(float, row["argins"].split()), strict=True)
    nearest = min(sizes, key=lambda size: abs(size[0] - SMALL), default=(0,))
    return _from_s2mpj(name, *nearest[1:])


def _from_s2mpj(name: str, *arguments: float) -> Objective:
    problem = s2mpj.native(name, *arguments)
    return s2mpj.objective(problem), np.ravel(problem.x0).astype(float)


@cache
def _jax_problems() -> dict[str, Any]:
    import_module("jax").config.update("jax_enable_x64", True)
    return {p.name: p for p in import_module("sif2jax").unconstrained_minimisation_problems}


def _from_jax(name: str, n: int) -> Objective:
    jax, problem = import_module("jax"), _jax_problems()[name]
    if problem.y0.size != n:
        problem = type(problem)(n=n)
    compiled = jax.jit(jax.value_and_grad(lambda x: problem.objective(x, problem.args)))

    def fun(x: Any) -> tuple[float, Any]:
        f, g = compiled(x)
        return float(f), np.array(g)

    x0 = np.array(problem.y0, dtype=float)
    fun(x0)  # compile before any clock runs
    return fun, x0
