"""The solver of `pyomo.contrib.solver`, Pyomo's newer interface."""

from collections.abc import Iterable
from contextlib import nullcontext
from datetime import UTC, datetime
from io import StringIO
from time import perf_counter
from typing import Any

from scipy.optimize import OptimizeResult

from lsqn._status import Status
from lsqn.interfaces._extras import require
from lsqn.interfaces.pyomo._model import Flattened, InfeasibleConstraintError, pyo
from lsqn.interfaces.pyomo._solver import Solver, with_file

base, factory, loading, reports, errors = (
    require(f"pyomo.contrib.solver.common.{name}", "pyomo")
    for name in ("base", "factory", "solution_loader", "results", "util")
)
tee = require("pyomo.common.tee", "pyomo")
stale = require("pyomo.core.staleflag", "pyomo").StaleFlagManager

# Pyomo's termination condition. Any other ending is an error.
CONDITIONS = {
    Status.SOLVED: "convergenceCriteriaSatisfied",
    Status.MAX_ITERATIONS: "iterationLimit",
    Status.MAX_EVALUATIONS: "iterationLimit",
    Status.MAX_TIME: "maxTimeLimit",
    Status.CALLBACK: "interrupted",
    Status.INTERRUPTED: "interrupted",
    Status.STALLED: "minStepLength",
    Status.INFEASIBLE: "locallyInfeasible",
    Status.UNBOUNDED: "unbounded",
}


class Loader(loading.SolutionLoader):  # type: ignore[name-defined]
    """The values and the multipliers of one solve."""

    def __init__(self, model: Any, flat: Flattened, result: OptimizeResult) -> None:
        self._pyomo_model = model
        self._values = flat.suffixes(result) | {"x": (flat.variables, result.x)}

    def get_number_of_solutions(self) -> int:
        """A solve has one solution."""
        return 1

    def get_vars(self, vars_to_load: Iterable[Any] | None = None) -> Any:
        """A variable that the model does not use keeps its value."""
        return self._of("x", vars_to_load, lambda variable: variable.value)

    def get_duals(self, cons_to_load: Iterable[Any] | None = None) -> dict[Any, float]:
        """The rate at which the objective changes with each constraint's limit."""
        return dict(self._of("dual", cons_to_load, lambda _: 0.0).items())

    def get_reduced_costs(self, vars_to_load: Iterable[Any] | None = None) -> Any:
        """The rate at which the objective changes with each variable's bound."""
        return self._of("rc", vars_to_load, lambda _: 0.0)

    def load_import_suffixes(self) -> None:
        """`dual`, `rc`, `ipopt_zL_out` and `ipopt_zU_out`."""
        for name, suffix in self._collect_and_clear_import_suffixes().items():
            if name in self._values.keys() - {"x"}:
                suffix.update(self._of(name, None, None))

    def _of(self, name: str, wanted: Iterable[Any] | None, otherwise: Any) -> Any:
        components, values = self._values[name]
        found = pyo.ComponentMap(zip(components, values.tolist(), strict=True))
        if wanted is None:
            return found
        return pyo.ComponentMap((c, found[c] if c in found else otherwise(c)) for c in wanted)


@factory.SolverFactory.register("lsqn", legacy_name="lsqn_v2", doc="Nonlinear optimization by lsqn")
class ContribSolver(base.SolverBase):  # type: ignore[name-defined]
    """`solver_options` are those of `lsqn.minimize` or of IPOPT, and "method".

    A further solve of a model whose data alone have changed takes over its derivatives.
    """

    CONFIG = base.SolverBase.CONFIG()
    _translation: Any = None

    def available(self) -> Any:
        """Always."""
        return base.Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """The version of lsqn."""
        return Solver().version()

    def solve(self, model: Any, **settings: Any) -> Any:
        """Solve from the variables' values, and return Pyomo's `Results`."""
        started, results, log = perf_counter(), reports.Results(), StringIO()
        results.timing_info.start_timestamp = datetime.now(UTC)
        results.solver_config = config = self.config(value=settings, preserve_implicit=True)
        results.solver_name, results.solver_version = self.name, self.version()
        options = {"disp": bool(config.tee), "maxtime": config.time_limit}
        options = with_file(options | config.solver_options.value())
        stale.mark_all_as_stale()
        try:
            flat = Flattened(model, self._translation)
            with (
                tee.capture_output(tee.TeeStream(log, *config.tee)) if config.tee else nullcontext()
            ):
                result = flat.solve(options.pop("method", None), options, started)
        except InfeasibleConstraintError as error:
            results.termination_condition = reports.TerminationCondition.provenInfeasible
            results.solution_loader = loading.NoSolutionSolutionLoader(model, str(error))
            results.extra_info.solver_message = str(error)
        else:
            self._translation = flat.translation
            results.solution_loader = Loader(model, flat, result)
            results.solver_log = log.getvalue()
            _report(results, flat, result)
        is_optimal = results.solution_status == reports.SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not is_optimal:
            raise errors.NoOptimalSolutionError
        if config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.wall_time = perf_counter() - started
        return results


def _report(results: Any, flat: Flattened, result: OptimizeResult) -> None:
    condition = CONDITIONS.get(result.status, "error")
    results.termination_condition = reports.TerminationCondition[condition]
    found = {Status.SOLVED: "optimal", Status.INFEASIBLE: "infeasible"}
    results.solution_status = reports.SolutionStatus[found.get(result.status, "unknown")]
    if result.success and flat.objectives:
        results.incumbent_objective = flat.sign * result.fun
    results.extra_info.iteration_count = result.nit
    results.extra_info.solver_message = flat.message(result)
