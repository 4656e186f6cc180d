"""The linear or quadratic program of an MPS or LP file, read by HiGHS."""

import re
import warnings
from collections.abc import Iterable, Iterator
from html import unescape
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np
from scipy import sparse

from lsqn.io import text
from lsqn.io.access import require
from lsqn.io.mps import Normalizer
from lsqn.linalg.arrays import Array, Sparse
from lsqn.model.bounds import as_sides
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows
from lsqn.model.space import Space

SUFFIXES = (".mps", ".qps", ".lp")

# HiGHS drops entries this small, and can be set no lower.
SMALLEST_ENTRY = 1e-12

# In an LP file: a number with a comma, outside a name; and a heading above further constraints.
DECIMAL_COMMA = re.compile(r"(?:^|[\s:=<>*+-])\d+,\d")
FURTHER_CONSTRAINTS = re.compile(r"(?i)\s*(lazy\s+constraints|user\s+cuts)\s*")

# The headings, in an LP file, of the sections that only qualify variables.
QUALIFIERS = re.compile(r"(?i)(bounds?|gen(erals?)?|integers?|bin(ary|aries)?)(\s+[^\s:<>=+-]|$)")

# A name, apart from any coefficient before it.
NAME = re.compile(r"(?:[\d.]++(?:[eE][-+]?\d++)?+)?+([^\s:<>=+*^-]++)")

# The format allows these in a name, but they come from notation that it does not have.
NOTATION = re.compile("[;,]$|[\N{MIDDLE DOT}\N{DOT OPERATOR}\N{MULTIPLICATION SIGN}²³]")


def read_rows(stream: IO[bytes], suffix: str) -> Sparse:
    """The cost row, followed by every constraint row."""
    lp = _read(stream, suffix, whole=False)[0].lp_
    return sparse.vstack([sparse.csr_array(np.atleast_2d(lp.col_cost_)), _rows(lp)], format="csr")


def read_program(stream: IO[bytes], suffix: str) -> Model:
    """The whole program. A cost to maximize is negated, and only a quadratic one has a `hess`."""
    given, maximizes = _read(stream, suffix, whole=True)
    lp, H, Q, sign = given.lp_, given.hessian_, None, -1.0 if maximizes else 1.0
    _mention_integers(lp)
    if lp.num_col_ == 0:
        raise ValueError("the matrix has no columns")
    if H.dim_ and np.any(H.value_):
        Q = sparse.csc_array((H.value_, H.index_, H.start_), shape=(H.dim_, H.dim_))
        Q = sign * sparse.csr_array(
            Q + sparse.tril(Q, -1).T if H.format_.name == "kTriangular" else Q
        )
        Q.resize(lp.num_col_, lp.num_col_)
    sides = np.array([lp.col_lower_, lp.col_upper_])
    for k in np.flatnonzero(sides[0] > sides[1])[:1]:
        name = _as_given(lp.col_names_[k])
        raise ValueError(
            f"{name} has the lower bound {sides[0, k]:g}, above its upper {sides[1, k]:g}"
        )
    rows = LinearRows.between(_rows(lp), as_sides(lp.row_lower_, lp.row_upper_, "the constraint"))
    cost, offset = sign * np.array(lp.col_cost_), sign * lp.offset_

    def fun(x: Array) -> tuple[float, Array]:
        gradient = cost if Q is None else cost + Q @ x
        return float((cost + gradient) @ x / 2) + offset, gradient

    bounds, hess = (
        as_sides(sides[0], sides[1], "bounds", "index"),
        None if Q is None else lambda x: Q,
    )
    return Model(Space(lp.num_col_), fun, True, (), bounds, (rows,), hess)


def _rows(lp: Any) -> Sparse:
    entries, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    return sparse.csc_array((entries.value_, entries.index_, entries.start_), shape=shape).tocsr()


def _mention_integers(lp: Any) -> None:
    kinds = {kind.name: name for kind, name in zip(lp.integrality_, lp.col_names_, strict=False)}
    for kind in kinds.keys() - {"kContinuous", "kInteger"}:
        raise ValueError(f"the semicontinuous variable {_as_given(kinds[kind])} is not supported")
    if "kInteger" in kinds:
        example = _as_given(kinds["kInteger"])
        warnings.warn(f"integer variables are taken as continuous, such as {example}", stacklevel=4)


