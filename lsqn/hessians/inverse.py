"""`hess_inv` of a result: the inverse of the Hessian model that a run has ended with."""

import operator
from dataclasses import dataclass
from functools import cached_property, reduce
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, minres

from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.linalg.operator import Map, SymmetricOperator
from lsqn.operators._curvature import Curvature

# Up to this n, the user's Hessian is inverted as a dense matrix. Beyond it, MINRES solves with it.
DENSE = 1000
TOLERANCE = 1e-10


class InverseHessian(SymmetricOperator):
    """An operator that also stands in for the array that SciPy's BFGS returns.

    A `solve` that is not `portable` holds functions of the user, and is left out of a pickle.
    """

    def __init__(self, n: int, solve: Map, portable: bool = True) -> None:
        super().__init__(n, solve)
        self._portable = portable

    def todense(self) -> Array:
        """The n x n matrix."""
        return np.asarray(self @ np.eye(self.shape[0]))

    def diagonal(self) -> Array:
        """The diagonal of `todense`."""
        return self.todense().diagonal()

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.todense(), dtype)

    def copy(self) -> Array:
        """`todense`."""
        return self.todense()

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Real):
            return super().__mul__(other)
        return InverseHessian(
            self.shape[0], lambda g: float(other) * self._product(g), portable=False
        )

    def __rmul__(self, other: Any) -> Any:
        return self * other if isinstance(other, Real) else super().__rmul__(other)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other) if isinstance(other, Real) else super().__truediv__(other)

    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return InverseHessian, (self.shape[0], self._given_product if self._portable else _lost)


def from_pairs(n: int, pairs: Curvature, gamma: float, inner: InnerProduct) -> InverseHessian:
    """The inverse of the BFGS update of γI by the pairs, in this inner product."""
    portable = inner.comm.size == 1 and (inner.metric is None or inner.scales is not None)
    return InverseHessian(n, _TwoLoop(pairs, gamma, EUCLIDEAN if portable else inner), portable)


def from_terms(n: int, terms: list[Any]) -> InverseHessian:
    """The inverse of a sum of matrices and operators, or its pseudoinverse."""
    return InverseHessian(n, _Solve(terms), not any(isinstance(t, LinearOperator) for t in terms))


@dataclass(frozen=True)
class _TwoLoop:
    """Algorithm 7.4 of Nocedal and Wright (2006)."""

    pairs: Curvature
    gamma: float
    inner: InnerProduct

    def __call__(self, g: Array) -> Array:
        dot, q, alphas, scales = self.inner.dot, self.inner.riesz(g), [], self.pairs.scales
        pairs = [(s, y, sy) for s, y in self.pairs if (sy := dot(s, y)) > 0]
        for s, y, sy in reversed(pairs):
            alphas.append(dot(s, q) / sy)
            q = q - alphas[-1] * y
        r = q / self.gamma if scales is None else q * scales**2 / self.gamma
        for (s, y, sy), alpha in zip(pairs, reversed(alphas), strict=True):
            r = r + (alpha - dot(y, r) / sy) * s
        return r


@dataclass
class _Solve:
    terms: list[Any]

    def __call__(self, g: Array) -> Array:
        if len(g) <= DENSE:
            return np.asarray(self._inverse @ g)
        W = reduce(operator.add, map(aslinearoperator, self.terms))
        return np.asarray(minres(W, g, rtol=TOLERANCE)[0])

    @cached_property
    def _inverse(self) -> Array:
        identity = np.eye(self.terms[0].shape[0])
        W = sum(t.toarray() if sparse.issparse(t) else t @ identity for t in self.terms)
        return np.asarray(linalg.pinvh(W))


def _lost(g: Array) -> NoReturn:
    raise ValueError(
        "this hess_inv needed your functions or your metric, which a pickle leaves out"
    )
