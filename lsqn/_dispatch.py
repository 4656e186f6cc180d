"""From the `method` and `options` of `minimize` to a method and its `Options` record."""

import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from difflib import get_close_matches
from typing import Any

from scipy.optimize import OptimizeWarning

from lsqn import _scipy_names as scipy_names
from lsqn.driver.checkpoint.file import stored_facts
from lsqn.driver.method import FIXED, HESSIANS, INEQUALITIES, NONLINEAR, Method
from lsqn.driver.options import Options
from lsqn.linalg import metric
from lsqn.linalg.arrays import UnsupportedError
from lsqn.methods.active_set import by_default
from lsqn.methods.active_set.method import ActiveSet
from lsqn.methods.byrd_omojokun import ByrdOmojokun, ByrdOmojokunOptions
from lsqn.methods.interior.method import Interior
from lsqn.methods.ltr import EuclideanLTR, ShapeChangingLTR
from lsqn.methods.powell_yuan import PowellYuan
from lsqn.methods.wang_yuan import WangYuan
from lsqn.operators import LBFGS
from lsqn.problem.constraints import Constraints
from lsqn.problem.linear.singletons import without_singletons
from lsqn.problem.problem import Problem
from lsqn.problem.reduced_space.elimination import Elimination, eliminated
from lsqn.problem.reduced_space.problem import ReducedProblem

METHODS: dict[str, type[Method]] = {
    "ltr-sc": ShapeChangingLTR,
    "ltr-l2": EuclideanLTR,
    "byrd-omojokun": ByrdOmojokun,
    "subspace": WangYuan,
    "powell-yuan": PowellYuan,
    "interior": Interior,
    "active-set": ActiveSet,
}

# The methods whose model is an L-BFGS matrix, and not one in a subspace.
WITH_PAIRS = ("ltr-sc", "ltr-l2", "byrd-omojokun", "interior", "active-set")

# What the options of IPOPT, and the flags of the command, are called here.
OTHER_NAMES = {
    "print_level": "disp",
    "limited_memory_max_history": "memory",
    "tol": "gtol",
    "solver": "LinearEquality(A, b, solver=...)",
}

# With a state, each evaluation takes two solves. So more pairs are kept than usual, and as many on
# any mesh, as long as they fit into this many bytes.
MEMORY_WITH_STATE = 50
BYTES_OF_PAIRS = 10**9

# An unknown option gets a hint if it is this similar to a known one.
SIMILAR = 0.7


def is_default(method: Any) -> bool:
    """Whether `method` leaves the choice to lsqn."""
    return method is None or (
        isinstance(method, str) and method.lower() in scipy_names.GRADIENT_METHODS
    )


def choose_method(
    method: Any, hess: Any, hessp: Any, constraints: Constraints, bounded_ranks: bool, reduced: bool
) -> str:
    """The name of the method to run. `bounded_ranks` says that MPI is used, with some bound.

    `reduced` says that a state is eliminated, so that the method sees no nonlinear constraint.
    A default of "interior" is not final: see `set_up`.
    """
    # SciPy's `BFGS()` and "2-point" are not callable: they only say that there is no Hessian.
    second = " and ".join(name for name, f in (("hess", hess), ("hessp", hessp)) if callable(f))
    nonlinear = bool(constraints.nonlinear) and not reduced
    needs = [NONLINEAR] * nonlinear + [FIXED] * bool(len(constraints.box.fixed))
    default = "byrd-omojokun" if second or needs else "ltr-sc"
    if constraints.has_inequalities:
        default, needs = "interior", [INEQUALITIES, *needs]
    if bounded_ranks and not constraints.nonlinear:
        default = "active-set"
    if is_default(method):
        return default
    name = method.lower() if isinstance(method, str) else None
    if name in scipy_names.DERIVATIVE_FREE:
        raise ValueError(
            f"method {method!r} is derivative-free, and lsqn has no such method. If your functions "
            "are smooth, leave method out, and finite differences are used. If not, keep SciPy."
        )
    if name is None or name not in METHODS:
        raise ValueError(f"unknown method {method!r}; leave it out, or choose from {list(METHODS)}")
    for need in needs:
        if need not in METHODS[name].TAKES:
            raise UnsupportedError(
                f"{need} are not supported by method {name!r}; leave it out, or use {default!r}"
            )
    if second and HESSIANS not in METHODS[name].TAKES:
        warnings.warn(f"method {name!r} does not use {second}", RuntimeWarning, stacklevel=3)
    return name


def read_options(options: Any, tol: float | None, method: str) -> Options:
    """Check the options. None stands for the default, and `gtol` wins over `tol`."""
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options must be a dict, but is {type(options).__name__}")
    record = METHODS[method].OPTIONS
    names = [field.name for field in fields(record)]
    known: dict[str, Any] = {} if tol is None else {"gtol": tol}
    ignored = []
    for name, value in scipy_names.translate(options or {}).items():
        if name in ("metric", "comm") and name not in METHODS[method].TAKES:
            able = [other for other, entry in METHODS.items() if name in entry.TAKES]
            raise UnsupportedError(
                f"the option {name!r} is not supported by method {method!r}, only by {able}"
            )
        if name in names:
            known[name] = value
        else:
            ignored.append(repr(name) + _hint(str(name), names))
    if ignored:
        message = f"Unknown solver options are ignored: {', '.join(ignored)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    return record(**known)


