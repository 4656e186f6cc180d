"""What the options of IPOPT are called here."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from lsqn._warnings import warn
from lsqn.io.option_file import read_option_file
from lsqn.io.text import is_number, with_e
from lsqn.linalg.arrays import Array, largest
from lsqn.methods.interior.barrier_problem import push_inside
from lsqn.model.bounds import Box
from lsqn.model.model import UNSCALED, Factors

RENAMED = {
    "max_iter": "maxiter",
    "max_cpu_time": "maxtime",
    "max_wall_time": "maxtime",
    "limited_memory_max_history": "memory",
}

# Options that begin so steer parts of IPOPT which lsqn does not have, or its output. They are
# dropped without a warning.
OF_IPOPT_ALONE = (
    "accept adaptive_mu alpha_ barrier_tol bound_ check_derivatives compl_inf constr_mult "
    "corrector dependency_ derivative_test diverging_ dual_inf expect_infeasible fast_step file_ "
    "filter_ findiff first_hessian fixed_ grad_f_constant gradient_approximation hessian_ "
    "honor_original inf_pr_output jac_ jacobian_ kappa_ least_square_init limited_memory_ "
    "line_search linear_ ma27 ma57 ma77 ma86 ma97 max_filter max_hessian max_refinement max_resto "
    "max_soc mehrotra min_hessian min_refinement mu_ mumps neg_curv nlp_ obj_scaling option_file "
    "output_file pardiso perturb_ point_perturbation print_ quality_function recalc_y "
    "required_infeasibility residual_ resto s_max sb slack_ soft_resto spral start_with_resto "
    "tau_min timing_ tiny_step warm_start_ watchdog wsmp"
)

# The options with a word for a value that lsqn reads, and their values. The default is the first.
CHOICES = {
    "derivative_test": ("none", "first-order", "second-order", "only-second-order"),
    "gradient_approximation": ("exact", "finite-difference-values"),
    "hessian_approximation": ("exact", "limited-memory"),
    "jac_c_constant": ("no", "yes"),
    "jac_d_constant": ("no", "yes"),
    "jacobian_approximation": ("exact", "finite-difference-values"),
    "nlp_scaling_method": ("gradient-based", "none", "user-scaling", "equilibration-based"),
    "warm_start_init_point": ("no", "yes"),
}

# The options with a number for a value that lsqn reads.
NUMBERS = (
    *RENAMED,
    *("tol", "acceptable_tol", "compl_inf_tol", "constr_viol_tol", "dual_inf_tol", "print_level"),
    *("nlp_lower_bound_inf", "nlp_upper_bound_inf", "obj_scaling_factor"),
    *("nlp_scaling_max_gradient", "nlp_scaling_min_value", "bound_push"),
)

# IPOPT reads this file from the current folder, unless `option_file_name` names another.
OPTION_FILE = "ipopt.opt"

# The defaults of three of IPOPT's tolerances.
TOL = 1e-8
DUAL_INF_TOL = 1.0
CONSTR_VIOL_TOL = 1e-4

# Without a `gtol`, lsqn asks for this optimality at least.
LOOSEST_OWN_TEST = 1e-6

# IPOPT scales f so that no entry of the first gradient is above this, and `tol` is for that f.
LARGEST_SLOPE = 100.0

# It never scales f by less than this.
LEAST_SCALE = 1e-8

# These options of lsqn are stated in the user's variables, so those are not scaled beside them.
IN_OWN_VARIABLES = {"metric", "preconditioner", "eps"}

# A limit of this size is none.
INFINITY = 1e19

# From this `print_level` on, IPOPT prints its iterations.
PRINTS_ITERATIONS = 5


def gathered(given: Mapping[str, Any], file_wins: bool = True) -> dict[str, Any]:
    """These options and those of the option file, with numbers as such and words in lower case.

    The other functions here take the options in this form.
    """
    given = {name: value for name, value in given.items() if value is not None}
    filed = _from_file(given.get("option_file_name"))
    merged = given | filed if file_wins else filed | given
    return {name: _checked(name, value) for name, value in merged.items()}


def scaling(given: Mapping[str, Any], factors: Factors = UNSCALED) -> Factors:
    """The scaling that the options ask for. The model's `factors` count under "user-scaling".

    As for IPOPT under AMPL, a factor on a variable or a row that is not positive counts as 1.
    """
    if given.get("nlp_scaling_method") != "user-scaling":
        factors = UNSCALED
    objective = float(factors.objective * given.get("obj_scaling_factor", 1.0))
    if not 0 < abs(objective) < np.inf:
        raise ValueError(f"the scaling factor of f must be finite and not 0, but is {objective}")
    variables, rows = (
        np.where(np.isfinite(a) & (a > 0), a, 1.0) for a in (factors.variables, factors.rows)
    )
    # However small its factor is, a row must also hold in its own units.
    ctol, limit = _ctol(given), given.get("constr_viol_tol", CONSTR_VIOL_TOL)
    least = 1.0 if "ctol" in given or limit <= ctol else ctol / limit
    is_kept = IN_OWN_VARIABLES & given.keys()
    return Factors(objective, 1.0 if is_kept else variables, np.maximum(rows, least))


def translate(
    given: Mapping[str, Any], first_slope: Callable[[], float] | None, scaling: Factors
) -> dict[str, Any]:
    """The options for `minimize` under this `scaling`. lsqn's own win over those of IPOPT.

    `first_slope` is None if the gradient comes from differences.
    """
    ours: dict[str, Any] = {"gtol": _gtol(given, first_slope, scaling), "ctol": _ctol(given)}
    given = {name: value for name, value in given.items() if name not in ("tol", "constr_viol_tol")}
    if given.get("gtol") and scaling.transforms:
        given["gtol"] /= _steepest(scaling)
    if "print_level" in given:
        ours["disp"] = given["print_level"] >= PRINTS_ITERATIONS
    for name in RENAMED.keys() & given.keys():
        value = given.pop(name)
        ours[RENAMED[name]] = min(value, ours.get(RENAMED[name], value))
    if ours.get("memory") == 0:
        ours["memory"] = 1
    dropped = tuple(OF_IPOPT_ALONE.split())
    return ours | {name: value for name, value in given.items() if not name.startswith(dropped)}


def slope_inside(gradient: Callable[[Array], Any], x0: Array, bounds: Box) -> float:
    """The largest entry of the gradient, at a start that keeps clear of the bounds.

    On a bound, that of a logarithm or a root is huge, and would let almost any point pass `tol`.
    """
    x = push_inside(x0, bounds, 1.0) if len(bounds.lower) else x0.copy()
    return largest(np.asarray(gradient(x), float))


def with_infinities(lower: Any, upper: Any, options: Mapping[str, Any]) -> Box:
    """Limits beyond IPOPT's infinity become infinite."""
    least = options.get("nlp_lower_bound_inf", -INFINITY)
    most = options.get("nlp_upper_bound_inf", INFINITY)
    return Box(np.where(lower <= least, -np.inf, lower), np.where(upper >= most, np.inf, upper))


