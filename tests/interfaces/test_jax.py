"""Functions in JAX, against a published solution and against JAX's dense derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.experimental.sparse import BCOO
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from lsqn import gallery
from lsqn.interfaces.jax import minimize
from lsqn.interfaces.jax._derivatives import Derivative, SecondDerivative
from tests.interfaces import hs71
from tests.reference import assert_close


@pytest.mark.parametrize("options", [None, {"hessian_approximation": "limited-memory"}])
def test_the_published_solution_without_a_change_of_precision(options):
    rows = [
        {"type": "ineq", "fun": lambda x, least: hs71.product(x) - least, "args": (25,)},
        NonlinearConstraint(hs71.squares, 40, 40),
    ]
    given = {"bounds": (1, 5), "constraints": rows, "options": options}
    precisions = []
    given["callback"] = lambda x: precisions.append(jnp.zeros(1).dtype)
    result = minimize(hs71.objective, jnp.array(hs71.X0), **given)
    hs71.assert_solved(result.x, result.fun, np.r_[*result.v[:2]], result.v[2])
    assert (result.nhev == 0) == (options is not None)
    assert {*precisions, jnp.zeros(1).dtype} == {np.dtype("float32")}
    assert rows[1].jac == "2-point"


N = 600
LINE = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(N, N))
FUNCTIONS = {
    "band": lambda x: x[1:] ** 2 * jnp.sin(x[:-1]),
    "dense row and column": lambda x: jnp.append(x[0] * x[1:] ** 2, jnp.sum(x**3)),
    "branches": lambda x: jnp.where(x[1:] > 1, x[:-1] ** 3, x[1:] ** 2),
    "linear": lambda x: 2 * x[::2],
    "constant": lambda x: jnp.ones(9),
    "scan": lambda x: jax.lax.scan(lambda y, u: (u, y * u), 1.0, x)[1],
    "sparse product": lambda x: (BCOO.from_scipy_sparse(LINE) @ x) * jnp.maximum(x[::-1] - 1, 0),
    "sparse product and a sum": lambda x: jnp.append(BCOO.from_scipy_sparse(LINE) @ x**2, x @ x),
    "small solves": lambda x: jax.vmap(
        lambda b: jnp.linalg.solve(3 * jnp.eye(3) + jnp.outer(b, b), b)
    )(x.reshape(-1, 3)).ravel(),
    "small transforms": lambda x: jnp.fft.fft(x.reshape(-1, 4)).real.ravel() ** 2,
    "a branch after a constant one": lambda x: (
        jnp.where(np.arange(300) % 2 == 0, x[:300], 2 * x[:300])
        + jnp.where(x[300:] > 1, x[300:] ** 3, 0 * x[:300])
    ),
    "a slice that is clamped": lambda x: x[:300] * jax.lax.dynamic_slice(x, (400,), (300,)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_derivatives_are_sparse_and_right_far_from_the_sample(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(0)
    sample, x = rng.uniform(0, 0.1, N), rng.uniform(0, 2, N)
    with jax.enable_x64(True):
        v = rng.standard_normal(m := len(function(x)))
        J, H = jax.jit(jax.jacfwd(function))(x), jax.jit(jax.hessian(lambda x: v @ function(x)))(x)
    first = Derivative(lambda x, v: function(x), m, sample, np.zeros(0))(x, np.zeros(0))
    for ours, dense in ((first, J), (SecondDerivative(function, sample, m)(x, v), H)):
        assert ours.nnz <= 10 * N
        assert_close(ours.toarray(), np.asarray(dense), 1e-12)


def test_entries_that_the_pattern_lacks_are_found_where_they_first_matter(monkeypatch):
    """The traced pattern is made diagonal, which is right only while x is below 1."""
    n, target = 80, 3 + np.sin(np.arange(80))
    diagonal = sparse.eye_array(n, dtype=bool, format="csr")
    monkeypatch.setattr(Derivative, "_traced", lambda *_: diagonal)

    def rows(x):
        return x + jnp.maximum(jnp.roll(x, 1) - 1, 0) ** 3

    limit = NonlinearConstraint(rows, -np.inf, 2)
    result = minimize(lambda x: jnp.sum((x - target) ** 2), np.zeros(n), constraints=limit)
    with jax.enable_x64(True):
        J = np.asarray(jax.jacfwd(rows)(result.x))
    assert result.success
    assert_close(J.T @ result.v[0], 2 * (target - result.x), 1e-6)


def test_rounding_is_not_taken_for_a_missing_entry(monkeypatch):
    def function(x, v):
        single = x.astype(np.float32)
        return (single[1:] ** 2 * jnp.sin(single[:-1])).astype(float)

    monkeypatch.setattr(Derivative, "_from_products", None)
    x = np.random.default_rng(0).random(N)
    assert Derivative(function, N - 1, x, np.zeros(0))(x, np.zeros(0)).nnz == 2 * (N - 1)


def test_a_dense_derivative_stays_an_operator():
    def function(x):
        return jnp.fft.irfft(jnp.fft.rfft(x) / (1 + jnp.arange(len(x) // 2 + 1)))[::2] ** 2

    x, w = np.random.default_rng(0).random((2, 20_000))
    J = Derivative(lambda x, v: function(x), 10_000, x, np.zeros(0))(x, np.zeros(0))
    assert isinstance(J, LinearOperator)
    assert w[:10_000] @ (J @ w) == pytest.approx((J.T @ w[:10_000]) @ w)
    with jax.enable_x64(True):
        assert_close(
            J @ w, np.asarray(function(x + 1e-5 * w) - function(x - 1e-5 * w)) / 2e-5, 1e-7
        )


def test_a_dense_hessian_beside_a_linear_constraint():
    target = np.cos(np.arange(n := 30_000)) + 1
    first = LinearConstraint(sparse.eye_array(1, n), 0, 0)
    result = minimize(
        lambda x, t: jnp.sum((x - t) ** 2) + jnp.sum(x) ** 2 / n,
        np.zeros(n),
        target,
        constraints=first,
    )
    assert result.nhev > 0
    assert_close(result.x[1:], target[1:] - target[1:].sum() / (2 * n - 1), 1e-6)


def test_optimal_control_has_the_solution_of_the_hand_written_model():
    problem, h = gallery.dtoc5(periods := 2000), 1 / 2000

    def dynamics(x):
        y, u = x[:periods], x[periods:]
        return y[:-1] + h * (y[:-1] ** 2 - u) - y[1:]

    result = minimize(
        lambda x: h * (x @ x - x[periods - 1] ** 2),
        problem.x0,
        bounds=problem.bounds,
        constraints={"type": "eq", "fun": dynamics},
    )
    expected = problem.solve(tol=1e-12)
    assert result.nit <= 5
    assert_close(np.r_[result.x, result.v[0]], np.r_[expected.x, expected.v[0]], 1e-6)


def test_a_method_without_hessians_gets_none():
    assert minimize(lambda x: jnp.sum((x - 1) ** 2), [0, 0], method="ltr-sc").success


def test_a_function_that_jax_cannot_take_is_named():
    with pytest.raises(TypeError, match="cannot trace fun of the constraint"):
        minimize(jnp.sum, [1.0], constraints={"type": "eq", "fun": lambda x: np.sin(x)})
    with pytest.raises(ValueError, match="must return a scalar"):
        minimize(jnp.sin, [1.0, 2.0])


def by_odeint(rates):
    return odeint(
        lambda y, t, k: -k * y, 1 + 0 * rates, jnp.arange(2.0), rates, rtol=1e-11, atol=1e-12
    )[1]


def by_while_loop(rates):
    step = lambda c: (c[0] + 1, c[1] * jnp.exp(-rates / 4))  # noqa: E731
    return jax.lax.while_loop(lambda c: c[0] < 4, step, (0, 1 + 0 * rates))[1]


@pytest.mark.parametrize(("decay", "n"), [(by_odeint, 70), (by_while_loop, 2), (by_while_loop, 70)])
def test_functions_that_jax_differentiates_in_one_direction_only(decay, n):
    result = minimize(lambda x: x @ x, np.ones(n), constraints=NonlinearConstraint(decay, 0, 0.5))
    assert_close(np.r_[result.x, result.v[0]], np.log(2) * np.repeat([1, 4], n), 1e-5)
    result = minimize(lambda x: jnp.sum((decay(x) - 0.5) ** 2), np.ones(n))
    assert_close(result.x, np.full(n, np.log(2)), 1e-5)


def test_a_constraint_with_its_own_jacobian_runs_in_double_precision():
    def total(x):
        return jnp.sum(jnp.exp(x))

    rows = NonlinearConstraint(total, 6.3, 6.3, jax.grad(total))
    result = minimize(lambda x: jnp.sum((x - np.arange(3)) ** 2), np.zeros(3), constraints=rows)
    assert result.success
    assert np.exp(result.x).sum() == pytest.approx(6.3, abs=1e-8)


def test_a_loop_from_a_state_in_single_precision():
    """The least u·u + y² for y = 3 + u₁ + u₂ has both u at −1."""
    data = {"start": jnp.array([3.0])}

    def cost(u, data):
        last = jax.lax.scan(lambda y, u: (y + u, None), data["start"], u)[0]
        return u @ u + last @ last

    assert_close(minimize(cost, jnp.zeros(2), (data,)).x, -np.ones(2), 1e-9)
    assert data["start"].dtype == np.float32
    with pytest.raises(TypeError, match="holds data in single precision: pass that in args"):
        minimize(lambda u: cost(u, data), jnp.zeros(2))
