"""A problem in AMPL's .nl format, with the one evaluator that every solver and the judge use."""

import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pounce
from scipy import sparse

SUFFIX = ".nl.gz"

# POUNCE's reader, like IPOPT, takes a limit of this size for an absent one.
NO_LIMIT = 1e19


def names(folder: Path) -> list[str]:
    return sorted(path.name.removesuffix(SUFFIX) for path in folder.glob(f"*{SUFFIX}"))


class Model:
    """Minimize f(x) subject to cl ≤ c(x) ≤ cu and lb ≤ x ≤ ub.

    `nl` has cyipopt's callbacks. The format puts the `nonlinear` rows before the linear ones.
    """

    def __init__(self, text: str) -> None:
        self.nl = nl = pounce.parse_nl_text(text)
        self.n, self.m, self.x0 = nl.n, nl.m, np.array(nl.x0, float)
        self.nonlinear = int(text.split("\n", 3)[2].split()[0])
        self.lb, self.ub, self.cl, self.cu = map(_limit, (nl.x_l, nl.x_u, nl.g_l, nl.g_u))

        rows, columns = map(np.asarray, nl.jacobianstructure())
        self._jacobian = _assembler(rows, columns, np.arange(len(rows)), (self.m, self.n))
        own = np.flatnonzero(rows < self.nonlinear)
        self._nonlinear = _assembler(rows[own], columns[own], own, (self.nonlinear, self.n))

        rows, columns = map(np.asarray, nl.hessianstructure())
        below = np.flatnonzero(rows != columns)
        places = np.r_[rows, columns[below]], np.r_[columns, rows[below]]
        self._hessian = _assembler(*places, np.r_[: len(rows), below], (self.n, self.n))

    @classmethod
    def read(cls, folder: Path, name: str) -> "Model":
        return cls(gzip.decompress((folder / f"{name}{SUFFIX}").read_bytes()).decode())

    def jacobian(self, x: Any) -> Any:
        return self._jacobian(self.nl.jacobian(x))

    def nonlinear_jacobian(self, x: Any) -> Any:
        return self._nonlinear(self.nl.jacobian(x))

    def hessian(self, x: Any, v: Any, weight: float) -> Any:
        """The whole Hessian of weight f + vᵀc."""
        return self._hessian(self.nl.hessian(x, v, weight))


def _limit(given: Any) -> Any:
    side = np.array(given, float)
    return np.where(np.abs(side) >= NO_LIMIT, np.copysign(np.inf, side), side)


def _assembler(rows: Any, columns: Any, sources: Any, shape: Any) -> Callable[[Any], Any]:
    """A function from values to the CSR matrix that has values[sources] at (rows, columns)."""
    order = np.lexsort((columns, rows))
    indices, sources = columns[order].astype(np.int32), sources[order]
    starts = np.searchsorted(rows[order], np.arange(shape[0] + 1)).astype(np.int32)
    return lambda values: sparse.csr_array((np.asarray(values)[sources], indices, starts), shape)
