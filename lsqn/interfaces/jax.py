"""`minimize` for functions written in JAX, which supplies all their derivatives."""

from collections.abc import Callable, Mapping
from copy import copy
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import NonlinearConstraint, OptimizeResult

from lsqn import _minimize
from lsqn._dispatch import METHODS
from lsqn.driver.method import HESSIANS
from lsqn.interfaces._ipopt_options import uses_hessians
from lsqn.interfaces._jax_derivatives import Derivative, SecondDerivative, compiled, jax
from lsqn.interfaces._program import nearby
from lsqn.linalg.arrays import Array, as_vector, empty
from lsqn.problem.scipy_objects import as_nonlinear, gather, labelled
from lsqn.problem.user_code import UserCode

__all__ = ["minimize"]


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
    run in double precision, whatever JAX is set to. A constraint that has its own `jac` is passed
    on as it is. The option ``"hessian_approximation": "limited-memory"`` leaves the Hessians out.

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
    sample = nearby(x0, gather((), bounds, len(x0), UserCode()).box)
    objective, size = _as_vector_function(fun, args, "fun", sample)
    if size != 1:
        raise ValueError(f"fun must return a scalar, but returns {size} values")
    value = compiled(jax.value_and_grad(lambda x: objective(x)[0]))
    value(sample)
    hess = None
    if exact:
        (second := SecondDerivative(objective, sample, 1))(sample, one := np.ones(1))

        def hess(x: Array) -> Any:
            return second(x, one)

    objects = [_differentiated(c, label, sample, exact) for label, c in labelled(constraints)]
    setup_time = perf_counter() - started
    result = _minimize.minimize(
        value, x0, (), method, True, hess, None, bounds, objects, tol, callback, options
    )
    result.setup_time = setup_time
    return result


def _differentiated(given: Any, label: str, sample: Array, exact: bool) -> Any:
    """One of the user's constraints, with its derivatives compiled."""
    if not isinstance(given, NonlinearConstraint | Mapping):
        return given
    checked = as_nonlinear(given, label, UserCode())
    if callable(checked.jac):
        return given
    if isinstance(given, Mapping):
        given = NonlinearConstraint(checked.fun, *checked.given_limits)
    function, m = _as_vector_function(checked.fun, checked.args, f"fun of {label}", sample)
    first, new = Derivative(lambda x, v: function(x), m, sample, empty()), copy(given)
    new.fun, new.jac = compiled(function), lambda x: first(x, empty())
    new.fun(sample), new.jac(sample)
    if exact and checked.hess is None:
        new.hess = SecondDerivative(function, sample, m)
        new.hess(sample, np.ones(m))
    return new


def _as_vector_function(
    fun: Any, args: Any, name: str, sample: Array
) -> tuple[Callable[[Any], Any], int]:
    """The function of x alone, with all that it returns as one vector, and the length of that."""
    if not callable(fun):
        raise TypeError(f"{name} must be callable, but is {type(fun).__name__}")
    args = args if isinstance(args, tuple) else (args,)

    def function(x: Any) -> Any:
        parts = [jax.numpy.ravel(part) for part in jax.tree.leaves(fun(x, *args))]
        return jax.numpy.concatenate([jax.numpy.zeros(0), *parts])

    try:
        with jax.enable_x64(True):
            return function, jax.eval_shape(function, sample).size
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX cannot trace {name}: write it with jax.numpy and without an `if` on x, or pass "
            "it to lsqn.minimize, which takes finite differences"
        ) from error
