"""The inverse of a KKT matrix, by scaling, regularization, factorization and refinement.

Regularization makes the matrix quasi-definite where its first block is positive definite. It then
has an LDLᵀ in any order (Vanderbei, 1995), which is several times as fast as one with pivoting.
That is tried first, whatever the first block is, and the residual of each solve judges it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from lsqn import _clock
from lsqn.kkt.assembly import Assembly
from lsqn.linalg.arrays import Array, Indices, Matrix, NotFiniteError
from lsqn.linalg.kernels import csr
from lsqn.linalg.krylov import ConjugateResiduals
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.solvers.protocol import (
    LARGE_FRONT,
    Analysis,
    Cost,
    FactorizationError,
    Kind,
    LinearSolver,
)
from lsqn.linalg.solvers.refinement import Approximation, Limits, refine
from lsqn.linalg.solvers.table import library_for

# The sweeps of the scaling, each of which brings the sum of every row nearer to one.
SCALING_SWEEPS = 4

# What is added to the first block of the scaled matrix and taken from the second: for the fast
# factorization, and for the stable one. The next value is tried if rounding leaves a zero pivot.
FAST_REGULARIZATION = (1e-10, 1e-8)
STABLE_REGULARIZATION = (1e-14,)

# Refinement aims at this relative residual. A step that gains little is not kept, since it can add
# a long null vector of a singular matrix.
REFINED_TOLERANCE = 1e-8
REFINEMENT = Limits(steps=8, to_continue=0.9, to_keep=0.9)

# A solve that leaves more than this is repeated with the stable factorization.
FAST_MAX_RESIDUAL = 1e-5

# After this many failures, the fast one is no longer tried.
MOST_FAILURES = 3

# The right-hand sides that are solved for at once.
BLOCK_COLUMNS = 20


class Structure(NamedTuple):
    """All that depends on the pattern alone. Several runs can share it."""

    assembly: Assembly
    analysis: Analysis


class SparseKKTInverse(SymmetricOperator):
    """The inverse of K = [[W, Jᵀ], [J, 0]] + a diagonal, as last factored. J is m x n.

    All matrices share one symbolic analysis, unless a later one has an entry in a new place.
    The `fixed` variables are left out of K, and are zero in every solution.
    """

    def __init__(
        self, n: int, m: int, fixed: Indices, failures: int = 0, earlier: Structure | None = None
    ) -> None:
        super().__init__(n + m)
        self._n, self._assembly = n, Assembly(n + m, fixed)
        self._solvers: dict[Kind, LinearSolver] = {}  # for the present pattern
        self.failures = failures  # of the fast factorization
        alike = earlier is not None and earlier.assembly.is_for(n + m, fixed)
        self._earlier = earlier if alike else None

    @property
    def structure(self) -> Structure | None:
        """The assembly and the analysis of the last matrix."""
        return Structure(copy(self._assembly), self._analysis) if self._solvers else None

    @property
    def entries(self) -> int:
        """The number of entries in the lower triangle of the last matrix."""
        return len(self._assembly.pattern.keys)

    def analyse(self, terms: Sequence[Matrix], J: Matrix) -> Cost:
        """Make room for these blocks in the pattern, and predict the cost of its factors."""
        earlier, self._earlier = self._earlier, None
        if earlier is not None and not (assembly := copy(earlier.assembly)).include([*terms, J]):
            self._assembly, self._analysis = assembly, earlier.analysis
        if self._assembly.include([*terms, J]):
            self._solvers, self._analysis = {}, Analysis()
        if not self._solvers:
            self._cost = self._solver(Kind.QUASI_DEFINITE).analyse()
        return self._cost

    def factor(
        self, terms: Sequence[Matrix], J: Matrix, diagonal: Array, units: Array
    ) -> bool | None:
        """Return whether K has n positive eigenvalues, or None if the factors do not tell.

        W is the sum of the `terms`. The scaling starts from `units`, the size of each unknown.
        One of size zero is held at zero like a fixed variable, but keeps its place in the pattern.
        """
        has_large_front = self.analyse(terms, J).front >= LARGE_FRONT
        pattern, fixed = self._assembly.pattern, self._assembly.fixed
        values = self._assembly.values([*terms, J], diagonal)
        sizes, d = pattern.whole(np.abs(values)), units.copy()
        d[fixed] = 0.0
        for _ in range(SCALING_SWEEPS):
            _clock.check()
            sums = d * csr.times(sizes, d)
            d /= np.sqrt(np.where(sums > 0, sums, 1.0))
        values *= d[pattern.rows]
        values *= d[pattern.columns]
        if not np.isfinite(values.sum()):
            raise NotFiniteError("the entries of the KKT matrix must be finite")
        held = np.flatnonzero(d == 0)
        values[pattern.diagonal[held]] = np.where(held < self._n, 1.0, -1.0)
        self._scaling, self._values, self._K = d, values, pattern.whole(values)
        stable_is_faster = has_large_front and library_for(Kind.INDEFINITE).MULTIFRONTAL
        if self.failures < MOST_FAILURES and not stable_is_faster:
            verdict = self._factor(stable=False)
            if self._factors is not None:
                return verdict
            self.failures += 1
        return self._factor(stable=True)

    def solve(
        self, b: Array, tol: float = REFINED_TOLERANCE, allowed: Array | None = None
    ) -> Array:
        """K⁻¹b. If K is singular, it is the solution for the regularized matrix.

        It aims at the relative residual `tol`, and at the one that is `allowed` in each constraint.
        """
        b, n = self._scaling * b, self._n
        size, limit = sqrt(b @ b) or 1.0, None if allowed is None else self._scaling[n:] * allowed

        def meets(at: Approximation, tol: float = inf) -> bool:
            in_rows = limit is None or bool((np.abs(at.residual[n:]) <= limit).all())
            return in_rows and at.error <= tol * size

        best = self._refined(b, lambda at: meets(at, tol))
        if not (self._stable or meets(best, max(FAST_MAX_RESIDUAL, tol))):
            self.failures += 1
            self._factor(stable=True)
            other = self._refined(b, lambda at: meets(at, tol))
            best = best if meets(best) and best.error < other.error else other
        return self._scaling * best.x

    def gram(self, U: Array, scale: Array | float = 1.0) -> Array:
        """(US)V(US)ᵀ, for S = diag(`scale`) and the first block V. The solves are not refined."""
        gram, d = np.zeros((len(U), len(U))), scale * self._scaling[: self._n]
        if self._factors is None:
            return gram
        for start in range(0, len(U), BLOCK_COLUMNS):
            _clock.check()
            rows = U[start : start + BLOCK_COLUMNS]
            block = np.zeros((len(rows), self.shape[0]))
            np.multiply(rows, d, out=block[:, : self._n])
            solved = self._factors.solve(block.T)[: self._n]
            gram[start : start + BLOCK_COLUMNS] = (solved.T * d) @ U.T
        return np.asarray(0.5 * (gram + gram.T))

    def _product(self, X: Array) -> Array:
        return self.solve(X)

    def _solver(self, kind: Kind) -> LinearSolver:
        if kind not in self._solvers:
            lower = self._assembly.pattern.lower()
            self._solvers[kind] = library_for(kind)(lower, kind, self._analysis)
        return self._solvers[kind]

    def _factor(self, stable: bool) -> bool | None:
        diagonal, n = self._assembly.pattern.diagonal, self._n
        factors = self._solver(Kind.INDEFINITE if stable else Kind.QUASI_DEFINITE)
        self._stable, self._factors = stable, None
        for regularization in STABLE_REGULARIZATION if stable else FAST_REGULARIZATION:
            values = self._values.copy()
            values[diagonal[:n]] += regularization
            values[diagonal[n:]] -= regularization
            with suppress(FactorizationError):
                factors.factor(values)
                negative, self._factors = factors.inertia(), factors
                return None if negative is None else negative <= len(diagonal) - n
        return False

    def _refined(self, b: Array, is_enough: Callable[[Approximation], bool]) -> Approximation:
        """Plain refinement would crawl along the few directions that regularization distorts."""

        def measured(y: Array) -> Approximation:
            return Approximation(y, r := b - csr.times(self._K, y), sqrt(r @ r))

        def corrected(at: Approximation) -> Approximation:
            step = gcr.step(at.residual)
            return at if step is None else measured(at.x + step[0])

        if self._factors is None:
            return measured(np.zeros(len(b)))
        gcr = ConjugateResiduals(partial(csr.times, self._K), self._factors.solve)
        return refine(measured(self._factors.solve(b)), corrected, is_enough, REFINEMENT)
