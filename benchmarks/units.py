"""The Hock–Schittkowski problems in other units, with default options, judged in their own."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing import get_context
from statistics import geometric_mean
from typing import Any
from zlib import crc32

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

import lsqn
from benchmarks import judge, s2mpj
from benchmarks.report import table
from lsqn.gallery import NonlinearProblem

# For f, for each constraint and for each variable: the range of the exponent of its factor.
KINDS = {
    "as published": ((0, 0), (0, 0), (0, 0)),
    "f and constraints": ((-9, 9), (-2, 4), (0, 0)),
    "variables": ((0, 0), (0, 0), (-4, 4)),
}


@dataclass(frozen=True)
class Factors:
    """What f, the constraints and the variables are multiplied by."""

    f: float
    c: Any
    x: Any

    @classmethod
    def draw(cls, problem: NonlinearProblem, kind: str, seed: int) -> "Factors":
        rng = np.random.default_rng([seed, crc32(problem.name.encode())])
        sizes = None, np.size(problem.constraints.lb), len(problem.x0)
        return cls(*(10 ** rng.uniform(*r, n) for r, n in zip(KINDS[kind], sizes, strict=True)))

    def apply(self, problem: NonlinearProblem) -> NonlinearProblem:
        rows, bounds = problem.constraints, problem.bounds
        left, right = sparse.diags_array(self.c), sparse.diags_array(1 / self.x)

        def fun(x: Any) -> tuple[float, Any]:
            f, g = problem.fun(x / self.x)
            return self.f * f, self.f * g / self.x

        scaled = NonlinearConstraint(
            lambda x: self.c * rows.fun(x / self.x),
            self.c * rows.lb,
            self.c * rows.ub,
            lambda x: left @ rows.jac(x / self.x) @ right,
            lambda x, v: right @ rows.hess(x / self.x, self.c * v) @ right,
        )
        return replace(
            problem,
            fun=fun,
            x0=self.x * problem.x0,
            constraints=scaled,
            hess=lambda x: self.f * (right @ problem.hess(x / self.x) @ right),
            bounds=Bounds(self.x * bounds.lb, self.x * bounds.ub),
        )

    def undo(self, x: Any, v: Any) -> tuple[Any, Any]:
        """A point and its multipliers, in the original units."""
        return x / self.x, None if v is None else v * self.c / self.f


# Some of these problems take seconds for one evaluation of their derivatives.
LIMITS = {"maxiter": 1000, "maxtime": 60}


def run(kind: str, seed: int, name: str) -> tuple[bool, bool, int]:
    """Whether the point is a solution, whether lsqn says so, and its evaluations."""
    warnings.simplefilter("ignore")
    problem = s2mpj.load(name)
    factors = Factors.draw(problem, kind, seed)
    scaled = factors.apply(problem)
    given = {"bounds": scaled.bounds, "constraints": scaled.constraints, "options": LIMITS}
    result = lsqn.minimize(scaled.fun, scaled.x0, jac=True, **given)
    solved = judge.solved_nonlinear(problem, *factors.undo(result.x, result.v[0]))
    return solved, result.success, result.nfev


def measure(quick: bool) -> str:
    names, rows = s2mpj.hock_schittkowski_names(equalities=True)[:: 10 if quick else 1], []
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:  # nothing here is timed
        for kind in KINDS:
            for seed in range(1 if quick or kind == "as published" else 2):
                runs = dict(zip(names, pool.map(partial(run, kind, seed), names), strict=True))
                counts = [nfev for solved, claimed, nfev in runs.values() if solved and claimed]
                false = [name for name, (solved, claimed, _) in runs.items() if claimed > solved]
                failed = [name for name, (_, claimed, _) in runs.items() if not claimed]
                lists = (", ".join(some) or "none" for some in (false, failed))
                mean = f"{geometric_mean(counts):.1f}"
                rows.append([kind, seed, f"{len(counts)} of {len(names)}", mean, *lists])
    return table(["Rescaled", "Seed", "Solved", "Evaluations", "False successes", "Failures"], rows)
