"""The problem and the options that CasADi's `nlpsol` takes, checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lsqn.interfaces import _ipopt_options
from lsqn.interfaces.casadi._model import ca

# What a solver of `nlpsol` is called with, apart from p, and the default of each.
DEFAULTS = {"x0": 0.0, "lbx": -np.inf, "ubx": np.inf, "lbg": -np.inf, "ubg": np.inf}

# The options of `nlpsol` itself begin so. Most of them steer parts of CasADi that are not used.
OF_CASADI = (
    "ad_weight bound_consistency calc_ clip_inactive common_options compiler con_ convexify "
    "detect_simple dump equality error_on_fail eval_errors expand ignore_check inactive_lam "
    "inputs_check iteration_callback jit min_lam monitor no_nlp_grad nonlinear_variables "
    "oracle_options pass_nonlinear postpone_expand print_time record_time regularity_check sens_ "
    "show_eval specific_options var_ verbose warn_initial"
)


def ipopt_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The solver's options among those of `nlpsol`. IPOPT's may be in a dict of their own."""
    flat = {name.removeprefix("ipopt."): value for name, value in given.items()}
    flat = {**flat.pop("ipopt", {}), **flat}
    if np.any(flat.pop("discrete", False)):
        raise ValueError("the option discrete asks for integers, which lsqn does not take")
    own = {k: value for k, value in flat.items() if not k.startswith(tuple(OF_CASADI.split()))}
    return _ipopt_options.gathered(own, file_wins=False)


def from_dict(problem: Any) -> tuple[list[Any], dict[str, Any]]:
    """x, p, f and g, and any start and limits that the dict has."""
    if not isinstance(problem, Mapping):
        raise TypeError(f"problem must be an Opti or a dict, but is {type(problem).__name__}")
    if unknown := problem.keys() - {"x", "p", "f", "g", *DEFAULTS}:
        raise ValueError(f"problem has the key {unknown.pop()!r}, but takes 'x', 'p', 'f' and 'g'")
    x = getattr(x := problem.get("x"), "cat", x)  # that of a struct
    if not (isinstance(x, ca.SX | ca.MX) and x.is_valid_input()):
        raise ValueError("'x' of problem must be an SX or MX of symbols")
    kind, parts = type(x), [problem.get(name) for name in "pfg"]
    symbols = [kind(0, 1) if a is None else kind(getattr(a, "cat", a)) for a in parts]
    return [x, *symbols], {name: problem[name] for name in problem.keys() & DEFAULTS}


def columns(symbols: list[Any]) -> tuple[Any, Any, Any, Any]:
    """x, f and g as columns. p keeps its shape."""
    (x, _, f, g), p = map(ca.vec, symbols), symbols[1]
    if f.numel() > 1:
        raise ValueError(f"f must be a scalar, but has shape {symbols[2].shape}")
    return x, p, f if f.numel() else type(x)(0), g
