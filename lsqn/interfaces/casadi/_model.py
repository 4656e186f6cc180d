"""The functions and sparse derivatives of a CasADi model, on NumPy's arrays."""

import re
from collections.abc import Callable, Mapping
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from lsqn.driver.options import Setup
from lsqn.interfaces import _ipopt_options
from lsqn.interfaces._extras import require
from lsqn.interfaces._program import (
    as_model,
    is_dense,
    longest_short_row,
    nearby,
    solve_model,
    translated,
)
from lsqn.interfaces.casadi._linearity import linear_rows
from lsqn.linalg.arrays import Array, Mask
from lsqn.linalg.kernels import csr
from lsqn.linalg.operator import SymmetricOperator
from lsqn.model.bounds import Box
from lsqn.model.model import UNSCALED, Factors, Model

ca = require("casadi", "casadi")

# A graph of matrix operations is expanded into scalar ones if it has a node for every so many
# variables, as one that a loop has built does.
VARIABLES_PER_NODE = 20

# It is not if its matrix products have more terms than this for each node. From there on, the
# derivatives of the scalar graph take longer to build than a solve saves.
TERMS_PER_NODE = 3


class Compiled:
    """A function from vectors to the stored entries of its `outputs`, without CasADi's copies."""

    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        self._function = ca.Function("function", inputs, outputs)
        self._buffer, self._evaluate = self._function.buffer()
        self._sizes = [output.nnz() for output in outputs]

    def __call__(self, *arguments: Array) -> list[Array]:
        inputs = [np.array(a, float) for a in arguments]
        outputs = [np.full(size, np.nan) for size in self._sizes]
        for k, array in enumerate(inputs):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(outputs):
            self._buffer.set_res(k, array.data)
        if (failure := self._failure()) is None:
            return [np.nan * output for output in outputs] if self._buffer.ret() else outputs
        # SUNDIALS reports Ctrl-C as a failure of its own, but one that does not repeat.
        is_of_sundials = re.search(r"\b(CV|IDA)_", failure)
        if "KeyboardInterrupt" in failure or (is_of_sundials and self._failure() is None):
            raise KeyboardInterrupt
        return [np.nan * output for output in outputs]

    def _failure(self) -> str | None:
        """Evaluate. An integrator or a root finder may fail at a point."""
        try:
            self._evaluate()
        except RuntimeError as error:
            return str(error)
        return None


def compiled_transpose(inputs: list[Any], matrix: Any) -> Callable[..., Any]:
    """The function for the transpose of a matrix: CasADi stores columns, and lsqn rows."""
    function, pattern = Compiled(inputs, [matrix]), matrix.sparsity()
    layout = np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)
    empty = sparse.csr_array((np.zeros(pattern.nnz()), *layout), matrix.shape[::-1])
    return lambda *values: csr.with_values(empty, function(*values)[0])


def compiled_jacobian(x: Any, p: Any, g: Any) -> Callable[..., Any]:
    """The function of x and p for the Jacobian of g.

    CasADi differentiates all rows in one mode. With a dense row and a dense column, either mode
    takes n passes, so the long rows are then differentiated apart.
    """
    pattern = ca.jacobian_sparsity(g, x)
    in_rows, in_columns = np.diff(pattern.T.colind()), np.diff(pattern.colind())
    longest = longest_short_row(in_rows)
    short, long = np.flatnonzero(in_rows <= longest), np.flatnonzero(in_rows > longest)
    if min(in_rows.max(initial=0), in_columns.max(initial=0)) <= longest + 2 * len(long):
        return compiled_transpose([x, p], ca.jacobian(g, x).T)
    parts = (ca.jacobian(g[rows.tolist()], x).T for rows in (short, long))
    stacked, order = compiled_transpose([x, p], ca.horzcat(*parts)), np.argsort(np.r_[short, long])
    return lambda x, p: stacked(x, p)[order]


def _gains_by_expansion(whole: Any) -> bool:
    """Whether a graph has many small nodes, and neither large products nor integrators."""
    if VARIABLES_PER_NODE * whole.n_instructions() < whole.nnz_in(0):
        return False
    for part in (whole, *whole.find_functions(-1)):
        if part.name_out()[:1] == ca.integrator_out()[:1]:
            return False
        if part.is_a("MXFunction"):
            nodes = range(part.n_instructions())
            products = (
                part.instruction_MX(k) for k in nodes if part.instruction_id(k) == ca.OP_MTIMES
            )
            terms = sum(c.dep(1).nnz() * c.dep(2).nnz() / c.dep(2).size1() for c in products)
            if terms > TERMS_PER_NODE * len(nodes):
                return False
    return True


