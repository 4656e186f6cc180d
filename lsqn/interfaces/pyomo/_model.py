"""A model of Pyomo as vectors and compiled functions, which outlast changes of its data."""

from collections.abc import Mapping
from functools import cached_property
from itertools import compress
from operator import is_
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._status import MESSAGES, Status
from lsqn.driver.verdict.certificate import ROUNDING_ERRORS
from lsqn.interfaces import _ipopt_options
from lsqn.interfaces._extras import require
from lsqn.interfaces.pyomo._expressions import Translator, ca, expr
from lsqn.linalg.arrays import EPS, Array, NotFiniteError
from lsqn.methods.interior.barrier_problem import push_inside
from lsqn.model.bounds import Box
from lsqn.model.model import Factors
from lsqn.problem.constraints import MOST_NAMED

pyo = require("pyomo.environ", "pyomo")
errors = require("pyomo.common.errors", "pyomo")
# This is imported only once CasADi is known to be there.
CompiledModel = require("lsqn.interfaces.casadi._model", "pyomo").CompiledModel

# The kinds of active component that a model may have.
KINDS = {pyo.Block, pyo.Objective, pyo.Constraint, pyo.Suffix}

# A constraint without free variables may be violated by this much, beyond rounding.
CTOL = 1e-8


class InfeasibleConstraintError(errors.InfeasibleConstraintException, ValueError):  # type: ignore[name-defined]
    """No values of the variables could meet this constraint, or these bounds."""


class Translation:
    """The expressions of a model in CasADi. `is_parametric` leaves its mutable data as symbols."""

    def __init__(self, owners: list[Any], count: int, is_parametric: bool) -> None:
        self._given = _expressions(owners)
        self.translator = translator = Translator(is_parametric)
        self._sign = 1.0 if not count or owners[0].is_minimizing() else -1.0
        bodies = [o.expr for o in owners[:count]] + [
            c.to_bounded_expression()[1] for c in owners[count:]
        ]
        self.parts = [*map(translator.translate, bodies, owners)]
        self._count = count

    def values_for(self, owners: list[Any]) -> Array | None:
        """The parameters, if nothing else has changed in the objective and the constraints."""
        given = _expressions(owners)
        is_same = len(given) == len(self._given) and all(map(is_, given, self._given))
        return self.translator.current_values() if is_same else None

    @cached_property
    def compiled(self) -> Any:
        """The `CompiledModel`, which minimizes."""
        translator, count = self.translator, self._count
        parts = [*map(translator.as_expression, self.parts)]
        x, p, g = (
            ca.SX(ca.vertcat(ca.SX(0, 1), *own))
            for own in (translator.symbols, translator.parameters, parts[count:])
        )
        return CompiledModel(x, p, self._sign * parts[0] if count else ca.SX(0), g)


def _expressions(owners: list[Any]) -> list[Any]:
    return [part for o in owners for part in (o, o.expr, getattr(o, "sense", None))]


class Flattened:
    """The active parts of a model, as one that minimizes `sign` times its objective.

    It takes over the `earlier` translation, if only data have changed since then.
    """

    def __init__(self, model: Any, earlier: Translation | None = None) -> None:
        _require_supported(model)
        self.objectives = objectives = [*model.component_data_objects(pyo.Objective, active=True)]
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise ValueError(f"the model has several active objectives: {names}")
        self.sign = 1.0 if not objectives or objectives[0].is_minimizing() else -1.0
        self.constraints = [*model.component_data_objects(pyo.Constraint, active=True)]
        self._owners = owners = [*objectives, *self.constraints]
        if earlier is None or earlier.values_for(owners) is None:
            earlier = Translation(owners, len(objectives), is_parametric=True)
        self.translation, self.variables = earlier, earlier.translator.variables
        rows = earlier.parts[len(objectives) :]
        limits = [*map(_limits, self.constraints, rows)]
        bounds = [_sides(variable.lb, variable.ub, variable) for variable in self.variables]
        self.bounds, self.limits = (Box(*np.reshape(a, (-1, 2)).T) for a in (bounds, limits))
        of_f, of_x, of_rows = _factors(model, objectives, self.variables, self.constraints)
        self._factors = Factors(of_f.prod(), of_x, of_rows)
        self._direction = 1.0  # of the last solve: a negative factor on f reverses it

    def solve(self, method: Any, options: Mapping[str, Any], started: float) -> OptimizeResult:
        """A variable without a value starts at zero. `maxtime` counts from `started`."""
        if not self.variables:
            v = [np.zeros(len(self.constraints)), np.zeros(0)]
            f = self.sign * sum(pyo.value(objective) for objective in self.objectives)
            ending = {"status": Status.SOLVED, "message": MESSAGES[Status.SOLVED], "success": True}
            return OptimizeResult(x=v[1], fun=f, v=v, nit=0, execution_time=0.0, **ending)
        x0 = np.array([variable.value or 0.0 for variable in self.variables], float)
        self._direction = np.sign(_ipopt_options.scaling(options, self._factors).objective)
        model, p = self.translation.compiled, self.translation.translator.current_values()
        try:
            boxes = self.bounds, self.limits
            return model.solve(
                x0, p, *boxes, options, method, factors=self._factors, started=started
            )
        except NotFiniteError as error:
            if p is not None and len(p):  # as a number, a factor of zero removes an undefined term
                plain = Translation(self._owners, len(self.objectives), is_parametric=False)
                self.translation = plain
                return self.solve(method, options, started)
            f, rows = model.not_finite(push_inside(x0, self.bounds, 1.0), p)
            failed = [*compress(self.objectives, [f]), *compress(self.constraints, rows)]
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


def _limits(constraint: Any, row: Any) -> tuple[float, float]:
    """The limits of a row. One without a free variable is checked here, and then has none."""
    lower, body, upper = constraint.to_bounded_expression(True)
    sides = _sides(lower, upper, constraint)
    if isinstance(row, ca.SX):
        return sides
    terms = body.args if isinstance(body, expr.SumExpression) else [body]
    allowed = CTOL + ROUNDING_ERRORS * EPS * sum(abs(pyo.value(term)) for term in terms)
    if not sides[0] - allowed <= (value := pyo.value(body)) <= sides[1] + allowed:
        raise InfeasibleConstraintError(
            f"constraint {constraint.name} is infeasible: it has no free variable, and its "
            f"value {value:g} is outside [{sides[0]:g}, {sides[1]:g}]"
        )
    return -np.inf, np.inf


def _sides(lower: Any, upper: Any, owner: Any) -> tuple[float, float]:
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if not lower <= upper:
        raise InfeasibleConstraintError(
            f"{owner.name} is infeasible: its lower limit {lower:g} is above its upper, {upper:g}"
        )
    return lower, upper
