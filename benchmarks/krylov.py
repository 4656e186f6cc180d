"""The own time of an iteration of conjugate gradients at ten million variables.

Its floor is the time that the least traffic to memory would take, at the speed of the two BLAS
passes of `scale.py`.
"""

from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

import lsqn
from benchmarks import scale
from benchmarks.report import table
from benchmarks.solvers import OverLimit
from lsqn import gallery, subproblems

PRODUCTS, WARM_UP = 20, 4

# In vectors of length n. The two passes of the floor read 22. An iteration reads p and Bp, updates
# r by Bp, and then updates s and p by r. A projection reads r twice, and writes it once.
OF_PASSES, OF_ITERATION, OF_PROJECTION = 22, 10, 3
# `hessp` gets copies of x and p.
OF_COPIES = 4


def own_over_floor(d: Any, run: Callable[[Any], Any], vectors: float) -> tuple[float, float]:
    """The median seconds between two products with diag(d), and their floor."""
    floor, entries, exits, floors = scale.Floor(len(d)), [], [], []

    def product(p: Any) -> Any:
        entries.append(perf_counter())
        if len(entries) > PRODUCTS:
            raise OverLimit
        floors.append(floor.seconds())
        image = d * p
        exits.append(perf_counter())
        return image

    with suppress(OverLimit):
        run(product)
    own = np.subtract(entries[1:], exits)[WARM_UP:]
    return np.median(own), np.median(floors) * vectors / OF_PASSES


def measure(quick: bool) -> str:
    n = 10**6 if quick else 10**7
    A, d, g = gallery.banded(n).A, np.linspace(1e-4, 1, n) ** 2, np.cos(np.arange(n) ** 1.5)
    rows, limits = lsqn.LinearEquality(A, 0.0), {"radius": 1e20, "tol": 0.0}
    projected = OF_ITERATION + OF_PROJECTION + 2 * (A.data.nbytes + A.indices.nbytes) / d.nbytes

    def B(product: Any) -> LinearOperator:
        return LinearOperator((n, n), product, dtype=float)

    def newton(product: Any) -> None:
        given = {"jac": True, "hessp": lambda x, p: product(p), "constraints": rows}
        fun, options = lambda x: (x @ (g + d * x / 2), g + d * x), {"initial_radius": 1e20}
        lsqn.minimize(fun, 0 * g, method="byrd-omojokun", options=options, **given)

    runs = {
        "`steihaug`": (lambda f: subproblems.steihaug(B(f), g, **limits), OF_ITERATION),
        "`projected_cg`": (
            lambda f: subproblems.projected_cg(B(f), g, rows.projector, **limits),
            projected,
        ),
        '`"byrd-omojokun"` with `hessp`': (newton, projected + OF_COPIES),
    }
    cells = []
    for name, (run, vectors) in runs.items():
        own, floor = own_over_floor(d, run, vectors)
        cells.append([name, *(f"{x:.3g}" for x in (vectors, own * 1e3, floor * 1e3, own / floor))])
    return table(["Solver", "Vectors moved", "Own ms", "Floor ms", "Own / floor"], cells)
