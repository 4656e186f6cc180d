"""Solve a CasADi model: an `Opti`, or the dict that `nlpsol` takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from lsqn.driver.options import multipliers_alone
from lsqn.interfaces.casadi._arguments import DEFAULTS, columns, from_dict, ipopt_options
from lsqn.interfaces.casadi._model import CompiledModel, ca
from lsqn.linalg.arrays import Array, as_real
from lsqn.model.bounds import Box
from lsqn.model.model import UNSCALED, Factors

MULTIPLIERS = ("lam_g0", "lam_x0")


def solve(
    problem: Any,
    *,
    x0: Any = None,
    p: Any = None,
    lbx: Any = None,
    ubx: Any = None,
    lbg: Any = None,
    ubg: Any = None,
    lam_x0: Any = None,
    lam_g0: Any = None,
    warm_start: OptimizeResult | None = None,
    expand: bool | None = None,
    method: str | None = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimize f(x, p) with lbx ≤ x ≤ ubx and lbg ≤ g(x, p) ≤ ubg, on CasADi's derivatives.

    Parameters
    ----------
    problem : casadi.Opti or dict
        The dict has the symbols "x" and perhaps "p", and the expressions "f" and "g".
    x0, p, lbx, ubx, lbg, ubg, lam_x0, lam_g0 : array_like, optional
        As for a solver from `nlpsol`. An `Opti` has its own, which these replace.
    warm_start : OptimizeResult, optional
        An earlier result. The run starts from its solution, and takes over its derivatives if the
        model is the same. With a dict, it also supplies any p and limits that are left out.
    expand : bool, optional
        Whether to turn an MX graph into scalar operations. By default a graph of many nodes is.
    method, tol, callback, options
        As for `lsqn.minimize`. The options may also be IPOPT's.

    Returns
    -------
    OptimizeResult
        That of `lsqn.minimize`, with `f`, `g`, `lam_x`, `lam_g` and `lam_p` as from `nlpsol`.
        `value(expression)` evaluates any expression at the solution, and `setup_time` has the
        seconds spent outside the solver.

    Examples
    --------
    >>> import casadi
    >>> opti = casadi.Opti()
    >>> x, y = opti.variable(), opti.variable()
    >>> opti.minimize((x - 2) ** 2 + y**2)
    >>> opti.subject_to(x + y <= 1)
    >>> round(solve(opti).value(x - y), 6)
    2.0
    """
    started = perf_counter()
    expand = (options or {}).get("expand") if expand is None else expand
    options = ipopt_options(options or {})
    earlier = options.get("warm_start") if warm_start is None else warm_start
    before = None if earlier is None else earlier.get("value")
    given = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    given = {name: value for name, value in given.items() if _is_given(value)}
    lam_g0, lam_x0 = (value if _is_given(value) else None for value in (lam_g0, lam_x0))
    if isinstance(problem, ca.Opti):
        symbols, data = _from_opti(problem, given)
        # An Opti stacks these anew after any change, even of a value.
        nodes = [*ca.symvar(symbols[0]), *ca.symvar(symbols[1]), symbols[2]]
        nodes += problem.advanced.constraints()
    else:
        symbols, data = from_dict(problem)
        nodes = symbols
    is_same = isinstance(before, Evaluator) and before.has(nodes)
    model = before.model if before and is_same else CompiledModel(*columns(symbols), expand=expand)
    sizes = {"p": symbols[1].numel(), "lbg": model.m, "ubg": model.m, "lam_g0": model.m}
    if before and not isinstance(problem, ca.Opti):
        data = _inherited(before.data, data | given, sizes, model.n) | data
    if earlier is not None and len(earlier["x"]) == model.n:
        data["x0"] = earlier["x"]
    if sizes["p"] and "p" not in data | given:
        raise ValueError(f"the problem has {sizes['p']} parameters, but p is not given")
    if lam_x0 is not None or lam_g0 is not None:
        pairs = zip(MULTIPLIERS, (lam_g0, lam_x0), strict=True)
        v = [_vector(0.0 if a is None else a, name, sizes.get(name, model.n)) for name, a in pairs]
        earlier = {**(earlier or multipliers_alone(v)), "success": True, "v": v}
    data = DEFAULTS | {"p": 0.0} | data | given
    data = {name: _vector(value, name, sizes.get(name, model.n)) for name, value in data.items()}

    options |= {"warm_start": earlier} | ({} if tol is None else {"gtol": tol})
    boxes = Box(data["lbx"], data["ubx"]), Box(data["lbg"], data["ubg"])
    if (factors := _factors(problem)) is not UNSCALED:
        options["nlp_scaling_method"] = "user-scaling"
    result = model.solve(data["x0"], data["p"], *boxes, options, method, callback, factors, started)
    result.update(f=result.fun, g=result.constr[0], lam_g=result.v[0], lam_x=result.v[1])
    result.lam_p = -model.sensitivity(result.x, data["p"], result.lam_g)
    values = [result.x.copy(), data["p"], result.lam_g.copy()]
    result.value = Evaluator(problem, symbols[:2], values, model, nodes, data)
    result.setup_time = perf_counter() - started - result.execution_time
    return result


