"""A problem in JAX that depends on data. It is compiled once, and solved for any values of them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from lsqn.interfaces._ipopt_options import uses_hessians
from lsqn.interfaces._program import nearby
from lsqn.interfaces.jax._derivatives import (
    Derivative,
    SecondDerivative,
    as_vector_function,
    compiled,
    jax,
    widened,
)
from lsqn.linalg.arrays import Array, Mask, as_vector
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows, Rows
from lsqn.model.scipy_objects import from_scipy
from lsqn.model.space import Space
from lsqn.sensitivity.active_set import sensitivity
from lsqn.sensitivity.operator import Sensitivity
from lsqn.solver.request import Request
from lsqn.solver.solve import solve

jnp = jax.numpy

Function = Callable[[Any, Any], Any]  # of the vector x and the data


class Parametric:
    """n variables and m rows. `with_args` makes a `Function` of one of the user's.

    `data` is a list of arrays with the shapes that all later ones have.
    """

    def __init__(
        self,
        fun: Any,
        n: int,
        bounds: Any,
        constraints: Any,
        options: Mapping[str, Any] | None,
        with_args: Callable[[Any], Function],
        data: list[Any],
    ) -> None:
        options = dict(options or {})
        self._is_exact = uses_hessians(options)
        options.pop("hessian_approximation", None)
        self._request = Request.of(options.pop("method", None), options)
        space = Space.from_options(n, options)
        self._given = given = from_scipy(space, fun, True, bounds=bounds, constraints=constraints)
        shapes = np.zeros(n), [np.zeros(np.shape(a), jnp.result_type(a)) for a in data]
        self._objective, size = as_vector_function(with_args(fun), "fun", *shapes)
        if size != 1:
            raise ValueError(f"fun must return a scalar, but returns {size} values")
        blocks = [_function_of(rows, with_args, shapes) for rows in given.constraints]
        self._functions, self._sizes = [f for f, _ in blocks], [size for _, size in blocks]
        self.n, self.m = n, sum(self._sizes)
        self._model: Model | None = None
        self._known: tuple[list[bytes], Sensitivity] | None = None

    def conditions(self, y: Any, data: Any) -> Any:
        """∇f + Jᵀv and c, for y = (x, v), as JAX traces them."""
        return jax.grad(lambda y: jnp.append(1.0, y[self.n :]) @ self._all(y[: self.n], data))(y)

    def solve(self, start: list[Array], data: list[Array]) -> tuple[Array, Any]:
        """y, and the bits of x, v and the multipliers of the bounds."""
        x0 = as_vector(np.concatenate(start, None), "x0")
        model = self._with_data(x0, data)
        model = model if self._is_exact else replace(model, lagrangian_hess=None)
        result = solve(model, x0, self._request, model.cache.get("setup"))
        if not result.success:
            raise RuntimeError(f"the solve has failed: {result.message}")
        model.cache["setup"] = result.setup
        z = [] if model.has_bounds else [np.zeros(self.n)]
        whole = np.concatenate([result.x, *result.v, *z])
        return whole[: self.n + self.m], whole.view(np.uint32)

    def unknowns(self, bits: Any, data: list[Array]) -> Mask:
        """Which entries of y move with the data: the free variables, and the v of active rows."""
        S, is_unknown = self._sensitivity(bits, data), np.zeros(self.n + self.m, bool)
        is_unknown[: self.n], is_unknown[self.n + S.rows] = ~S.active[: self.n], S.active[self.n :]
        return is_unknown

    def times(self, bits: Any, data: list[Array], r: Array) -> Array:
        """The product of the sensitivity with r."""
        return np.asarray(self._sensitivity(bits, data) @ r.astype(float))

    def _sensitivity(self, bits: Any, data: list[Array]) -> Sensitivity:
        key, known = [a.tobytes() for a in (bits, *data)], self._known
        if known is None or known[0] != key:
            x, *v = np.split(bits.copy().view(float), np.cumsum([self.n, *self._sizes]))
            model = self._with_data(x, data)
            v, setup = v if model.has_bounds else v[:-1], model.cache.get("setup")
            result = OptimizeResult(x=x, v=v, success=True, setup=setup)
            self._known = known = key, sensitivity(model, result, self._request.options.kkt)
        return known[1]

    def _all(self, x: Any, data: Any) -> Any:
        return jnp.concatenate([f(x, data) for f in (self._objective, *self._functions)])

    def _with_data(self, x0: Array, data: list[Array]) -> Model:
        with jax.enable_x64(True):
            data = widened([jnp.array(a) for a in data])
        if self._model is None:
            self._model = self._compile(nearby(x0, self._given.bounds), data)
        return replace(self._model, args=(data,))

    def _compile(self, sample: Array, data: Any) -> Model:
        def differentiated(rows: Rows, function: Function, m: int) -> Rows:
            if isinstance(rows, LinearRows):
                return rows
            jac = Derivative(lambda x, v: function(x, v), m, sample, data)
            return replace(rows, fun=compiled(function), jac=jac, hess=None, args=None)

        blocks = map(differentiated, self._given.constraints, self._functions, self._sizes)
        hessian = SecondDerivative(self._all, sample, 1 + self.m, data)
        return replace(
            self._given,
            fun=compiled(jax.value_and_grad(lambda x, data: self._objective(x, data)[0])),
            constraints=tuple(blocks),
            lagrangian_hess=lambda x, v, weight, data: hessian(x, np.append(weight, v), data),
        )


def _function_of(rows: Rows, with_args: Any, shapes: Any) -> tuple[Function, int]:
    """A block as a `Function`, and its number of rows."""
    if not isinstance(rows, LinearRows):
        function = with_args(lambda x, *args: rows.fun(x, *args, *(rows.args or ())))
        return as_vector_function(function, f"fun of {rows.label}", *shapes)
    if not (sparse.issparse(rows.A) or isinstance(rows.A, np.ndarray)):
        raise TypeError("argmin needs each A as a matrix; write an operator as a function in JAX")
    A = sparse.coo_array(rows.A)
    total = partial(jax.ops.segment_sum, segment_ids=A.row, num_segments=rows.size)
    return as_vector_function(lambda x, data: total(A.data * x[A.col]), "A", *shapes)
