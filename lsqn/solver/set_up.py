"""The way down from a model to a method that is ready to run.

The model is presolved, scaled by the user's factors, and rid of its state. Each of these steps is a
`Transformation`, and a result passes back through them in reverse order.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsqn._warnings import warn
from lsqn.driver.checkpoint.schema import LINE_SEARCH
from lsqn.driver.method import HESSIANS, Method
from lsqn.driver.options import Options, Setup
from lsqn.hessians.exact import as_preconditioner
from lsqn.linalg import metric
from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import InnerProduct
from lsqn.model.factors import Scaled
from lsqn.model.model import Model, Transformation
from lsqn.model.presolve import Presolve
from lsqn.model.rows import NonlinearRows
from lsqn.operators import LBFGS
from lsqn.problem.constraints import Constraints
from lsqn.problem.hessians import Hessians
from lsqn.problem.problem import Problem
from lsqn.problem.reduced_space.elimination import Elimination, eliminated
from lsqn.problem.reduced_space.reduction import Reduction
from lsqn.problem.user_code import UserCode
from lsqn.solver.choice import (
    METHODS,
    choose,
    require_space,
    require_supported,
    suits_line_search,
)
from lsqn.solver.request import Request

# The methods whose model is an L-BFGS matrix, and not one in a subspace.
WITH_PAIRS = ("ltr-sc", "ltr-l2", "byrd-omojokun", "interior", "active-set")

# With a state, each evaluation takes two solves. So more pairs are kept than usual, and as many on
# any mesh, as long as they fit into this many bytes.
MEMORY_WITH_STATE = 50
BYTES_OF_PAIRS = 10**9

# The fingerprint in a checkpoint, which is empty if there is none. A run that resumes has to be set
# up as the one that wrote it was, even by an earlier release.
Facts = Mapping[str, Any]


@dataclass(frozen=True)
class Attempt:
    """What one run of a solve starts from. A fallback changes some of it for the next run."""

    model: Model
    x0: Array
    method: str | None  # None leaves the choice to lsqn
    eliminates: bool | None = None  # whether a state is eliminated, if that has been decided
    origin: Array | None = None  # x0 of the first run, if this is a later one
    earlier: Setup | None = None  # of the last solve of a `Solver`
    is_moved: bool = False  # whether x0 has been moved off a point without derivatives
    is_second: bool = False  # whether another strategy has failed from the same start
    line_search: bool | None = None  # whether equalities get one, if that has been decided

    @property
    def change(self) -> str:
        """How this attempt differs from the first, if the message should say so."""
        if not self.is_second:
            return "a start beside x0" * self.is_moved
        if self.model.has_inequalities:
            return "a monotone barrier parameter"
        return "a line search" if self.line_search else "a trust region"


@dataclass(frozen=True)
class Run:
    """A method on its problem, and the `transformations` that have led there."""

    attempt: Attempt
    name: str
    method: Method
    options: Options  # in the record of `name`
    transformations: list[Transformation]
    presolve: Presolve
    reduction: Reduction | None
    unreduced: Model  # after the transformations that keep all variables

    @property
    def constraints(self) -> Constraints:
        """The evaluator of the user's constraints, which counts their calls."""
        return (self.reduction or self.method.problem).constraints

    @property
    def hessians(self) -> Hessians:
        """The evaluator of the user's Hessians."""
        return (self.reduction or self.method.problem).hessians

    def restore_point(self, x: Array) -> Array:
        """An accepted x of the method, as a new array of the user's variables."""
        for transformation in reversed(self.transformations):
            x = transformation.restore_point(x)
        return x.copy()


def with_usable_hessians(model: Model, method: str | None, stored: Facts) -> Model:
    """The model without its Hessians, and a warning, if a run cannot use them."""
    if not model.has_hessian:
        return model
    lacking = [r for r in model.nonlinear if r.hess is None and model.lagrangian_hess is None]
    given = [name for name in ("hess", "hessp") if getattr(model, name) is not None] or ["hess"]
    unused = f"lsqn does not use {given[0]}, because"
    if method is not None and HESSIANS not in METHODS[method].TAKES:
        message = f"method {method!r} does not use {' and '.join(given)}"
    elif bare := [rows.label for rows in lacking if not callable(rows.jac)]:
        message = f"{unused} {bare[0]} has neither a hess nor a jac"
    elif (lacking or model.space.uses_mpi) and stored.get("memory"):
        message = f"{unused} the checkpoint is from a run without it"
    else:
        return model
    warn(message, RuntimeWarning)
    return replace(model, hess=None, hessp=None, lagrangian_hess=None)


