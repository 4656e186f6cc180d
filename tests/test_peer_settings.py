"""The peers of the benchmarks are asked for the accuracy that the judges demand."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from benchmarks import judge, nonlinear_solvers, peer_settings, peers
from benchmarks.solvers import Counted
from lsqn.gallery import NonlinearProblem


@pytest.mark.parametrize("build", ["IPOPT", "POUNCE"])
def test_ipopt_stays_within_the_judges_distance_of_a_large_limit(build):
    """By default it relaxes x ≥ 1e4 by 1e-4."""
    callbacks = SimpleNamespace(
        objective=lambda x: 1e3 * x[0],
        gradient=lambda x: np.array([1e3]),
        constraints=lambda x: x,
        jacobian=lambda x: np.ones(1),
        jacobianstructure=lambda: (np.zeros(1, int), np.zeros(1, int)),
    )
    limits = {"cl": [1e4], "cu": [np.inf]}
    answer = peers.solve(build, callbacks, np.array([2e4]), limits, peer_settings.IPOPT_SPARSE)
    assert answer.claimed
    assert abs(answer.x[0] - 1e4) <= judge.CONSTRAINED_TOLERANCE


@pytest.mark.filterwarnings("ignore:delta_grad == 0.0")
def test_trust_constr_goes_on_until_its_barrier_parameter_is_small():
    """This is HS3, where its own test stops it short of the bound."""

    def fun(x):
        slope = 2e-5 * (x[1] - x[0])
        return x[1] + 1e-5 * (x[1] - x[0]) ** 2, np.array([-slope, 1 + slope])

    no_rows, bounds = LinearConstraint(sparse.csr_array((0, 2))), Bounds([-np.inf, 0], np.inf)
    problem = NonlinearProblem("HS3", fun, np.array([10.0, 1.0]), no_rows, None, bounds)
    solve, asked = nonlinear_solvers.SOLVERS["trust-constr"], nonlinear_solvers.Settings()
    answer = solve(problem, Counted(problem, np.inf, np.inf), asked)
    assert answer.claimed
    assert judge.solved_nonlinear(problem, answer.x, answer.v)
