"""Importing this module registers `SolverFactory("lsqn")`.

Examples
--------
>>> import pyomo.environ as pyo
>>> model = pyo.ConcreteModel()
>>> model.x = pyo.Var(bounds=(0, 1))
>>> model.profit = pyo.Objective(expr=model.x - model.x**2, sense=pyo.maximize)
>>> print(pyo.SolverFactory("lsqn").solve(model).solver.termination_condition)
optimal
>>> round(model.x.value, 6)
0.5
"""

import re
from collections.abc import Mapping
from itertools import compress
from typing import Any, Self

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn import __version__
from lsqn._status import MESSAGES, Status
from lsqn.interfaces import _ipopt_options
from lsqn.interfaces._extras import require
from lsqn.interfaces._pyomo_expressions import Translator, ca
from lsqn.linalg.arrays import Array, NotFiniteError
from lsqn.methods.interior.barrier_problem import push_inside
from lsqn.model.bounds import Box
from lsqn.model.model import Factors
from lsqn.problem.constraints import MOST_NAMED

pyo = require("pyomo.environ", "pyomo")
opt = require("pyomo.opt", "pyomo")
errors = require("pyomo.common.errors", "pyomo")
Bunch = require("pyomo.common.collections", "pyomo").Bunch
# This is imported only once CasADi is known to be there.
CompiledModel = require("lsqn.interfaces.casadi._model", "pyomo").CompiledModel

__all__ = ["Solver"]

# Pyomo's termination condition, and its status of the solver.
ENDINGS = {
    Status.SOLVED: ("optimal", "ok"),
    Status.MAX_ITERATIONS: ("maxIterations", "warning"),
    Status.MAX_EVALUATIONS: ("maxEvaluations", "warning"),
    Status.MAX_TIME: ("maxTimeLimit", "warning"),
    Status.CALLBACK: ("userInterrupt", "warning"),
    Status.STALLED: ("minStepLength", "warning"),
    Status.INFEASIBLE: ("infeasible", "warning"),
    Status.UNBOUNDED: ("unbounded", "warning"),
    Status.ILL_CONDITIONED: ("other", "warning"),
    Status.INTERRUPTED: ("userInterrupt", "warning"),
}

# The kinds of active component that a model may have.
KINDS = {pyo.Block, pyo.Objective, pyo.Constraint, pyo.Suffix}

# A constraint without free variables may be violated by this much.
CTOL = 1e-8

# Arguments of Pyomo's `solve` about files, of which lsqn writes none.
ABOUT_FILES = {
    "suffixes",
    "keepfiles",
    "symbolic_solver_labels",
    "logfile",
    "report_timing",
    "io_options",
}


class InfeasibleConstraintError(errors.InfeasibleConstraintException, ValueError):  # type: ignore[name-defined]
    """No values of the variables could meet this constraint, or these bounds."""


@pyo.SolverFactory.register("lsqn", doc="Large-scale nonlinear optimization by lsqn")
class Solver:
    """`options` are those of `lsqn.minimize` or of IPOPT, and "method"."""

    name = "lsqn"

    def __init__(self, options: Mapping[str, Any] | None = None, **ignored: Any) -> None:
        self.options = Bunch(**(options or {}))
        self.result: OptimizeResult | None = None  # lsqn's own, of the last solve

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        load_solutions: bool = True,
        timelimit: float | None = None,
        warmstart: bool = False,
        **others: Any,
    ) -> Any:
        """Solve from the variables' values, and return Pyomo's `SolverResults`.

        The last point goes into the model, with the suffixes `dual`, `rc`, `ipopt_zL_out` and
        `ipopt_zU_out` if it imports them. `warmstart` takes over the last solve's multipliers.
        """
        if unknown := others.keys() - ABOUT_FILES:
            raise TypeError(f"solve got the unexpected argument {unknown.pop()!r}")
        given = _with_file({**self.options, **_parsed(options_string), **(options or {})})
        given |= {"disp": tee} | ({} if timelimit is None else {"maxtime": timelimit})
        flat = Flattened(model)
        if warmstart and self.result is not None and len(self.result.x) == len(flat.variables):
            given["warm_start"] = self.result
        self.result = result = flat.solve(given.pop("method", None), given)
        results = _results(flat, result)
        if load_solutions:
            _load(model, flat, result)
        else:
            results.solution.insert(_solution(flat, result))
        return results

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        """Add to `options`, from a dict or from text such as "tol=1e-6 max_iter=50"."""
        given = _parsed(options) if isinstance(options, str) else options
        self.options.update({key: value for key, value in given.items() if value is not None})

    def has_capability(self, name: str) -> bool:
        """As for IPOPT: integer variables and special ordered sets are not taken."""
        return name in ("linear", "quadratic_objective", "quadratic_constraint")

    def available(self, exception_flag: bool = True) -> bool:
        """Always."""
        return True

    def license_is_valid(self) -> bool:
        """Always."""
        return True

    def warm_start_capable(self) -> bool:
        """See `warmstart` of `solve`."""
        return True

    def version(self) -> tuple[int, ...]:
        """The version of lsqn."""
        return tuple(map(int, __version__.split(".")[:3]))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        pass


