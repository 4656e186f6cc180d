"""Factoring a symmetric matrix that should be positive definite."""

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Sparse
from lsqn.linalg.backends import cholmod, superlu
from lsqn.linalg.backends.backend import FactorizationError, Symbolic
from lsqn.linalg.operator import Map

# A symmetric matrix may differ from its transpose by this part of the diagonal beside it.
ASYMMETRY = 1e-12


def is_symmetric(B: Sparse) -> bool:
    """Whether B is its transpose, up to the rounding of its assembly."""
    gap, d = sparse.coo_array(B - B.T), np.abs(B.diagonal())
    return bool((np.abs(gap.data) <= ASYMMETRY * np.minimum(d[gap.row], d[gap.col])).all())


def factor(B: Sparse, by_cholmod: bool = True, symbolic: Symbolic | None = None) -> Map | None:
    """The solve with B, or None if B is not positive definite."""
    matrix = sparse.csc_array(B)
    if by_cholmod and cholmod.library() is not None:
        try:
            return cholmod.cholesky(matrix, symbolic)
        except cholmod.library().CholmodNotPositiveDefiniteError:
            return None
    try:
        factors = superlu.lu(matrix, permc_spec=superlu.MINIMUM_DEGREE, **superlu.SYMMETRIC)
    except FactorizationError:
        return None
    definite = (factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all()
    return factors.solve if definite else None
