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
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projector
from lsqn.operators._lbfgs import LBFGS, as_shift
from lsqn.operators._pairs import Pairs

# The pairs are usually dependent. A vector counts as dependent on the others when the squared
# sine of its angle to them is below this, which is the accuracy of their Gram matrix.
DEPENDENT = 1e-12


class Spectrum(NamedTuple):
    """The eigenvalues of V that the pairs determine, with eigenvectors Q₂ = Wᵀ `basis`ᵀ."""

    values: Array
    basis: Array


class KKTInverse(SymmetricOperator):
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

    Notes
    -----
    V = `delta` P + WᵀM̂W, where the rows of W are the projected `pairs`. `weights` and `spectrum`
    give what a subproblem needs of M̂, without a vector of length n.

    Examples
    --------
    >>> import numpy as np
    >>> from lsqn.operators import NullSpaceProjector
    >>> B = LBFGS(3, gamma=2.0)
    >>> V = KKTInverse(B, NullSpaceProjector([[1.0, 1.0, 0.0]]))
    >>> V @ np.array([3.0, 1.0, 5.0])
    array([ 0.5, -0.5,  2.5])
    """

    def __init__(
        self,
        B: LBFGS,
        projector: Projector | None = None,
        shift: float = 0.0,
        *,
        projected: bool = False,
    ) -> None:
        if not isinstance(B, LBFGS):
            raise TypeError(f"B must be an LBFGS operator, but is {type(B).__name__}")
        if projector is not None and not isinstance(projector, Projector):
            raise TypeError(
                f"projector must be a NullSpaceProjector, but is {type(projector).__name__}; "
                "pass NullSpaceProjector(A)"
            )
        if projector is not None and projector.shape != B.shape:
            raise ValueError(f"B has shape {B.shape}, but the projector has {projector.shape}")
        super().__init__(B.shape[0], blocks=True)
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
        values, basis = self.spectrum()
        return values, self.pairs.combine(basis.T)

    @property
    def delta(self) -> float:
        """δ = 1/(γ + σ), the eigenvalue of V on the rest of the null space."""
        return 1.0 / (self._B.gamma + self._shift)

    @property
    def pairs(self) -> LBFGS | Pairs:
        """The store of W, with its `gram`, `products` and `combine`: B, or a projected copy."""
        B = self._B
        if self._in_place:
            return B
        if self._copy is None or self._copy[0] != B.version:
            self._copy = (B.version, B.projected_pairs(self._projector))
        return self._copy[1]

    def project(self, X: Array) -> Array:
        """PX."""
        result: Array = X if self._projector is None else self._projector @ X
        return result

    def weights(self, u: Array) -> Array:
        """M̂u, for a vector or a block of columns."""
        return self._B.inverse_weights(u, self._shift, None if self._in_place else self.pairs.gram)

    def _product(self, X: Array) -> Array:
        X, pairs = self.project(X), self.pairs
        return self.delta * X + pairs.combine(self.weights(pairs.products(X)))

    def spectrum(self) -> Spectrum:
        """`eigen`, with Q₂ by its coefficients: lines 8 and 9 of Algorithm 2, with pivoting."""
        gram = self.pairs.gram.copy()
        gram[0] = gram[:, 0] = 0.0  # the gradient is not one of the pairs
        K = small_dense.inverse_root(gram, DEPENDENT)
        R = K.dot(gram)
        values, vectors = small_dense.eigh(R.dot(self.weights(R.T)))
        values += self.delta
        if values.size:  # V is positive definite here, whatever rounding says
            np.maximum(values, EPS * max(values[-1], self.delta), out=values)
        return Spectrum(values, vectors.T.dot(K))
