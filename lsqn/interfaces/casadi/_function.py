"""A solve as a CasADi `Function`, with derivatives of any order by the implicit function theorem.

The solution y = (x, lam_g, lam_x) has R(y, θ) = 0, where θ is p and the limits, and R stacks
∇f + Jᵀ lam_g + lam_x, g less its active limit, and x less its active bound. So dy = S dR, with the
symmetric sensitivity S. A product u = Sr has (∂R/∂y) u + r = 0, and so is differentiated alike.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lsqn.interfaces._extras import require
from lsqn.linalg.arrays import Array

ca = require("casadi", "casadi")

INPUTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0")
OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")

# CasADi's graphs do not keep a callback of Python alive, and crash once it is gone.
_CALLBACKS: list[Any] = []


class Implicit(ca.Callback):  # type: ignore[name-defined]
    """A function of dense columns whose one output u has `residual`(u, *inputs) = 0.

    `inverse`(u, inputs) returns the map from a change of that residual to the change of u.
    """

    def __init__(
        self,
        name: str,
        sizes: Sequence[int],
        evaluate: Callable[..., Array],
        residual: Callable[..., Any],
        inverse: Callable[[Any, list[Any]], Callable[[Any], Any]],
    ) -> None:
        super().__init__()
        (*self._sizes, self._size), self._evaluate = sizes, evaluate
        self._residual, self._inverse = residual, inverse
        self.construct(name, {})
        _CALLBACKS.append(self)

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_sparsity_in(self, k: int) -> Any:
        return ca.Sparsity.dense(self._sizes[k], 1)

    def get_sparsity_out(self, k: int) -> Any:
        return ca.Sparsity.dense(self._size, 1)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, given: Any, found: Any) -> int:
        pairs = zip(given, self._sizes, strict=True)
        u = self._evaluate(*(np.frombuffer(a).copy() if a else np.zeros(n) for a, n in pairs))
        if found[0]:
            np.frombuffer(found[0])[:] = u
        return 0

    def has_forward(self, count: int) -> bool:
        return True

    has_reverse = has_forward

    def get_forward(self, count: int, name: str, ins: Any, outs: Any, options: Any) -> Any:
        inputs, u, R, S = self._symbols()
        seeds = [ca.MX.sym("seed", size, count) for size in self._sizes]
        changes = S(ca.jtimes(R, ca.vertcat(*inputs), ca.vertcat(*seeds)))
        return ca.Function(name, [*inputs, u, *seeds], [changes], ins, outs, options)

    def get_reverse(self, count: int, name: str, ins: Any, outs: Any, options: Any) -> Any:
        (inputs, u, R, S), seed = self._symbols(), ca.MX.sym("seed", self._size, count)
        changes = ca.jtimes(R, ca.vertcat(*inputs), S(seed), True)
        parts = ca.vertsplit(changes, np.cumsum([0, *self._sizes]).tolist())
        return ca.Function(name, [*inputs, u, seed], parts, ins, outs, options)

    def _symbols(self) -> tuple[list[Any], Any, Any, Callable[[Any], Any]]:
        inputs, u = [ca.MX.sym("in", size) for size in self._sizes], ca.MX.sym("u", self._size)
        inverse = self._inverse(u, inputs)
        return inputs, u, self._residual(u, *inputs), lambda B: ca.hcat(map_columns(inverse, B))


def map_columns(function: Callable[[Any], Any], B: Any) -> list[Any]:
    """The function of each column."""
    return [function(column) for column in ca.horzsplit(B)]


def solver_function(
    name: str, model: Any, solve: Callable[..., Array], times: Callable[..., Array], sign: float
) -> Any:
    """The function with the inputs and outputs of `nlpsol`, for a `model` from x and p to f and g.

    `solve` maps those inputs to y. `times` maps y, θ and r to Sr. A negative `sign` maximizes.
    """
    n, m, parameters = model.nnz_in(0), model.nnz_out(1), model.sparsity_in(1)
    theta, size = [parameters.nnz(), n, n, m, m], 2 * n + m
    lagrangian = model.factory(
        "lagrangian",
        ["x", "p", "lam:f", "lam:g"],
        ["f", "g", "grad:L:x", "grad:L:p"],
        {"L": ["f", "g"]},
    )
    of_x = model.factory("of_x", ["x", "p", "lam:f", "lam:g"], ["g", "grad:L:x"], {"L": ["f", "g"]})

    def conditions(y: Any, p: Any, lbx: Any, ubx: Any, lbg: Any, ubg: Any) -> Any:
        x, v, z = ca.vertsplit(y, [0, n, n + m, size])
        g, gradient = of_x(x, ca.MX(parameters, p), 1, v)
        rows, bounds = (
            g - ca.if_else(sign * v > 0, ubg, lbg),
            x - ca.if_else(sign * z > 0, ubx, lbx),
        )
        return ca.vertcat(gradient + z, rows, bounds)

    def linearized(u: Any, y: Any, *others: Any) -> Any:
        return ca.jtimes(conditions(y, *others[:-1]), y, u) + others[-1]

    def sensitivity(y: Any, *data: Any) -> Callable[[Any], Any]:
        return lambda r: product.call([y, *data, r])[0]

    product = Implicit(
        "sensitivity",
        [size, *theta, size, size],
        times,
        linearized,
        lambda u, a: sensitivity(*a[:-1]),
    )
    solution = Implicit(
        "solution",
        [n, *theta, n, m, size],
        solve,
        lambda y, *inputs: conditions(y, *inputs[1:6]),
        lambda y, inputs: sensitivity(y, *inputs[1:6]),
    )
    shapes = [n, parameters, n, n, m, m, n, m]
    inputs = [ca.MX.sym(*named) for named in zip(INPUTS, shapes, strict=True)]
    y = solution(inputs[0], ca.vec(inputs[1].nz[:]), *inputs[2:])
    x, v, z = ca.vertsplit(y, [0, n, n + m, size])
    f, g, _, of_p = lagrangian(x, inputs[1], 1, v)
    defaults = {"default_in": [0, 0, -np.inf, np.inf, -np.inf, np.inf, 0, 0]}
    return ca.Function(name, inputs, [x, f, g, z, v, -of_p], INPUTS, OUTPUTS, defaults)
