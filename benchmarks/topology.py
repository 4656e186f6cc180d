"""SIMP topology optimization, beside the method of optimality criteria."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from benchmarks.report import table
from lsqn import gallery

# The settings of Andreassen, Clausen, Schevenels, Lazarov and Sigmund (2011): no density moves by
# more than this in a step, and the run ends once none moves by more than that.
MOVE = 0.2
SETTLED = 0.01

PROBLEMS = {"Heat sink": (gallery.heat_sink, (40, 80)), "MBB beam": (gallery.mbb_beam, (20, 40))}


def optimality_criteria(problem: gallery.NonlinearProblem) -> list[float]:
    """f at each evaluation. A step multiplies each density by the root of its gain per volume."""
    x, values, change = problem.x0, [], np.inf
    volumes, limit = problem.constraints.A[0], problem.constraints.ub[0]

    def moved(log_factor: float, x: Any, wanted: Any) -> Any:
        return np.clip(np.exp(log_factor) * wanted, x - MOVE, x + MOVE).clip(0, 1)

    while change > SETTLED:
        f, g = problem.fun(x)
        given = (x, x * np.sqrt(np.maximum(-g, 0) / volumes))
        root = brentq(lambda *step: volumes @ moved(*step) - limit, -50, 50, given)
        x = moved(root, *given)
        change = np.abs(x - given[0]).max()
        values.append(f)
    return values


def _first_within(values: Any, counts: Any, goal: float) -> object:
    return next((int(k) for f, k in zip(values, counts, strict=True) if f <= 1.01 * goal), "never")


def measure(quick: bool) -> str:
    """Each method of ours gets as many evaluations as optimality criteria take in all."""
    rows = []
    for name, (make, sizes) in PROBLEMS.items():
        for problem in map(make, sizes[: 1 if quick else None]):
            values = optimality_criteria(problem)
            goal, total = values[-1], len(values)
            row = [name, len(problem.x0), total, _first_within(values, range(1, total + 1), goal)]
            for method in ("active-set", "interior"):
                result = problem.solve(method=method, options={"maxfun": total})
                feasible = result.history["constr_violation"] <= 1e-8
                found = (result.history[key][feasible] for key in ("fun", "nfev"))
                row += [_first_within(*found, goal), f"{result.fun / goal:.3f}"]
            rows.append(row)
    header = ["Problem", "n", "OC in all", "OC to 1%"]
    return table([*header, "active-set to 1%", "f / OC", "interior to 1%", "f / OC"], rows)
