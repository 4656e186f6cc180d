"""The entries of a checkpoint, and how the files of earlier releases become today's.

To add an entry, list it in `SECTIONS` and give it a value in `DEFAULTS`. To add an option of a
method, give it a value in `OPTION_DEFAULTS`. Any other change raises `VERSION`, and needs a
function in `MIGRATIONS`.
"""

from collections.abc import Callable, Iterable
from math import inf
from string import digits
from typing import Any

import numpy as np

VERSION = 2

# The entries of a file by their keys. "header" is a dict, and the others are arrays.
Table = dict[str, Any]

# A key is "section.name". A file has all names of a section, or none.
SECTIONS = {
    # Every method.
    "state": "x jac v c fun optimality violation complementarity radius step_norm nit",
    "progress": "first_fun lowest_fun reference_fun best_optimality gained_at closer_at "
    "restarted_at first_size size_bound least_infeasibility unblocked_at restored allowance "
    "feasible_fun most_optimality most_complementarity stretch fun_scale rescaled_at rescale_at "
    "within_gtol_at path steepest curvatures most_curvature",
    "scaling": "size variables fun",
    "objective": "nfev njev gradient_error extrapolated precision sizes",
    "monitor": "table",
    # Each nonlinear constraint, as constraint0, constraint1, and so on.
    "constraint": "extrapolated terms precision sizes",
    # A problem with a state block.
    "reduced_space": "accurate kept.x kept.c kept.jac kept.v kept.z kept.fun "
    "latest.x latest.c latest.jac latest.v latest.z latest.fun",
    # Its augmented Lagrangian, and each constraint in that: penalized0, penalized1, and so on.
    "augmented_lagrangian": "curvature",
    "penalized": "multipliers penalties margin residual first_values",
    # The Hessian model.
    "lbfgs": "rows gram added count newest gamma T_inverse D",
    "single": "gradient sizes",
    "subspace": "sigma reduced steps rows",
    "hessian": "shift scale least",
    "separable": "steps shift",
    # The choice between factors and conjugate gradients.
    "kkt": "direct failures",
    # "ltr-sc" and "ltr-l2" under Ax = b.
    "drift": "errors path due_at_path due_at_iteration goal floor untried",
    # "byrd-omojokun", "subspace" and "powell-yuan".
    "equality": "gradient ceiling level longest_rows weights",
    "byrd_omojokun": "inside first_error watchdog",
    "penalty": "value previous previous_infeasibility since_rejection",
    "horizontal": "basic condition",
    "wang_yuan": "gradient grown pairs",
    "powell_yuan": "penalty pairs",
    # "active-set".
    "active_set": "fixed_gradient",
    "face": "free terms middle sy",
    # "interior".
    "interior": "w gaps weights best_error z v radius step_length largest_fun warm_steps "
    "dual_factor centre",
    "barrier": "mu least_mu largest_mu adaptive held errors",
    "filter": "unit pairs",
}

# The value of a key in a file from before it was added. The LTR methods of version 1 lack these.
DEFAULTS: Table = {
    "state.c": np.zeros(0),
    "progress.least_infeasibility": inf,
    "progress.unblocked_at": 0,
    "progress.restored": inf,
    "progress.allowance": inf,
    "progress.within_gtol_at": inf,
    "progress.fun_scale": 1.0,
    "progress.rescaled_at": 0,
    "progress.rescale_at": 0,
    "progress.stretch": np.array([0, np.nan, 0, inf]),
    "progress.feasible_fun": np.nan,
    "progress.most_complementarity": inf,
    "progress.most_optimality": inf,
    "progress.path": 0.0,
    "progress.steepest": 0.0,
    "progress.curvatures": np.zeros(0),
    "progress.most_curvature": 0.0,
    "objective.sizes": np.zeros(0),
    "scaling.size": 1.0,
    "scaling.variables": np.zeros(0),
    "scaling.fun": 1.0,
    "equality.weights": 1.0,
    "barrier.least_mu": 1e-9,
    "interior.warm_steps": 0,
    "interior.dual_factor": 0.0,
    "interior.centre": np.zeros(0),
    "barrier.held": 0,
    "hessian.least": 0.0,
    "separable.steps": -1,
    "separable.shift": 0.0,
    "reduced_space.kept.c": np.zeros(0),
    "reduced_space.latest.c": np.zeros(0),
    "reduced_space.kept.z": np.zeros(0),
    "reduced_space.latest.z": np.zeros(0),
    "kkt.direct": False,
    "kkt.failures": 0,
}

# In the header: a fact about the problem that the file's version did not record.
UNKNOWN = "unknown"

