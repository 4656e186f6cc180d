"""A result in the terms of IPOPT: its status numbers, and the signs of its multipliers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._status import Status
from lsqn.interfaces._triplets import TripletError
from lsqn.linalg.arrays import Array

# Members of IPOPT's ApplicationReturnStatus.
ACCEPTABLE = 1
USER_STOP = 5
WALL_TIME_EXCEEDED = -5
INVALID_PROBLEM = -11
INVALID_OPTION = -12
INVALID_NUMBER = -13
UNRECOVERABLE_EXCEPTION = -100
NUMBERS = {
    Status.SOLVED: 0,
    Status.INFEASIBLE: 2,
    Status.STALLED: 3,
    Status.UNBOUNDED: 4,
    Status.CALLBACK: USER_STOP,
    Status.INTERRUPTED: USER_STOP,
    Status.MAX_ITERATIONS: -1,
    Status.MAX_EVALUATIONS: -1,
    Status.ILL_CONDITIONED: -3,
    Status.MAX_TIME: -4,
}

# The default of `acceptable_tol`.
ACCEPTABLE_TOL = 1e-6


def iterate(x: Array, g: Array, v: Array, z: Array, sign: float = 1.0) -> dict[str, Any]:
    """A point of min `sign` f, as in `info`: ∇f + Jᵀ`mult_g` − `mult_x_L` + `mult_x_U` = 0."""
    lower, upper = (sign * np.maximum(np.nan_to_num(side), 0.0) for side in (-z, z))
    return {"x": x.copy(), "g": g, "mult_g": sign * v, "mult_x_L": lower, "mult_x_U": upper}


def ending(result: OptimizeResult, options: Mapping[str, Any], sign: float = 1.0) -> dict[str, Any]:
    """The entries of `info` that say how the run ended."""
    number = NUMBERS[result.status]
    errors = result.optimality, result.constr_violation, result.complementarity
    if result.status is Status.STALLED and "tol" in options and "no step" in result.message:
        number = ACCEPTABLE if max(errors) <= options.get("acceptable_tol", ACCEPTABLE_TOL) else 3
    if result.status is Status.MAX_TIME and "max_cpu_time" not in options:
        number = WALL_TIME_EXCEEDED
    message = result.message + " This is a premature termination." * (number == USER_STOP)
    return {"obj_val": sign * result.fun, "status": number, "status_msg": message.encode()}


def number_of(error: TripletError) -> int:
    """The status with which IPOPT ends if a callback has such a fault."""
    if not error.is_of_structure:
        return INVALID_NUMBER
    return INVALID_OPTION if error.callback == "hessian" else UNRECOVERABLE_EXCEPTION


def refusal(x: Array, m: int, number: int, message: str) -> dict[str, Any]:
    """The `info` of a run that could not begin."""
    ended = {"obj_val": np.nan, "status": number, "status_msg": message.encode()}
    return iterate(x, np.full(m, np.nan), np.zeros(m), 0.0 * x) | ended


def decoded(value: Any) -> Any:
    """The name or the value of an option, as a string if it was given as bytes."""
    return value.decode() if isinstance(value, bytes) else value