class Flattened:
    """The active parts of a model, as one that minimizes `sign` times its objective."""

    def __init__(self, model: Any) -> None:
        _require_supported(model)
        self._objectives = objectives = list(
            model.component_data_objects(pyo.Objective, active=True)
        )
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise ValueError(f"the model has several active objectives: {names}")
        translator, self.sign, self._f = Translator(), 1.0, 0.0
        for objective in objectives:
            self.sign = 1.0 if objective.is_minimizing() else -1.0
            self._f = self.sign * translator.translate(objective.expr, objective)
        self.constraints, self._rows, limits = [], [], []
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            lower, body, upper = constraint.to_bounded_expression(True)
            row, sides = translator.translate(body, constraint), _sides(lower, upper, constraint)
            if isinstance(row, float) and not sides[0] - CTOL <= row <= sides[1] + CTOL:
                raise InfeasibleConstraintError(
                    f"constraint {constraint.name} is infeasible: it has no free variable, and its "
                    f"value {row:g} is outside [{sides[0]:g}, {sides[1]:g}]"
                )
            self.constraints.append(constraint)
            self._rows.append(row)
            limits.append((-np.inf, np.inf) if isinstance(row, float) else sides)
        self.variables, self._symbols = translator.variables, translator.symbols
        bounds = [_sides(variable.lb, variable.ub, variable) for variable in self.variables]
        self.bounds, self.limits = (Box(*np.reshape(a, (-1, 2)).T) for a in (bounds, limits))
        of_f, of_x, of_rows = _factors(model, objectives, self.variables, self.constraints)
        self._factors = Factors(of_f.prod(), of_x, of_rows)
        self._direction = 1.0  # of the last solve: a negative factor on f reverses it

    def solve(self, method: Any, options: Mapping[str, Any]) -> OptimizeResult:
        """A variable without a value starts at zero."""
        if not self.variables:
            v = [np.zeros(len(self.constraints)), np.zeros(0)]
            ending = {"status": Status.SOLVED, "message": MESSAGES[Status.SOLVED], "success": True}
            return OptimizeResult(x=v[1], fun=self._f, v=v, nit=0, execution_time=0.0, **ending)
        x, g = (ca.SX(ca.vertcat(ca.SX(0, 1), *parts)) for parts in (self._symbols, self._rows))
        x0 = np.array([variable.value or 0.0 for variable in self.variables], float)
        self._direction = np.sign(_ipopt_options.scaling(options, self._factors).objective)
        model = CompiledModel(x, ca.SX(0, 1), ca.SX(self._f), g)
        try:
            boxes = self.bounds, self.limits
            return model.solve(x0, np.zeros(0), *boxes, options, method, factors=self._factors)
        except NotFiniteError as error:
            f, rows = model.not_finite(push_inside(x0, self.bounds, 1.0), np.zeros(0))
            failed = [*compress(self._objectives, [f]), *compress(self.constraints, rows)]
            if not failed:
                raise
            names = ", ".join(component.name for component in failed[:MOST_NAMED])
            raise NotFiniteError(
                f"the value or the slope of {names} is not finite at the start; initialize or "
                "bound the variables, since one without a value starts at zero"
            ) from error

    def suffixes(self, result: OptimizeResult) -> dict[str, tuple[list[Any], Array]]:
        """Each suffix has the rate at which the objective changes with a limit, as in AMPL."""
        v, z = (-self.sign * multipliers for multipliers in result.v)
        side = self._direction * result.v[1]
        return {
            "dual": (self.constraints, v),
            "rc": (self.variables, z),
            "ipopt_zL_out": (self.variables, z * (side < 0)),
            "ipopt_zU_out": (self.variables, z * (side > 0)),
        }

    def message(self, result: OptimizeResult) -> str:
        """Where the constraints are infeasible, it names them as the model does."""
        if result.status is not Status.INFEASIBLE:
            return str(result.message)
        excess = np.abs(self.limits.excess(result.constr[0]))
        worst = [k for k in np.argsort(-excess)[:MOST_NAMED] if excess[k] > 1e-3 * excess.max()]
        names = ", ".join(self.constraints[k].name for k in worst)
        return f"The constraints are locally infeasible, by up to {excess.max():.3g}, in {names}."