class CompiledModel:
    """Minimize f(x, p) with limits on g(x, p). It is built once, for any p and any limits."""

    def __init__(self, x: Any, p: Any, f: Any, g: Any, expand: bool | None = None) -> None:
        whole = ca.Function("model", [x, p], [ca.densify(f), ca.densify(g)], {"allow_free": True})
        if whole.has_free():
            raise ValueError(f"f and g depend on {whole.get_free()}, which are not in x or p")
        if not x.is_dense():
            raise ValueError(f"x has only {x.nnz()} of its {x.numel()} entries, but must be dense")
        self.n, self.m = x.numel(), g.numel()
        self._stored = np.array(p.sparsity().find(), np.intp)  # the entries that a sparse p has
        if isinstance(x, ca.MX) and expand is not False:
            x, p, f, g = self._expanded(whole, expand) or (x, p, f, g)
        self._x, self._p, self._f, self._g = x, p, ca.densify(f), ca.densify(g)
        self._fun = Compiled([x, p], [self._f])
        self._gradient = Compiled([x, p], [ca.densify(ca.gradient(self._f, x))])
        self._rows = Compiled([x, p], [self._g])
        self._jacobian = compiled_jacobian(x, p, self._g)
        self.linear = linear_rows(x, p, self._g)
        self._hessian: Callable[..., Any] | None = None
        self._cache: dict[Any, Any] = {}

    @cached_property
    def function(self) -> Any:
        """CasADi's function from x and p to f and g."""
        return ca.Function("model", [self._x, self._p], [self._f, self._g], ["x", "p"], ["f", "g"])

    def solve(
        self,
        x0: Array,
        p: Array,
        bounds: Box,
        limits: Box,
        options: Mapping[str, Any],
        method: Any = None,
        callback: Any = None,
        factors: Factors = UNSCALED,
        started: float | None = None,
    ) -> OptimizeResult:
        """Solve for this p and these limits. The options may be IPOPT's, once `gathered`."""
        started = perf_counter() if started is None else started
        model = self.model(x0, p, bounds, limits, options, factors)
        return solve_model(model, x0, translated(model, x0, options), method, callback, started)

    @property
    def setup(self) -> Setup | None:
        """The set-up of the last solve."""
        return self._cache.get("setup")

    def model(
        self,
        x0: Array,
        p: Array,
        bounds: Box,
        limits: Box,
        options: Mapping[str, Any],
        factors: Factors = UNSCALED,
    ) -> Model:
        """The `Model` for this p and these limits."""
        bounds, limits = (
            _ipopt_options.with_infinities(box.lower, box.upper, options)
            for box in (bounds, limits)
        )
        p = p if len(p) == len(self._stored) else p[self._stored]
        exact = _ipopt_options.uses_hessians(options)
        if exact and self._hessian is None:
            self._hessian = self._make_hessian(nearby(x0, bounds), p)
        rows = {"fun": lambda x, p: self._rows(x, p)[0], "jac": self._jacobian}
        return as_model(
            bounds,
            limits,
            rows | {"linear": self.linear, "origin": np.zeros(self.n)},
            fun=lambda x, p: float(self._fun(x, p)[0][0]),
            jac=lambda x, p: self._gradient(x, p)[0],
            args=(p,),
            lagrangian_hess=self._hessian if exact else None,
            factors=_ipopt_options.scaling(options, factors),
            cache=self._cache,
        )

    def not_finite(self, x: Array, p: Array) -> tuple[bool, Mask]:
        """Whether f, and which rows of g, have a value or a slope that is not finite."""
        p = p[self._stored]
        of_f, J = np.r_[self._fun(x, p)[0], self._gradient(x, p)[0]], self._jacobian(x, p).tocoo()
        rows = ~np.isfinite(self._rows(x, p)[0])
        rows[J.row[~np.isfinite(J.data)]] = True
        return not np.isfinite(of_f).all(), rows

    def sensitivity(self, x: Array, p: Array, v: Array) -> Array:
        """The derivative of f + vᵀg with respect to p."""
        return self._of_parameters(x, p[self._stored], v)[0] if len(p) else np.zeros(0)

    @cached_property
    def _of_parameters(self) -> Compiled:
        v = type(self._x).sym("v", self.m)
        gradient = ca.gradient(self._f + ca.dot(v, self._g), self._p)
        return Compiled([self._x, self._p, v], [ca.densify(gradient)])

    def _expanded(self, whole: Any, expand: bool | None) -> tuple[Any, ...] | None:
        if expand is None and not _gains_by_expansion(whole):
            return None
        try:
            scalar = whole.expand()
        except RuntimeError:  # it has a part that exists only for matrices, such as an integrator
            if expand:
                raise
            return None
        inputs = scalar.sx_in()
        return *inputs, *scalar(*inputs)

    def _make_hessian(self, sample: Array, parameters: Array) -> Callable[..., Any]:
        """The `lagrangian_hess` of a `Model`. Its products at `sample` show whether it is dense."""
        x, p, n, rows = self._x, self._p, self.n, ca.vertcat(self._f, self._g)
        v, d = type(x).sym("v", rows.numel()), type(x).sym("d", n)
        gradient = ca.densify(ca.gradient(ca.dot(v, rows), x))
        times = Compiled([x, p, v, d], [ca.densify(ca.jtimes(gradient, x, d))])

        def operator(x: Array, p: Array, v: Array) -> SymmetricOperator:
            return SymmetricOperator(n, lambda d: times(x, p, v, d)[0])

        weights = np.random.default_rng(0).uniform(1, 2, rows.numel())
        hessian: Callable[..., Any] = operator
        if not is_dense(operator(sample, parameters, weights).dot, (n, n)):
            hessian = compiled_transpose([x, p, v], ca.jacobian(gradient, x, {"symmetric": True}))
        return lambda x, v, weight, p: hessian(x, p, np.concatenate([[weight], v]))
