"""The matrix or the linear program of an MPS file, read by HiGHS."""

import re
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from lsqn.io.access import require
from lsqn.linalg.arrays import Array, Sparse

# HiGHS drops entries this small, and can be set no lower.
SMALLEST_ENTRY = 1e-12


def parse_mps(text: bytes) -> Sparse:
    """The cost row, followed by every constraint row."""
    lp = _parse(text, limits=False)
    return sparse.vstack([sparse.csr_array(np.atleast_2d(lp.col_cost_)), _rows(lp)], format="csr")


class Program(NamedTuple):
    """Minimize `cost` @ x + `offset` under the rows and the bounds."""

    cost: Array
    offset: float
    rows: LinearConstraint
    bounds: Bounds


def parse_program(text: bytes) -> Program:
    """The whole linear program. The cost of one that maximizes is negated."""
    lp = _parse(text, limits=True)
    if any(kind.name != "kContinuous" for kind in lp.integrality_):
        warnings.warn("integer variables are taken as continuous", stacklevel=3)
    sign = -1.0 if lp.sense_.name == "kMaximize" else 1.0
    rows = LinearConstraint(_rows(lp), np.array(lp.row_lower_), np.array(lp.row_upper_))
    bounds = Bounds(np.array(lp.col_lower_), np.array(lp.col_upper_))
    return Program(sign * np.array(lp.col_cost_), sign * lp.offset_, rows, bounds)


def _rows(lp: Any) -> Sparse:
    entries, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    return sparse.csc_array((entries.value_, entries.index_, entries.start_), shape=shape).tocsr()


def _parse(text: bytes, limits: bool) -> Any:
    for section in ("ROWS", "COLUMNS", "ENDATA"):
        if not re.search(rb"(?im)^[ \t]*" + section.encode() + rb"\b", text):
            cause = "not an MPS file" if section == "ROWS" else "truncated"
            raise ValueError(f"it is {cause}: there is no {section} line")
    highspy = require("highspy", "reading MPS files")
    highs, log = highspy.Highs(), []
    highs.setOptionValue("log_to_console", False)
    highs.cbLogging.subscribe(lambda event: log.append(" ".join(event.message.split())))
    highs.setOptionValue("small_matrix_value", SMALLEST_ENTRY)
    highs.setOptionValue("large_matrix_value", np.inf)
    highs.setOptionValue("infinite_cost", np.inf)
    with TemporaryDirectory() as folder:  # HiGHS reads only files, and goes by their names
        clean = Path(folder, "model.mps")
        clean.write_bytes(re.sub(rb"(?m)^[ \t]*(?:\*.*|#.*)?\n", b"", text + b"\n"))
        try:
            failed = highs.readModel(str(clean)) == highspy.HighsStatus.kError
        except UnicodeDecodeError:  # a complaint quoted a name in another encoding
            failed = True
    _heed([line.replace(str(clean), "the file") for line in log], failed, limits)
    return highs.getLp()


def _heed(log: list[str], failed: bool, limits: bool) -> None:
    """HiGHS skips entries that it cannot place, and only warns. That would change the matrix."""
    for line in log:
        kind, _, text = line.partition(": ")
        skipped = kind == "WARNING" and "ignored" in text
        tiny = f"{SMALLEST_ENTRY:g}" in text
        in_matrix = "COLUMNS" in text or "duplicate nonzero" in text or "in row" in text
        if (failed and kind == "ERROR") or (skipped and (in_matrix or (limits and not tiny))):
            raise ValueError(f"it is not valid MPS: {text.removesuffix(': ignored')}")
        if skipped and tiny:
            warnings.warn(f"entries up to {SMALLEST_ENTRY:g} are read as zero", stacklevel=5)
    if failed:
        raise ValueError("it is not valid MPS")
