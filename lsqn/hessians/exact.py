"""The user's Hessians."""

import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property, reduce
from math import sqrt
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.hessians.inverse import InverseHessian, from_terms
from lsqn.hessians.protocol import Hessian, HessianOperator, SecantPair
from lsqn.linalg.arrays import EPS, Array, as_product, as_square, scale_columns
from lsqn.linalg.operator import SymmetricOperator
from lsqn.problem.iterate import Iterate
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.problem import Problem

# Products with this many vectors of random signs estimate the length of each row of W.
PROBES = 3

# The shift grows by this factor on negative curvature, and after a step that was shortened.
SHIFT_GROWTH = 8.0

# It falls to this part after any other step.
SHIFT_DECAY = 0.25

# In units of the first curvature: the first shift, the least one that answers negative
# curvature, and the limits of the shift.
FIRST_SHIFT = 1e-3
REGULARIZING_SHIFT = 1e-8
LEAST_SHIFT = 1e-30
MOST_SHIFT = 1e30


class Exact(Hessian):
    """`hess` or `hessp`, and the constraints' `hess`. Where that is missing, J is differenced."""

    FORMED = 0  # up to this n, such a Hessian is formed as a matrix

    latest: list[Any] | None = None  # the terms of the last W

    def at(self, point: Iterate, v: Array) -> HessianOperator:
        self.latest = self._terms(point, v)
        return Sum(self._problem, self.latest)

    def inverse(self, point: Iterate) -> LinearOperator:
        """That of the last W. If there has been none, W at this point is evaluated on first use."""
        n = self._problem.n
        if self.latest is not None:
            return from_terms(n, self.latest)
        point = replace(point, x=point.x.copy())
        inverse = cache(lambda: from_terms(n, self._terms(point, point.v)))
        return InverseHessian(n, lambda g: inverse() @ g, portable=False)

    def _terms(self, point: Iterate, v: Array) -> list[Any]:
        x, terms = point.x, [self._of_objective(point.x)]
        for part, span in self._problem.constraints.spans():
            if isinstance(part, Nonlinear) and v[span].any():
                if part.hess is None:
                    terms.append(self._by_differences(part, x, point.c[span], v[span]))
                else:
                    terms.append(self._checked(part.hessian(x, v[span]), f"hess of {part.label}"))
        return terms

    def _of_objective(self, x: Array) -> Any:
        problem, call = self._problem, self._problem.user.call
        if callable(problem.hess):
            problem.nhev += 1
            return self._checked(call(problem.hess, x.copy(), *problem.args), "hess")

        def product(p: Array) -> Array:
            problem.nhev += 1
            return as_product(call(problem.hessp, x.copy(), p.copy(), *problem.args), "hessp", p)

        return SymmetricOperator(len(x), product)

    def _by_differences(self, part: Nonlinear, x: Array, c: Array, v: Array) -> Any:
        problem, box = self._problem, self._problem.constraints.box
        here, size = np.array(part.jacobian(x, c).T @ v), problem.size_of(x)

        def change(step: Array) -> Any:
            return part.jacobian(box.clip(x + step), c).T @ v - here if step.any() else 0.0 * here

        def product(p: Array) -> Array:
            h = sqrt(EPS) * size / (problem.inner.scaled_max(p) or 1.0)
            step = h * problem.free_part(p)
            if not len(box.limited):
                return np.asarray(change(step) / h)
            # Where a bound is in the way, that part of the step is taken backwards.
            backwards = np.where(box.excess(x + 2 * step) != 0, step, 0.0)
            return np.asarray((change(step - backwards) - change(-backwards)) / h)

        if len(x) > self.FORMED:
            return SymmetricOperator(len(x), product)
        H = np.array([product(unit) for unit in np.eye(len(x))])
        return (H + H.T) / 2

    def _checked(self, H: Any, name: str) -> Any:
        n, call = self._problem.n, self._problem.user.call
        if not isinstance(H := as_square(H, name, n), LinearOperator):
            return H.copy()
        return SymmetricOperator(n, lambda p: as_product(call(H.dot, p.copy()), name, p))


class Shifted(Exact):
    """W + δ diag(M), with δ large enough for a line-search method's model to have a minimum."""

    SAVED: ClassVar[Mapping[str, str]] = {"hessian.shift": "_shift", "hessian.scale": "_scale"}

    FORMED = 100  # an interior step takes several solves, and so more than n products

    _shift = _scale = 1.0

    def at(self, point: Iterate, v: Array) -> HessianOperator:
        shift = self._shift * self._problem.diagonal
        self.latest = self._terms(point, v)
        return Sum(self._problem, self.latest, shift)

    def reset(self, gamma: float) -> None:
        self._shift, self._scale = FIRST_SHIFT * gamma, gamma

    def update(self, pair: SecantPair) -> None:
        shift = self._shift * (SHIFT_GROWTH if pair.shortened else SHIFT_DECAY)
        self._shift = max(shift, pair.least_curvature, LEAST_SHIFT * self._scale)

    def regularize(self) -> bool:
        self._shift = max(SHIFT_GROWTH * self._shift, REGULARIZING_SHIFT * self._scale)
        return self._shift < MOST_SHIFT * self._scale


class Sum(HessianOperator):
    """The sum of matrices and operators, without the fixed variables, plus a diagonal `shift`."""

    def __init__(self, problem: Problem, terms: list[Any], shift: Array | None = None) -> None:
        super().__init__(problem.n)
        self._problem, self._terms, self._shift = problem, terms, shift

    @cached_property
    def matrix(self) -> Any:
        if any(isinstance(term, LinearOperator) for term in self._terms):
            return None
        free = self._problem.free_part(np.ones(self.shape[0]))
        W = sparse.diags_array(free) @ scale_columns(reduce(operator.add, self._terms), free)
        return W if self._shift is None else W + sparse.diags_array(self._shift)

    def diagonal(self) -> Array:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, self.shape[0]))
        d = 1.0 if (scales := self._problem.inner.scales) is None else scales
        lengths: Array = np.sqrt(sum(self._unshifted(d * p) ** 2 for p in signs) / PROBES) / d
        return lengths if self._shift is None else lengths + self._shift

    def riesz(self) -> LinearOperator:
        n, inner = self._problem.n, self._problem.inner
        return self if inner.plain else SymmetricOperator(n, lambda p: inner.riesz(self @ p))

    def _product(self, X: Array) -> Array:
        return self._unshifted(X) if self._shift is None else self._unshifted(X) + self._shift * X

    def _unshifted(self, p: Array) -> Array:
        problem, total = self._problem, np.zeros(len(p))
        problem.user.check_clock()
        p = problem.free_part(p)
        for term in self._terms:
            total += term @ p
        return problem.free_part(total)
