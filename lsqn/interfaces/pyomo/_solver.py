"""The solver of `SolverFactory`, with Pyomo's `SolverResults`."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any, Self

from scipy.optimize import OptimizeResult

from lsqn import __version__
from lsqn._status import Status
from lsqn.interfaces import _ipopt_options
from lsqn.interfaces._extras import require
from lsqn.interfaces.pyomo._model import Flattened, Translation
from lsqn.io.option_file import parse_options

pyo = require("pyomo.environ", "pyomo")
opt = require("pyomo.opt", "pyomo")
Bunch = require("pyomo.common.collections", "pyomo").Bunch
ModelSolution = require("pyomo.core.base.PyomoModel", "pyomo").ModelSolution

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

# Arguments of Pyomo's `solve` about files, of which lsqn writes none.
ABOUT_FILES = {
    *("suffixes", "keepfiles", "symbolic_solver_labels", "logfile", "solnfile", "report_timing"),
    *("io_options", "file_determinism", "skip_trivial_constraints", "show_section_timing"),
    *("export_nonlinear_variables", "export_defined_variables", "row_order", "column_order"),
    *("output_fixed_variable_bounds", "include_all_variable_bounds", "linear_presolve"),
}


@pyo.SolverFactory.register("lsqn", doc="Large-scale nonlinear optimization by lsqn")
class Solver:
    """The solver that Pyomo's ``SolverFactory("lsqn")`` returns.

    Its `options` are those of `lsqn.minimize` or of IPOPT, and "method".
    """

    name = "lsqn"

    def __init__(self, options: Mapping[str, Any] | None = None, **ignored: Any) -> None:
        self.options = Bunch(**(options or {}))
        self.result: OptimizeResult | None = None  # lsqn's own, of the last solve
        self._translation: Translation | None = None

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
        given = with_file({**self.options, **parse_options(options_string), **(options or {})})
        given |= {"disp": tee} | ({} if timelimit is None else {"maxtime": timelimit})
        started = perf_counter()
        flat = Flattened(model, self._translation)
        if warmstart and self.result is not None and len(self.result.x) == len(flat.variables):
            given["warm_start"] = self.result
        self.result = result = flat.solve(given.pop("method", None), given, started)
        self._translation = flat.translation
        results = _results(flat, result)
        if load_solutions:
            _load(model, flat, result)
        else:
            results.solution.insert(_solution(flat, result))
        return results

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        """Add to `options`, from a dict or from text such as "tol=1e-6 max_iter=50"."""
        given = parse_options(options) if isinstance(options, str) else options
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


def with_file(options: Mapping[str, Any]) -> dict[str, Any]:
    """For Pyomo, options that begin with OF_ are the option file, in place of ipopt.opt."""
    filed = {name[3:]: value for name, value in options.items() if name.startswith("OF_")}
    others = {name: value for name, value in options.items() if not name.startswith("OF_")}
    return _ipopt_options.gathered(({"option_file_name": ""} if filed else {}) | others | filed)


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
    if hasattr(model, "solutions"):  # their `store_to` takes the values from the model
        solution = ModelSolution()
        solution.status = opt.SolutionStatus["optimal" if result.success else "other"]
        solution.gap, solution.message = None, flat.message(result)
        model.solutions.clear()
        model.solutions.solutions.append(solution)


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
