"""CasADi's `nlpsol`: its options, its statistics, and the solves behind its `Function`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from time import perf_counter, process_time
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._status import Status
from lsqn.driver.options import multipliers_alone
from lsqn.interfaces.casadi._arguments import columns, from_dict, ipopt_options
from lsqn.interfaces.casadi._function import solver_function
from lsqn.interfaces.casadi._model import CompiledModel, ca
from lsqn.linalg.arrays import Array, NotFiniteError
from lsqn.model.bounds import Box
from lsqn.model.model import UNSCALED, Model
from lsqn.sensitivity.active_set import NoDerivativeError, sensitivity
from lsqn.sensitivity.operator import Sensitivity

# IPOPT's name for each ending, and CasADi's.
ENDINGS = {
    Status.SOLVED: ("Solve_Succeeded", "SUCCESS"),
    Status.MAX_ITERATIONS: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.MAX_EVALUATIONS: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.MAX_TIME: ("Maximum_WallTime_Exceeded", "LIMITED"),
    Status.CALLBACK: ("User_Requested_Stop", "UNKNOWN"),
    Status.STALLED: ("Search_Direction_Becomes_Too_Small", "UNKNOWN"),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", "INFEASIBLE"),
    Status.UNBOUNDED: ("Diverging_Iterates", "UNKNOWN"),
    Status.ILL_CONDITIONED: ("Error_In_Step_Computation", "UNKNOWN"),
    Status.INTERRUPTED: ("User_Requested_Stop", "UNKNOWN"),
    None: ("Invalid_Number_Detected", "NAN"),
}


def nlpsol(name: str, plugin: str, nlp: Any, options: Mapping[str, Any] | None = None) -> Any:
    """`casadi.nlpsol`, with lsqn as the solver whatever `plugin` says.

    The `Function` takes numbers or MX symbols, and can be embedded and differentiated. The
    derivative of a failed solve, or of a solution that has none, raises an error. A run starts from
    `x0`, and takes `lam_x0` and `lam_g0` for a warm start unless they are zero.

    Parameters
    ----------
    name : str
        The name of the function.
    plugin : str
        It is ignored.
    nlp : dict or casadi.Function
        The symbols "x" and "p", and the expressions "f" and "g"; or a function from those to these.
    options : dict, optional
        Those of `nlpsol`, of IPOPT or of `lsqn.minimize`.

    Examples
    --------
    >>> import casadi
    >>> x, p = casadi.MX.sym("x"), casadi.MX.sym("p")
    >>> solver = nlpsol("root", "ipopt", {"x": x, "p": p, "f": x**4 / 4 - p * x})
    >>> root = solver(x0=1, p=p)["x"]
    >>> both = casadi.Function("both", [p], [root, casadi.jacobian(root, p)])
    >>> [round(float(value), 5) for value in both(8)], solver.stats()["success"]
    ([2.0, 0.08333], True)
    """
    if isinstance(nlp, ca.Function):
        symbols = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        nlp = dict(zip("xpfg", [*symbols, *nlp.call(symbols)], strict=True))
    options = options or {}
    model = CompiledModel(*columns(from_dict(nlp)[0]), expand=options.get("expand"))
    return Solver(name, model, options)


class Solves:
    """The solves of one `Function`. It keeps the last result, and the last sensitivity."""

    def __init__(self, model: CompiledModel, options: Mapping[str, Any]) -> None:
        self._model, self._given, self._options = model, dict(options), ipopt_options(options)
        self._method = self._options.pop("method", None)
        self.sign = float(np.sign(self._options.get("obj_scaling_factor", 1.0)))
        self.stats: dict[str, Any] = {}
        self._failed: set[int] = set()  # the hashes of the inputs and outputs of failed solves
        self._known: tuple[bytes, Sensitivity] | None = None

    def solve(self, x0: Array, *data: Array) -> Array:
        """y, from the inputs of `nlpsol`."""
        (*theta, z, v), started, options = data, (perf_counter(), process_time()), self._options
        if v.any() or z.any():
            options = options | {"warm_start": multipliers_alone([v, z], self._model.setup)}
        try:
            result = self._model.solve(
                x0, *_arguments(theta), options, self._method, self._callback
            )
        except NotFiniteError as error:
            result = OptimizeResult(x=x0, v=[v, z], status=None, success=False, message=str(error))
        self.stats = _statistics(result, started)
        y = np.concatenate([result.x, *result.v])
        key = hash(_key(y, *theta))
        (self._failed.discard if result.success else self._failed.add)(key)
        if not result.success and self._given.get("error_on_fail"):
            raise RuntimeError(f"the solve has failed: {result.message}")
        return y

    def times(self, y: Array, *data: Array) -> Array:
        """The product of the sensitivity at y with the last of the `data`."""
        (*theta, r), n, m = data, self._model.n, self._model.m
        if hash(key := _key(y, *theta)) in self._failed:
            raise NoDerivativeError("the solve has failed, so there is no derivative")
        if self._known is None or self._known[0] != key:
            x, *v = np.split(y, [n, n + m])
            options = self._options | {"hessian_approximation": "exact"}
            model, v = self._model.model(x, *_arguments(theta), options), [self.sign * a for a in v]
            model = model if self.sign > 0 else _negated(model)
            result = OptimizeResult(x=x, v=v, success=True, setup=self._model.setup)
            self._known = key, sensitivity(model, result)
        S, (a, b, e) = self._known[1], np.split(r, [n, n + m])
        with np.errstate(all="ignore"):
            dx, dv, dz = S.with_bounds(self.sign * a, b[S.rows], e)
        u = np.concatenate([dx, np.zeros(m), self.sign * dz])
        u[n + S.rows] = self.sign * dv
        return u

    @property
    def _callback(self) -> Callable[..., bool] | None:
        if (function := self._given.get("iteration_callback")) is None:
            return None

        def report(x: Array, now: OptimizeResult) -> bool:
            if now.nit % self._given.get("iteration_callback_step", 1):
                return False
            found = {"x": x, "f": now.fun, "g": now.constr[0], "lam_g": now.v[0], "lam_x": now.v[1]}
            return bool(function.call([found.get(name, 0) for name in ca.nlpsol_out()])[0] != 0)

        return report


class Solver(ca.Function):
    """The `Function` of a model, with the statistics of its last solve."""

    def __init__(self, name: str, model: CompiledModel, options: Mapping[str, Any]) -> None:
        self._solves = solves = Solves(model, options)
        super().__init__(
            solver_function(name, model.function, solves.solve, solves.times, solves.sign)
        )

    def stats(self, *_: Any) -> dict[str, Any]:
        """As from IPOPT's solver. "message" has lsqn's own account."""
        return dict(self._solves.stats)

    def __deepcopy__(self, *_: Any) -> "Solver":
        return self  # as with CasADi's own functions, a copy is the same solver

    __copy__ = __deepcopy__


def _negated(model: Model) -> Model:
    """The model that minimizes −f."""
    hess: Any = model.lagrangian_hess
    return replace(
        model,
        fun=lambda x, p: -model.fun(x, p),
        jac=lambda x, p: -model.jac(x, p),
        lagrangian_hess=lambda x, v, weight, p: hess(x, v, -weight, p),
        factors=UNSCALED,
    )


def _arguments(theta: list[Array]) -> tuple[Array, Box, Box]:
    return theta[0], Box(*theta[1:3]), Box(*theta[3:])


def _key(*vectors: Array) -> bytes:
    return b"".join(vector.tobytes() for vector in vectors)


def _statistics(result: OptimizeResult, started: tuple[float, float]) -> dict[str, Any]:
    own, unified = ENDINGS[result.status]
    history, fields = (
        result.get("history", {}),
        {"obj": "fun", "inf_pr": "constr_violation", "inf_du": "optimality", "d_norm": "step_norm"},
    )
    counts = {"f": "nfev", "grad_f": "njev", "hess_l": "nhev"}
    return {
        "success": result.success,
        "return_status": own,
        "unified_return_status": f"SOLVER_RET_{unified}",
        "message": result.message,
        "iter_count": result.get("nit", 0),
        "iterations": {key: list(history.get(name, ())) for key, name in fields.items()},
        **{f"n_call_nlp_{key}": result.get(name, 0) for key, name in counts.items()},
        "t_wall_total": perf_counter() - started[0],
        "t_proc_total": process_time() - started[1],
    }