def _read(stream: IO[bytes], suffix: str, whole: bool) -> tuple[Any, bool]:
    """HiGHS's model, and whether it is maximized."""
    highspy, mps = require("highspy", "netlib", "reading MPS and LP files"), Normalizer(whole)
    highs, log, kind = highspy.Highs(), [], "LP" if suffix == ".lp" else "MPS"
    highs.setOptionValue("log_to_console", False)
    highs.cbLogging.subscribe(lambda event: log.append(" ".join(event.message.split())))
    highs.setOptionValue("small_matrix_value", SMALLEST_ENTRY)
    highs.setOptionValue("large_matrix_value", np.inf)
    highs.setOptionValue("infinite_cost", np.inf)
    with TemporaryDirectory() as folder:  # HiGHS reads only files, and goes by their names
        clean = Path(folder, f"model.{kind.lower()}")
        with clean.open("w", encoding="ascii", errors="xmlcharrefreplace") as file:
            lines = (_lp_lines if kind == "LP" else mps.lines)(text.lines(stream))
            file.writelines(f"{line}\n" for line in lines)
        failed = highs.readModel(str(clean)) == highspy.HighsStatus.kError
        _heed([_as_given(line.replace(str(clean), "the file")) for line in log], failed, kind)
        model = highs.getModel()
        if kind == "LP":
            _check_names(model.lp_, clean)
    return model, model.lp_.sense_.name == "kMaximize" or (whole and mps.maximizes)


def _lp_lines(given: Iterable[tuple[int, str]]) -> Iterator[str]:
    """The lines of an LP file without comments. Lazy constraints and cuts count like the others."""
    first = last = ""
    for number, line in given:
        if not (line := line.partition("\\")[0].strip()):
            continue
        if not first and not re.match(r"(?i)(min|max)(imi[sz]e|imum)?\b(?!:)", first := line):
            raise ValueError(
                f"it is not in the LP format of CPLEX: it begins with {text.quoted(line)}, and not "
                "with Minimize or Maximize"
            )
        if DECIMAL_COMMA.search(line):
            raise ValueError(f"at line {number}, {text.quoted(line)}, the decimal mark is no point")
        if last.lower() == "end":
            raise ValueError(f"line {number}, {text.quoted(line)}, follows End")
        if not FURTHER_CONSTRAINTS.fullmatch(last := line):
            yield re.sub(r"(?i)^(m(?:in|ax)imi)se\b", r"\1ze", line)
    if last.lower().split()[-1:] != ["end"]:
        raise ValueError("it is truncated: there is no End line")


def _check_names(lp: Any, path: Path) -> None:
    """Look for misspelt names. An LP file declares no variables, so any slip makes a new one."""
    names = lp.col_names_
    for name in map(unescape, names):
        if NOTATION.search(name) or name.count("(") != name.count(")"):
            raise ValueError(
                f"{name!r} would be the name of a variable; write terms as in 2 x + [ 3 y^2 ] / 2, "
                "without parentheses or punctuation"
            )
    is_empty = (np.diff(lp.a_matrix_.start_) == 0) & (np.asarray(lp.col_cost_) == 0)
    unused = {names[k] for k in np.flatnonzero(is_empty)}
    with path.open(encoding="ascii") as file:
        for line in takewhile(lambda line: unused and not QUALIFIERS.match(line), file):
            found = NAME.findall(line)
            unused.difference_update(found, (name.lstrip("[").partition("]")[0] for name in found))
    if unused:  # programs write such files too, so this is no error
        shown = ", ".join(map(unescape, sorted(unused)[:5])) + ", ..." * (len(unused) > 5)
        message = f"neither the cost nor a constraint has the variable {shown}; is it misspelt?"
        warnings.warn(message, stacklevel=5)


def _heed(log: list[str], failed: bool, kind: str) -> None:
    """Raise an error if HiGHS has left something out, and pass on its other warnings."""
    for line in log:
        level, _, message = line.partition(": ")
        is_tiny = f"{SMALLEST_ENTRY:g}" in message
        if level == "ERROR" or (level == "WARNING" and "ignored" in message and not is_tiny):
            raise ValueError(f"it is not valid {kind}: {message.removesuffix(': ignored')}")
        if level == "WARNING" and "inconsistent bounds" not in message:  # these are refused later
            tiny = f"entries up to {SMALLEST_ENTRY:g} are read as zero"
            warnings.warn(tiny if is_tiny else f"HiGHS says: {message}", stacklevel=5)
    if failed:
        raise ValueError(f"it is not valid {kind}")


def _as_given(message: str) -> str:
    """Restore the user's names, which HiGHS has seen in ASCII, and for MPS behind a prefix."""
    return unescape(re.sub(r"(?<![\w.])[rc]\.(?=\S)", "", message))
