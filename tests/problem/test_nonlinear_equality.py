"""A nonlinear state equation, against SciPy on all variables and against dense formulas."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator, eigsh, splu, spsolve

import lsqn
from lsqn import NonlinearEquality, Status
from lsqn.linalg import selection
from tests.conftest import need_cholmod
from tests.reference import assert_close

M, ALPHA = 30, 1e-3
H = 1 / (M + 1)
K = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(M, M), format="csr") / H**2
TARGET = 3 * np.sin(2 * np.pi * H * np.arange(1, M + 1))
WEIGHTS = np.repeat([1.0, ALPHA], M)
X0 = np.zeros(2 * M)


def fun(x):
    miss = x - np.r_[TARGET, np.zeros(M)]
    return 0.5 * miss @ (WEIGHTS * miss), WEIGHTS * miss


def residual(x):
    return K @ x[:M] + x[:M] ** 3 - x[M:]


def block(x):
    return K + sparse.diags_array(3 * x[:M] ** 2)


def jacobian(x):
    return sparse.hstack([block(x), -sparse.eye_array(M)])


def second(x, v):
    return sparse.diags_array(np.r_[6 * x[:M] * v, np.zeros(M)])


def hess(x):
    return sparse.diags_array(WEIGHTS)


CUBIC = NonlinearEquality(residual, jacobian, state=range(M))


def solve(equation=CUBIC, others=(), x0=X0, **given):
    return lsqn.minimize(fun, x0, jac=True, constraints=[equation, *others], **given)


def by_slsqp(others=(), bounds=None):
    equation = NonlinearConstraint(residual, 0, 0, lambda x: jacobian(x).toarray())
    given = {"constraints": [equation, *others], "bounds": bounds, "tol": 1e-15}
    return optimize.minimize(fun, X0, (), "SLSQP", True, options={"maxiter": 2000}, **given).x


SOLUTION = by_slsqp()


def assert_optimal(result, expected=SOLUTION, others=()):
    assert result.success, result.message
    assert_close(result.x, expected, 1e-4)
    assert result.fun == fun(result.x)[0]
    assert np.abs(residual(result.x)).max() == result.constr_violation or others
    assert result.constr_violation <= 1e-8
    left = fun(result.x)[1] + jacobian(result.x).T @ result.v[0]
    left += sum(row.A.T @ v for row, v in zip(others, result.v[1:], strict=False))
    left += result.v[-1] if len(result.v) > 1 + len(others) else 0.0
    assert np.abs(left).max() <= 1e-6
    np.testing.assert_allclose(result.lagrangian_grad, left, atol=1e-9)


def test_every_method_solves_it(method):
    assert_optimal(result := solve(method=method))
    np.testing.assert_array_equal(result.constr[0], residual(result.x))


def forward(x):
    y = x[:M]
    for _ in range(20):
        y = y - spsolve(block(np.r_[y, x[M:]]).tocsc(), residual(np.r_[y, x[M:]]))
    return y


def as_operator(x):
    return aslinearoperator(jacobian(x))


@pytest.mark.parametrize(
    "given",
    [
        *({"solver": name} for name in ("cholmod", "splu", "amg", "lsqr")),
        {"solver": lambda B: splu(B.tocsc())},
        {"solver": splu(K.tocsc())},
        {"jac": lambda x: jacobian(x).toarray()},
        {"jac": as_operator},
        {"jac": as_operator, "solver": lambda B: aslinearoperator(linalg.inv(B @ np.eye(M)))},
        {"forward": forward},
        {"forward": lambda x: forward(x) * (1 + 1e-7)},
    ],
)
def test_every_way_to_solve_for_the_state(given):
    if given.get("solver") == "cholmod":
        need_cholmod()
    assert_optimal(solve(replace(CUBIC, **given)))


def test_factors_are_used_again(monkeypatch):
    calls, for_square = [], selection.for_square
    monkeypatch.setattr(selection, "for_square", lambda *a: calls.append(0) or for_square(*a))
    assert_optimal(result := solve())
    assert len(calls) < result.nfev / 2


def test_a_far_start_and_a_scattered_state():
    order = np.random.default_rng(0).permutation(2 * M)
    back = np.argsort(order)
    mixed = NonlinearEquality(
        lambda z: residual(z[back]), lambda z: jacobian(z[back]).tocsr()[:, order], state=order < M
    )
    result = lsqn.minimize(
        lambda z: (fun(z[back])[0], fun(z[back])[1][order]), X0 + 1e4, jac=True, constraints=mixed
    )
    assert result.success
    assert_close(result.x[back], SOLUTION, 1e-4)


def test_bounds_and_rows_on_the_controls():
    bounds = Bounds(*np.repeat([[-np.inf, -60], [np.inf, 50]], M, axis=1))
    rows = [LinearConstraint(np.r_[np.zeros(M), np.ones(M)], 100, np.inf)]
    expected = by_slsqp(rows, bounds)
    for hessian in (None, hess):
        result = solve(others=rows, bounds=bounds, hess=hessian)
        assert result.method == "active-set"
        assert_optimal(result, expected, rows)


def dense_reduced_hessian(result, exact):
    Z = np.vstack([linalg.inv(block(result.x).toarray()), np.eye(M)])
    return Z.T @ (hess(result.x) + exact * second(result.x, result.v[0])) @ Z


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("given", [{"hess": hess}, {"hessp": lambda x, p: WEIGHTS * p}])
def test_newton_and_gauss_newton_leave_their_reduced_hessian(exact, given):
    assert_optimal(result := solve(replace(CUBIC, hess=second if exact else None), **given))
    assert result.nit < solve().nit or not exact  # the residual is large
    expected = dense_reduced_hessian(result, exact)
    assert_close(result.reduced_hessian @ np.eye(M), expected, 1e-9)
    found = eigsh(result.reduced_hessian, 3, return_eigenvectors=False)
    assert_close(np.sort(found), linalg.eigvalsh(expected)[-3:], 1e-9)
    with pytest.raises(ValueError, match="a pickle leaves out"):
        pickle.loads(pickle.dumps(result)).reduced_hessian @ np.ones(M)


def fold(**given):
    """y = √u, which has no solution for the u that f would like. Its minimum is at u = 0.01."""
    root = NonlinearEquality(
        lambda x: x[0] ** 2 - x[1], lambda x: [2 * x[0], -1.0], state=[0], **given
    )
    objective = lambda x: (5 * x[1] - x[0], np.array([-1.0, 5.0]))  # noqa: E731
    return lambda x0, **more: lsqn.minimize(objective, x0, jac=True, constraints=root, **more)


def raising(x):
    if x[1] < 0:
        raise RuntimeError("no convergence")
    return np.sqrt(x[1])


@pytest.mark.parametrize(
    "forward",
    [
        None,
        raising,
        *(lambda x, bad=bad: bad if x[1] < 0 else x[1] ** 0.5 for bad in (None, np.nan)),
    ],
)
@pytest.mark.parametrize("bounds", [None, [(None, None), (-1, 5)]])
def test_a_forward_solve_that_fails_shortens_the_step(forward, bounds):
    result = fold(forward=forward)([1.0, 3.0], bounds=bounds, options={"initial_radius": 10})
    assert result.success
    assert result.method != "interior"
    assert_close(result.x, [0.1, 0.01], 1e-6)


@pytest.mark.parametrize(
    ("given", "x0", "error", "message"),
    [
        ({}, [1, -1.5], ValueError, "cannot be solved at x0"),
        ({}, [0, 1], ValueError, "cannot be solved at x0: the state block .* is singular"),
        ({"forward": raising}, [1, -1], RuntimeError, "no convergence"),
        ({"forward": lambda x: x}, [1, 1], ValueError, r"forward returned shape \(2,\)"),
        ({"forward": 1}, [1, 1], TypeError, "forward of NonlinearEquality must be callable"),
        ({"solver": "dense"}, [1, 1], ValueError, "not for a state block"),
        ({"solver": lambda B: None}, [1, 1], TypeError, "solver must be a name or an operator"),
    ],
)
def test_bad_input_is_named(given, x0, error, message):
    with pytest.raises(error, match=message):
        fold(**given)(x0)


@pytest.mark.parametrize(
    ("state", "message"),
    [(range(M - 1), "has 30 values, but its state lists 29"), ([2 * M], "integers from 0 to 59")],
)
def test_a_wrong_state_is_named(state, message):
    with pytest.raises(ValueError, match=message):
        solve(replace(CUBIC, state=state))


@pytest.mark.parametrize("limit", [{"maxiter": 2}, {"maxfun": 3}, {"maxtime": 0}])
def test_a_stopped_run_goes_on_from_its_checkpoint(limit, tmp_path):
    options = {"checkpoint": tmp_path / "run"}
    first = solve(options=options | limit)
    assert first.status in (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.MAX_TIME)
    assert first.constr_violation == np.abs(residual(first.x)).max()
    assert_optimal(result := solve(options=options))
    assert abs(result.nit - solve().nit) <= 2


def test_the_checkpoint_of_another_equation_is_refused(tmp_path):
    options = {"checkpoint": tmp_path / "run", "maxiter": 2}
    solve(options=options)
    with pytest.raises(ValueError, match="from another problem"):
        solve(replace(CUBIC, fun=lambda x: residual(x) + 1), options=options)


def test_a_warm_start_keeps_the_curvature():
    cold, moved = solve(), replace(CUBIC, fun=lambda x: residual(x) + 1)
    warm = solve(moved, x0=cold.x, options={"warm_start": cold})
    assert warm.success
    assert_close(warm.x, solve(moved).x, 1e-4)
    assert len(list(warm.curvature)) == cold.nit + warm.nit


def test_its_derivatives_can_be_checked():
    wrong = replace(CUBIC, hess=lambda x, v: 2 * second(x, v))
    report = lsqn.check_derivatives(fun, X0 + 1, jac=True, constraints=wrong)
    assert report.wrong == ["hess of the constraint"]


@pytest.mark.parametrize(
    "bounds", [None, Bounds(*np.repeat([[-np.inf, -1e3], [np.inf, 1e3]], M, 1))]
)
@pytest.mark.parametrize("metric", [None, np.linspace(1, 2, 2 * M)])
def test_a_preconditioner_saves_products(bounds, metric):
    given = {"equation": replace(CUBIC, hess=second), "hessp": lambda x, p: WEIGHTS * p}
    plain = solve(**given, bounds=bounds, options={"metric": metric})
    inverse = linalg.inv(dense_reduced_hessian(plain, True))
    result = solve(**given, bounds=bounds, options={"metric": metric, "preconditioner": inverse})
    assert_optimal(result)
    assert result.nhev < 0.8 * plain.nhev


def test_a_preconditioner_that_cannot_serve_is_named():
    with pytest.raises(ValueError, match="preconditioner must be positive definite"):
        solve(hess=hess, options={"preconditioner": -np.eye(M)})
    with pytest.raises(ValueError, match=r"preconditioner .*\(30, 30\)"):
        solve(hess=hess, options={"preconditioner": np.eye(2 * M)})
    with pytest.warns(RuntimeWarning, match="not use preconditioner, because it has no Hessians"):
        assert_optimal(solve(options={"preconditioner": np.eye(M)}))


def test_a_single_nan_says_that_the_forward_solve_has_failed():
    calls = []

    def unreliable(x):
        calls.append(x)
        return np.nan if len(calls) == 2 else forward(x)

    result = solve(replace(CUBIC, forward=unreliable), tol=1e-8)
    assert result.success
    assert len(calls) > 2
    assert_stationary(result)


def assert_stationary(result):
    x = result.x
    adjoint = spsolve(block(x).T.tocsc(), TARGET - x[:M])
    assert np.abs(residual(x)).max() < 1e-8
    assert np.abs(ALPHA * x[M:] - adjoint).max() < 2e-8


def test_a_solve_in_the_place_of_its_maker_is_explained():
    with pytest.raises((TypeError, ValueError)) as caught:
        solve(replace(CUBIC, solver=splu(K.tocsc()).solve))
    assert "pair (solve, adjoint)" in caught.value.__notes__[0]


@pytest.mark.parametrize("is_linear", [False, True])
def test_a_run_with_all_controls_fixed_is_a_forward_solve(is_linear):
    state = np.sin(np.arange(M)) / 100
    control = K @ state + (not is_linear) * state**3
    linear = lsqn.LinearEquality(jacobian(X0), 0, state=range(M))
    bounds = Bounds(*(np.r_[np.full(M, side), control] for side in (-np.inf, np.inf)))
    result = solve(linear if is_linear else CUBIC, bounds=bounds)
    assert result.success
    assert_close(result.x, np.r_[state, control], 1e-10)


def test_a_wrong_jacobian_of_the_equation_is_not_blamed_on_fun_alone():
    equation = NonlinearEquality(residual, lambda x: jacobian(0 * x), state=slice(M))
    result = lsqn.minimize(fun, X0, jac=True, constraints=equation)
    assert result.status == Status.STALLED
    assert "the jac of fun or a nonlinear constraint is wrong" in result.message
