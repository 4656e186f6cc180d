"""The theorems of Wang and Yuan (2006) and of Grapiglia, Yuan and Yuan (2013), and the limits."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import lsqn
from lsqn import gallery
from lsqn.subproblems._cdt.model import BreakdownError
from lsqn.subproblems._cdt.solve import SOLVERS
from tests.reference import assert_close, assert_solves, peak_bytes, squares

N = 60
WEIGHTS = np.geomspace(1, 30, N)
ROWS = NonlinearConstraint(
    lambda x: [x @ x, np.sin(x).sum()], [9, 2], [9, 2], lambda x: [2 * x, np.cos(x)]
)


def fun(x):
    return WEIGHTS @ np.cosh(x - 0.5), WEIGHTS * np.sinh(x - 0.5)


def path(method, constraints, **options):
    points = []
    given = {"constraints": constraints, "callback": points.append, "options": options}
    result = lsqn.minimize(fun, np.cos(np.arange(N)), (), method, True, **given)
    return np.array(points), result


@pytest.mark.parametrize("update", ["bfgs", "sr1", "psb", "broyden"])
def test_algorithm_2_takes_the_steps_of_the_full_space_method(update):
    plain = {"update": update, "lingering": False, "reinitialization": "r0", "maxiter": 12}
    small, full = (path("subspace", (), subspace=s, **plain)[0] for s in (True, False))
    assert len(small) == 12
    assert_close(small, full, 1e-9)


@pytest.mark.parametrize("cdt", ["zhang", "yuan"])
@pytest.mark.parametrize("update", ["bfgs", "psb", "broyden"])
def test_algorithm_3_1_takes_the_steps_of_algorithm_1_1(update, cdt):
    plain = {"update": update, "cdt": cdt, "maxiter": 10}
    small, full = (path("powell-yuan", ROWS, subspace=s, **plain)[0] for s in (True, False))
    assert len(small) == 10
    assert_close(small, full, 1e-9)


@pytest.mark.parametrize("lingering", [True, False])
@pytest.mark.parametrize("rule", [f"r{k}" for k in range(7)])
def test_every_variant_of_algorithm_3_converges(rule, lingering):
    result = path("subspace", (), reinitialization=rule, lingering=lingering)[1]
    assert result.success
    assert_close(result.x, 0.5, 1e-6)


def test_a_small_cap_keeps_convergence():
    assert path("subspace", (), memory=4)[1].success
    assert_close(path("powell-yuan", ROWS, memory=8)[1].x, path(None, ROWS)[1].x, 1e-5)


def test_the_subspace_method_stays_on_sparse_constraints():
    problem = gallery.network_flow(2000)
    assert_solves(problem, problem.solve(method="subspace"))


def test_memory_stays_under_the_cap_at_a_million_variables():
    x0, options = np.ones(1_000_000), {"memory": 10, "maxiter": 25}
    weights = np.linspace(1, 100, 1_000_000)
    result, peak = peak_bytes(
        lambda: lsqn.minimize(
            lambda x: (x @ (g := weights * x) / 2, g), x0, (), "subspace", True, options=options
        )
    )
    assert result.nit == 25
    assert peak < (10 + 14) * 8e6


@pytest.mark.parametrize("broken", [["zhang"], ["zhang", "yuan"]])
def test_powell_yuan_recovers_when_a_cdt_solver_breaks_down(broken, monkeypatch):
    calls, expected = [], path("powell-yuan", ROWS)[1].x

    def break_down(*_):
        calls.append(0)
        raise BreakdownError

    for name in broken:
        monkeypatch.setitem(SOLVERS, name, break_down)
    result = path("powell-yuan", ROWS, initial_radius=0.1)[1]
    assert calls
    assert result.success
    assert_close(result.x, expected, 1e-5)


@pytest.mark.parametrize("method", ["subspace", "powell-yuan"])
def test_a_dense_matrix_that_cannot_fit_is_refused(method):
    with pytest.raises(MemoryError, match="subspace=True"):
        lsqn.minimize(squares, np.ones(1_000_000), (), method, True, options={"subspace": False})
