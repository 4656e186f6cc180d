"""The context of a TAO solver of type "python". TAO's own test decides when a run has converged."""

from math import inf
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._minimize import minimize
from lsqn._status import Status
from lsqn.interfaces.petsc._problem import PETSc, Problem
from lsqn.io.text import is_number
from lsqn.linalg.arrays import TINY
from lsqn.solver.callback import FromStart

REASONS = {
    Status.SOLVED: "CONVERGED_GATOL",
    Status.MAX_ITERATIONS: "DIVERGED_MAXITS",
    Status.MAX_EVALUATIONS: "DIVERGED_MAXFCN",
    Status.STALLED: "DIVERGED_TR_REDUCTION",
}

PREFIX = "tao_lsqn_"


class Tao:
    """lsqn as a solver of PETSc's TAO, which ``tao.getPythonContext()`` returns.

    Attributes
    ----------
    options : dict
        The options of `lsqn.minimize`, and "method", "hessian" and "linear_constraints".
        `setFromOptions` adds those that begin with ``-tao_lsqn_``.
    result : OptimizeResult
        The result of the last solve.
    """

    def __init__(self) -> None:
        self.options: dict[str, Any] = {}
        self.result: OptimizeResult | None = None

    def setFromOptions(self, tao: Any) -> None:
        """Read lsqn's options from PETSc's database."""
        database = PETSc.Options((tao.getOptionsPrefix() or "") + PREFIX)
        for name in database.getAll():
            self.options[name] = _value(database.getString(name))

    def solve(self, tao: Any) -> None:
        """Minimize from TAO's solution vector, which gets the last point."""
        problem, options = Problem(tao), dict(self.options)
        method, is_linear = options.pop("method", None), options.pop("linear_constraints", False)
        x0, comm = np.array(problem.x.array_r), tao.getComm().tompi4py()
        limit, ctol = tao.getMaximumFunctionEvaluations(), tao.getConstraintTolerances()[0]
        own = {"gtol": TINY, "ctol": ctol or None, "maxfun": limit if limit > 0 else inf}
        is_newton = bool(options.pop("hessian", True) and tao.getHessian()[0])
        own |= {"maxiter": inf, "comm": comm if comm.size > 1 else None}
        own |= {} if "metric" in options else problem.space(is_newton)
        result = minimize(
            problem.value_and_gradient,
            x0,
            method=method,
            jac=True,
            hessp=problem.hessp if is_newton else None,
            bounds=problem.bounds,
            constraints=problem.constraints(x0, is_linear),
            callback=FromStart(problem.has_ended),
            options=own | options,
        )
        self.result, problem.x.array[:] = result, result.x
        if not tao.getConvergedReason():
            reason = REASONS.get(result.status, "DIVERGED_USER")
            tao.setConvergedReason(getattr(PETSc.TAO.ConvergedReason, reason))


def _value(text: str) -> Any:
    """An option without a value is a switch that is on."""
    if is_number(text):
        return int(text) if text.isdecimal() else float(text)
    return {"": True, "true": True, "false": False}.get(text.lower(), text)
