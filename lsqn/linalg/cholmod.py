"""CHOLMOD on the normal equations, through scikit-sparse 0.4 or 0.5."""

import warnings
from functools import cache
from importlib import import_module
from typing import Any

from scipy import sparse

from lsqn.linalg.backend import Backend, FactorizationError
from lsqn.linalg.normal import REGULARIZATION, leading_block, normal_matrix
from lsqn.linalg.rows import Rows


@cache
def library() -> Any:
    """The module `sksparse.cholmod`, imported on first use, or None without it."""
    try:
        return import_module("sksparse.cholmod")
    except (ImportError, ValueError):  # ValueError: built against another NumPy
        return None


def factor(rows: Rows) -> Backend:
    """Factor ÂÂᵀ + δI."""
    N, m = normal_matrix(rows), rows.shape[0]
    N.sort_indices()
    # The supernodal LLᵀ is faster when there is much fill, but stops at a negative pivot.
    # The simplicial LDLᵀ does not, so it takes bordered matrices and second attempts.
    for definite in (True, False) if N.shape[0] == m else (False,):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the caller measures the accuracy
                solve = _factor(N, definite)
        except library().CholmodNotPositiveDefiniteError:
            continue
        return Backend("cholmod", leading_block(solve, m, N.shape[0]), REGULARIZATION)
    raise FactorizationError("CHOLMOD met a zero pivot")


def _factor(N: sparse.csc_array, definite: bool) -> Any:
    cholmod = library()
    if hasattr(cholmod, "cho_factor"):
        return (cholmod.cho_factor if definite else cholmod.ldl_factor)(N, REGULARIZATION).solve
    mode = "auto" if definite else "simplicial"
    return cholmod.cholesky(sparse.csc_matrix(N), REGULARIZATION, mode=mode).solve_A
