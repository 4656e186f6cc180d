"""Power networks in the case format of MATPOWER, version 2."""

import re
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsqn.io.access import unpacked
from lsqn.io.text import blocks
from lsqn.linalg.arrays import Array

# The tables that are read, and the columns that each must have at least.
TABLES = {"bus": 13, "gen": 10, "branch": 13, "gencost": 5}


class Case(NamedTuple):
    """The base power in MVA, and the tables with MATPOWER's columns."""

    base: float
    bus: Array
    gen: Array
    branch: Array
    gencost: Array


def read_case(path: str | PathLike[str]) -> Case:
    """Read a `.m` file that holds plain numbers. It may be compressed."""
    with unpacked(Path(path)) as (stream, _):
        text = _without_comments("".join(blocks(stream)))
    if re.search(r"mpc\.dcline\s*=\s*\[\s*[^\s\]]", text):
        raise ValueError(f"{path} has DC lines, which are not supported")
    if changed := re.search(r"mpc\.\w+\s*\(.*=", text):
        raise ValueError(f"{path} changes its tables by code, which is not run: {changed[0]}")
    base = _table(text, "baseMVA", r"([^;\n]*)", 1, path)
    tables = (
        _table(text, name, r"\[([^\]]*)\] *(?:[;,\n]|$)", least, path)
        for name, least in TABLES.items()
    )
    return Case(base.item(0), *tables)


def _without_comments(text: str) -> str:
    """Those of MATLAB and Octave. A line with three dots is joined to the next."""
    kept, depth = [], 0
    for line in text.replace("\t", " ").split("\n"):
        depth += line.strip() in ("%{", "#{")
        if not depth:
            code, dots, _ = re.split("[%#]", line)[0].partition("...")
            kept.append(code + (" " if dots else "\n"))
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "".join(kept)


def _table(text: str, name: str, pattern: str, least: int, path: object) -> Array:
    """The last value that the field is given."""
    if not (starts := [*re.finditer(rf"mpc\.{name}\s*=\s*", text)]):
        raise ValueError(f"{path} is no complete MATPOWER case: mpc.{name} is missing")
    wrong = f"mpc.{name} in {path} is not a rectangular table of numbers"
    if not (found := re.match(pattern, text[starts[-1].end() :])):
        raise ValueError(wrong)
    rows: list[Array] = []
    for line in re.split(r"[;\n]", found[1]):
        if not (words := line.replace(",", " ").split()):
            continue
        try:
            rows.append(np.array(words, float).reshape(len(rows[0]) if rows else -1))
        except ValueError:
            raise ValueError(f"{wrong}: row {len(rows) + 1} is {' '.join(words)!r}") from None
    table = np.array(rows, ndmin=2)
    if table.shape[1] < least:
        raise ValueError(f"mpc.{name} in {path} has {table.shape[1]} columns, but needs {least}")
    return table
