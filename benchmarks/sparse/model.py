"""A problem as CasADi expressions, from which every solver gets the same derivatives."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

from lsqn.gallery import NonlinearProblem


class Model:
    """Variables and constraints are added in blocks. `f` is the objective."""

    f: Any

    def __init__(self) -> None:
        self._variables: list[tuple[Any, ...]] = []
        self._constraints: list[tuple[Any, ...]] = []

    def variables(self, start: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Any:
        start = np.atleast_1d(start)
        x = casadi.SX.sym("x", len(start))
        self._variables.append((x, *np.broadcast_arrays(start, lower, upper)))
        return x

    def require(self, c: Any, lower: Any = 0.0, upper: Any = 0.0) -> None:
        self._constraints.append((c, *(np.broadcast_to(a, c.numel()) for a in (lower, upper))))

    def for_nlpsol(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The expressions, and the arguments of a solve."""
        (x, *of_x), (g, *of_g) = (
            zip(*b, strict=True) for b in (self._variables, self._constraints)
        )
        numbers = (np.concatenate(parts).astype(float) for parts in (*of_x, *of_g))
        given = dict(zip(("x0", "lbx", "ubx", "lbg", "ubg"), numbers, strict=True))
        return {"x": casadi.vertcat(*x), "f": self.f, "g": casadi.vertcat(*g)}, given

    def problem(self, name: str = "") -> NonlinearProblem:
        """The model for lsqn."""
        nlp, given = self.for_nlpsol()
        x, f, g = nlp["x"], nlp["f"], nlp["g"]
        v = casadi.SX.sym("v", g.numel())
        both = _vector([x], casadi.vertcat(f, casadi.gradient(f, x)))

        def fun(x: Any) -> tuple[float, Any]:
            values = both(x)
            return values[0], values[1:]

        jac = _matrix([x], casadi.jacobian(g, x))
        hess = _matrix([x, v], casadi.hessian(casadi.dot(v, g), x)[0])
        rows = NonlinearConstraint(_vector([x], g), given["lbg"], given["ubg"], jac, hess)
        of_f, bounds = _matrix([x], casadi.hessian(f, x)[0]), Bounds(given["lbx"], given["ubx"])
        return NonlinearProblem(name, fun, given["x0"], rows, of_f, bounds)


def _vector(inputs: list[Any], output: Any) -> Callable[..., Any]:
    return _entries(inputs, casadi.densify(output))


def _matrix(inputs: list[Any], output: Any) -> Callable[..., Any]:
    entries, pattern = _entries(inputs, output.T), output.T.sparsity()
    places = np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)
    return lambda *given: sparse.csr_array((entries(*given), *places), output.shape)


def _entries(inputs: list[Any], output: Any) -> Callable[..., Any]:
    """The stored entries of an expression, without CasADi's slow conversions."""
    buffer, evaluate = casadi.Function("entries", inputs, [output]).buffer()

    def entries(*given: Any) -> Any:
        result, given = np.empty(output.nnz()), [np.ascontiguousarray(a, float) for a in given]
        for k, argument in enumerate(given):
            buffer.set_arg(k, memoryview(argument))
        buffer.set_res(0, memoryview(result))
        evaluate()
        return result

    return entries
