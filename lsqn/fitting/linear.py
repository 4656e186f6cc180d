"""Linear least squares without the loss of accuracy that JᵀJ brings.

The d that minimizes ‖r + Jd‖ is the multiplier of the projection of r onto the null space of Jᵀ.
So a `Projector` solves it: by Cholesky factors while their refinement proves accurate, by QR or the
augmented system if J is too ill conditioned for that, and by LSQR if J is an operator.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import EPS, Array, scale_columns, scale_rows, stack
from lsqn.linalg.backends.backend import Symbolic
from lsqn.linalg.jacobian import as_jacobian
from lsqn.linalg.projection import Projector

# Constraints join J as rows of this length. Each sweep then leaves one over its square of their
# residual (Van Loan, 1985).
WEIGHT = EPS**-0.25
SWEEPS = 3

# LSQR is asked for this accuracy.
ITERATIVE_TOLERANCE = 1e-10


class LinearFit:
    """Minimize ½‖r + Jd‖² + ½λ‖d / s‖² − uᵀd subject to Cd = −c, where λ is the `damping`.

    The `scales` s should give the columns of J lengths of about one. A scale of zero holds its d.
    """

    def __init__(
        self,
        J: Any,
        scales: Array,
        damping: float = 0.0,
        C: Any = None,
        symbolic: Symbolic | None = None,
    ) -> None:
        n, blocks = len(scales), [scale_columns(J, scales)]
        self._scales, self._C, self._m = scales, None, J.shape[0]
        if C is not None and C.shape[0]:
            self._weights = WEIGHT * as_jacobian(C := scale_columns(C, scales)).scale
            self._C = scale_rows(C, self._weights)
            blocks.append(self._C)
        if damping:
            eye = np.eye(n) if isinstance(J, np.ndarray) else sparse.eye_array(n, format="csr")
            blocks.append(damping**0.5 * eye)
        A = stack(blocks, n).T
        self._tolerance = ITERATIVE_TOLERANCE if isinstance(A, LinearOperator) else EPS
        A = A.tocsr() if sparse.issparse(A) else A
        self._P = Projector(A, "auto", symbolic=symbolic)

    def solve(self, r: Array, c: Array | None = None) -> Array:
        """d, for u = 0."""
        g = np.zeros(self._P.shape[0])
        g[: self._m] = r
        return self._solve(g, c, EPS * float(r @ r))

    def inverse(self, u: Array) -> tuple[Array, Array]:
        """d, for r = 0 and c = 0; and the part of s · u that a singular J leaves unanswered."""
        y, left = self._P.restore(np.zeros(self._P.shape[0]), self._scales * u)
        return self._solve(-y, None), left

    def curvature(self, u: Array) -> float:
        """uᵀ(JᵀJ + λI)⁻¹u, in the scaled variables."""
        y = self._P.correct(np.zeros(self._P.shape[0]), u)
        return float(y @ y)

    def _solve(self, g: Array, c: Array | None, floor: float = 0.0) -> Array:
        if self._C is None:
            return self._scales * self._P.project(g, None, self._tolerance, floor).multipliers
        rows, d = slice(self._m, self._m + self._C.shape[0]), np.zeros(len(self._scales))
        target = 0.0 if c is None else self._weights * c
        for _ in range(SWEEPS):
            g[rows] += self._C @ d + target
            d = self._P.project(g, None, self._tolerance).multipliers
        return self._scales * d


def column_lengths(J: Any) -> Array:
    """The lengths of the columns of J. Those of an operator are estimates."""
    if sparse.issparse(J):
        return np.sqrt(np.bincount(J.indices, J.data**2, J.shape[1]))
    return as_jacobian(J.T).lengths


def unit_scales(J: Any) -> Array:
    """The scales that give each column of J the length one, unless it is empty."""
    lengths = column_lengths(J)
    return 1 / np.where(lengths > 0, lengths, 1.0)
