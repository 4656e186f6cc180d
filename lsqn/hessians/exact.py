"""The user's Hessians."""

import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property, reduce
from math import sqrt
from typing import Any, ClassVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.hessians.inverse import InverseHessian, from_terms
from lsqn.hessians.protocol import Hessian, SecantPair, SecantPairs
from lsqn.linalg.arrays import EPS, Array, Sparse, as_product, as_square
from lsqn.linalg.kernels import csr
from lsqn.linalg.kernels.vector import fresh
from lsqn.linalg.operator import SymmetricOperator
from lsqn.operators._hessian import HessianOperator
from lsqn.problem.iterate import Iterate
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.problem import Problem

# Products with this many normal vectors estimate the length of each row of an operator. Those with
# random signs would often cancel exactly in the rows of a Laplacian.
PROBES = 3

# The shift grows by this factor on negative curvature.
SHIFT_GROWTH = 8.0

# It falls to this part in each step.
SHIFT_DECAY = 0.25

# In units of the first curvature: the first shift, that of a warm start, the least one that
# answers negative curvature, and the limits of the shift.
FIRST_SHIFT = 1e-3
WARM_SHIFT = 1e-12
REGULARIZING_SHIFT = 1e-8
LEAST_SHIFT = 1e-30
MOST_SHIFT = 1e30

# The types that checked matrices have.
MATRIX_TYPES = frozenset((np.ndarray, Sparse))


class Exact(Hessian):
    """`hess` or `hessp`, and the constraints' `hess`. Where that is missing, J is differenced."""

    FORMED = 0  # up to this n, such a Hessian is formed as a matrix

    _with_f = _with_constraints = True  # which parts of the Lagrangian W has

    def at(self, point: Iterate, v: Array) -> HessianOperator:
        self.latest = self.terms(point, v)
        return Sum(self._problem, self.latest)

    def inverse(self, point: Iterate) -> LinearOperator:
        """The inverse of the last W. Without one, W at this point is evaluated on first use."""
        n = self._problem.n
        if self.latest is not None:
            return from_terms(n, self.latest)
        point = replace(point, x=point.x.copy())
        inverse = cache(lambda: from_terms(n, self.terms(point, point.v)))
        return InverseHessian(n, lambda g: inverse() @ g, portable=False)

    def terms(self, point: Iterate, v: Array) -> list[Any]:
        """The matrices and operators whose sum is W."""
        # Without an objective v stays zero, and W needs no room for the terms of the constraints.
        is_idle = not (np.count_nonzero(v) or self._problem.comm.any(np.count_nonzero(point.jac)))
        blocks = {} if is_idle else self._blocks

        def missing(part: Nonlinear, own: Array) -> Any:
            return self._by_differences(part, point.x, point.c[blocks[part]], own)

        multipliers = [(part, v[span]) for part, span in blocks.items()]
        return self._problem.hessians.terms(point.x, multipliers, self._with_f, missing)

    @cached_property
    def _blocks(self) -> dict[Nonlinear, slice]:
        """The blocks that add to W, with their places in c."""
        spans = self._problem.constraints.spans if self._with_constraints else []
        return {part: span for part, span in spans if isinstance(part, Nonlinear)}

    def _by_differences(self, part: Nonlinear, x: Array, c: Array, v: Array) -> Any:
        problem, constraints = self._problem, self._problem.constraints
        box, bounds = constraints.box, constraints.bounds
        here, size = np.array(part.jacobian(x, c).T @ v), problem.size_of(x)

        def change(step: Array) -> Any:
            if not problem.comm.any(step.any()):
                return 0.0 * here
            return part.jacobian(box.clip(x + step), c).T @ v - here

        def product(p: Array) -> Array:
            h = sqrt(EPS) * size / (problem.inner.scaled_max(p) or 1.0)
            step = h * problem.free_part(p)
            if not problem.comm.any(len(box.limited)):
                return np.asarray(change(step) / h)
            # Where a bound is in the way, that part of the step is taken backwards.
            backwards = np.where(bounds.excess(x + 2 * step) != 0, step, 0.0)
            return np.asarray((change(step - backwards) - change(-backwards)) / h)

        if len(x) > self.FORMED or problem.comm.size > 1:
            return SymmetricOperator(len(x), product)
        H = np.array([product(unit) for unit in np.eye(len(x))])
        return (H + H.T) / 2


