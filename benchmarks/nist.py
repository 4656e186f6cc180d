"""`least_squares` beside SciPy's: on NIST's certified regressions, and on large sparse fits."""

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy import optimize, sparse

import lsqn
from benchmarks.report import table


def decay(b: Any, x: Any) -> Any:
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b: Any, x: Any) -> Any:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def lanczos(b: Any, x: Any) -> Any:
    return exp(-np.outer(x, b[1::2])) @ b[::2]


def gauss(b: Any, x: Any) -> Any:
    peaks = sum(b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def rational(b: Any, x: Any) -> Any:
    above, below = np.split(b, [len(b) // 2 + 1])
    return np.polyval(above[::-1], x) / (1 + x * np.polyval(below[::-1], x))


def enso(b: Any, x: Any) -> Any:
    waves = np.r_[12, b[1:]].reshape(3, 3)
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": decay,
    **dict.fromkeys(("Chwirut1", "Chwirut2"), chwirut),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), gauss),
    **dict.fromkeys(("Hahn1", "Kirby2", "Thurber"), rational),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), lanczos),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": decay,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, y: b[0] - b[1] * x * exp(-b[2] * y),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


@dataclass(frozen=True)
class Regression:
    """One of NIST's files: its two starts, and the certified values with their deviations."""

    name: str
    starts: Any
    certified: Any
    deviations: Any
    data: Any

    @classmethod
    def read(cls, folder: Path, name: str) -> "Regression":
        text = (folder / f"{name}.dat").read_text()
        values = np.loadtxt(re.findall(r"(?m)^\s+b\d+ =(.*)", text)).T
        return cls(name, values[:2], *values[2:], np.loadtxt(text.splitlines()[60:]).T)

    @np.errstate(all="ignore")
    def residuals(self, b: Any) -> Any:
        y = np.log(self.data[0]) if self.name == "Nelson" else self.data[0]
        return MODELS[self.name](b, *self.data[1:]) - y

    def is_right(self, result: Any) -> bool:
        return bool(result.success and np.allclose(result.x, self.certified, 1e-4, 0))


def smoothing(n: int) -> dict[str, Any]:
    """A smooth signal from noisy readings of a saturating sensor."""
    readings = np.tanh(np.sin(np.linspace(0, 50, n))) + np.random.default_rng(0).normal(0, 0.05, n)
    D = 3 * sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")

    def jac(x: Any) -> Any:
        return sparse.vstack([sparse.diags_array(np.cosh(x) ** -2), D], format="csr")

    return {"fun": lambda x: np.r_[np.tanh(x) - readings, D @ x], "x0": np.zeros(n), "jac": jac}


def broyden(n: int) -> dict[str, Any]:
    """The tridiagonal system of SciPy's documentation, by differences."""

    def fun(x: Any) -> Any:
        return (3 - x) * x + 1 - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0]

    band = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return {"fun": fun, "x0": -np.ones(n), "jac_sparsity": band}


def measure(quick: bool) -> str:
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 10_000}
    solvers = {
        "lsqn": (lsqn.least_squares, {}),
        "SciPy": (optimize.least_squares, {}),
        "SciPy, tolerances of 1e-15": (optimize.least_squares, tight),
    }
    fits = [Regression.read(Path(os.environ["LSQN_NIST_DIR"]), name) for name in MODELS]
    certified, large = [], []
    for name, (solve, given) in solvers.items():
        started = perf_counter()
        with warnings.catch_warnings(action="ignore"):
            runs = [(f, solve(f.residuals, x0, **given)) for f in fits for x0 in f.starts]
        right = sum(fit.is_right(result) for fit, result in runs)
        wrong = sum(result.success for _, result in runs) - right
        certified.append([name, right, wrong, f"{perf_counter() - started:.2f}"])
    for make in (smoothing, broyden):
        problem = make(10_000 if quick else 100_000)
        for name in ("lsqn", "SciPy"):
            runs = []
            for _ in range(3):
                started, result = perf_counter(), solvers[name][0](**problem)
                runs.append(perf_counter() - started)
            large.append(
                [make.__name__, name, result.nfev, f"{min(runs):.3f}", f"{result.cost:.10g}"]
            )
    tables = (
        table(["Solver", "Right, of 54", "Success elsewhere", "Seconds"], certified),
        table(["Fit", "Solver", "Evaluations", "Seconds", "Cost"], large),
    )
    return "\n\n".join(tables)
