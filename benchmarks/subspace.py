"""Algorithms 3.1 and 1.1 of Grapiglia, Yuan and Yuan (2013) on one problem, with the same steps."""

from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from threadpoolctl import threadpool_limits

import lsqn
from benchmarks.report import table

N, M = 1498, 75


def problems(n: int) -> dict[str, Any]:
    """PRIMAL4 is a quadratic under dense linear rows. The second problem bends those rows."""
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((M, n)) / n**0.5, rng.standard_normal(M)
    weights, centre = np.geomspace(1, 10, n), rng.standard_normal(n)

    def fun(x: Any) -> Any:
        return 0.5 * weights @ (x - centre) ** 2, weights * (x - centre)

    def jac(x: Any) -> Any:
        return A + 0.2 * x[:M, None] * np.eye(M, n)

    bent = NonlinearConstraint(lambda x: A @ x + 0.1 * x[:M] ** 2, b, b, jac)
    return {"linear": (fun, LinearConstraint(A, b, b)), "quadratic": (fun, bent)}


def measure(quick: bool) -> str:
    """Each version gets the better of one thread and all."""
    rows, n = [], N // 3 if quick else N
    for label, (fun, constraints) in problems(n).items():
        cells, seconds = [], []
        for subspace in (True, False):
            times, options = [], {"subspace": subspace}
            for threads in (1, None):
                with threadpool_limits(threads):
                    started = perf_counter()
                    result = lsqn.minimize(
                        fun,
                        np.zeros(n),
                        (),
                        "powell-yuan",
                        True,
                        constraints=constraints,
                        options=options,
                    )
                    times.append(perf_counter() - started)
            seconds.append(min(times))
            cells.append(f"{min(times):.3g} s, {result.nit}" if result.success else "failed")
        rows.append([label, n, *cells, f"{seconds[1] / seconds[0]:.3g}"])
    return table(["Rows", "n", "Subspace, iterations", "Full space, iterations", "Ratio"], rows)
