"""Problems with bounds and linear rows."""

import os
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from lsqn.gallery._netlib import locate, netlib_names
from lsqn.gallery._nonlinear_problem import NonlinearProblem, assemble
from lsqn.gallery._problem import check_size
from lsqn.io import program
from lsqn.io.access import unpacked
from lsqn.linalg.arrays import Array
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows

# Each plant of `allocation` can serve this many markets.
REACH = 10


def allocation(n: int = 100_000) -> NonlinearProblem:
    """Ship x ≥ 0 from plants to their neighbouring markets, so that supply and demand are met.

    There are n/10 of each, along a line. A route costs px + q x log(1 + x), and many stay unused.

    Examples
    --------
    >>> result = allocation(1000).solve()
    >>> result.success, bool(result.x.min() >= 0)
    (True, True)
    """
    check_size(n, REACH)
    rng, routes, plants = np.random.default_rng(0), np.arange(n), -(-n // REACH)
    plant, offset = np.divmod(routes, REACH)
    m = 2 * plants + REACH - 1
    A = assemble((m, n), (plant, routes, 1), (plants + plant + offset, routes, 1))
    b, price, congestion = A @ rng.uniform(0, 2, n), rng.uniform(1, 5, n), rng.uniform(0.5, 1.5, n)

    def fun(x: Array) -> tuple[float, Array]:
        unit = price + congestion * np.log1p(x)
        return float(unit @ x), unit + congestion * x / (1 + x)

    def hess(x: Array) -> sparse.csr_array:
        return sparse.diags_array(congestion * (2 + x) / (1 + x) ** 2, format="csr")

    balance = LinearConstraint(A, b, b)
    return NonlinearProblem("allocation", fun, np.ones(n), balance, hess, Bounds(0, np.inf))


def linear_program(source: str | os.PathLike[str]) -> NonlinearProblem:
    """An MPS, QPS or LP file or a netlib name, with its own cost, rows and bounds.

    The start is x = 0, and a cost to maximize is negated. Only a quadratic cost has a `hess`.
    A file that cannot be read raises `OSError` or `ValueError`.
    """
    name, model = read_model(source)
    (rows,), bounds = model.constraints, Bounds(model.bounds.lower, model.bounds.upper)
    assert isinstance(rows, LinearRows)
    limits = LinearConstraint(rows.A, rows.sides.lower, rows.sides.upper)
    return NonlinearProblem(name, model.fun, np.zeros(model.n), limits, model.hess, bounds)


def read_model(source: str | os.PathLike[str]) -> tuple[str, Model]:
    """The name and the model of a `linear_program`."""
    known = isinstance(source, str) and source.lower() in netlib_names()
    path = locate(str(source)) if known else Path(source).expanduser()
    with unpacked(path) as (stream, suffix):
        if suffix not in program.SUFFIXES:
            raise ValueError("only an MPS file, an LP file or a netlib name has limits of its own")
        return str(source).lower() if known else path.name, program.read_program(stream, suffix)
