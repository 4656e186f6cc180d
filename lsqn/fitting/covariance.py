"""The covariance of the parameters of a fit, to first order."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lsqn.fitting.linear import LinearFit, unit_scales
from lsqn.linalg.arrays import Array, Mask, largest, scale_columns
from lsqn.linalg.jacobian import as_jacobian
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.selection import DENSE_LIMIT
from lsqn.sensitivity.operator import SINGULAR_RESIDUAL


class Covariance(SymmetricOperator):
    """s² Z(ZᵀJᵀJZ)⁻¹Zᵀ, where Z spans the moves of the `free` variables that keep Cd = 0.

    s² is twice the `cost` over the degrees of freedom. The first product factors J, and raises a
    `ValueError` if there is no covariance. `failure` is the reason, if that is known already.
    """

    def __init__(self, J: Any, cost: float, free: Mask, C: Any, failure: str = "") -> None:
        super().__init__(len(free))
        self._J, self._cost, self._free, self._C, self._failure = J, cost, free, C, failure

    @cached_property
    def _parts(self) -> tuple[float, LinearFit]:
        """s², and the factors."""
        scales = unit_scales(self._J) * self._free
        unknowns = np.count_nonzero(self._free) - _rank(self._C, scales)
        if self._failure:
            raise ValueError(f"the fit has no covariance, because it has failed: {self._failure}")
        if (m := self._J.shape[0]) <= unknowns:
            raise ValueError(f"{m} residuals for {unknowns} unknowns leave none to estimate errors")
        fit, u = (
            LinearFit(self._J, scales, 0.0, self._C),
            np.random.default_rng(0).uniform(-1, 1, len(scales)),
        )
        if not largest(fit.inverse(u / np.where(self._free, scales, 1.0))[1]) <= SINGULAR_RESIDUAL:
            raise ValueError("the fit has no covariance: the data do not determine all parameters")
        return 2 * self._cost / (m - unknowns), fit

    def _product(self, X: Array) -> Array:
        with np.errstate(all="ignore"):
            variance, fit = self._parts
            return variance * fit.inverse(X)[0]


def _rank(C: Any, scales: Array) -> int:
    """The number of independent rows. Where C is too large to be made dense, all count."""
    if C is None:
        return 0
    rows = as_jacobian(C := scale_columns(C, scales))
    if not isinstance(C, np.ndarray) and not (
        sparse.issparse(C) and np.prod(C.shape) <= DENSE_LIMIT
    ):
        return int(np.count_nonzero(rows.lengths))
    unit = rows.dense() * rows.scale[:, None]
    return int(np.linalg.matrix_rank(unit, SINGULAR_RESIDUAL**2)) if unit.size else 0
