"""lsqn inside TAO, against closed forms. `make test-petsc` runs this on one rank and on two."""

import numpy as np
import pytest
from petsc4py import PETSc

N = 40
CENTRE, WEIGHTS = np.cos(np.arange(N)), np.geomspace(1, 30, N)
REASON = PETSc.TAO.ConvergedReason
TYPE = {"tao_type": "python", "tao_python_type": "lsqn.interfaces.petsc.Tao"}


class Nearest:
    """Minimize a weighted squared distance from the CENTRE."""

    def __init__(self):
        self.x = PETSc.Vec().createMPI(N)
        self.own, self.calls = slice(*self.x.owner_range), 0
        self.tao = PETSc.TAO().create()
        self.tao.setSolution(self.x)
        self.tao.setObjectiveGradient(self.objective, self.x.duplicate())

    def objective(self, tao, x, g):
        self.calls += 1
        g.array[:] = WEIGHTS[self.own] * (miss := x.array_r - CENTRE[self.own])
        return x.comm.tompi4py().allreduce(g.array_r @ miss) / 2

    def vector(self, values):
        vector = self.x.duplicate()
        vector.array[:] = np.broadcast_to(values, N)[self.own]
        return vector

    def diagonal(self, values):
        return PETSc.Mat().createDiagonal(self.vector(values))

    def require_sum(self, total, kind="Equality"):
        J = PETSc.Mat().createAIJ((1, N), nnz=N)
        J.setValues([0], range(*self.x.owner_range), np.ones(self.x.local_size))
        J.assemble()

        def values(tao, x, c):
            J.mult(x, c)
            c.shift(-total)

        getattr(self.tao, f"set{kind}Constraints")(values, J.createVecLeft())
        getattr(self.tao, f"setJacobian{kind}")(lambda *_: None, J, J)

    def solve(self, **options):
        database, options = PETSc.Options(), {"tao_gatol": 1e-7, "tao_grtol": 0} | TYPE | options
        for name, value in options.items():
            database[name] = value
        try:
            self.tao.setFromOptions()
            self.tao.solve()
        finally:
            for name in options:
                del database[name]
        return self.tao.getConvergedReason()

    def assert_at(self, expected):
        assert self.x.array_r == pytest.approx(expected[self.own], abs=1e-5)


def with_sum(total):
    return CENTRE + (total - CENTRE.sum()) / WEIGHTS / (1 / WEIGHTS).sum()


@pytest.mark.parametrize("has_hessian", [False, True])
def test_bounds_and_monitors(has_hessian):
    problem, seen = Nearest(), []
    problem.tao.setVariableBounds(problem.vector(-0.5), problem.vector(PETSc.INFINITY))
    problem.tao.setMonitor(lambda tao: seen.append(tao.getSolutionStatus()))
    if has_hessian:
        problem.tao.setHessian(lambda *_: None, problem.diagonal(WEIGHTS))
    assert problem.solve() == REASON.CONVERGED_GATOL
    problem.assert_at(np.maximum(CENTRE, -0.5))
    assert [status[0] for status in seen] == list(range(len(seen)))
    assert seen[0][2] == pytest.approx(np.linalg.norm(WEIGHTS * CENTRE))
    assert (problem.tao.getPythonContext().result.nhev > 0) == has_hessian


@pytest.mark.parametrize("has_bounds", [False, True])
def test_the_gradient_norm_is_the_metric(has_bounds):
    problem = Nearest()
    problem.tao.setGradientNorm(problem.diagonal(1 / WEIGHTS))
    if has_bounds:
        problem.tao.setVariableBounds(problem.vector(-0.5), problem.vector(2))
    assert problem.solve() > 0
    problem.assert_at(np.maximum(CENTRE, -0.5 if has_bounds else -1))
    assert problem.calls <= 5  # the Hessian is the identity in this metric


@pytest.mark.parametrize("kind", ["Equality", "Inequality"])
def test_a_linear_constraint(kind):
    problem = Nearest()
    problem.require_sum(5, kind)
    assert problem.solve(tao_lsqn_linear_constraints=None) > 0
    problem.assert_at(with_sum(5))


def test_a_constraint_that_may_be_nonlinear():
    problem = Nearest()
    problem.require_sum(5, "Inequality")
    assert problem.solve() > 0
    problem.assert_at(with_sum(5))


def test_newton_steps_with_a_gradient_norm():
    problem = Nearest()
    problem.tao.setGradientNorm(problem.diagonal(1 / WEIGHTS))
    problem.tao.setHessian(lambda *_: None, problem.diagonal(WEIGHTS))
    assert problem.solve() > 0
    problem.assert_at(CENTRE)
    assert 0 < problem.tao.getPythonContext().result.nhev <= 10


def test_as_the_subsolver_of_almm():
    problem = Nearest()
    problem.require_sum(5)
    inner = {f"tao_almm_subsolver_{name}": value for name, value in TYPE.items()}
    assert problem.solve(tao_type="almm", tao_gatol=1e-6, tao_catol=1e-6, **inner) > 0
    problem.assert_at(with_sum(5))
    assert problem.tao.getALMMSubsolver().getPythonContext().result is not None


def test_limits_and_options_come_from_the_database():
    problem = Nearest()
    assert problem.solve(tao_max_it=3, tao_lsqn_method="ltr-l2") == REASON.DIVERGED_MAXITS
    result = problem.tao.getPythonContext().result
    assert (result.nit, result.method) == (3, "ltr-l2")
