"""Whether a Newton step is found by factoring the KKT matrix, or by conjugate gradients."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Indices, Matrix
from lsqn.linalg.kkt.inverse import SparseKKTInverse, Structure

# One iteration of conjugate gradients costs about this many operations for each stored entry.
CG_WORK = 20.0

# However sparse the factors are, making and using them costs as much as this many iterations.
LEAST_ITERATIONS = 30

# A dense W or J of more entries than this is not assembled by default.
MOST_DENSE = 4e6


class KKTChoice:
    """`kind` is the option `kkt`. "auto" changes to factors for good once they are the cheaper way.

    It goes by counts alone, so a run takes the same steps on any machine.
    """

    SAVED: ClassVar[Mapping[str, str]] = {"kkt.direct": "direct", "kkt.failures": "failures"}

    def __init__(self, kind: str, solver: Any, fixed: Indices) -> None:
        self._kind = "cg" if kind == "auto" and solver != "auto" else kind
        self.direct, self._failures, self._fixed = False, 0, fixed
        self._inverse: SparseKKTInverse | None = None
        self.structure: Structure | None = None  # from an earlier run, or from this one at its end

    def inverse_for(
        self, terms: Sequence[Matrix] | None, J: Any, iterations: int
    ) -> SparseKKTInverse | None:
        """What to factor with, or None if conjugate gradients, with this many steps, should do."""
        if terms is None or isinstance(J, LinearOperator) or self._kind == "cg":
            return None
        if self._kind == "auto" and not self.direct:
            dense = (block.size for block in (*terms, J) if isinstance(block, np.ndarray))
            if iterations <= LEAST_ITERATIONS or max(dense, default=0) > MOST_DENSE:
                return None
        if self._inverse is None:
            m, n = J.shape
            self._inverse = SparseKKTInverse(n, m, self._fixed, self._failures, self.structure)
        if self._kind == "auto" and not self.direct:
            cost = self._inverse.analyse(terms, J)
            self.direct = cost.work <= CG_WORK * self._inverse.entries * iterations
        return self._inverse if self.direct or self._kind == "ldl" else None

    @property
    def failures(self) -> int:
        """Those of the fast factorization."""
        return self._failures if self._inverse is None else self._inverse.failures

    @failures.setter
    def failures(self, count: int) -> None:
        self._failures, self._inverse = count, None

    def free(self) -> None:
        """Drop the factors. Those of feral-solver must be freed by the thread that made them."""
        if self._inverse is not None:
            self.structure = self._inverse.structure
        self._failures, self._inverse = self.failures, None