# The facts that say which attempt of a solve has written the file.
LINE_SEARCH = "the line search for equalities"
SECOND_ATTEMPT = "the attempt"

# For each option or fact that was added later, the value that gives the behaviour from before it.
OPTION_DEFAULTS: dict[str, Any] = {
    "pair_precision": "double",
    "the lumping of the metric": False,
    LINE_SEARCH: False,
    SECOND_ATTEMPT: False,
}


def keys_beside(keys: Iterable[str]) -> set[str]:
    """All keys of the sections that the given keys belong to."""
    sections = {key.partition(".")[0] for key in keys}
    return {f"{s}.{name}" for s in sections for name in SECTIONS[s.rstrip(digits)].split()}


def upgrade(table: Table) -> Table:
    """A table of any version up to `VERSION` as one of today. It may hold the header alone."""
    for version in range(table["header"]["version"], VERSION):
        table = MIGRATIONS[version](table)
    header = table["header"]
    problem = OPTION_DEFAULTS | header["problem"]
    numbered = (key.removesuffix("terms") for key in table if key.endswith(".terms"))
    defaults = DEFAULTS | {f"{section}sizes": np.zeros(0) for section in numbered}
    return defaults | table | {"header": header | {"version": VERSION, "problem": problem}}


# Version 1 named its keys after attributes. The first prefix that matches is replaced.
_PREFIXES_OF_1 = {
    "B.pairs.": "lbfgs.",
    "B.": "lbfgs.",
    "feasible.factorization.stage": "drift.untried",
    "feasible.": "drift.",
    "horizontal.worst": "horizontal.condition",
    "objective.accurate": "reduced_space.accurate",
    "objective.kept.": "reduced_space.kept.",
    "objective.latest.": "reduced_space.latest.",
    "state.B.pairs.": "lbfgs.",
    "state.B.": "{matrix}.",
    "state.best_error": "interior.best_error",
    "state.calm": "byrd_omojokun.inside",
    "state.ceiling": "equality.ceiling",
    "state.debt": "byrd_omojokun.watchdog",
    "state.drift.": "drift.",
    "state.dual.errors": "barrier.errors",
    "state.dual.filter.": "filter.",
    "state.dual.first_theta": "barrier.first_theta",
    "state.dual.free": "barrier.adaptive",
    "state.dual.most_mu": "barrier.largest_mu",
    "state.dual.mu": "barrier.mu",
    "state.dual.size": "interior.largest_fun",
    "state.dual.taken": "interior.step_length",
    "state.dual.": "interior.",
    "state.excused": "progress.allowance",
    "state.first_error": "byrd_omojokun.first_error",
    "state.gaps": "interior.gaps",
    "state.gradient": "wang_yuan.gradient",
    "state.grown": "wang_yuan.grown",
    "state.least_infeasibility": "progress.least_infeasibility",
    "state.level": "equality.level",
    "state.longest": "equality.longest_rows",
    "state.pairs": "{method}.pairs",
    "state.penalty.earlier": "penalty.previous",
    "state.penalty.": "penalty.",
    "state.penalty": "powell_yuan.penalty",
    "state.progress.first": "progress.first_fun",
    "state.progress.lowest": "progress.lowest_fun",
    "state.progress.mark": "progress.reference_fun",
    "state.progress.reach": "progress.size_bound",
    "state.progress.scale": "progress.first_size",
    "state.progress.": "progress.",
    "state.projected": "equality.gradient",
    "state.restored": "progress.restored",
    "state.unblocked_at": "progress.unblocked_at",
    "state.w": "interior.w",  # and its weights
}

_NOT_RECORDED_IN_1 = (
    "which limits are infinite",
    "the limits of the nonlinear constraints",
    "the columns of state",
)


def _from_version_1(table: Table) -> Table:
    header = table["header"]
    sections = {"subspace": "wang_yuan", "powell-yuan": "powell_yuan"}
    method = sections.get(header["problem"]["method"])

    def renamed(key: str) -> str:
        for old, new in _PREFIXES_OF_1.items():
            if key.startswith(old):
                prefix = new.format(method=method, matrix="subspace" if method else "lbfgs")
                return prefix + key.removeprefix(old)
        return key.replace(".sharp", ".extrapolated")

    unknown = dict.fromkeys(_NOT_RECORDED_IN_1, UNKNOWN)
    entries = {renamed(key): value for key, value in table.items()}
    return entries | {"header": header | {"problem": header["problem"] | unknown}}


# For each earlier version, the pure function that gives the table of the next.
MIGRATIONS: dict[int, Callable[[Table], Table]] = {1: _from_version_1}
