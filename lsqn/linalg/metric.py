"""M, the matrix of a user's inner product: checked, applied and solved with."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg import selection
from lsqn.linalg.arrays import (
    ASYMMETRY,
    Array,
    Indices,
    Sparse,
    adopted,
    as_square,
    as_vector,
    is_symmetric,
)
from lsqn.linalg.communicator import SERIAL, Communicator
from lsqn.linalg.inner_product import InnerProduct, Metric
from lsqn.linalg.krylov import ConvergenceError, conjugate_gradients, extreme_eigenvalues
from lsqn.linalg.operator import Map, SymmetricOperator
from lsqn.linalg.solvers import petsc

# Conjugate gradients solve with M to this accuracy.
TOLERANCE = 1e-13
MAX_ITERATIONS = 5000

# An operator's asymmetry, and the residual of its `solve`, may be this large.
OPERATOR_TOLERANCE = 1e-8

# A factorization that leaves this much of a random right-hand side has met a null vector.
SINGULAR_RESIDUAL = 1e-4

# A matrix is near its diagonal D, as a mass matrix is, if D⁻¹M has no greater condition number.
# That of trilinear elements is 27.
NEAR_DIAGONAL = 40.0

# So many Lanczos steps find the extreme eigenvalues, the least to within this factor.
LANCZOS_STEPS = 25
LANCZOS_SAFETY = 0.8

# Up to this order, a matrix costs little more than its diagonal.
LUMPED_MIN_SIZE = 500

NOT_DEFINITE = "metric must be symmetric positive definite, but "
NOT_POSITIVE = NOT_DEFINITE + "has an eigenvalue that is not positive"


def as_metric(
    given: Any, n: int, *groups: Indices, comm: Communicator = SERIAL, lump: Sequence[bool] = ()
) -> list[Metric]:
    """Check a user's M, and prepare it whole, or its diagonal block for each of the `groups`.

    `lump` says, for each, whether a mass matrix should give way to a diagonal one.
    Under MPI, a matrix is this rank's block. An operator may couple the ranks.
    """
    with comm.sharing_errors():
        M = _checked(adopted(given), n)

    def prepare(group: Indices | None, lumps: bool) -> Metric:
        if isinstance(M, LinearOperator):
            metric = _of_operator(M, np.arange(n) if group is None else group, comm)
            return (lumps and metric.is_coupled and _lumped(metric, comm)) or metric
        return _of_block(M if group is None else M[group][:, group], lumps, comm)

    return [prepare(*pair) for pair in zip_longest(groups or [None], lump)]


def _checked(given: Any, n: int) -> Any:
    if not (sparse.issparse(given) or isinstance(given, LinearOperator)) and np.ndim(given) < 2:
        given = sparse.diags_array(as_vector(given, "metric", n))
    if isinstance(M := as_square(given, "metric", n), LinearOperator):
        return M
    M = sparse.csr_array(M, copy=True)  # a kept factorization is checked against it later
    if not is_symmetric(M):
        raise ValueError(NOT_DEFINITE + "is not symmetric")
    for i in np.flatnonzero(M.diagonal() <= 0)[:1]:
        raise ValueError(NOT_DEFINITE + f"has {M[i, i]} on its diagonal, at index {i}")
    return M


def scaled_inner_product(scales: Array, comm: Communicator) -> InnerProduct:
    """The Euclidean inner product of the variables x / `scales`."""
    inner = InnerProduct(_of_diagonal(scales**-2.0), comm)
    inner.scales = scales
    return inner


def embedded(block: Metric, where: Indices, n: int) -> Metric:
    """`block` on the variables `where`, and the identity on the others."""

    def spread(apply: Map) -> Map:
        def spread_apply(v: Array) -> Array:
            result = v.copy()
            result[where] = apply(v[where])
            return result

        return spread_apply

    diagonal, matrix = np.ones(n), None
    diagonal[where] = 0.0
    if block.matrix is not None:
        E = sparse.eye_array(n, format="csr")[where]
        matrix = sparse.csr_array(E.T @ block.matrix @ E + sparse.diags_array(diagonal))
    diagonal[where] = block.diagonal
    consistent = block.consistent and embedded(block.consistent, where, n)
    times, solve = spread(block.times), spread(block.solve)
    inverse = block.preconditioner
    preconditioner = inverse and (lambda gamma, sigma: spread(inverse(gamma, sigma[where])))
    return Metric(times, solve, diagonal, matrix, consistent, block.is_coupled, preconditioner)


def _of_block(M: Sparse, lumps: bool, comm: Communicator) -> Metric:
    d = M.diagonal()
    if comm.all(np.count_nonzero(M.data) == len(d)):
        return _of_diagonal(d)
    if lumps and (lumped := _lumped(Metric(M.dot, np.copy, d, M, is_coupled=True), comm)):
        assert lumped.consistent is not None
        solve = _iterative(M.dot, lambda r: r / d, len(d), comm)  # which needs no factors
        return replace(lumped, consistent=replace(lumped.consistent, solve=solve))

    def preconditioner(gamma: float, sigma: Array) -> Map:
        G = sparse.csr_array(gamma * M + sparse.diags_array(sigma))
        return (selection.for_metric(G)[0] if len(d) else None) or np.copy

    with comm.sharing_errors():
        solve = _solver(M) if len(d) else np.copy
    return Metric(M.dot, solve, d, M, is_coupled=True, preconditioner=preconditioner)


def _of_diagonal(d: Array) -> Metric:
    return Metric(lambda v: d * v, lambda v: v / d, d, sparse.diags_array(d, format="csr"))


def _lumped(M: Metric, comm: Communicator) -> Metric | None:
    """A multiple of the diagonal, if M is large and near that.

    It is below M, so that no gradient is shorter in its dual norm than in that of M.
    """
    if comm.sum(n := len(M.diagonal)) <= LUMPED_MIN_SIZE:
        return None
    root = M.diagonal**-0.5
    least, greatest = extreme_eigenvalues(
        lambda v: root * M.times(root * v), n, LANCZOS_STEPS, comm
    )
    if not greatest <= NEAR_DIAGONAL * least:
        return None
    factor = float(f"{LANCZOS_SAFETY * least:.2g}")  # so that any machine resumes a checkpoint
    return replace(_of_diagonal(factor * M.diagonal), consistent=M)


def _solver(M: Sparse) -> Map:
    solve, exact = selection.for_metric(M)
    if solve is None:
        raise ValueError(NOT_POSITIVE)
    if not exact:
        return _iterative(M.dot, solve, M.shape[0], SERIAL)
    probe, root = np.random.default_rng(0).standard_normal(M.shape[0]), M.diagonal() ** 0.5
    if not np.abs(M @ solve(root * probe) / root - probe).max() < SINGULAR_RESIDUAL:
        raise ValueError(NOT_DEFINITE + "is singular to working precision")
    return solve


def _of_operator(M: LinearOperator, group: Indices, comm: Communicator) -> Metric:
    def spread(v: Array) -> Array:
        whole = np.zeros(M.shape[0])
        whole[group] = v
        return whole

    def on_group(apply: Map) -> Map:
        def group_apply(v: Array) -> Array:
            with comm.sharing_errors():
                return np.asarray(apply(spread(v)), dtype=float).reshape(M.shape[0])[group]

        return group_apply

    n, times, dot = len(group), on_group(M.matvec), comm.dot
    a, b = np.random.default_rng(comm.rank).standard_normal((2, n))
    Ma, Mb = times(a), times(b)
    if not abs(dot(b, Ma) - dot(a, Mb)) <= OPERATOR_TOLERANCE * dot(np.abs(b), np.abs(Ma)):
        raise ValueError(NOT_DEFINITE + "is not symmetric")
    if (size := dot(a, a)) and not min(energy := dot(a, Ma), dot(b, Mb)) > 0:
        raise ValueError(NOT_POSITIVE)
    diagonal = times(np.ones(n))  # the lumped mass, if this is a mass matrix
    if comm.any(not (diagonal > OPERATOR_TOLERANCE * np.abs(Ma)).all()):
        diagonal = np.full(n, energy / size)
    if comm.all(np.allclose(Ma, diagonal * a, rtol=ASYMMETRY, atol=0.0)):
        return _of_diagonal(diagonal)
    jacobi = SymmetricOperator(n, lambda r: r / diagonal)
    solve = on_group(M.solve) if hasattr(M, "solve") else jacobi.dot
    if dot(miss := solve(Ma) - a, miss) <= OPERATOR_TOLERANCE**2 * size:
        # A short search for negative curvature.
        conjugate_gradients(_watched(times, n, comm), a, jacobi, OPERATOR_TOLERANCE, 50, comm)
    else:
        solve = _iterative(times, solve, n, comm)

    def preconditioner(gamma: float, sigma: Array) -> Map:
        if isinstance(M, petsc.Operator) and M.is_stored:
            return on_group(M.preconditioner(gamma, spread(sigma)))
        return lambda r: r / (gamma * stretch * diagonal + sigma)

    stretch = dot(a, Ma) / dot(a, diagonal * a)  # from the row sums to the diagonal of M
    return Metric(times, solve, diagonal, is_coupled=True, preconditioner=preconditioner)


def _watched(times: Map, n: int, comm: Communicator) -> LinearOperator:
    """M, with an error as soon as a product shows that it is not positive definite."""

    def definite_times(p: Array) -> Array:
        if comm.dot(p, image := times(p)) <= 0 and comm.any(bool(p.any())):
            raise ValueError(NOT_POSITIVE)
        return image

    return SymmetricOperator(n, definite_times)


def _iterative(times: Map, precondition: Map, n: int, comm: Communicator) -> Map:
    M, preconditioner = _watched(times, n, comm), SymmetricOperator(n, precondition)

    def solve(r: Array) -> Array:
        x, converged = conjugate_gradients(M, r, preconditioner, TOLERANCE, MAX_ITERATIONS, comm)
        if not converged:
            raise ConvergenceError(
                "conjugate gradients do not converge on the metric: it is not positive definite, "
                "or needs a method solve(b) that inverts it"
            )
        return x

    solve(np.random.default_rng(1).standard_normal(n))  # finds what is wrong before the run does
    return solve
