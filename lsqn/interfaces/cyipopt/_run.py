"""One solve on cyipopt's callbacks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint, OptimizeResult

from lsqn._check_derivatives import check_derivatives
from lsqn.driver.options import multipliers_alone
from lsqn.interfaces import _ipopt_options
from lsqn.interfaces._program import as_model, solve_model, translated
from lsqn.interfaces._triplets import Triplets
from lsqn.interfaces.cyipopt import _info
from lsqn.linalg.arrays import Array, as_real, largest
from lsqn.methods.interior.barrier_problem import push_inside
from lsqn.model.bounds import Box
from lsqn.model.model import Factors
from lsqn.solver.callback import FromStart


class CyIpoptEvaluationError(ArithmeticError):
    """A callback raises this where it is undefined, and the step is then shortened."""


def is_evaluation_error(error: Exception) -> bool:
    """Whether an error has the name of `CyIpoptEvaluationError`, as cyipopt's own class has."""
    return any(kind.__name__ == CyIpoptEvaluationError.__name__ for kind in type(error).__mro__)


class Run:
    """One solve, which minimizes the scaled objective of the `owner` of the callbacks."""

    def __init__(
        self,
        owner: Any,
        bounds: Box,
        limits: Box,
        options: dict[str, Any],
        scaling: Factors,
        x0: Array,
        cache: dict[Any, Any],
    ) -> None:
        self._owner, self._options, self._cache = owner, options, cache
        self._sign = sign = float(np.sign(scaling.objective))
        self.latest: OptimizeResult | None = None
        n, m = len(x0), len(limits.lower)
        J = self._triplets("jacobian", (m, n), lambda: np.indices((m, n)))
        rows_jac: Any = self._callback("jacobian", J.undefined, J.matrix) if m else None
        if options.get("jacobian_approximation") == "finite-difference-values":
            rows_jac = "2-point"
        hess = None
        if _ipopt_options.uses_hessians(options) and callable(getattr(owner, "hessian", None)):
            H = self._triplets("hessian", (n, n), lambda: np.tril_indices(n))
            hess = self._callback("hessian", H.undefined, H.matrix)
        jac: Any = self._callback("gradient", lambda: np.nan * x0, lambda g: sign * np.ravel(g))
        if options.get("gradient_approximation") == "finite-difference-values":
            jac = "2-point"
        of_kind = (options.get(f"jac_{kind}_constant") == "yes" for kind in "cd")
        linear = np.where(limits.lower == limits.upper, *of_kind) & callable(rows_jac)
        rows = {
            "fun": self._callback("constraints", lambda: np.full(m, np.nan), np.ravel),
            "jac": rows_jac,
            "pattern": None if callable(rows_jac) else sparse.csr_array(J.pattern != 0),
        }
        self._rows, self._bounds, self._limits = rows, bounds, limits
        self._model = as_model(
            bounds,
            limits,
            rows | {"linear": linear, "origin": bounds.clip(x0)},
            fun=self._callback(
                "objective", lambda: np.nan, lambda f: sign * as_real(f, "objective")
            ),
            jac=jac,
            lagrangian_hess=hess and (lambda x, v, weight: hess(x, v, sign * weight)),
            factors=replace(scaling, objective=abs(scaling.objective)),
            cache=cache,
        )

    def solve(self, x0: Array, lagrange: Any, zl: Any, zu: Any) -> dict[str, Any]:
        """Solve from x0 and these multipliers, and return cyipopt's `info`."""
        model, given, sign = self._model, self._options, self._sign
        if "bound_push" in given:
            x0 = push_inside(x0, self._bounds, 1.0, part=given["bound_push"])
        options = translated(model, x0, given)
        method, n, m = options.pop("method", None), len(x0), len(self._limits.lower)
        sizes = {"lagrange": m, "zl": n, "zu": n}
        pairs = zip((lagrange, zl, zu), sizes.items(), strict=True)
        v = [of_size(a if np.size(a) else None, name, size, 0.0) for a, (name, size) in pairs]
        if given.get("warm_start_init_point") == "yes" and any(map(np.any, v)):
            multipliers = [sign * v[0], sign * (v[2] - v[1])]
            options["warm_start"] = multipliers_alone(multipliers)
        if given.get("derivative_test", "none") != "none":
            self._check_derivatives(self._bounds.clip(x0))
        reports = callable(getattr(self._owner, "intermediate", None))
        result = solve_model(
            model, x0, options, method, FromStart(self._stops) if reports else None
        )
        return self._in_ipopts_terms(result) | _info.ending(result, given, sign)

    def _check_derivatives(self, x: Array) -> None:
        model, m, both = self._model, len(self._limits.lower), self._model.lagrangian_hess
        hess = both and (lambda x: both(x, np.zeros(m), 1.0))
        of_rows = both and (lambda x, v: both(x, v, 0.0))
        rows = [NonlinearConstraint(self._rows["fun"], 0, 0, self._rows["jac"], of_rows)]
        print(check_derivatives(model.fun, x, (), model.jac, hess, constraints=rows[:m]))

    def iterate(self) -> dict[str, Any]:
        """The point and the multipliers of the `latest` report."""
        return self._in_ipopts_terms(self.latest)

    def violations(self) -> dict[str, Any]:
        """The residuals of the `latest` report."""
        assert self.latest is not None
        (g, x), (v, z) = self.latest.constr, self.latest.v
        outside, products = self._bounds.excess(x), self._bounds.products(z, x)
        return {
            "x_L_violation": np.maximum(-outside, 0.0),
            "x_U_violation": np.maximum(outside, 0.0),
            "compl_x_L": products * (z < 0),
            "compl_x_U": products * (z > 0),
            "grad_lag_x": self._sign * self.latest.lagrangian_grad,
            "g_violation": np.abs(self._limits.excess(g)),
            "compl_g": self._limits.products(v, g),
        }

    def _in_ipopts_terms(self, result: Any) -> dict[str, Any]:
        return _info.iterate(result.x, result.constr[0], result.v[0], result.v[1], self._sign)

    def _stops(self, now: OptimizeResult) -> bool:
        """Call `intermediate`. lsqn has no counterpart of its shift and its step lengths."""
        before, self.latest = self.latest or now, now
        errors = now.constr_violation, now.optimality, float(np.nan_to_num(now.barrier_parameter))
        step = largest(now.x - before.x), 0.0, 1.0, 1.0, now.nfev - before.nfev
        answer = self._owner.intermediate(0, now.nit, self._sign * now.fun, *errors, *step)
        return answer is not None and not answer

    def _triplets(self, name: str, shape: tuple[int, int], whole: Callable[[], Any]) -> Triplets:
        structure = getattr(self._owner, f"{name}structure", None)
        places = structure() if callable(structure) and shape[0] else whole()
        key, known = (
            [np.asarray(part).tobytes() for part in places],
            self._cache.setdefault(name, {}),
        )
        if known.get("key") != key:
            known.update(key=key, triplets=Triplets(name, places, shape, name == "hessian"))
        triplets: Triplets = known["triplets"]
        return triplets

    def _callback(
        self, name: str, undefined: Callable[[], Any], convert: Callable[[Any], Any]
    ) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                values = getattr(self._owner, name)(*arguments)
            except ArithmeticError as error:
                if not is_evaluation_error(error):
                    raise
                values = undefined()
            return convert(values)

        return call


def of_size(given: Any, name: str, size: int, default: float) -> Array:
    """None stands for the `default`, in one entry or in all."""
    vector = np.full(size, default) if given is None else np.ravel(as_real(given, name)).copy()
    if given is not None and np.isnan(vector).any():
        vector[[entry is None for entry in np.ravel(given)]] = default
    if len(vector) != size:
        raise ValueError(f"{name} has {len(vector)} entries, but must have {size}")
    return vector
