"""A problem in the form of IPOPT, as a `Model`; and what decides the form of its derivatives."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from lsqn.interfaces import _ipopt_options
from lsqn.linalg.arrays import Array, Indices, as_vector
from lsqn.linalg.operator import Map
from lsqn.model.bounds import Box, as_sides
from lsqn.model.model import Model
from lsqn.model.presolve import Presolve
from lsqn.model.rows import LinearRows, NonlinearRows
from lsqn.model.space import Space
from lsqn.solver.request import Request
from lsqn.solver.solve import solve

# A derivative stays an operator if it has more entries than this, in all and in a column.
MOST_ENTRIES = 2e6
MOST_PER_COLUMN = 100

# So many of its columns are looked at.
SAMPLE = 16


def as_model(bounds: Box, limits: Box, rows: Mapping[str, Any], **fields: Any) -> Model:
    """A model with bounds and one block, which has the fields `rows` of a `NonlinearRows`."""
    n, sides = len(bounds.lower), as_sides(limits.lower, limits.upper, "the constraint")
    block = (
        NonlinearRows("the constraint", sides=sides, args=None, **rows)
        if len(sides.lower)
        else LinearRows.between(sparse.csr_array((0, n)), sides)
    )
    box = as_sides(bounds.lower, bounds.upper, "bounds", "index")
    return Model(Space(n), bounds=box, constraints=(block,), **fields)


def translated(model: Model, x0: Array, given: Mapping[str, Any]) -> dict[str, Any]:
    """lsqn's options for those of IPOPT, whose `tol` is scaled by the slope at the start."""

    def first_slope() -> float:
        box = Presolve(model).model.bounds  # rows that become bounds count as such
        return _ipopt_options.slope_inside(lambda x: model.jac(x, *model.args), x0, box)

    return _ipopt_options.translate(
        given, first_slope if callable(model.jac) else None, model.factors
    )


def solve_model(
    model: Model,
    x0: Array,
    options: Mapping[str, Any],
    method: Any = None,
    callback: Callable[..., Any] | None = None,
    started: float | None = None,
) -> OptimizeResult:
    """Solve with lsqn's options. `v` and `constr` of the result have the rows, then the bounds.

    The model's cache carries the analysis of the KKT matrix to the next solve. `maxtime` counts
    from the `perf_counter` at which the caller has `started`.
    """
    model = replace(model, space=Space.from_options(model.n, options))
    request = Request.of(method, options, None, callback)
    request = replace(request, spent=0.0 if started is None else perf_counter() - started)
    result = solve(model, as_vector(x0, "x0", model.n), request, model.cache.get("setup"))
    model.cache["setup"] = result.setup or model.cache.get("setup")
    return result


def is_dense(product: Map, shape: tuple[int, int]) -> bool:
    """Whether a derivative has too many entries to be formed, by a sample of its columns."""
    m, n = shape
    if m * n <= MOST_ENTRIES:
        return False
    columns = np.random.default_rng(0).integers(0, n, SAMPLE)
    counts = sorted(np.count_nonzero(product(np.eye(1, n, j)[0])) for j in columns)
    return bool(np.mean(counts[:-1]) > max(MOST_PER_COLUMN, MOST_ENTRIES / n))  # one may be full


def longest_short_row(counts: Indices) -> int:
    """Rows with more entries than this are best differentiated apart from the others.

    A row takes a forward pass for each of its entries, or one reverse pass, which costs two.
    """
    ordered = np.r_[np.sort(counts)[::-1], 0]
    return int(ordered[np.argmin(ordered + 2 * np.arange(len(ordered)))])


def nearby(x0: Array, bounds: Box) -> Array:
    """A random point near x0, at which no derivative vanishes by chance."""
    x = bounds.clip(x0)
    steps = bounds.inward(x, 0.1 * np.maximum(np.abs(x), 0.1), 1.0)
    return bounds.clip(x + steps * np.random.default_rng(0).uniform(0.5, 1.0, len(x)))
