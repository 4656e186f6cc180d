"""A solve as a function of JAX, against closed forms and differences of solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from lsqn.interfaces.jax import _parametric, argmin

P = np.array([3.0, 4.0, 12.0])


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield


def distance(x, p, *_):
    return jnp.sum((x - p) ** 2)


def onto_ball():
    ball = NonlinearConstraint(lambda x, p, radius: x @ x - radius**2, -np.inf, 0)
    return argmin(distance, jnp.ones(3), constraints=ball)


def closed_form(p, radius):
    return p * jnp.minimum(1, radius / jnp.linalg.norm(p))


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.jit,
        lambda f: jax.jacfwd(f, (0, 1)),
        lambda f: jax.jit(jax.jacrev(f, (0, 1))),
        lambda f: jax.hessian(lambda p, radius: f(p, radius)[0]),
    ],
)
def test_every_transformation_agrees_with_the_closed_form(transform):
    found, expected = transform(onto_ball()), transform(closed_form)
    for radius in (2.0, 20.0):  # the row is active, and then inactive
        pairs = map(jax.tree.leaves, (found(P, radius), expected(P, radius)))
        for a, b in zip(*pairs, strict=True):
            assert a.dtype == np.float32
            np.testing.assert_allclose(a, b, atol=2e-5)


def test_a_batch_is_solved_and_differentiated_with_one_compilation(count):
    calls, radii = count(_parametric.Parametric, "_compile"), jnp.array([1.0, 5.0, 30.0])

    def loss(f):
        return jax.jit(jax.grad(lambda p: jax.vmap(f, (None, 0))(p, radii)[:, 0].sum()))

    np.testing.assert_allclose(loss(onto_ball())(P), loss(closed_form)(P), atol=1e-5)
    assert calls["_compile"] == 1


def test_pytrees_with_bounds_and_redundant_rows_agree_with_differences(double):
    def fun(x, data, name):
        return jnp.cosh(x["a"] - data[name]).sum() + (x["b"] - data["scale"] * x["a"][0, 0]) ** 2

    rows = [
        LinearConstraint([[1, 1, 0, 0, 1]], 1, 1),
        {"type": "eq", "fun": lambda x, data, name: (x["a"][1, 0] - data["scale"]) * np.r_[1, 2]},
    ]
    bounds = Bounds({"a": -np.inf, "b": -5}, {"a": [[9, 9], [9, 0.5]], "b": np.inf})
    solve = argmin(fun, {"a": jnp.zeros((2, 2)), "b": 0.0}, bounds, rows, {"gtol": 1e-11})
    data = {"target": jnp.array([[1.0, 2], [3, 4]]), "scale": 0.7}
    x = solve(data, "target")
    assert x["a"][1] == pytest.approx([0.7, 0.5])
    assert x["b"].shape == ()
    check_grads(lambda data: solve(data, "target"), (data,), 1, atol=1e-5, rtol=1e-5)


def test_a_large_problem_with_a_traced_start_and_indices(double):
    n, order = 3000, np.arange(3000)[::-1]

    @jax.jit
    @jax.grad
    def slope(p):
        solve = argmin(lambda x, p, k: jnp.sum(jnp.exp(x) - p[k] * x), jnp.zeros(n) + 1)
        return solve(p, order).sum()

    p = np.linspace(1, 2, n)
    np.testing.assert_allclose(slope(p), 1 / p, rtol=1e-5)


def test_a_failed_solve_is_an_error():
    solve = argmin(lambda x, p: p * x, 0.0, bounds=(0, None))
    with pytest.raises(RuntimeError, match="solve has failed"):
        solve(-1.0)
    with pytest.raises(Exception, match="solve has failed"):
        jax.jit(jax.grad(solve))(-1.0).block_until_ready()


def test_a_solution_without_a_derivative_is_not_differentiated():
    solve = argmin(distance, 1.0, bounds=(0, None))
    with pytest.raises(ValueError, match="weakly active"):
        jax.grad(solve)(0.0)


def test_numpy_data_in_single_precision_stay_usable():
    weights, p = np.array([1.0, 3.0]), jnp.array([1.0, 2.0])
    row = LinearConstraint([[1, 1]], 1, 1)
    solve = argmin(lambda x, p: weights @ (x - p) ** 2, [0.0, 0.0], constraints=row)
    assert jax.jacrev(solve)(p) == pytest.approx(np.array([[1, -3], [-1, 3]]) / 4)
    assert p * weights == pytest.approx([1, 6])


def test_a_random_key_a_traced_start_and_the_args_of_a_dict():
    def solve(p, key):
        row = {"type": "eq", "fun": lambda x, p, key, c: x - c * p, "args": (3.0,)}
        return argmin(lambda x, p, key: x * jax.random.normal(key), 2 * p, None, row)(p, key)

    assert jax.grad(solve)(1.0, jax.random.key(0)) == pytest.approx(3)
