"""``lsqn STUB -AMPL``: the protocol by which AMPL, Pyomo and JuMP call a solver."""

import os
import platform
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from lsqn import Status, __version__
from lsqn.cli._guard import Guarded
from lsqn.interfaces import _ipopt_options
from lsqn.interfaces._program import solve_model, translated
from lsqn.interfaces.ampl import _model
from lsqn.interfaces.ampl._nl import NlFile, read_nl
from lsqn.interfaces.ampl._sol import CODES, NOT_FINITE, write_sol
from lsqn.io.atomic import require_writable
from lsqn.io.option_file import parse_options
from lsqn.linalg.arrays import NotFiniteError

NAME = f"lsqn {__version__}"

# The options that `lsqn -=` lists.
OPTIONS = {
    "checkpoint": "save the run in this file, and resume from it",
    "compl_inf_tol": "the bound on the complementarity",
    "constr_viol_tol": "the bound on the violation (also: ctol)",
    "dual_inf_tol": "the bound on the optimality (also: gtol)",
    "hessian_approximation": "exact, or limited-memory",
    "limited_memory_max_history": "the number of stored pairs (also: memory)",
    "max_iter": "the limit on iterations (also: maxiter)",
    "max_wall_time": "the limit on seconds (also: max_cpu_time, maxtime)",
    "maxfun": "the limit on evaluations",
    "method": "a method of lsqn.minimize",
    "nlp_scaling_method": "user-scaling applies the suffix scaling_factor",
    "obj_scaling_factor": "a factor on the objective; a negative one reverses its sense",
    "option_file_name": "a file of options, in place of ipopt.opt",
    "print_level": "from 5 on, print every iteration (also: outlev)",
    "tol": "the bound on optimality and violation, scaled as by IPOPT",
    "warm_start_init_point": "no leaves the file's duals unused",
}

# Other names that IPOPT has under AMPL, and those of its options there that change nothing here.
SYNONYMS = {"maxit": "max_iter", "outlev": "print_level"}
WITHOUT_EFFECT = ("halt_on_ampl_error", "wantsol")


def is_called(argv: Sequence[str]) -> bool:
    """Whether the arguments are those of this protocol."""
    return "-AMPL" in argv or list(argv) in (["-v"], ["-="])


def run(argv: Sequence[str]) -> int:
    """Answer the call. Once a .sol file is written the exit status is 0, whatever it says."""
    if argv[0] == "-v":
        print(f"{NAME} ({platform.system()} {platform.machine()}), a solver for AMPL's .nl files")
    elif argv[0] == "-=":
        print("\n".join(f"{name:28}{meaning}" for name, meaning in OPTIONS.items()))
    elif not (words := [word for word in argv if word != "-AMPL"]):
        raise ValueError("the call is: lsqn STUB -AMPL [NAME=VALUE ...]")
    else:
        stub = re.sub(r"\.nl$", "", words[0])
        _solve(Path(f"{stub}.nl"), Path(f"{stub}.sol"), _options(words[1:]))
    return 0


def _options(words: Sequence[str]) -> dict[str, Any]:
    """The command line wins over `lsqn_options`."""
    quoted = (re.sub(r"^(\w+)=([^\"'].*\s.*)$", r'\1="\2"', word) for word in words)
    given: dict[str, str] = {}
    for line in (os.environ.get("lsqn_options", ""), " ".join(quoted)):  # noqa: SIM112
        given |= {SYNONYMS.get(k, k): value for k, value in parse_options(line).items()}
    return _ipopt_options.gathered({k: v for k, v in given.items() if k not in WITHOUT_EFFECT})


def _solve(source: Path, target: Path, options: dict[str, Any]) -> None:
    started = perf_counter()
    require_writable(target)
    file = read_nl(source)
    try:
        result = _minimize(file, options, started)
    except NotFiniteError as error:
        result, code, message = None, NOT_FINITE, f"{NAME}: {error}"
    sign = _model.direction(file, options)
    if result is not None:
        code = CODES[Status(result.status)]
        message = f"{NAME}: {result.message}\n{result.nit} iterations, objective "
        message += f"{sign * result.fun:.10g}"
    write_sol(target, file, message, code, result, sign)
    print(message)


def _minimize(file: NlFile, given: dict[str, Any], started: float) -> Any:
    model, x0 = _model.as_model(file, given), np.array(file.functions.x0, float)
    options = translated(model, x0, given) | _model.warm_start(file, given)
    objective, method = Guarded(model.fun, has_gradient=False), options.pop("method", None)
    with objective.catching_interrupts():
        return solve_model(replace(model, fun=objective), x0, options, method, started=started)
