"""The one place that chooses the form of a `KKTSystem`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.kkt.augmented import AugmentedSystem, PreconditionedSystem
from lsqn.kkt.dense import DenseSystem
from lsqn.kkt.dense_inverse import DenseKKTInverse
from lsqn.kkt.inverse import RefinedInverse
from lsqn.kkt.low_rank import LowRankSystem
from lsqn.kkt.normal import MetricSystem, NormalSystem, diagonal_scaling, scaled_constraints
from lsqn.kkt.regularized import RegularizedSystem
from lsqn.kkt.sparse_inverse import SparseKKTInverse, Structure
from lsqn.kkt.system import KKTMatrix, KKTSystem
from lsqn.linalg.arrays import DENSE_MAX_ORDER, Indices, Matrix
from lsqn.linalg.backends.normal_equations import needs_no_analysis
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.projection import Projector
from lsqn.linalg.solvers.cost import CG_WORK, DENSE_MIN_FILL
from lsqn.linalg.solvers.protocol import FactorizationError
from lsqn.operators import LBFGS

# The dense form takes this many variables and slacks, and this many constraints.
DENSE_MAX_SIZE = 64

# However sparse the factors are, making and using them costs as much as this many iterations.
FACTORS_MIN_ITERATIONS = 30

# The solves with one matrix are taken to need at least this many iterations.
EXPECTED_ITERATIONS = 300

# A dense W or J of more entries than this is not assembled by default.
ASSEMBLED_MAX_ENTRIES = 4e6

# The augmented matrix costs this many products of two entries for each entry of J and of x.
AUGMENTED_WORK = 4.0

# LAPACK's Cholesky factors of order m take as long as this many times m³ sparse operations.
DENSE_WORK = 0.03

# With fewer variables, the augmented matrix costs little, and its factors are the more accurate.
NORMAL_MIN_VARIABLES = 5000

# Setting up the projector of JJᵀ costs as much as this many such products.
PROJECTOR_WORK = 5e4


class KKTChoice:
    """The systems of one run, and what they share. It goes by counts, and never by the clock.

    `kind` is the option `kkt`. With "auto", the run changes to the augmented matrix for good once
    that is the cheaper way. `factor` makes the projectors of the normal form.
    """

    SAVED: ClassVar[Mapping[str, str]] = {"kkt.direct": "direct", "kkt.failures": "failures"}

    def __init__(
        self,
        kind: str,
        solver: Any,
        fixed: Indices,
        factor: Callable[[Any], Projector] | None = None,
    ) -> None:
        self._kind = "cg" if kind == "auto" and solver != "auto" else kind
        self._solver, self._fixed = solver, fixed
        self._factor = factor or partial(Projector, solver=solver, rough=True)
        self.direct, self._failures, self._earlier_iterations = False, 0, 0
        self._inverse: RefinedInverse | None = None
        self._latest: KKTSystem | None = None
        self._name = ""  # once the factors have been freed
        self._normal: NormalSystem | None = None  # the latest for a diagonal W
        self.structure: Structure | None = None  # from an earlier run, or from this one at its end

    def system(self, K: KKTMatrix) -> KKTSystem:
        """The form that suits K, given the iterations that the last system took."""
        taken = self.iterations - self._earlier_iterations
        expected = max(taken, EXPECTED_ITERATIONS)
        if K.dual_shift is not None:
            self._latest = RegularizedSystem(K, partial(self._form, iterations=expected))
        else:
            self._latest = self._form(K, expected)
        self._earlier_iterations += taken
        return self._latest

    def direct_system(self, K: KKTMatrix, iterations: float) -> KKTSystem | None:
        """The direct form, if W has one that is cheaper than this many iterations."""
        inverse = None if K.W.terms is None else self._inverse_for(K.W.terms, K.J, iterations)
        return None if inverse is None else AugmentedSystem(K, inverse)

    def _form(self, K: KKTMatrix, iterations: int) -> KKTSystem:
        if K.W.terms is not None:
            return self._for_matrices(K, iterations)
        is_whole = K.inner.comm.size == 1  # only the normal form works on slices
        B, M = K.W.compact, K.inner.coupled_matrix
        if M is not None and (inverse := self._inverse_for([M], K.J, iterations)):
            base, riesz = PreconditionedSystem(K, inverse), K.W.riesz()
            return LowRankSystem(base, riesz) if isinstance(riesz, LBFGS) else base
        if B is None:
            kind = MetricSystem if K.inner.is_coupled else NormalSystem
            return kind(K, self._fixed, self._factor)
        small = is_whole and max(len(K.sigma), K.J.shape[0]) <= DENSE_MAX_SIZE
        if small and self._solver == "auto" and not isinstance(K.J, LinearOperator):
            K = K._replace(J=K.J.toarray()) if sparse.issparse(K.J) else K
            with suppress(FactorizationError):
                return DenseSystem(K, self._fixed)
        suits_augmented = is_whole and _normal_equations_cost_more(K.J)
        if suits_augmented and (inverse := self._inverse_for([], K.J, iterations)):
            return LowRankSystem(PreconditionedSystem(K, inverse), B)
        normal = NormalSystem(K, self._fixed, self._factor)
        has_factors = normal.projector.backend.least_squares is None
        return LowRankSystem(normal, B) if has_factors else normal

    def _for_matrices(self, K: KKTMatrix, iterations: float) -> KKTSystem:
        """The forms are asked in the order of what it costs to predict their cost."""
        last, self._normal = self._normal, None
        if last is not None and last.is_inexact:
            iterations = inf
        by_default = self._kind == "auto" and not self.direct and iterations < inf
        is_normal = by_default and self._suits_normal_equations(K, last)
        del last  # whose factors need not be held beside the next
        if not is_normal and (direct := self.direct_system(K, iterations)) is not None:
            return direct
        system = NormalSystem(K, self._fixed, self._factor)
        self._normal = system if system.is_direct else None
        return system

    def _suits_normal_equations(self, K: KKTMatrix, last: NormalSystem | None) -> bool:
        """Whether they cost less than even the analysis of the augmented matrix."""
        (m, n), J = K.J.shape, K.J
        if K.W.is_estimate and not _normal_equations_cost_more(J):
            return True  # L-BFGS, which may take its place, has that form
        if n < NORMAL_MIN_VARIABLES or isinstance(J, LinearOperator) or not K.W.is_diagonal:
            return False
        if DENSE_WORK * m**3 <= FACTORS_MIN_ITERATIONS * CG_WORK * (J.size + n) and m < n / 2:
            return True
        if last is not None or self._inverse is not None or not sparse.issparse(J):
            return last is not None and last.projector.backend.name == "cg"
        return needs_no_analysis(Jacobian(scaled_constraints(K, diagonal_scaling(K, self._fixed))))

    def _inverse_for(
        self, terms: Sequence[Matrix], J: Any, iterations: float
    ) -> RefinedInverse | None:
        """The inverse of the augmented matrix, or None if this many iterations cost less."""
        if isinstance(J, LinearOperator) or self._kind == "cg":
            return None
        if self.direct and self._inverse is not None:
            return self._inverse
        if undecided := self._kind == "auto" and not self.direct:
            dense = max((B.size for B in (*terms, J) if isinstance(B, np.ndarray)), default=0)
            if iterations <= FACTORS_MIN_ITERATIONS or dense > ASSEMBLED_MAX_ENTRIES:
                return None
        if self._inverse is None:
            self._inverse = self._new_inverse(terms, J)
        if undecided:
            self.direct = self._inverse.costs_less(terms, J, CG_WORK * iterations)
        return self._inverse if self.direct or self._kind == "ldl" else None

    def _new_inverse(self, terms: Sequence[Matrix], J: Matrix) -> RefinedInverse:
        (m, n), stored = J.shape, max((term.size for term in terms), default=0) + 2 * J.size
        if n + m <= DENSE_MAX_ORDER or stored >= DENSE_MIN_FILL * (n + m) ** 2:
            return DenseKKTInverse(n, m, self._fixed)
        return SparseKKTInverse(n, m, self._fixed, self._failures, self.structure)

    @property
    def iterations(self) -> int:
        """The iterations of conjugate gradients, in all that `system` has returned."""
        return self._earlier_iterations + (0 if self._latest is None else self._latest.iterations)

    @property
    def name(self) -> str:
        """The name of the latest system, or nothing if there was none."""
        if self._latest is not None:
            return self._latest.name
        is_used = self.direct or self._kind == "ldl"
        return self._inverse.name if self._inverse is not None and is_used else self._name

    @property
    def failures(self) -> int:
        """How often the fast factorization has failed."""
        return self._failures if self._inverse is None else self._inverse.failures

    @failures.setter
    def failures(self, count: int) -> None:
        self._failures, self._inverse = count, None

    def free(self) -> None:
        """Drop the factors. Those of feral-solver must be freed by the thread that made them."""
        self._name = self.name
        if isinstance(self._inverse, SparseKKTInverse):
            self.structure = self._inverse.structure
        self._failures, self._inverse, self._normal = self.failures, None, None
        self._earlier_iterations, self._latest = self.iterations, None


def _normal_equations_cost_more(J: Any) -> bool:
    """Whether JJᵀ is more work than the augmented matrix with a diagonal first block."""
    if not (sparse.issparse(J) and J.nnz):
        return False
    counts = np.bincount(J.indices).astype(float)
    return bool(counts @ counts + PROJECTOR_WORK > AUGMENTED_WORK * (J.nnz + J.shape[1]))
