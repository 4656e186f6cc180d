"""AMPL's .sol format, in which a solver answers (Gay, "Hooking Your Solver to AMPL", 1997)."""

from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._status import Status
from lsqn.interfaces.ampl._nl import VARIABLES, NlFile
from lsqn.io.atomic import write_atomically

# AMPL's solve_result_num. The hundreds are: solved, unsure, infeasible, unbounded, limit, failure.
CODES = {
    Status.SOLVED: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.MAX_ITERATIONS: 400,
    Status.MAX_TIME: 401,
    Status.MAX_EVALUATIONS: 402,
    Status.INTERRUPTED: 403,
    Status.CALLBACK: 403,
    Status.STALLED: 500,
    Status.ILL_CONDITIONED: 501,
}
NOT_FINITE = 550

# Added to the kind of a suffix whose values are not integers.
REAL = 4

# Where the second option has this value, a tolerance follows the options.
HAS_TOLERANCE = "3"


def write_sol(
    path: Path,
    file: NlFile,
    message: str,
    code: int,
    result: OptimizeResult | None = None,
    sign: float = 1.0,
) -> None:
    """Write the `result` of minimizing `sign` times the file's objective, if there is one.

    A dual is the rate at which the objective changes with a limit.
    """
    count, n, m = int(file.options[0]), file.functions.n, file.functions.m
    options = file.options[1 : count + 1]
    tolerance = file.options[count + 1 : count + 2] if options[1:2] == [HAS_TOLERANCE] else []
    lines = [*filter(str.strip, message.splitlines()), ""]
    if count:
        lines += ["Options", str(count + 2 * len(tolerance)), *options]
        lines += map(str, (m, 0, n, 0) if result is None else (m, m, n, n))
    lines += tolerance
    if result is not None:
        duals = 0.0 - sign * np.nan_to_num(result.v[0])
        lines += map(repr, np.r_[duals, result.x].tolist())
    lines.append(f"objno 0 {code}")
    if result is not None:
        z = np.nan_to_num(result.v[1])
        for name, side in (("ipopt_zL_out", z < 0), ("ipopt_zU_out", z > 0)):
            lines += [f"suffix {VARIABLES + REAL} {n} {len(name) + 1} 0 0", name]
            lines += (f"{j} {rate!r}" for j, rate in enumerate((0.0 - sign * z * side).tolist()))
    write_atomically(path, lambda stream: stream.write("\n".join([*lines, ""]).encode()))
