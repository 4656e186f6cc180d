"""`minimize` for functions written in JAX, which supplies all their derivatives."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from lsqn.driver.method import HESSIANS
from lsqn.interfaces._ipopt_options import uses_hessians
from lsqn.interfaces._program import nearby
from lsqn.interfaces.jax._derivatives import (
    Derivative,
    NotDifferentiableError,
    SecondDerivative,
    as_vector_function,
    can_trace,
    compiled,
    jax,
    widened,
)
from lsqn.linalg.arrays import Array, as_vector, empty
from lsqn.model.rows import LinearRows, Rows
from lsqn.model.scipy_objects import as_args, from_scipy
from lsqn.model.space import Space
from lsqn.solver.choice import METHODS
from lsqn.solver.request import Request
from lsqn.solver.solve import solve


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: str | None = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """`lsqn.minimize`, with a compiled gradient, sparse Jacobians and sparse Hessians.

    `fun`, and the function of each `NonlinearConstraint` or dict, must be fit for `jax.jit`. They
    run in double precision, whatever JAX is set to. A constraint that has its own `jac` is not
    traced. The option ``"hessian_approximation": "limited-memory"`` leaves the Hessians out.

    The result also has `setup_time`, the seconds spent on tracing and compiling.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    >>> minimize(jnp.sum, [1.0, -2.0], constraints=circle).x.round(6)
    array([-1., -1.])
    """
    started, options, x0 = perf_counter(), dict(options or {}), as_vector(np.asarray(x0), "x0")
    kind = METHODS.get(method.lower()) if isinstance(method, str) else None
    exact = uses_hessians(options) and (kind is None or HESSIANS in kind.TAKES)
    options.pop("hessian_approximation", None)
    space = Space.from_options(len(x0), options)
    model = from_scipy(space, fun, True, bounds=bounds, constraints=constraints)
    request, sample = Request.of(method, options, tol, callback), nearby(x0, model.bounds)
    objective, size = _of_x_alone(fun, args, "fun", sample)
    if size != 1:
        raise ValueError(f"fun must return a scalar, but returns {size} values")
    value = _with_gradient(objective, sample)
    value(sample)
    second = _hessian(objective, sample, 1) if exact else None
    hess = None if second is None else partial(second, v=np.ones(1))
    blocks = tuple(_differentiated(rows, sample, hess is not None) for rows in model.constraints)
    setup_time = perf_counter() - started
    result = solve(replace(model, fun=value, hess=hess, constraints=blocks), x0, request)
    result.setup_time = setup_time
    return result


def _differentiated(rows: Rows, sample: Array, exact: bool) -> Rows:
    """One of the user's constraints, with its derivatives compiled."""
    if isinstance(rows, LinearRows) or rows.equality is not None:
        return rows
    hess, name = rows.hess and _in_double(rows.hess), f"fun of {rows.label}"
    if callable(rows.jac):
        return replace(rows, fun=_in_double(rows.fun), jac=_in_double(rows.jac), hess=hess)
    function, m = _of_x_alone(rows.fun, rows.args, name, sample)
    fun, jac = compiled(function), _jacobian(function, sample, m, name)
    fun(sample)
    hess = hess or (_hessian(function, sample, m) if exact else None)
    return replace(rows, fun=fun, jac=jac, hess=hess, args=())


def _with_gradient(objective: Callable[[Any], Any], sample: Array) -> Callable[[Array], Any]:
    both = jax.value_and_grad(lambda x: objective(x)[0])
    if can_trace(both, sample):
        return compiled(both)
    value, jacobian = compiled(objective), _jacobian(objective, sample, 1, "fun")
    return lambda x: (value(x), jacobian(x).T @ np.ones(1))


def _jacobian(function: Any, sample: Array, m: int, name: str) -> Callable[[Array], Any]:
    try:
        jacobian = partial(Derivative(lambda x, v: function(x), m, sample, empty()), v=empty())
    except NotDifferentiableError:
        raise TypeError(
            f"JAX cannot differentiate {name}; pass it to lsqn.minimize, which takes differences"
        ) from None
    jacobian(sample)
    return jacobian


def _hessian(function: Any, sample: Array, m: int) -> Callable[..., Any] | None:
    """None unless the function can be differentiated forwards and backwards."""
    if not can_trace(lambda x: jax.jvp(function, (x,), (x,)), sample):
        return None
    try:
        (hessian := SecondDerivative(function, sample, m))(sample, np.ones(m))
    except NotDifferentiableError:
        return None
    return hessian


def _in_double(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that is not traced may still compute with JAX."""

    def call(*own: Any) -> Any:
        with jax.enable_x64(True):
            return function(*own)

    return call


def _of_x_alone(fun: Any, args: Any, name: str, sample: Array) -> tuple[Callable[[Any], Any], int]:
    """A function with its further arguments filled in, and the number of its values."""
    args = as_args(args)
    function, size = as_vector_function(lambda x, args: fun(x, *args), name, sample, args)
    return partial(function, data=widened(args)), size
