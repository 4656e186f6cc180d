"""Power networks in the case format of MATPOWER, version 2."""

import gzip
import re
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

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
    """Read a `.m` file that holds plain numbers, also under gzip."""
    raw = Path(path).read_bytes()
    text = (gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw).decode(errors="replace")
    text = re.sub(r"%.*", "", text)
    if re.search(r"mpc\.dcline\s*=\s*\[\s*[^\s\]]", text):
        raise ValueError(f"{path} has DC lines, which are not supported")
    if changed := re.search(r"mpc\.\w+\s*\(.*=", text):
        raise ValueError(f"{path} changes its tables by code, which is not run: {changed[0]}")
    base = _table(text, "baseMVA", r"([^;\n]*)", 1, path)
    tables = (_table(text, name, r"\[(.*?)\]", least, path) for name, least in TABLES.items())
    return Case(base.item(0), *tables)


def _table(text: str, name: str, pattern: str, least: int, path: object) -> Array:
    if not (found := re.search(rf"mpc\.{name}\s*=\s*{pattern}", text, re.DOTALL)):
        raise ValueError(f"{path} is no complete MATPOWER case: mpc.{name} is missing")
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", found[1])]
    try:
        table = np.array([row for row in rows if row], float, ndmin=2)
    except ValueError:
        raise ValueError(f"mpc.{name} in {path} is not a rectangular table of numbers") from None
    if table.shape[1] < least:
        raise ValueError(f"mpc.{name} in {path} has {table.shape[1]} columns, but needs {least}")
    return table