def _parsed(options: str) -> dict[str, str]:
    pairs = re.findall(r"""(\w+)\s*=\s*("[^"]*"|'[^']*'|\S+)""", options)
    return {name: value.strip("\"'") for name, value in pairs}


def _with_file(options: Mapping[str, Any]) -> dict[str, Any]:
    """For Pyomo, options that begin with OF_ are the option file, in place of ipopt.opt."""
    filed = {name[3:]: value for name, value in options.items() if name.startswith("OF_")}
    others = {name: value for name, value in options.items() if not name.startswith("OF_")}
    return _ipopt_options.gathered(({"option_file_name": ""} if filed else {}) | others | filed)


def _require_supported(model: Any) -> None:
    if not hasattr(model, "is_constructed"):
        raise TypeError(
            f"the model is a {type(model).__name__}, but must be a model or a block of "
            "pyomo.environ; those of pyomo.kernel are not taken"
        )
    if not model.is_constructed():
        raise ValueError("the model is abstract: solve one from its create_instance()")
    for component in model.component_objects(active=True):
        if hasattr(component, "deactivate") and component.ctype not in KINDS:
            raise ValueError(
                f"{component.name} is a {component.ctype.__name__}, which lsqn does not take; "
                "transform the model first, or deactivate it"
            )


def _factors(model: Any, *groups: list[Any]) -> list[Array]:
    """The exported `scaling_factor` of each component. The suffix of an outer block wins."""
    known: dict[int, float] = {}
    for suffix in reversed([*model.component_objects(pyo.Suffix, active=True)]):
        if suffix.local_name == "scaling_factor" and suffix.export_enabled():
            known |= {id(component): pyo.value(value) for component, value in suffix.items()}

    def factor(part: Any) -> float:
        return known.get(id(part), known.get(id(part.parent_component()), 1.0)) or 1.0

    return [np.array([*map(factor, group)] if known else [1.0], float) for group in groups]


def _sides(lower: Any, upper: Any, owner: Any) -> tuple[float, float]:
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if not lower <= upper:
        raise InfeasibleConstraintError(
            f"{owner.name} is infeasible: its lower limit {lower:g} is above its upper, {upper:g}"
        )
    return lower, upper


def _results(flat: Flattened, result: OptimizeResult) -> Any:
    results, (condition, status) = opt.SolverResults(), ENDINGS[result.status]
    solver, problem = results.solver, results.problem
    solver.name, solver.message, solver.time = "lsqn", flat.message(result), result.execution_time
    solver.termination_condition = opt.TerminationCondition[condition]
    solver.status, solver.iterations = opt.SolverStatus[status], result.nit
    problem.number_of_variables = len(flat.variables)
    problem.number_of_constraints = len(flat.constraints)
    problem.sense = pyo.minimize if flat.sign > 0 else pyo.maximize
    if result.success:
        setattr(problem, "upper_bound" if flat.sign > 0 else "lower_bound", flat.sign * result.fun)
    return results


def _load(model: Any, flat: Flattened, result: OptimizeResult) -> None:
    for variable, value in zip(flat.variables, result.x.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    for name, (components, values) in flat.suffixes(result).items():
        suffix = model.component(name)
        if isinstance(suffix, pyo.Suffix) and suffix.active and suffix.import_enabled():
            suffix.clear()
            suffix.update(zip(components, values.tolist(), strict=True))


def _solution(flat: Flattened, result: OptimizeResult) -> Any:
    """What `model.solutions.load_from` reads."""
    solution = opt.Solution()
    solution._cuid = False  # noqa: SLF001 (every solver has to say that its keys are names)
    solution.status = opt.SolutionStatus["optimal" if result.success else "other"]
    for variable, value in zip(flat.variables, result.x.tolist(), strict=True):
        solution.variable[variable.name] = {"Value": value}
    for name, (components, values) in flat.suffixes(result).items():
        table = solution.constraint if name == "dual" else solution.variable
        for component, value in zip(components, values.tolist(), strict=True):
            table.setdefault(component.name, {})[name[0].upper() + name[1:]] = value
    return solution
