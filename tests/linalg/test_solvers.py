"""Every library, on every kind of matrix that it takes, through the one contract."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from lsqn.linalg.solvers.protocol import Analysis, FactorizationError, Kind
from lsqn.linalg.solvers.table import LIBRARIES
from tests.reference import assert_close

CASES = [(library, kind) for library in LIBRARIES for kind in library.KINDS]


@pytest.fixture(params=CASES, ids=lambda case: f"{case[0].__name__}-{case[1].name}")
def make(request):
    """Makes a solver for a matrix, which it stores as the kind asks."""
    library, kind = request.param
    if not library.takes(kind):
        pytest.skip(f"{library.NAME} is not installed")

    def solver_for(A, analysis=None):
        A = sparse.csc_array(A)
        return library(sparse.tril(A, format="csc") if kind.is_triangle else A, kind, analysis)

    solver_for.kind = kind
    return solver_for


def mesh(side, dimensions):
    A = line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dimensions - 1):
        A = sparse.kronsum(A, line)
    return sparse.csc_array(A)


def sample(kind):
    A = mesh(15, 2)
    J = sparse.random_array((7, 225), density=0.1, random_state=0)
    corner = -(1e-12 if kind is Kind.INDEFINITE else 1.0) * sparse.eye_array(7)
    return A if kind is Kind.DEFINITE else sparse.block_array([[A, J.T], [J, corner]])


def test_solvers_that_share_an_analysis_solve_and_count_like_dense_formulas(make):
    A, analysis = sample(make.kind), Analysis()
    dense, B = A.toarray(), np.random.default_rng(0).standard_normal((A.shape[0], 3))
    solvers = {1.0: make(A, analysis), 2.0: make(A, analysis)}
    for multiple, solver in solvers.items():
        solver.factor(7.0 * solver.pattern.data)
        solver.factor(multiple * solver.pattern.data)
    solvers[3.0] = later = make(A, pickle.loads(pickle.dumps(analysis)))
    later.factor(3.0 * later.pattern.data)
    for multiple, solver in solvers.items():
        X = np.linalg.solve(multiple * dense, B)
        assert solver.inertia() in (None, (np.linalg.eigvalsh(dense) < 0).sum())
        assert_close(solver.solve(B), X)
        assert_close(solver.final_solve(len(B))(B[:, 0].copy()), X[:, 0])


def test_a_matrix_that_is_not_definite_does_not_pass_for_one(make):
    solver = make(np.array([[1.0, 2.0], [2.0, 1.0]]))
    try:
        solver.factor(solver.pattern.data)
    except FactorizationError:
        assert make.kind is Kind.DEFINITE
    else:
        assert solver.inertia() in (None, 1)


@pytest.mark.parametrize(("side", "dimensions"), [(3000, 1), (70, 2), (16, 3)])
def test_the_predicted_memory_is_near_that_of_the_factors(make, side, dimensions):
    A = mesh(side, dimensions)
    L = splu(A, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).L
    cost = make(A).analyse()
    assert 1 / 4 < cost.memory / (12 * L.nnz) < 4
    assert cost.front <= 2 * np.diff(L.indptr).max()


def test_unknowns_that_are_coupled_to_none_do_not_hide_a_large_front(make):
    A = mesh(16, 3)
    with_fixed = sparse.block_diag([A, sparse.eye_array(2000)])
    assert make(with_fixed).analyse().front > make(A).analyse().front / 2
