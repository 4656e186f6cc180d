"""CHOLMOD on the normal equations, through scikit-sparse 0.4 or 0.5."""

from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import EPS, Array
from lsqn.linalg.backends import superlu, thread_pools
from lsqn.linalg.backends.backend import Backend, FactorizationError, Symbolic
from lsqn.linalg.backends.normal_equations import REGULARIZATION, leading_block, normal_matrix
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.kernels import choice
from lsqn.linalg.operator import Map

P = ParamSpec("P")
T = TypeVar("T")

# Supernodal factors are quicker to make, and simplicial ones to solve with: they call no BLAS.
# Above this size the difference pays for converting them.
CONVERTED = 200

# Compiling saves as much time on this many entries of the factors as on one variable.
ENTRIES_PER_VARIABLE = 3
# They are counted above this size, which takes a copy.
LOOKED_AT = 20_000

# The errors of both versions when the factors exceed the memory, or the range of their indices.
NO_ROOM = ("CholmodOutOfMemoryError", "CholmodTooLargeError", "CholmodOverflowError")


@cache
def library() -> Any:
    """The module `sksparse.cholmod`, imported on first use, or None without it."""
    try:
        return import_module("sksparse.cholmod")
    except (ImportError, ValueError):  # ValueError: built against another NumPy
        return None


def is_recent() -> bool:
    """Whether scikit-sparse has the interface of version 0.5."""
    return hasattr(library(), "cho_factor")


def with_memory_errors(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with a `MemoryError` in place of CHOLMOD's own errors for a lack of room."""

    @wraps(function)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except Exception as error:
            if type(error).__name__ not in NO_ROOM:
                raise
            raise MemoryError(f"CHOLMOD has no room for its factors: {error}") from None

    return guarded


@with_memory_errors
def factor(jacobian: Jacobian, symbolic: Symbolic | None = None) -> Backend:
    """Factor ÂÂᵀ + δI."""
    N, m = normal_matrix(jacobian), jacobian.shape[0]
    library()  # before its thread pools are looked for
    if N.nnz == 0:  # version 0.5 would not add δI to it
        return Backend("cholmod", np.zeros_like, 0.0)
    N.sort_indices()
    # The supernodal LLᵀ is faster when there is much fill, but stops at a negative pivot.
    # The simplicial LDLᵀ does not, so it takes bordered matrices and second attempts.
    for definite in (True, False) if N.shape[0] == m else (False,):
        try:
            with thread_pools.serial(N.nnz):
                solve = _factor(N, definite, symbolic, jacobian.shape[1])
        except library().CholmodNotPositiveDefiniteError:
            continue
        return Backend("cholmod", leading_block(solve, m, N.shape[0]), REGULARIZATION)
    raise FactorizationError("CHOLMOD met a zero pivot")


@with_memory_errors
def cholesky(B: sparse.csc_array, symbolic: Symbolic | None = None) -> Map:
    """The solve with a positive definite B. Any other raises CHOLMOD's own error."""
    with thread_pools.serial(B.nnz):
        factors = _analysis(B, True, symbolic)
        if is_recent():
            factors.factorize(B, ldl=False)
            return _quiet_solver(factors, B.shape[0])
        factors.cholesky_inplace(_matrix(B))
    factors.L()  # the simplicial form does not mind negative pivots until it is asked for this
    return _solver(factors, B.shape[0], B.indices.dtype)


def _factor(N: sparse.csc_array, definite: bool, symbolic: Symbolic | None, length: int) -> Any:
    factors = _analysis(N, definite, symbolic)
    if is_recent():
        factors.factorize(N, ldl=not definite, beta=REGULARIZATION)
        return _quiet_solver(factors, N.shape[0])
    factors.cholesky_inplace(_matrix(N), REGULARIZATION)
    return _solver(factors, length, N.indices.dtype)


def _analysis(N: sparse.csc_array, definite: bool, symbolic: Symbolic | None) -> Any:
    """Factors for the pattern of N, which have no values yet."""
    name, mode = ("cholmod LLt", "auto") if definite else ("cholmod LDLt", "simplicial")
    name += f" {N.indices.dtype}"  # an analysis serves one type of indices
    factors = symbolic.get(name, N) if symbolic else None
    if factors is None and is_recent():
        factors = library().CholeskyFactor(N, supernodal_mode=mode)
    elif factors is None:
        factors = library().analyze(_matrix(N), mode=mode)
    if symbolic is None:
        return factors
    symbolic.keep(name, N, factors)
    return factors.copy()


def _matrix(N: sparse.csc_array, indices: Any = None) -> sparse.csc_matrix:
    """N for version 0.4, which warns if the type of the `indices` is not that of the analysis."""
    matrix, indices = sparse.csc_matrix(N), indices or N.indices.dtype
    matrix.indices = matrix.indices.astype(indices, copy=False)
    matrix.indptr = matrix.indptr.astype(indices, copy=False)
    return matrix


def _solver(factors: Any, length: int, indices: Any) -> Map:
    """The fastest solve with the factors of version 0.4, in a problem with vectors this long."""
    size = len(order := factors.P())
    if size > LOOKED_AT or choice.is_compiled(length):
        LD = factors.LD()
        if choice.is_compiled(max(length, LD.nnz // ENTRIES_PER_VARIABLE)):
            compiled = import_module("lsqn.linalg.kernels.triangular").Factors(LD, order)
            return cast(Map, compiled.solve)
    if size > CONVERTED:  # an update by nothing is the only public way to convert them in place
        factors.update_inplace(_matrix(sparse.csc_array((size, 1)), indices))
    return with_memory_errors(factors.solve_A)


def _quiet_solver(factors: Any, size: int) -> Map:
    """Version 0.5 warns of small pivots in every solve, or refuses it. Dependent rows have them."""
    if getattr(factors, "rcond", 0.0) > 2 * size * EPS:  # it warns below half of this
        quiet: Map = thread_pools.serial()(with_memory_errors(factors.solve))
        return quiet
    L, D = factors.get_factor(kind="LDL", lower=True)
    triangle = superlu.lu(L, permc_spec="NATURAL", **superlu.SYMMETRIC)
    pivots, order = D.diagonal(), factors.get_perm()

    def solve(r: Array) -> Array:
        w = np.empty(size)
        w[order] = triangle.solve(triangle.solve(r[order]) / pivots, "T")
        return w

    return solve
