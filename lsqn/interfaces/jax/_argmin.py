"""A solve as a function of JAX, which is differentiated by the implicit function theorem.

The solves run in Python, behind callbacks. JAX sees only the optimality conditions, and a linear
solve with their Jacobian, which it can transpose and differentiate again.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from lsqn.interfaces.jax._derivatives import jax
from lsqn.interfaces.jax._parametric import Parametric

jnp = jax.numpy


def argmin(
    fun: Callable[..., Any],
    x0: Any,
    bounds: Any = None,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
) -> Callable[..., Any]:
    """The function `solve(*args)` that returns the minimizer of `fun(x, *args)`.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `jacrev`. Every solve starts from x0, and
    runs in double precision. One that fails raises an error, and so does the derivative of a
    solution that has none.

    Parameters
    ----------
    fun : callable
        It must be fit for `jax.jit`. Whatever JAX traces has to reach it through `args`.
    x0 : pytree
        The start. x and the result have its form.
    bounds : optional
        As for `lsqn.minimize`, on the entries of x in the order of its leaves. A `Bounds` may
        also hold two dicts like x0.
    constraints : optional
        As for `lsqn.minimize`. Their functions take `(x, *args)`, and need no derivatives.
    options : dict, optional
        Those of `lsqn.minimize`, and "method".

    Examples
    --------
    >>> import jax
    >>> root = argmin(lambda x, p: x**4 / 4 - p * x, 1.0)
    >>> round(float(root(8.0)), 4), round(float(jax.grad(root)(8.0)), 4)
    (2.0, 0.0833)
    """
    leaves, tree = jax.tree.flatten(x0, _is_numbers)
    leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
    ends = np.cumsum([leaf.size for leaf in leaves])[:-1]

    def unflatten(x: Any) -> Any:
        parts = zip(jnp.split(x, ends), leaves, strict=True)
        return tree.unflatten(part.reshape(leaf.shape) for part, leaf in parts)

    if isinstance(bounds, Bounds):
        bounds = Bounds(*(_flat_side(side, leaves, tree) for side in (bounds.lb, bounds.ub)))
    problems: dict[Any, Callable[..., Any]] = {}

    def solve(*args: Any) -> Any:
        given, form = jax.tree.flatten(args)
        static = tuple(None if _is_data(leaf) else (type(leaf), leaf) for leaf in given)
        data = [leaf for leaf in given if _is_data(leaf)]
        keys = tuple(jax.random.key_impl(a) if _is_key(a) else None for a in data)
        data = [jax.random.key_data(a) if _is_key(a) else a for a in data]

        def with_args(function: Callable[..., Any]) -> Callable[[Any, Any], Any]:
            def of_data(x: Any, data: Any) -> Any:
                pairs = zip(data, keys, strict=True)
                rest = (jax.random.wrap_key_data(a, impl=kind) if kind else a for a, kind in pairs)
                own = form.unflatten(next(rest) if leaf is None else leaf[1] for leaf in static)
                return function(unflatten(x), *own)

            return of_data

        key = form, static, keys, *((np.shape(a), jnp.result_type(a).kind) for a in data)
        if key not in problems:
            n = sum(leaf.size for leaf in leaves)
            problem = Parametric(fun, n, bounds, constraints, options, with_args, data)
            problems[key] = _differentiable(problem)
        return unflatten(problems[key](leaves, data))

    return solve


def _differentiable(problem: Parametric) -> Callable[[Any, Any], Any]:
    """x as a function of the start, with which it does not change, and of the data."""
    n, size = problem.n, problem.n + problem.m

    def primal(start: Any, data: Any) -> tuple[Any, Any]:
        """y = (x, v), and its bits, which reach the sensitivity whole even in single precision."""
        shapes = _real(size), jax.ShapeDtypeStruct((2 * (size + n),), np.uint32)
        y, bits = _in_python(problem.solve, shapes, start, data)
        return y, bits

    def derivative(given: tuple[Any, Any], changes: tuple[Any, Any]) -> tuple[Any, Any]:
        (y, bits), data = solution(*given), given[1]
        where = bits, jax.lax.stop_gradient(data)
        is_unknown = _in_python(problem.unknowns, jax.ShapeDtypeStruct((size,), bool), *where)

        def conditions(y: Any, data: Any) -> Any:
            """The optimality conditions, up to constants. What is held keeps its value."""
            return jnp.where(is_unknown, problem.conditions(y, data), 0.0).astype(y.dtype)

        def times(u: Any) -> Any:
            u_unknown = jnp.where(is_unknown, u, 0.0)
            return u_unknown - u - jax.jvp(partial(conditions, data=data), (y,), (u_unknown,))[1]

        def inverse(_: Any, r: Any) -> Any:
            return jnp.where(is_unknown, _in_python(problem.times, _real(size), *where, r), -r)

        change = jax.jvp(partial(conditions, y), (data,), changes[1:])[1]
        dy = jax.lax.custom_linear_solve(times, change, inverse, symmetric=True)
        return (y, bits), (dy, np.zeros(bits.shape, jax.dtypes.float0))

    solution = jax.custom_jvp(primal)
    solution.defjvp(derivative)
    return lambda start, data: solution(start, data)[0][:n]


def _in_python(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """Call a function of NumPy's arrays. Outside a trace, its errors reach the user unchanged."""

    def call(*own: Any) -> Any:
        found = function(*jax.tree.map(np.asarray, own))
        return jax.tree.map(lambda a, shape: np.asarray(a, shape.dtype), found, shapes)

    leaves = jax.tree.leaves((arguments, jnp.add(0, 0)))  # under `jit`, even that sum is traced
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return jax.pure_callback(call, shapes, *arguments, vmap_method="sequential")
    return jax.tree.map(jnp.asarray, call(*arguments))


def _real(size: int) -> Any:
    return jax.ShapeDtypeStruct((size,), jnp.result_type(float))


def _is_data(leaf: Any) -> bool:
    """Arrays and floats may change between solves. Anything else is compiled in."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float)


def _is_key(leaf: Any) -> bool:
    """Keys for random numbers reach Python as their integers."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_numbers(node: Any) -> bool:
    """As for `minimize`, a list of numbers is one vector."""
    return isinstance(node, list) and all(isinstance(entry, int | float) for entry in node)


def _flat_side(side: Any, leaves: list[Any], tree: Any) -> Any:
    """`Bounds` wraps a pytree in an array of objects."""
    if getattr(side, "dtype", None) != np.dtype(object):
        return np.ravel(side)
    parts = zip(tree.flatten_up_to(side.item()), leaves, strict=True)
    return np.concatenate([np.broadcast_to(part, leaf.shape) for part, leaf in parts], None)
