"""Power networks in the case format of MATPOWER."""

import re
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsqn.io.access import unpacked
from lsqn.io.matlab.script import Script
from lsqn.io.text import blocks
from lsqn.linalg.arrays import Array

# The columns that each table must have at least. Only the first four tables must be there.
TABLES = {"bus": 13, "gen": 10, "branch": 13, "gencost": 5, "dcline": 17, "dclinecost": 5}

# The fields that add variables, linear constraints and costs.
USER_FIELDS = ("A", "l", "u", "N", "Cw", "H", "fparm", "z0", "zl", "zu")

# Fields that would change the problem, and what they hold.
REFUSED = {
    "user_constraints": "constraints as MATLAB functions",
    "userfcn": "extensions as MATLAB functions",
    "bus3p": "a three-phase network",
}

# Fields of extensions, which MATPOWER's optimal power flow leaves out unless it is told otherwise.
LEFT_OUT = ("reserves", "if", "softlims", "storage", "switch")


def _counted(names: str, first: int = 1) -> dict[str, float]:
    return {name: k for k, name in enumerate(names.split(), first)}


# The names of columns and codes, in the order in which MATPOWER's functions return them.
CONSTANTS = {
    "idx_bus": _counted("PQ PV REF NONE")
    | _counted("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _counted("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_gen": _counted("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _counted("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _counted("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_brch": _counted("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _counted("PF QF PT QT MU_SF MU_ST", 14)
    | _counted("ANGMIN ANGMAX", 12)
    | _counted("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _counted("PW_LINEAR POLYNOMIAL") | _counted("MODEL STARTUP SHUTDOWN NCOST COST"),
}
CONSTANTS["define_constants"] = {k: a for part in CONSTANTS.values() for k, a in part.items()}

# DC lines always count here, so the statement that switches them on has nothing to do.
DC_LINES_ON = re.compile(r"""\b(\w+)\s*=\s*toggle_dcline\(\s*\1\s*,\s*['"](?i:on)['"]\s*\)""")


class Case(NamedTuple):
    """The base power in MVA, the tables with MATPOWER's columns, and the `USER_FIELDS` it has."""

    base: float
    bus: Array
    gen: Array
    branch: Array
    gencost: Array
    dcline: Array
    dclinecost: Array
    user: Mapping[str, Array]


def read_case(path: str | PathLike[str]) -> Case:
    """Read a `.m` file, with the changes that its statements make. It may be compressed."""
    with unpacked(Path(path)) as (stream, _):
        script = Script(DC_LINES_ON.sub("", "".join(blocks(stream))), CONSTANTS)
    # Version 1 returns each table on its own, and lacks the later columns of gen and branch.
    is_struct = len(script.outputs) <= 1
    prefix = f"{[*script.outputs, 'mpc'][0]}." if is_struct else ""
    names = ("baseMVA", *TABLES, *USER_FIELDS)
    fields = {name: _field(script, prefix + name, path) for name in names}
    for name in names[:5]:
        if not fields[name].size and (name != "branch" or script.get(prefix + name) is None):
            raise ValueError(f"{path} is no complete MATPOWER case: {prefix}{name} is missing")
    if not is_struct or str(script.variables.get(f"{prefix}version")) == "1":
        fields["gen"] = fields["gen"][:, :10]
        fields["branch"] = np.pad(fields["branch"][:, :11], ((0, 0), (0, 2)))
    for name, least in TABLES.items():
        if not fields[name].size:
            fields[name] = np.zeros((0, least))
        if (width := fields[name].shape[1]) < least:
            raise ValueError(f"{prefix}{name} in {path} has {width} columns, but needs {least}")
    if is_struct:
        _check_extensions(script, prefix, path)
    user = {name: fields[name] for name in USER_FIELDS if fields[name].size}
    bus, gen, branch, gencost, dcline, dclinecost = (fields[name] for name in TABLES)
    return Case(fields["baseMVA"].item(0), bus, gen, branch, gencost, dcline, dclinecost, user)


def _field(script: Script, name: str, path: object) -> Array:
    """The table in a field of the case, which is empty if the field is not there."""
    wrong = f"{name} in {path} is not a rectangular table of numbers"
    try:
        value = script.get(name)
    except ValueError as error:
        raise ValueError(f"{wrong} that lsqn can compute: {error}") from None
    if isinstance(value, str):
        raise ValueError(f"{wrong}, but the text {value!r}")
    return np.zeros((0, 0)) if value is None else np.asarray(value, float)


def _check_extensions(script: Script, prefix: str, path: object) -> None:
    present = {
        name.removeprefix(prefix).partition(".")[0]
        for name, value in script.variables.items()
        if name.startswith(prefix) and np.size(value)
    }
    for name in sorted(present & REFUSED.keys()):
        raise ValueError(f"{prefix}{name} in {path} has {REFUSED[name]}, which lsqn does not take")
    for name in sorted(present.intersection(LEFT_OUT)):
        message = f"{prefix}{name} in {path} is left out, as it is by MATPOWER's plain runopf"
        warnings.warn(message, stacklevel=4)
