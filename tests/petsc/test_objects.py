"""PETSc's objects as arguments of `minimize`, against the same problem in SciPy's."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.optimize import NonlinearConstraint

import lsqn

WORLD = PETSc.COMM_WORLD.tompi4py()
N = 120
OWN = slice(*{1: [0, N], 2: [0, 40, N]}[WORLD.size][WORLD.rank :][:2])
HALF = slice(OWN.start // 2, OWN.stop // 2)
CENTRE = np.cos(np.arange(N) / 9)


def tridiagonal(n, *entries):
    return sparse.diags_array(entries, offsets=[-1, 0, 1], shape=(n, n), format="csr")


H = tridiagonal(N, -10.0, 21.0, -10.0)


def mat(A, rows=OWN, columns=OWN):
    own = sparse.csr_array(A)[rows]
    sizes = zip(own[:, columns].shape, A.shape, strict=True)
    return PETSc.Mat().createAIJ(tuple(sizes), csr=(own.indptr, own.indices, own.data))


def vec(values, own=OWN):
    return PETSc.Vec().createWithArray(np.array(values, float)[own])


def ksp(A, kind, preconditioner):
    solver = PETSc.KSP().create()
    solver.setOperators(A)
    solver.setType(kind)
    solver.getPC().setType(preconditioner)
    return solver


def serial(x):
    return (x - CENTRE) @ (gradient := H @ (x - CENTRE)) / 2, gradient


def fun(x, hessian=mat(H)):  # noqa: B008
    miss = PETSc.Vec().createWithArray(x - CENTRE[OWN])
    return miss.dot(gradient := hessian * miss) / 2, gradient


def assert_same(ours, theirs):
    """The ranks follow from x0, which is a `Vec`."""
    result = lsqn.minimize(fun, vec(np.zeros(N)), jac=True, **ours)
    expected = lsqn.minimize(serial, np.zeros(N), jac=True, **theirs)
    assert result.success, result.message
    assert result.x == pytest.approx(expected.x[OWN], abs=1e-3)
    return result


class Shell:
    def __init__(self, A):
        self.mult = lambda _, x, y: A.mult(x, y)
        self.multTranspose = lambda _, x, y: A.multTranspose(x, y)


@pytest.mark.parametrize("is_shell", [False, True])
def test_as_the_matrix_of_linear_constraints(is_shell):
    A, b = np.random.default_rng(0).standard_normal((6, N)), np.arange(6)
    rows = slice(OWN.start // 20, OWN.stop // 20)
    given = mat(A, rows)
    if is_shell:
        given = PETSc.Mat().createPython(given.sizes, Shell(given))
    ours, theirs = lsqn.LinearEquality(given, vec(b, rows)), lsqn.LinearEquality(A, b)
    assert_same({"constraints": ours}, {"constraints": theirs})


def test_as_a_jacobian_and_as_hessians():
    row = slice(0, 1 - WORLD.rank)
    ours = NonlinearConstraint(
        lambda x: vec([WORLD.allreduce(x @ x)], row),
        0,
        9,
        lambda x: mat(2 * np.concatenate(WORLD.allgather(x))[None], row),
        lambda x, v: mat(2 * v[0] * sparse.eye_array(N)),
    )
    theirs = NonlinearConstraint(lambda x: x @ x, 0, 9, lambda x: 2 * x)
    given = {"bounds": (-0.2, None)}
    result = assert_same(
        given | {"constraints": ours, "hess": lambda x: mat(H)}, given | {"constraints": theirs}
    )
    assert result.nhev > 0


@pytest.mark.parametrize("preconditioner", [None, "hypre"])
def test_as_a_metric(preconditioner):
    options = {"metric": ksp(mat(H), "cg", preconditioner) if preconditioner else mat(H)}
    assert assert_same({"options": options}, {}).nit <= 3  # the Hessian is the metric
    assert (
        assert_same({"options": options, "bounds": (-0.5, 0.5)}, {"bounds": (-0.5, 0.5)}).nit < 25
    )


@pytest.mark.parametrize(("is_linear", "is_pair"), [(True, False), (False, False), (True, True)])
def test_as_the_equation_of_a_state_and_its_solver(is_linear, is_pair):
    """The even variables solve an equation that is not symmetric, with the odd ones as sources."""
    K, state = tridiagonal(N // 2, -1.0, 2.5, -0.7), slice(0, None, 2)
    Y, U = (sparse.eye_array(N, format="csr")[k::2] for k in (0, 1))
    A, solver = mat(K @ Y - U, HALF), ksp(mat(K, HALF, HALF), "gmres", "bjacobi")
    if is_pair:
        solver = tuple(ksp(mat(B, HALF, HALF), "gmres", "hypre") for B in (K, K.T))
    ours = lsqn.LinearEquality(A, 0, state=state, solver=solver)
    if not is_linear:
        ours = lsqn.NonlinearEquality(
            lambda x: A * PETSc.Vec().createWithArray(x), lambda x: A, state=state, solver=solver
        )
    given = {"bounds": (-0.5, None)}
    theirs = given | {"constraints": lsqn.LinearEquality(K @ Y - U, 0)}
    result = assert_same(given | {"constraints": ours}, theirs)
    assert result.linear_solver == "state block: user"
    assert result.v[0].shape == (HALF.stop - HALF.start,)
