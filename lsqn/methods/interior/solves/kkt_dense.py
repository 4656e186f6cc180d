"""The solve of `kkt_cg.py` for a small problem, with each operator formed as a matrix.

At this size an operator's calls cost far more than its arithmetic.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.hessians.protocol import HessianOperator
from lsqn.linalg.arrays import Array
from lsqn.linalg.kernels import small_dense
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projector
from lsqn.methods.interior.barrier_problem import BarrierIterate, BarrierProblem
from lsqn.methods.interior.solves.explicit_projector import ExplicitProjector
from lsqn.methods.interior.solves.kkt_cg import ProjectedSolve

# The most variables and slacks, and the most constraints.
SMALL = 64


def suits(problem: BarrierProblem, point: BarrierIterate, W: HessianOperator) -> bool:
    """Whether the problem is small, with a matrix J and an L-BFGS matrix W."""
    small = max(len(point.w), len(point.c)) <= SMALL and W.compact is not None
    return (
        small and problem.constraints.solver == "auto" and not isinstance(point.J, LinearOperator)
    )


class DenseSolve(ProjectedSolve):
    """An ill-conditioned Jacobian is left to the general back ends."""

    def _factor(self, J: Any) -> Projector:
        J = J.toarray() if sparse.issparse(J) else J
        scaled = self._problem.scaled_jacobian(J, self.scaling)
        return ExplicitProjector.of(scaled) or super()._factor(J)

    @cached_property
    def _matrix(self) -> Array:
        """D(W + Σ)D."""
        B, D, n = self._W.compact, self.scaling, self._problem.n
        assert B is not None
        H = np.diag(self._diagonal)
        H[:n, :n] += self._problem.problem.diagonal[:, None] * B.dense()
        return np.asarray(H * D * D[:, None])

    @cached_property
    def _H(self) -> LinearOperator:
        return SymmetricOperator(len(self.scaling), self._matrix.dot)

    def _invert(self) -> LinearOperator | None:
        if isinstance(P := self._projector, ExplicitProjector):
            identity = np.eye(len(self.scaling))
            H = self._matrix + np.diag(self.scaling == 0) - identity  # with 1 for a fixed variable
            inverse = small_dense.definite_inverse(P.matrix.dot(H).dot(P.matrix) + identity)
            if inverse is not None:
                return SymmetricOperator(len(inverse), inverse.dot)
        return super()._invert()