def _hint(name: str, names: list[str]) -> str:
    if name in scipy_names.WITHOUT_COUNTERPART.split():
        return ""
    nearest = (
        [OTHER_NAMES[name]] if name in OTHER_NAMES else get_close_matches(name, names, 1, SIMILAR)
    )
    return f" (did you mean {nearest[0]!r}?)" if nearest else ""


def usable_hessians(
    hess: Any, hessp: Any, method: str, constraints: Constraints, options: Options
) -> tuple[Any, Any]:
    """`hess` and `hessp`, or None for both, with a warning, if the run cannot use them."""
    if not (callable(hess) or callable(hessp)) or HESSIANS not in METHODS[method].TAKES:
        return None, None
    lacking = [part for part in constraints.nonlinear if part.hess is None]
    if options.comm is not None:
        cause = "Hessians are not supported with comm"
    elif bare := [part.label for part in lacking if not callable(part.jac)]:
        cause = f"{bare[0]} has neither a hess nor a jac"
    elif (
        lacking
        and options.checkpoint is not None
        and stored_facts(options.checkpoint).get("memory")
    ):
        cause = "the checkpoint is from a run without it"
    else:
        return hess, hessp
    name = "hess" if callable(hess) else "hessp"
    warnings.warn(f"lsqn does not use {name}, because {cause}", RuntimeWarning, stacklevel=3)
    return None, None


def plan_elimination(constraints: Constraints, method: Any, options: Any) -> Elimination | None:
    """That of the state, if any. An earlier run in all variables is continued in them all."""
    given = options if isinstance(options, Mapping) else {}
    path, earlier = given.get("checkpoint"), given.get("warm_start")
    if path is not None and stored_facts(path).get("the number of variables") == constraints.n:
        return None
    plan = eliminated(constraints, not (is_default(method) or method == "active-set"))
    pairs = earlier.get("curvature") if isinstance(earlier, Mapping) else None
    if plan is not None and plan.has_penalty and pairs and pairs.rows.shape[1] == constraints.n:
        return None
    return plan


def may_lump(constraints: Constraints, options: Options) -> bool:
    """Whether a diagonal may stand in for a mass matrix. Only constraints make that cheaper."""
    stored = {} if options.checkpoint is None else stored_facts(options.checkpoint)
    pays = options.comm is None and (bool(constraints.objects) or constraints.box.has_limits)
    return pays and bool(stored.get("the lumping of the metric", True))


def presolved(constraints: Constraints, options: Options) -> Constraints:
    """Those for Newton steps of the interior method. A checkpoint may still have all the rows."""
    stored = {} if options.checkpoint is None else stored_facts(options.checkpoint)
    if stored.get("the number of linear rows") == sum(len(e.b) for e in constraints.linear):
        return constraints
    return without_singletons(constraints)


def set_up(name: str, problem: Problem, options: Options, may_change: bool) -> tuple[str, Method]:
    """The method, ready to run, and its name. `may_change` says that it is only the default.

    The interior method is Byrd–Omojokun's if it has no barrier.
    """
    kind = METHODS[name]
    stored = {} if options.checkpoint is None else stored_facts(options.checkpoint)
    reduced = _is_reduced(problem)
    if reduced and options.memory is None and name in WITH_PAIRS:
        fitting = min(MEMORY_WITH_STATE, max(5, BYTES_OF_PAIRS // (16 * problem.n)))
        options = replace(options, memory=stored.get("memory") or fitting)
    may_change &= kind is Interior and stored.get("method") != name
    if may_change and problem.has_penalty and _is_for_ltr(problem):
        name, kind = "ltr-sc", ShapeChangingLTR
        options = kind.OPTIONS(**vars(options))
    elif kind is Interior and not problem.constraints.has_inequalities:
        kind, options = ByrdOmojokun, ByrdOmojokunOptions(**vars(options))
    elif may_change and by_default.suits(problem):
        name, kind = "active-set", by_default.ActiveSetByDefault
    if options.preconditioner is not None:
        if problem.has_hessian and "preconditioner" in kind.TAKES:
            problem.use_preconditioner(options.preconditioner)
        else:
            cause = f"the method is {name!r}" if problem.has_hessian else "it has no Hessians"
            message = f"lsqn does not use preconditioner, because {cause}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    method = kind(problem, options)
    if isinstance(problem, ReducedProblem):
        state = method.state
        problem.objective.current = lambda: state.point.x
    if reduced and isinstance(method.B, LBFGS):
        method.B.low_rank = True  # the Hessian is that of a penalty, plus a compact operator
    return name, method


def _is_reduced(problem: Problem) -> bool:
    """Whether a state has been eliminated: here, or to judge by the metric, by the user."""
    on_a_mesh = problem.inner.coupled_matrix is not None and problem.n > metric.LUMPED_MIN_SIZE
    by_hand = on_a_mesh and not problem.constraints.objects and problem.inner.comm.size == 1
    return by_hand or isinstance(problem, ReducedProblem)


def _is_for_ltr(problem: Problem) -> bool:
    constraints = problem.constraints
    return not (constraints.has_inequalities or len(problem.fixed) or problem.has_hessian)
