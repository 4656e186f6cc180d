"""The primal-dual equations for an L-BFGS matrix, on factors of a sparse KKT matrix.

With the metric M, W = γM + MΨΞΨᵀM. The equations with γM in the place of W are factored, and the
Sherman–Morrison–Woodbury formula adds the rest, as in `low_rank.py`. This never forms JJᵀ,
which is far denser than J where a variable appears in many constraints.
"""

from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
from scipy import sparse

from lsqn.hessians.protocol import HessianOperator
from lsqn.linalg.arrays import Array
from lsqn.methods.interior.solves.kkt_metric import MetricSolve
from lsqn.operators import LBFGS

# The KKT matrix costs this many products of two entries for each entry of J and each variable.
KKT_WORK = 4.0

# Setting up the projector of JJᵀ costs as much as this many such products.
PROJECTOR_WORK = 5e4

# Conjugate gradients take over if the formula misses the curvature along its step by this part.
MOST_ERROR = 1e-2


def suits(W: HessianOperator, J: Any) -> bool:
    """Under a diagonal metric, whether the KKT matrix of a sparse J is less work than JJᵀ."""
    if W.compact is None or not (sparse.issparse(J) and J.nnz):
        return False
    counts = np.bincount(J.indices).astype(float)
    return bool(counts @ counts + PROJECTOR_WORK > KKT_WORK * (J.nnz + J.shape[1]))


class LowRankSolve(MetricSolve):
    """A step takes two solves with the factors, after one for each vector of the pairs."""

    def solve(self, g: Array, normal: Array, tol: float) -> tuple[Array, Array]:
        self._require_factors()
        B, n = self._B, self._problem.n
        d, v = self._solve(g, normal)
        if not B.count:
            return d, v
        U, gram = self._low_rank
        of_pairs = np.zeros(len(g))  # (W − γM)d, for the d that solves the whole equations
        of_pairs[:n] = -B.gamma * B.inverse_weights(U @ d[:n], 0.0, gram) @ U
        d, v = self._solve(g + of_pairs, normal)
        curvature = d @ self._times(d)
        assumed = d @ (self._sigma * d + of_pairs) + B.gamma * B.inner.dot(d[:n], d[:n])
        if abs(curvature - assumed) <= MOST_ERROR * curvature:
            return d, v
        return super().solve(g, normal, tol)

    @property
    def _B(self) -> LBFGS:
        B = self._W.riesz()
        assert isinstance(B, LBFGS)
        return B

    @cached_property
    def _low_rank(self) -> tuple[Array, Array]:
        """U = √γ ΨᵀM in the rows of B, and UGUᵀ for the first block G of the inverse."""
        B = self._B
        rows, used = B.curvature().rows, slice(1, 2 * B.count + 1)
        U, gram = np.zeros(rows.shape), np.zeros(B.gram.shape)
        for row, out in zip(rows[used], U[used], strict=True):
            np.multiply(B.inner.dual(row), sqrt(B.gamma), out=out)
        gram[used, used] = self._inverse.gram(U[used])
        return U, gram
