"""The theorems of Wang and Yuan (2006) and of Grapiglia, Yuan and Yuan (2013), and the limits."""

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.linalg import block_diag
from scipy.optimize import NonlinearConstraint

import lsqn
from lsqn import gallery
from lsqn.subproblems._cdt.model import BreakdownError
from lsqn.subproblems._cdt.solve import SOLVERS
from tests.reference import assert_close, assert_solves, peak_bytes, squares

N = 60
RULES = [f"r{k}" for k in range(7)]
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
@pytest.mark.parametrize("rule", RULES)
def test_every_variant_of_algorithm_3_converges(rule, lingering):
    result = path("subspace", (), reinitialization=rule, lingering=lingering)[1]
    assert result.success
    assert_close(result.x, 0.5, 1e-6)


def sigma_of(rule, pairs, first):
    """(40) of Wang and Yuan. Our r0 keeps the first σ, which the paper takes to be one."""
    by_s, by_y = [s @ y / (s @ s) for s, y in pairs], [y @ y / (s @ y) for s, y in pairs]
    return [first, by_y[0], by_s[-1], min(by_s), by_y[-1], by_s[0], min(by_y)][int(rule[1])]


def replay_algorithm_3(points, gradients, rule, lingering, sigma):
    """How far the worst step is from solving the subproblem of a dense Algorithm 3."""
    Z, B = gradients[:1].T / np.linalg.norm(gradients[0]), np.array([[sigma]])
    pairs, misses, grown = [], [], False
    for s, g, new_g in zip(np.diff(points, axis=0), gradients, gradients[1:], strict=False):
        s_bar, g_bar = Z.T @ s, Z.T @ g
        left = B @ s_bar + g_bar  # which is −λs for some λ
        left -= s_bar * (left @ s_bar) / (s_bar @ s_bar)
        misses.append(norm(left) / norm(g) + norm(s - Z @ s_bar) / norm(s))
        small = abs(s_bar[-1]) <= 0.1 * norm(s_bar) and abs(g_bar[-1]) < 0.8 * norm(g_bar)
        if lingering and grown and small:  # step 6
            Z, B = Z[:, :-1], B[:-1, :-1]
        pairs.append((s, new_g - g))
        z = new_g - Z @ (Z.T @ new_g)  # steps 7 and 8
        z -= Z @ (Z.T @ z)
        if grown := norm(z) > 1e-8 * norm(new_g):
            Z, B = np.c_[Z, z / norm(z)], block_diag(B, sigma_of(rule, pairs, sigma))
        s_bar, y = Z.T @ s, Z.T @ (new_g - g)
        Bs = B @ s_bar
        B = B - np.outer(Bs, Bs) / (s_bar @ Bs) + np.outer(y, y) / (s_bar @ y)  # step 9
    return max(misses)


# After a short first step, the next gradients add so little that lingering discards them.
@pytest.mark.parametrize(("lingering", "radius"), [(True, 0.01), (False, 0.5)])
@pytest.mark.parametrize("rule", RULES)
def test_each_variant_takes_the_steps_of_a_dense_algorithm_3_and_no_other(rule, lingering, radius):
    points = [np.cos(np.arange(N))]
    options = {"reinitialization": rule, "lingering": lingering, "initial_radius": radius}
    lsqn.minimize(
        lambda x: (x @ (WEIGHTS * x) / 2, WEIGHTS * x),
        points[0],
        method="subspace",
        jac=True,
        callback=points.append,
        options=options | {"maxiter": 20},
    )
    gradients = WEIGHTS * np.array(points)
    sigma = norm(gradients[0]) / radius
    assert replay_algorithm_3(points, gradients, rule, lingering, sigma) < 1e-6
    for other in {*RULES} - {rule}:
        assert replay_algorithm_3(points, gradients, other, lingering, sigma) > 1e-4
    if lingering:
        assert replay_algorithm_3(points, gradients, rule, not lingering, sigma) > 1e-4


def test_a_small_cap_keeps_convergence():
    assert path("subspace", (), memory=4)[1].success
    assert_close(path("powell-yuan", ROWS, memory=8)[1].x, path(None, ROWS)[1].x, 1e-5)


def test_the_subspace_method_stays_on_sparse_constraints():
    problem = gallery.network_flow(2000)
    assert_solves(problem, problem.solve(method="subspace"))


def test_memory_stays_under_the_cap_at_a_million_variables():
    x0, options = np.ones(1_000_000), {"memory": 10, "maxiter": 25}
    weights = np.linspace(1, 100, 1_000_000)

    def fun(x):
        return x @ (g := weights * x) / 2, g

    lsqn.minimize(fun, x0, (), "subspace", True, options={"maxiter": 2})  # to load the kernels
    result, peak = peak_bytes(lambda: lsqn.minimize(fun, x0, (), "subspace", True, options=options))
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