def uses_hessians(given: Mapping[str, Any]) -> bool:
    """Whether the options leave the Hessians on."""
    choices, value = CHOICES["hessian_approximation"], given.get("hessian_approximation", "exact")
    if str(value).lower() not in choices:
        raise ValueError(f"hessian_approximation must be one of {choices}, but is {value!r}")
    return str(value).lower() == "exact"


def _gtol(
    given: Mapping[str, Any], first_slope: Callable[[], float] | None, scaling: Factors
) -> float | None:
    """IPOPT's bound on the optimality and the complementarity, or None for lsqn's own test.

    `tol` is for the scaled problem, and the other two limits are not. Differences have an accuracy
    of their own, which takes the place of `tol`.
    """
    limit = min(given.get("dual_inf_tol", DUAL_INF_TOL), given.get("compl_inf_tol", np.inf))
    if ("tol" not in given or first_slope is None) and limit >= LOOSEST_OWN_TEST:
        return None
    if first_slope is None:
        return float(limit / _steepest(scaling))
    scale = abs(scaling.objective) * _by_gradient(given, first_slope)
    return float(min(given.get("tol", TOL) / scale, limit / _steepest(scaling)))


def _steepest(scaling: Factors) -> float:
    """A residual in the user's variables is at most this many times that in the scaled ones."""
    return float(np.max(scaling.variables, initial=1.0))


def _ctol(given: Mapping[str, Any]) -> float:
    """Both `tol` and `constr_viol_tol` bound the violation."""
    return float(min(given.get("tol", TOL), given.get("constr_viol_tol", TOL)))


def _by_gradient(given: Mapping[str, Any], first_slope: Callable[[], float]) -> float:
    """The factor by which IPOPT would multiply f of its own accord."""
    if given.get("nlp_scaling_method", "gradient-based") != "gradient-based":
        return 1.0
    most = given.get("nlp_scaling_max_gradient", LARGEST_SLOPE)
    if most < (slope := first_slope()) < np.inf:
        return float(max(most / slope, given.get("nlp_scaling_min_value", LEAST_SCALE)))
    return 1.0


def _from_file(name: str | Path | None) -> dict[str, str]:
    """IPOPT's options in the file of this name. An empty name stands for no file."""
    if not (path := Path(OPTION_FILE if name is None else name)).is_file():
        if name:
            _warn(f"the option file {path} is not there, so no options are read from it")
        return {}
    filed, prefixes = read_option_file(path), tuple(OF_IPOPT_ALONE.split())
    known = {k: v for k, v in filed.items() if k in NUMBERS or k.startswith(prefixes)}
    if unknown := sorted(filed.keys() - known.keys()):
        _warn(f"Unknown options in {path} are ignored: {', '.join(map(repr, unknown))}")
    return known


def _checked(name: str, value: Any) -> Any:
    """A number may come as text, and a word in any letter case."""
    if name in CHOICES:
        if (word := str(value).lower()) in CHOICES[name]:
            return word
        if name == "hessian_approximation":  # `uses_hessians` refuses it
            return value
        default = CHOICES[name][0]
        _warn(f"{name} must be one of {CHOICES[name]}, but is {value!r}, so {default!r} is used")
        return default
    if isinstance(value, str) and is_number(value):
        return int(value) if value.isdecimal() else float(with_e(value))
    if isinstance(value, str) and name in NUMBERS:
        raise ValueError(f"option {name} must be a number, but is {value!r}")
    return value


def _warn(message: str) -> None:
    warn(message, OptimizeWarning)