def set_up(attempt: Attempt, request: Request, user: UserCode, stored: Facts) -> Run:
    """Transform the model, choose the method, and build it."""
    given, options = attempt.model, request.options
    with given.space.comm.sharing_errors():
        presolve = Presolve(given, _presolves_matrices(attempt, stored))
        transformations: list[Transformation] = [presolve]
        if given.factors.transforms:
            transformations.append(Scaled(presolve.model))
        model = unreduced = transformations[-1].model
        plan, reduction = _plan_elimination(model, attempt, options, stored), None
        if attempt.method is not None:
            require_supported(attempt.method, model, plan is not None)
            require_space(attempt.method, model)
    with given.space.comm.sharing_errors():  # apart, since the ranks work together from here on
        lump = _may_lump(model, stored)
        if plan is not None:
            x0, limits = (
                _start(attempt.x0, transformations),
                (options.most_violation, options.maxfun),
            )
            reduction = Reduction(model, plan, x0, user, *limits, lump)
            transformations.append(reduction)
            model = reduction.model
        inner = model.space.inner_product(model.bounds.fixed, lump)

    was_interior = stored.get("method") == "interior" and given.has_inequalities
    requested = attempt.method or ("interior" if was_interior else None)
    line_search = _takes_line_search(attempt, model, request, stored)
    name, kind = choose(requested, given, model, inner, line_search, attempt.is_second)
    require_space(name, given)
    if attempt.origin is None:
        request.warn_of_unknown(METHODS[name].OPTIONS)
    named = request.options_for(METHODS[name].OPTIONS)
    with given.space.comm.sharing_errors():
        warm_start = _warm_start(named, attempt, transformations)
    options = named
    if kind.OPTIONS is not type(named) or warm_start is not named.warm_start:
        options = kind.OPTIONS(**vars(named) | {"warm_start": warm_start})
    is_reduced = reduction is not None or _is_reduced_by_hand(model, inner)
    if is_reduced and options.memory is None and name in WITH_PAIRS:
        longest = int(inner.comm.max(model.n))
        fitting = min(MEMORY_WITH_STATE, max(5, BYTES_OF_PAIRS // (16 * longest)))
        options = replace(options, memory=stored.get("memory") or fitting)

    with given.space.comm.sharing_errors():
        problem = _problem(attempt, transformations, reduction, user, inner, options)
        _use_preconditioner(problem, options.preconditioner, name, kind)
    method = kind(problem, options)
    if reduction is not None:
        state, setup = method.state, options.earlier_setup(model.n)
        reduction.follow(lambda: state.point.x, () if setup is None else setup.penalties)
    if is_reduced and isinstance(method.B, LBFGS):
        method.B.low_rank = True  # the Hessian is that of a penalty, plus a compact operator
    if method.choice is not None and (setup := options.earlier_setup(model.n) or attempt.earlier):
        method.choice.structure = setup.structure
    return Run(attempt, name, method, named, transformations, presolve, reduction, unreduced)


def _takes_line_search(attempt: Attempt, model: Model, request: Request, stored: Facts) -> bool:
    """Whether the interior method runs even without inequalities. A checkpoint keeps its own."""
    if attempt.line_search is not None:
        return attempt.line_search
    if stored:
        return stored.get(LINE_SEARCH) is True
    is_open = request.method is None and not {"vertical", "horizontal"} & {*request.others}
    return is_open and suits_line_search(model, request.options)


def _presolves_matrices(attempt: Attempt, stored: Facts) -> bool:
    """Whether Newton steps under inequalities will follow, which is when presolve pays."""
    model = attempt.model
    # Finite differences would not find the multiplier of a row that fixes a variable.
    exact = model.has_hessian and not isinstance(model.jac, str) and model.space.metric is None
    if model.space.comm.size > 1 or not (
        exact
        and (attempt.method == "interior" or (attempt.method is None and model.has_inequalities))
    ):
        return False
    return stored.get("the number of linear rows") != sum(len(r.active) for r in model.linear)


def _plan_elimination(
    model: Model, attempt: Attempt, options: Options, stored: Facts
) -> Elimination | None:
    """How to eliminate a state, if any. An earlier run in all variables goes on in them all."""
    comm = model.space.comm
    if attempt.eliminates is False or comm.all(stored.get("the number of variables") == model.n):
        return None
    may_factor = attempt.method not in (None, "active-set") and not attempt.eliminates
    plan, pairs = eliminated(model, may_factor), options.earlier_pairs
    if plan is not None and plan.has_penalty and pairs and comm.all(pairs.rows.shape[1] == model.n):
        return None
    return plan


def _may_lump(model: Model, stored: Facts) -> bool:
    """Whether a diagonal may stand in for a mass matrix. Only constraints make that cheaper."""
    if model.space.metric is None:
        return False
    pays = bool(model.constraints) or model.has_inequalities or model.has_fixed
    return pays and bool(stored.get("the lumping of the metric", True))


def _is_reduced_by_hand(model: Model, inner: InnerProduct) -> bool:
    """Whether the user has eliminated a state, to judge by the metric."""
    on_a_mesh = inner.is_coupled and model.space.total > metric.LUMPED_MIN_SIZE
    return on_a_mesh and not model.constraints


def _start(x: Array, transformations: list[Transformation]) -> Array:
    """The user's x for the last of the models, with its fixed variables at their values."""
    for transformation in transformations:
        x, box = transformation.start(x), transformation.model.bounds
        if len(box.fixed):
            x = x.copy()
            x[box.fixed] = box.lower[box.fixed]
    return x


def _warm_start(options: Options, attempt: Attempt, transformations: list[Transformation]) -> Any:
    """The earlier result, with the multipliers for the last of the models. None if it is no use."""
    if (earlier := options.warm_start) is None or attempt.is_second:
        return None
    n, pairs = transformations[-1].model.n, options.earlier_pairs
    if pairs and (size := pairs.rows.shape[1]) != n:
        if attempt.origin is not None or attempt.earlier is not None:  # lsqn has changed the run
            return None
        raise ValueError(
            f"warm_start has {size} variables, but this run has {n}, apart from any state"
        )
    v = [np.asarray(own, float) for own in earlier.get("v", ())]
    if not _fits(v, attempt.model):
        return {**earlier, "v": []}
    for transformation in transformations:
        v = transformation.multipliers(v)
    return {**earlier, "v": v}


def _fits(v: list[Array], model: Model) -> bool:
    """Whether multipliers have the shapes of those of the model, as far as these are known."""
    sizes = [
        None if isinstance(r, NonlinearRows) and r.size == 1 and r.linear is None else r.size
        for r in model.constraints
    ] + [model.n] * model.has_bounds
    pairs = zip(v, sizes, strict=False)
    return len(v) == len(sizes) and all(size is None or own.shape == (size,) for own, size in pairs)


def _problem(
    attempt: Attempt,
    transformations: list[Transformation],
    reduction: Reduction | None,
    user: UserCode,
    inner: InnerProduct,
    options: Options,
) -> Problem:
    model, x0 = transformations[-1].model, _start(attempt.x0, transformations)
    limits = options.most_violation, options.maxfun
    problem = Problem(model, x0, user, inner, *limits, options.projection_solver)
    if attempt.origin is not None:
        problem.origin = _start(attempt.origin, transformations)
    if reduction is not None and reduction.penalty.lagrangian.terms:
        problem.penalty = reduction.penalty
    for function in (problem.objective, *(reduction or problem).constraints.nonlinear):
        function.take_steps(options.eps, options.finite_diff_rel_step, attempt.model.n)
    return problem


def _use_preconditioner(problem: Problem, given: Any, name: str, kind: type[Method]) -> None:
    if given is None:
        return
    if problem.has_hessian and "preconditioner" in kind.TAKES:
        problem.preconditioner = as_preconditioner(given, problem)
    else:
        cause = f"the method is {name!r}" if problem.has_hessian else "it has no Hessians"
        warn(f"lsqn does not use preconditioner, because {cause}", RuntimeWarning)
