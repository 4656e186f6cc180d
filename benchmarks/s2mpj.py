"""Constrained CUTEst problems, from S2MPJ in the package optiprofiler."""

import csv
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib import import_module
from importlib.resources import files
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from lsqn.gallery import NonlinearProblem

S2MPJ = "optiprofiler.problem_libs.s2mpj"

# S2MPJ writes an absent limit as infinity, or as a number this large.
NO_LIMIT = 1e20

# Each problem gets a distant start for each of these relative sizes of the perturbation.
PERTURBATIONS = (0.5, 2.0, 10.0)


@cache
def table() -> dict[str, dict[str, str]]:
    """The problems that have an objective."""
    with files(S2MPJ).joinpath("probinfo_python.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    return {row["problem_name"]: row for row in rows if row["isfeasibility"] == "0"}


def native(name: str, *arguments: float) -> Any:
    module = import_module(S2MPJ + ".s2mpj_tools")._import_native_problem(name)
    return getattr(module, name)(*arguments)


def equality_names() -> list[str]:
    """Those with 0 < m < n equalities, and no bounds or inequalities."""
    free = ((name, row) for name, row in table().items() if not _has_inequalities(row))
    return sorted(name for name, row in free if 0 < int(row["m_eq"]) < int(row["dim"]))


def hock_schittkowski_names(equalities: bool = False) -> list[str]:
    """Those of that collection that have bounds or inequalities, and the others if asked."""
    names = (name for name, row in table().items() if equalities or _has_inequalities(row))
    return sorted((n for n in names if re.fullmatch(r"HS\d+", n)), key=lambda n: int(n[2:]))


def bounded_names() -> list[str]:
    """Those with bounds alone, and at most 100 variables."""
    rows = table().items()
    return sorted(name for name, row in rows if row["ptype"] == "b" and int(row["dim"]) <= 100)


def _has_inequalities(row: dict[str, str]) -> bool:
    return int(row["mb"]) + int(row["m_ub"]) > 0


def objective(problem: Any) -> Callable[[Any], tuple[float, Any]]:
    def fun(x: Any) -> tuple[float, Any]:
        try:
            f, g = problem.fgx(x.reshape(-1, 1))
        except (ArithmeticError, ValueError):  # outside the domain
            return np.nan, np.full(len(x), np.nan)
        return float(np.real(f).item() if np.ndim(f) else np.real(f)), np.real(g).ravel()

    return fun


def load(name: str) -> NonlinearProblem:
    problem = native(name)
    x0, m = np.ravel(problem.x0).astype(float), problem.m

    def c(x: Any) -> Any:
        try:
            return np.ravel(problem.cx(x.reshape(-1, 1))) if m else np.zeros(0)
        except (ArithmeticError, ValueError):
            return np.full(m, np.nan)

    def jac(x: Any) -> Any:
        return sparse.csr_array(problem.cJx(x.reshape(-1, 1))[1] if m else (0, len(x)))

    def hess(x: Any, v: Any) -> Any:
        parts = problem.cJHx(x.reshape(-1, 1))[2] if m else []
        return sum((w * H.toarray() for w, H in zip(v, parts, strict=True)), np.zeros(2 * x.shape))

    limits = _limits(problem.clower, problem.cupper) if m else ([], [])
    bounds = Bounds(*_limits(problem.xlower, problem.xupper))
    rows = NonlinearConstraint(c, *limits, jac, hess)
    return NonlinearProblem(
        name, objective(problem), x0, rows, lambda x: problem.fgHx(x.reshape(-1, 1))[2], bounds
    )


def load_bounded(name: str) -> NonlinearProblem:
    problem = load(name)
    return replace(problem, constraints=LinearConstraint(np.zeros((0, len(problem.x0)))))


def _limits(*given: Any) -> list[Any]:
    sides = [np.ravel(side).astype(float) for side in given]
    return [np.where(np.abs(side) >= NO_LIMIT, np.copysign(np.inf, side), side) for side in sides]


def perturbed_names() -> list[str]:
    return [f"{name} {size:g}" for name in equality_names() for size in PERTURBATIONS]


def perturb(problem: NonlinearProblem, size: float) -> NonlinearProblem:
    """Move each variable by a seeded normal deviate, times `size` max(1, |xᵢ|)."""
    noise = np.random.default_rng(round(10 * size)).standard_normal(len(problem.x0))
    return replace(problem, x0=problem.x0 + size * np.maximum(1, np.abs(problem.x0)) * noise)


def load_perturbed(label: str) -> NonlinearProblem:
    name, size = label.split()
    return perturb(load(name), float(size))
