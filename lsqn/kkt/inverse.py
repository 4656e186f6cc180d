"""The inverse of a KKT matrix, by scaling, regularization, factorization and refinement.

Regularization makes the matrix quasi-definite where its first block is positive definite. It then
has an LDLᵀ in any order (Vanderbei, 1995), which is several times as fast as one with pivoting.
That is tried first, whatever the first block is, and the residual of each solve judges it.
The subclasses hold the matrix, sparse or dense, and factor it.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from math import inf, sqrt

import numpy as np

from lsqn import _clock
from lsqn.linalg.arrays import Array, Indices, Matrix, NotFiniteError, is_within
from lsqn.linalg.krylov import ConjugateResiduals
from lsqn.linalg.operator import Map, SymmetricOperator
from lsqn.linalg.solvers.refinement import Approximation, Limits, refine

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


class RefinedInverse(SymmetricOperator):
    """The inverse of K = [[W, Jᵀ], [J, 0]] + a diagonal, as last factored. J is m x n.

    The `fixed` variables are left out of K, and are zero in every solution.
    """

    _library = "dense"
    _scaling: Array  # d
    _times: Map  # the product with diag(d) K diag(d),
    _solve: Map | None  # and with the inverse of its regularized form, if that has factors
    _stable: bool  # whether these are the stable ones

    def __init__(self, n: int, m: int, fixed: Indices, failures: int = 0) -> None:
        super().__init__(n + m)
        self._n, self._m, self._fixed = n, m, fixed
        self.failures = failures  # of the fast factorization
        self._signs = np.concatenate([np.ones(n), -np.ones(m)])  # of the regularization

    @property
    def name(self) -> str:
        """The form, and the library of the latest factors."""
        return f"augmented system: {self._library}"

    def factor(
        self, terms: Sequence[Matrix], J: Matrix, diagonal: Array, units: Array
    ) -> bool | None:
        """Return whether K has n positive eigenvalues, or None if the factors do not tell.

        W is the sum of the `terms`. The scaling starts from `units`, the size of each unknown.
        One of size zero is held at zero like a fixed variable, but keeps its place in the pattern.
        """
        row_sums, d = self._assemble(terms, J, diagonal), units.copy()
        if len(self._fixed):
            d[self._fixed] = 0.0
        is_full = False  # whether every row is known to have an entry
        for _ in range(SCALING_SWEEPS):
            sums = d * row_sums(d)
            if not (is_full := is_full or np.count_nonzero(sums) == len(sums)):
                sums[sums == 0] = 1.0
            d /= np.sqrt(sums)
        _clock.check()
        if not sums.dot(d) < inf:
            raise NotFiniteError("the entries of the KKT matrix must be finite")
        self._scaling = d
        self._scale(d, None if is_full else self._signs * (d == 0))
        self._solve = None
        if self.failures < MOST_FAILURES and self._has_fast_factors():
            verdict = self._factor(stable=False)
            self.failures += self._solve is None
        if self._solve is None:
            verdict = self._factor(stable=True)
        if verdict or self._solve is None:
            return verdict
        # Rounding can turn the sign of a tiny pivot. Gershgorin's discs are not misled by that.
        n = self._n
        sums = row_sums(d * (self._signs > 0))[:n] * d[:n]
        return not np.count_nonzero(sums > 2 * self._diagonal()[:n]) or verdict

    def solve(
        self, b: Array, tol: float = REFINED_TOLERANCE, allowed: Array | None = None
    ) -> Array:
        """K⁻¹b. If K is singular, it is the solution for the regularized matrix.

        It aims at the relative residual `tol`, and at the one that is `allowed` in each constraint.
        """
        d, n = self._scaling, self._n
        b, limit = d * b, None if allowed is None else d[n:] * allowed
        size = sqrt(b.dot(b)) or 1.0

        def meets(at: Approximation, tol: float = tol) -> bool:
            return at.error <= tol * size and (limit is None or is_within(at.residual[n:], limit))

        if meets(best := self._unrefined(b)):
            return d * best.x
        best = refine(best, self._corrector(b), meets, REFINEMENT)
        if not (self._stable or meets(best, max(FAST_MAX_RESIDUAL, tol))):
            self.failures += 1
            self._factor(stable=True)
            other = refine(self._unrefined(b), self._corrector(b), meets, REFINEMENT)
            best = best if meets(best, inf) and best.error < other.error else other
        return d * best.x

    def gram(self, U: Array, scale: Array | float = 1.0) -> Array:
        """(US)V(US)ᵀ, for S = diag(`scale`) and the first block V. The solves are not refined."""
        gram, d = np.zeros((len(U), len(U))), scale * self._scaling[: self._n]
        if self._solve is None:
            return gram
        for start in range(0, len(U), BLOCK_COLUMNS):
            _clock.check()
            rows = U[start : start + BLOCK_COLUMNS]
            block = np.zeros((len(rows), self.shape[0]))
            np.multiply(rows, d, out=block[:, : self._n])
            solved = self._solve(block.T)[: self._n]
            gram[start : start + BLOCK_COLUMNS] = (solved.T * d) @ U.T
        return np.asarray(0.5 * (gram + gram.T))

    @abstractmethod
    def costs_less(self, terms: Sequence[Matrix], J: Matrix, work: float) -> bool:
        """Whether factors with these blocks fit, and take at most this `work` for each entry."""

    @abstractmethod
    def _assemble(self, terms: Sequence[Matrix], J: Matrix, diagonal: Array) -> Map:
        """Store K, and return the product with |K|."""

    @abstractmethod
    def _scale(self, d: Array, diagonal: Array | None) -> None:
        """Scale K by d on both sides, add a `diagonal`, and set `_times`."""

    @abstractmethod
    def _diagonal(self) -> Array:
        """The diagonal of the scaled K."""

    @abstractmethod
    def _has_fast_factors(self) -> bool:
        """Whether factors without pivoting take less time."""

    @abstractmethod
    def _decompose(self, diagonal: Array, stable: bool) -> int | None:
        """Set `_solve` for the scaled K plus a `diagonal`, unless a pivot is zero.

        Return the number of negative eigenvalues, if the factors tell.
        """

    def _factor(self, stable: bool) -> bool | None:
        self._stable, self._solve = stable, None
        for regularization in STABLE_REGULARIZATION if stable else FAST_REGULARIZATION:
            negative = self._decompose(regularization * self._signs, stable)
            if self._solve is not None:
                return None if negative is None else negative <= self._m
        return False

    def _unrefined(self, b: Array, y: Array | None = None) -> Approximation:
        """y with its residual. By default it is the solution that the factors give."""
        if y is None:
            y = np.zeros(len(b)) if self._solve is None else self._solve(b)
        return Approximation(y, r := b - self._times(y), sqrt(r.dot(r)))

    def _corrector(self, b: Array) -> Callable[[Approximation], Approximation]:
        """Plain refinement would crawl along the few directions that regularization distorts."""
        gcr = self._solve and ConjugateResiduals(self._times, self._solve)

        def corrected(at: Approximation) -> Approximation:
            step = gcr and gcr.step(at.residual)
            return self._unrefined(b, at.x + step[0]) if step else at

        return corrected

    def _product(self, X: Array) -> Array:
        return self.solve(X)
