"""V, the leading block of the inverse KKT matrix, in reduced compact form.

Equation numbers are those of Brust, Marcia and Petra (2019). On the null space of A, the matrix
B = γI + ΨΞΨᵀ acts as γP + (PΨ)Ξ(PΨ)ᵀ, and V is the inverse of that::

    V(σ) = P / (γ + σ) + (PΨ) M̂(σ) (PΨ)ᵀ

This equals (12) and (24), and needs no dense m x m matrix.
"""

from typing import NamedTuple

import numpy as np

from lsqn.linalg.arrays import EPS, Array
from lsqn.linalg.kernels import small_dense
from lsqn.operators._lbfgs import LBFGS
from lsqn.operators._pairs import Pairs
from lsqn.operators._projector import NullSpaceProjector
from lsqn.operators._symmetric import Symmetric, as_shift

# The pairs are usually dependent. A vector counts as dependent on the others when the squared
# sine of its angle to them is below this, which is the accuracy of their Gram matrix.
DEPENDENT = 1e-12

# A projection that keeps less than this part of a vector's length holds only rounding errors.
VANISHED = 1e-13


class Spectrum(NamedTuple):
    """The eigenvalues of V that the pairs determine, with eigenvectors Q₂ = Wᵀ `basis`ᵀ."""

    values: Array
    basis: Array


class KKTInverse(Symmetric):
    """V(σ), the leading n x n block of the inverse of [[B + σI, Aᵀ], [A, 0]].

    The step −V(σ)g minimizes gᵀs + ½sᵀ(B + σI)s subject to As = 0. The operator follows later
    updates of B.

    Parameters
    ----------
    B : LBFGS
    projector : NullSpaceProjector, optional
        The projector of A. Without it there are no constraints, and V(σ) = (B + σI)⁻¹.
    shift : float
        σ ≥ 0.
    projected : bool
        A promise that every s and y in B lies in the null space of A. The pairs are then used
        where they are. Otherwise V keeps a projected copy of them.

    Examples
    --------
    >>> import numpy as np
    >>> B = LBFGS(3, gamma=2.0)
    >>> V = KKTInverse(B, NullSpaceProjector([[1.0, 1.0, 0.0]]))
    >>> V @ np.array([3.0, 1.0, 5.0])
    array([ 0.5, -0.5,  2.5])
    """

    def __init__(
        self,
        B: LBFGS,
        projector: NullSpaceProjector | None = None,
        shift: float = 0.0,
        *,
        projected: bool = False,
    ) -> None:
        if not isinstance(B, LBFGS):
            raise TypeError(f"B must be an LBFGS operator, but is {type(B).__name__}")
        if projector is not None and not isinstance(projector, NullSpaceProjector):
            raise TypeError(
                f"projector must be a NullSpaceProjector, but is {type(projector).__name__}; "
                "pass NullSpaceProjector(A)"
            )
        if projector is not None and projector.shape != B.shape:
            raise ValueError(f"B has shape {B.shape}, but the projector has {projector.shape}")
        super().__init__(B.shape[0])
        self._B, self._projector, self._shift = B, projector, as_shift(shift)
        self._in_place = projected or projector is None
        self._copy: tuple[int, Pairs] | None = None

    def shifted(self, shift: float) -> "KKTInverse":
        """The operator for B + (σ + `shift`)I."""
        total = self._shift + as_shift(shift)
        return KKTInverse(self._B, self._projector, total, projected=self._in_place)

    def eigen(self) -> tuple[Array, Array]:
        """The partial eigendecomposition (28).

        Returns r ≤ 2l ascending eigenvalues, and the n x r matrix Q₂ of their orthonormal
        eigenvectors. V(σ) is zero on the range of Aᵀ, and 1/(γ + σ) on all the rest.
        """
        values, basis = self._spectrum()
        return values, self._pairs.combine(basis.T)

    @property
    def _delta(self) -> float:
        return 1.0 / (self._B._gamma + self._shift)

    @property
    def _pairs(self) -> Pairs:
        """The store that holds PΨ."""
        B = self._B
        if self._in_place:
            return B._pairs
        if self._copy is None or self._copy[0] != B._version:
            copy = Pairs(self.shape[0], B._pairs.memory, B._pairs.inner)
            for slot in range(B.count):
                copy.add(self._projected_row(2 * slot + 1), self._projected_row(2 * slot + 2))
            self._copy = (B._version, copy)
        return self._copy[1]

    def _project(self, X: Array) -> Array:
        result: Array = X if self._projector is None else self._projector @ X
        return result

    def _projected_row(self, row: int) -> Array:
        pairs = self._B._pairs
        p = self._project(pairs.rows[row])
        return p if pairs.inner.dot(p, p) > VANISHED**2 * pairs.gram[row, row] else 0.0 * p

    def _weights(self, u: Array) -> Array:
        if self._in_place and not self._shift:
            return self._B._weights(u)
        return self._B._shifted_weights(u, self._shift, self._pairs.gram)

    def _product(self, X: Array) -> Array:
        X, pairs = self._project(X), self._pairs
        return self._delta * X + pairs.combine(self._weights(pairs.products(X)))

    def _spectrum(self) -> Spectrum:
        """Lines 8 and 9 of Algorithm 2, with a Cholesky factorization that reveals the rank."""
        gram = self._pairs.gram.copy()
        gram[0] = gram[:, 0] = 0.0  # the gradient is not one of the pairs
        K = small_dense.inverse_root(gram, DEPENDENT)
        R = K.dot(gram)
        values, vectors = small_dense.eigh(R.dot(self._weights(R.T)))
        values += self._delta
        if values.size:  # V is positive definite here, whatever rounding says
            np.maximum(values, EPS * max(values[-1], self._delta), out=values)
        return Spectrum(values, vectors.T.dot(K))
