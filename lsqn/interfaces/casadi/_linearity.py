"""Which rows of a CasADi model are linear."""

from typing import Any

import numpy as np

from lsqn.interfaces._extras import require
from lsqn.linalg.arrays import Mask

ca = require("casadi", "casadi")

# These operations have the same slope on both sides of a jump, so no second derivative shows it.
JUMPS = {
    getattr(ca, f"OP_{name}")
    for name in (
        *("LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "IF_ELSE_ZERO"),
        *("FLOOR", "CEIL", "SIGN", "COPYSIGN", "FMOD", "REMAINDER", "FIND", "LOW"),
        *("GETNONZEROS_PARAM", "SETNONZEROS_PARAM", "ADDNONZEROS_PARAM"),
    )
}


def linear_rows(x: Any, p: Any, g: Any) -> Mask:
    """The rows of the dense column g that have neither curvature nor a jump in x."""
    linear = ~np.array(ca.which_depends(g, x, 2, True) if g.numel() else [], bool)
    rows = np.flatnonzero(linear)
    if len(rows) and _may_jump(function := ca.Function("rows", [x, p], [g[rows.tolist()]])):
        try:
            linear[rows] = ~_jumps_in_x(function if isinstance(x, ca.SX) else function.expand())
        except RuntimeError:  # it exists only for matrices, so each stacked part is judged whole
            parts = g.primitives() if g.is_op(ca.OP_VERTCAT) else [g]
            jumps = [_may_jump(ca.Function("part", [x, p], [part])) for part in parts]
            linear &= ~np.repeat(jumps, [part.numel() for part in parts])
    return linear


def _may_jump(function: Any) -> bool:
    """Whether the function, or one that it calls, has a switch or an operation that jumps."""
    for part in (function, *function.find_functions()):
        if part.class_name() == "Switch":
            return True
        is_graph = part.class_name() in ("SXFunction", "MXFunction")
        if is_graph and JUMPS.intersection(map(part.instruction_id, range(part.n_instructions()))):
            return True
    return False


def _jumps_in_x(function: Any) -> Mask:
    """Which outputs of a function of scalar operations jump with its first input."""
    jumps = np.zeros(function.nnz_out(0), bool)
    varies: dict[int, bool] = {}  # of the value in each place of the work vector
    has_jump: dict[int, bool] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        inputs, outputs = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            jumps[outputs[1]] = has_jump[inputs[0]]
            continue
        if operation == ca.OP_INPUT:
            moves, breaks = inputs[0] == 0, False
        else:
            moves = any(varies[place] for place in inputs)
            breaks = any(has_jump[place] for place in inputs)
            if operation == ca.OP_IF_ELSE_ZERO:  # only its condition makes it jump
                breaks |= varies[inputs[0]]
            elif operation in JUMPS or operation == ca.OP_CALL:
                breaks |= moves
        for place in outputs:
            varies[place], has_jump[place] = moves, breaks
    return jumps