@dataclass(repr=False)
class Evaluator:
    """`result.value`. It also keeps what a warm start takes over."""

    problem: Any
    symbols: list[Any]  # x and p
    values: list[Array]  # of those, and of the multipliers of g
    model: CompiledModel
    nodes: list[Any]  # the expressions that the model was built from
    data: dict[str, Array]

    def __post_init__(self) -> None:
        if isinstance(self.problem, ca.Opti):
            self.symbols.append(self.problem.lam_g)
            self.problem = self.problem.copy()  # with the values of its parameters as they are now

    def __call__(self, expression: Any) -> Any:
        """A number, a vector or a matrix, as `OptiSol.value` gives it."""
        inputs = [ca.vec(symbol) for symbol in self.symbols]
        values, outputs = self.values[: len(inputs)], [type(inputs[0])(expression)]
        function = ca.Function("value", inputs, outputs, {"allow_free": True})
        if function.has_free():
            if not isinstance(self.problem, ca.Opti):
                raise ValueError(f"the expression depends on {function.get_free()}, not in x or p")
            unused = function.free_mx()  # these keep their initial values
            values += [self.problem.value(symbol, self.problem.initial()) for symbol in unused]
            function = ca.Function("value", inputs + unused, outputs)
        if not ((value := function(*values)).is_dense() or value.is_vector()):
            return value.sparse()
        value = value.full()
        return float(value.item()) if value.size == 1 else value.squeeze()

    def has(self, nodes: list[Any]) -> bool:
        """Whether these are the very expressions of its model."""
        return len(nodes) == len(self.nodes) and all(map(_is_same, self.nodes, nodes))

    def __repr__(self) -> str:
        return "<the value of an expression at x>"


def _inherited(
    earlier: Mapping[str, Array], given: Mapping[str, Any], sizes: Mapping[str, int], n: int
) -> dict[str, Array]:
    """The p and the limits of an earlier solve that this one leaves out."""
    kept = {k: v for k, v in earlier.items() if k not in (*given, "x0") and np.isfinite(v).any()}
    for name, values in kept.items():
        if len(values) != sizes.get(name, n):
            raise ValueError(f"{name} of warm_start does not fit this problem, so give it anew")
    return kept


def _is_given(value: Any) -> bool:
    """As for CasADi, an empty argument stands for the default."""
    is_empty_list = isinstance(value, list | tuple) and not value
    return not (value is None or is_empty_list or 0 in getattr(value, "shape", ()))


def _is_same(a: Any, b: Any) -> bool:
    if type(a) is not type(b) or a.shape != b.shape:
        return False
    return a is b or not a.numel() or bool(ca.is_equal(a, b))


def _from_opti(opti: Any, given: Mapping[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    x, p, advanced = opti.x, opti.p, opti.advanced
    for symbol in ca.symvar(x):
        # CasADi leaves the domain unset for a variable that was made from a symbol.
        if advanced.get_meta(symbol).domain == ca.OPTI_DOMAIN_INTEGER:
            raise ValueError(f"{symbol} is an integer variable, but lsqn takes only real ones")
    for k, constraint in enumerate(advanced.constraints()):
        if advanced.get_meta_con(constraint).type == ca.OPTI_PSD:
            raise ValueError(
                f"constraint {k} is an inequality of matrices, which Opti reads as semidefinite, "
                "and lsqn does not take; for limits on the entries, apply casadi.vec to it"
            )
    try:
        values = given["p"] if "p" in given else opti.value(p) if p.numel() else 0.0
    except RuntimeError:
        raise ValueError("a parameter has no value: give it one with opti.set_value") from None
    values = _vector(values, "p", p.numel())
    lbg, ubg = ca.Function("limits", [p], [opti.lbg, opti.ubg])(values)
    data = {"x0": opti.value(x, opti.initial()), "p": values, "lbg": lbg, "ubg": ubg}
    return [x, p, opti.f, opti.g], data


def _factors(problem: Any) -> Factors:
    """An Opti divides f, the variables and the rows by their linear scales."""
    if not isinstance(problem, ca.Opti):
        return UNSCALED
    x, g = (np.abs(a.full().ravel()) for a in (problem.x_linear_scale, problem.g_linear_scale))
    factors = Factors(1 / problem.f_linear_scale, 1 / x, 1 / g)
    return factors if factors.transforms or factors.objective != 1 else UNSCALED


def _vector(value: Any, name: str, size: int) -> Array:
    value = getattr(value, "cat", value)
    value = value.toarray() if sparse.issparse(value) else value
    vector = as_real(ca.DM(value).full() if isinstance(value, ca.DM | list) else value, name)
    if vector.size not in (1, size):
        raise ValueError(f"{name} has {vector.size} entries, but must have {size}")
    return np.array(np.broadcast_to(vector.ravel("F"), size))