class Shifted(Exact):
    """W plus a diagonal, which is large enough for the model of a line search to have a minimum."""

    SAVED: ClassVar[Mapping[str, str]] = {
        "hessian.shift": "_shift",
        "hessian.scale": "_scale",
        "hessian.least": "_least",
    }

    FORMED = 100  # an interior step takes several solves, and so more than n products

    _shift = _scale = 1.0
    _least = 0.0  # the curvature that keeps the barrier from pushing x along a flat ray
    _latest_at: tuple[Iterate, Array]

    def at(self, point: Iterate, v: Array) -> HessianOperator:
        if self.latest is None or point is not self._latest_at[0] or v is not self._latest_at[1]:
            self.latest, self._latest_at = self.terms(point, v), (point, v)
        problem, shift = self._problem, max(self._shift, self._least)
        if self._shift <= self._least or problem.inner.has_own_metric:
            return Sum(problem, self.latest, shift * problem.diagonal)
        # A variable that has grown may take longer steps.
        squares = np.maximum(np.square(point.x / problem.scaling.typical()), 1.0)
        shifts = np.maximum(shift / squares, self._least)
        return Sum(problem, self.latest, shifts * problem.diagonal)

    def reset(self, gamma: float) -> None:
        self._shift, self._scale, self._least = FIRST_SHIFT * gamma, gamma, 0.0

    def update(self, pair: SecantPair) -> None:
        self._least = pair.least_curvature
        self._shift = max(SHIFT_DECAY * self._shift, self._least, LEAST_SHIFT * self._scale)

    def warm_start(self, pairs: SecantPairs) -> None:
        """Next to a solution, a shift would only spoil Newton's step."""
        self._shift = WARM_SHIFT * self._scale

    def shorten(self, part: float, curvature: float) -> None:
        """Add the shift that would have cut the step as much, as Fletcher (1971) does."""
        if not self._problem.inner.is_coupled:  # else a diagonal has quite another scale
            self._shift = max(self._shift, (1 / part - 1) * (curvature + self._shift / SHIFT_DECAY))

    def relax(self) -> None:
        self._shift = FIRST_SHIFT * self._scale

    def regularize(self) -> bool:
        self._shift = max(SHIFT_GROWTH * self._shift, REGULARIZING_SHIFT * self._scale)
        return self._shift < MOST_SHIFT * self._scale


class Sum(HessianOperator):
    """The sum of matrices and operators, without the fixed variables, plus a diagonal `shift`."""

    def __init__(self, problem: Problem, terms: list[Any], shift: Array | float = 0.0) -> None:
        super().__init__(problem.n)
        self._problem, self._terms, self.shift = problem, terms, shift
        if problem.comm.size == 1 and MATRIX_TYPES.issuperset(map(type, terms)):
            self.terms = terms

    @property
    def is_diagonal(self) -> bool:
        return self._entries is not None

    @cached_property
    def _entries(self) -> Array | None:
        """The diagonal of the sum, if no entry is negative, and none is stored elsewhere."""
        own = self._own_entries()
        return own if self._problem.comm.all(own is not None) else None

    def _own_entries(self) -> Array | None:
        total = np.zeros(n := self.shape[0])
        for term in self._terms:
            if type(term) is not Sparse or term.nnz > n:
                return None
            if np.count_nonzero(own := term.diagonal()) < np.count_nonzero(term.data):
                return None
            total += own
        return self._problem.free_part(total) if total.min(initial=0.0) >= 0 else None

    def shifted(self, shift: Array) -> "Sum":
        """The same terms with another shift."""
        return Sum(self._problem, self._terms, shift)

    def diagonal(self) -> Array:
        """The lengths of the rows, which for an operator are estimates."""
        problem, n = self._problem, self.shape[0]
        if self._entries is not None:
            return self._entries + self.shift
        d = np.ones(n) if (scales := problem.inner.scales) is None else scales
        if self.terms is not None:
            W, free = reduce(operator.add, self.terms), problem.free_part(d * d)
            rows = csr.times(W, free, W.data**2) if type(W) is Sparse else np.square(W).dot(free)
            squares = problem.free_part(rows)
        else:
            probes = np.random.default_rng(problem.comm.rank).standard_normal((PROBES, n))
            squares = np.mean([self._unshifted(d * p) ** 2 for p in probes], axis=0)
        return np.asarray(np.sqrt(squares) / d + self.shift)

    def multiple_of_metric(self) -> float:
        """The curvature along a random vector, which is too rough for the low-rank part to show."""
        problem = self._problem
        p = problem.free_part(np.random.default_rng(problem.comm.rank).standard_normal(problem.n))
        p /= np.sqrt(problem.diagonal)
        along = abs(problem.comm.dot(p, self._unshifted(p))) + problem.comm.dot(p, self.shift * p)
        return float(along / problem.inner.dot(p, p)) or 1.0

    def riesz(self) -> LinearOperator:
        n, inner = self._problem.n, self._problem.inner
        return (
            self if inner.metric is None else SymmetricOperator(n, lambda p: inner.riesz(self @ p))
        )

    def _product(self, X: Array) -> Array:
        product = self._unshifted(X)
        return product if np.ndim(self.shift) == 0 == self.shift else product + self.shift * X

    def _unshifted(self, p: Array) -> Array:
        problem = self._problem
        problem.user.clock.check()
        p = problem.free_part(p)
        total = fresh(self._terms[0] @ p)  # the user's function may write to its array again
        for term in self._terms[1:]:
            total += term @ p
        return problem.free_part(total)


class OfConstraints(Shifted):
    """Σ vᵢ∇²cᵢ alone, for a phase that ignores f. Unless `curved`, it is only the shift."""

    def __init__(self, problem: Problem, curved: bool) -> None:
        super().__init__(problem)
        self._with_f, self._with_constraints = False, curved


def as_preconditioner(given: Any, problem: Problem) -> LinearOperator:
    """The user's approximate inverse of the Hessian, as an operator on gradients M⁻¹g."""
    inverse = as_square(given, "preconditioner", problem.n)

    def precondition(r: Array) -> Array:
        inner = problem.inner
        t = as_product(problem.user.call(inverse.dot, inner.dual(r.copy())), "preconditioner", r)
        if inner.dot(r, t) <= 0 < inner.dot(r, r):
            raise ValueError("preconditioner must be positive definite, but is not")
        return t

    return SymmetricOperator(problem.n, precondition)
